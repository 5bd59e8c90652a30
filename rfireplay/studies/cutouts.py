"""An event's cutout: the samples around it, dedispersed, and its DM-time plane.

These are arrays only. `report/cutouts.py` draws them, and `export/cutouts.py` writes them for other programs.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.chain import Chain
from rfireplay.errors import InputError
from rfireplay.products import Cell, Event, Run, as_run, choose_event, touched
from rfireplay.samples import CleanBlock
from rfireplay.spans import Span
from rfireplay.statistics import split_evenly
from rfireplay.studies.sparing import SparedBurst, strips_of
from rfireplay.sweeps import RowSums, SweepSums, block_of, delay_s, snr_of

log = logging.getLogger(__name__)

BINS = 256
BINS_IN_WIDTH = 4
FINE_ROWS = 1024
DM_TRIALS = 129
_PLANE_ROWS = 128  # across each, the farthest trial is then smeared by about a bin
_LEAST_SAMPLES = 8  # of a channel in a piece, from which to measure its noise
_STORED_VALUES = 2**22


class Peak(NamedTuple):
    """The boxcar with the highest S/N near the middle of a cutout."""

    snr: float
    bins: slice


@dataclass(frozen=True, eq=False)
class Cutout:
    """The samples around an event, dedispersed at its DM. Each channel is in units of its own noise.

    Attributes:
        waterfall: S/N by row (highest frequency first) and time bin. It is NaN where nothing was kept.
        freq_mhz, time_s: the centres of its rows and bins. Time counts from the event's sweep.
        profile: the S/N of the whole band in each bin.
        dm_time: the S/N of a boxcar as wide as the pulse, by DM and time bin.
        dms: the DMs of its rows, in pc cm^-3. Its times are at the middle of the sweep.
        note: how the samples were cleaned.
        coarse: whether they are from the run's stored waterfall, and not from its input.
    """

    event: Event
    sums: Floats  # of the kept samples in each cell, each of which has variance 1
    counts: Floats
    freq_edges_mhz: Doubles
    time_edges_s: Doubles
    note: str
    coarse: bool = False

    def __repr__(self) -> str:
        rows, bins = self.sums.shape
        return f"<cutout of event {self.event.id}: {rows} rows, {bins} bins of {1e3 * self.bin_s:.3g} ms>"

    @property
    def freq_mhz(self) -> Doubles:
        return (self.freq_edges_mhz[:-1] + self.freq_edges_mhz[1:]) / 2

    @property
    def time_s(self) -> Doubles:
        return (self.time_edges_s[:-1] + self.time_edges_s[1:]) / 2

    @property
    def bin_s(self) -> float:
        return float(np.ptp(self.time_edges_s) / self.sums.shape[1])

    @property
    def waterfall(self) -> Doubles:
        return _snr(self.sums, self.counts)

    @property
    def profile(self) -> Doubles:
        return _snr(self.sums.sum(axis=0), self.counts.sum(axis=0))

    @cached_property
    def peak(self) -> Peak:
        """Where the pulse is. A chain that clipped it leaves the catalog with a wrong time and width."""
        sums, counts = (
            np.append(0, each.sum(axis=0, dtype=float).cumsum()) for each in (self.sums, self.counts)
        )
        bins = len(sums) - 1
        firsts, stops = np.triu_indices(bins + 1, 1)
        # It must touch the event's own width, so as not to be a neighbour.
        reach_s = self.event.width_s + self.bin_s
        near = (self.time_edges_s[firsts] < reach_s) & (self.time_edges_s[stops] > -reach_s)
        near &= stops - firsts <= (bins + 1) // 2
        firsts = firsts[near]
        stops = stops[near]
        snr = snr_of(sums[stops] - sums[firsts], counts[stops] - counts[firsts])
        best = snr.argmax()
        return Peak(float(snr[best]), slice(int(firsts[best]), int(stops[best])))

    @property
    def dms(self) -> Doubles:
        """The first and the last spread a pulse over half of the cutout."""
        reach = self.sums.shape[1] * self.bin_s / 2 / self.event.beam.axes.sweep_s(1)
        return self.event.dm + np.linspace(-reach, reach, DM_TRIALS)

    @cached_property
    def dm_time(self) -> Doubles:
        axes = self.event.beam.axes
        middle_mhz = ((axes.freq_lo_mhz**-2 + axes.freq_hi_mhz**-2) / 2) ** -0.5
        plane = self.binned(_PLANE_ROWS).swept(self.dms, middle_mhz, self.sums.shape[1])
        boxcar = np.ones(self.peak.bins.stop - self.peak.bins.start)
        return _snr(*ndimage.convolve1d(plane, boxcar, mode="constant"))

    def swept(self, dms: Doubles, freq_mhz: float, bins: int) -> Floats:
        """Sums and counts by (DM, bin), along sweeps that pass `freq_mhz` in each of the middle `bins`."""
        shifts = np.rint(lags_s(self.event, dms, freq_mhz, self.freq_mhz) / self.bin_s).astype(int)
        shifts += (self.sums.shape[1] - bins) // 2
        plane = np.zeros((2, len(dms), bins), np.float32)
        for row, firsts in enumerate(shifts.T):
            # A place outside the cutout gets the empty bin at its end.
            places = (firsts[:, None] + np.arange(bins)).clip(-1, self.sums.shape[1])
            plane += np.pad([self.sums[row], self.counts[row]], [(0, 0), (0, 1)])[:, places]
        return plane

    def binned(self, rows: int, step: int = 1, bins: slice = slice(None)) -> Self:
        """With at most this many rows, and each `step` of `bins` added."""
        bounds = split_evenly(len(self.sums), min(rows, len(self.sums)))
        sums, counts = (
            np.add.reduceat(each[:, bins], bounds[:-1]).reshape(len(bounds) - 1, -1, step).sum(axis=2)
            for each in (self.sums, self.counts)
        )
        first, stop, _ = bins.indices(len(self.time_s))
        edges_mhz = self.freq_edges_mhz[bounds]
        edges_s = self.time_edges_s[first : stop + 1 : step]
        return replace(self, sums=sums, counts=counts, freq_edges_mhz=edges_mhz, time_edges_s=edges_s)


def cutout(run: Run | str | Path, event: int) -> Cutout:
    """Cut an event out of the run's input, dedispersed at its DM, and with its DM-time plane.

    The input is cleaned again with the run's chain, but the pulse is hidden from that, so it is whole even if
    the run clipped or detrended it. If the input is gone, the stored waterfall stands in, with a warning.

    Args:
        run: a run, or its folder. If the input has moved, open the run with `remap=`.
        event: an `id` of events.csv.

    Returns:
        The cutout, of 256 bins that are a quarter of the event's width, or one sample. More than 1024
        channels are added into about 1024 rows.

    Example:
        >>> cut = rfireplay.cutout(run, run.events.id[run.events.snr.idxmax()])
        >>> plt.pcolormesh(cut.time_s, cut.freq_mhz, cut.waterfall)
        >>> plt.pcolormesh(cut.time_s, cut.dms, cut.dm_time)
    """
    found = best_cutout(choose_event(as_run(run), event))
    if found.coarse or found.event.beam.run.chain.left_out_note():
        log.warning("event %d: %s", event, found.note)
    return found


def best_cutout(event: Event, from_input: bool = True) -> Cutout:
    """From the input if that is wanted and can be read, and else from the stored waterfall."""
    run = event.beam.run
    reason = f"Its sweep is long: --event {event.id} draws it from the input."
    if from_input:
        try:
            found = read_cutout(SparedBurst(event), run.chain.without_code())
            return replace(found, note=f"{found.note} {run.chain.left_out_note()}".strip())
        except InputError as error:
            reason = f"The input cannot be read again: {error}."
    if not event.beam.cell:
        raise InputError(
            f"{run.path}: Event {event.id} has no cutout, as the run stored no waterfall. {reason}"
        )
    return _stored_cutout(event, event.beam.cell, reason)


def input_span(event: Event) -> Span:
    """The samples that its cutout has to read."""
    start, stop = strips_of(event)[-1].span
    return max(start, 0), min(stop, event.beam.nt)


def read_cutout(
    burst: SparedBurst,
    chain: Chain,
    *,
    rows: int | None = None,
    step: int | None = None,
    bins: int = BINS,
    passing_s: Doubles | None = None,
    span: Span | None = None,
) -> Cutout:
    """From the input, with the burst spared.

    `step` is the samples in a bin. `passing_s` gives each channel another sweep than the catalog's, and no
    more is read than `span`.
    """
    event = burst.event
    axes = event.beam.axes
    # Rows of equal width, since other programs know no others.
    rows = rows or next(n for n in range(min(FINE_ROWS, axes.nfreq), axes.nfreq + 1) if axes.nfreq % n == 0)
    step = step or _step(burst.width_s, axes.dt_s)
    passing_s = event.passing_s(axes.centres_mhz()) if passing_s is None else passing_s
    image = RowSums(passing_s / axes.dt_s, step, rows, bins)
    span = span or (int(image.firsts.min()), int(image.firsts.max()) + bins * step)
    for background, block in burst.cleaned(*span, chain):
        image.add(_in_noise_units(block, background, image))
    edges_mhz = axes.edges_mhz()[_first_channels(axes.nfreq, rows)]
    return Cutout(event, image.sums, image.counts, edges_mhz, image.edges() * axes.dt_s, burst.note)


def _stored_cutout(event: Event, cell: Cell, reason: str) -> Cutout:
    axes = event.beam.axes
    df, dt = cell
    edges_mhz = axes.edges_mhz()[[*range(0, axes.nfreq, df), axes.nfreq]]
    column_s = dt * axes.dt_s
    centres = event.passing_s((edges_mhz[:-1] + edges_mhz[1:]) / 2) / column_s
    image = RowSums(centres, _step(event.width_s, column_s), min(len(centres), FINE_ROWS), BINS)
    for block in _stored_blocks(event, dt, image):
        image.add(_in_noise_units(block, block, image))
    edges_mhz = edges_mhz[_first_channels(len(centres), len(image.sums))]
    note = f"From the stored waterfall, where the pulse may be blurred or clipped. {reason}"
    return Cutout(event, image.sums, image.counts, edges_mhz, image.edges() * column_s, note, coarse=True)


def _stored_blocks(event: Event, dt: int, image: RowSums) -> Iterator[CleanBlock]:
    stop = min((int(image.firsts.max()) + BINS * image.width) * dt, event.beam.nt)
    columns = touched(max(int(image.firsts.min()), 0) * dt, stop, dt)
    step = max(BINS, _STORED_VALUES // len(image.firsts))
    for first in columns[::step]:
        values = event.beam.waterfall(first * dt, min(first + step, columns.stop) * dt)
        yield block_of(first, values, np.isfinite(values))


def _in_noise_units(block: CleanBlock, background: CleanBlock, image: RowSums) -> CleanBlock:
    """Scale the channels that `image` takes from this block, in place, by the noise of `background`."""
    assert block.intensity is not None and background.intensity is not None
    length = image.sums.shape[1] * image.width
    nt = block.intensity.shape[1]
    needed = np.flatnonzero((image.firsts < block.start + nt) & (image.firsts + length > block.start))
    channels = slice(needed[0], needed[-1] + 1) if len(needed) else slice(0)
    noise = SweepSums(np.full(len(image.firsts), block.start + nt / 2), nt)
    noise.add(CleanBlock(block.start, block.mask[channels], background.intensity[channels]), channels)
    means, variances = noise.moments(_LEAST_SAMPLES)
    usable = variances > 0
    block.intensity[channels] -= means[channels, None].astype(np.float32)
    block.intensity[channels] /= np.sqrt(np.where(usable, variances, 1))[channels, None].astype(np.float32)
    return replace(block, mask=block.mask * usable[:, None])


def lags_s(event: Event, dms: ArrayLike, common_mhz: float, freq_mhz: Doubles) -> Doubles:
    """By (DM, frequency): how long after the event's a sweep passes, if the two meet at `common_mhz`."""
    axes = event.beam.axes
    per_dm_s = delay_s(axes, axes.ref_dm + 1, common_mhz) - delay_s(axes, axes.ref_dm + 1, freq_mhz)
    return np.outer(np.subtract(dms, event.dm), per_dm_s)


def _step(width_s: float, sample_s: float) -> int:
    return max(1, round(width_s / sample_s / BINS_IN_WIDTH))


def _first_channels(channels: int, rows: int) -> Ints:
    """Of each row of a `RowSums`, and then the number of channels."""
    return -(np.arange(rows + 1) * -channels // rows)


def _snr(sums: Floats, counts: Floats) -> Doubles:
    return np.where(counts > 0, snr_of(sums, counts), np.nan)
