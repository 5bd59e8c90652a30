"""Events traced back along their sweeps, to find where in the band their S/N comes from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.chain import Chain
from rfireplay.kernels.sweeps import Boxcar, sum_along_sweep
from rfireplay.replay import stream_interval
from rfireplay.samples import Axes, CleanBlock
from rfireplay.studies.diagnosis.scales import MAX_BANDS, ScaleMeter

if TYPE_CHECKING:
    from rfireplay.products import Run

CONTROLS = np.array([0, *range(1, 9), *range(-8, 0)], np.float64)  # the sweep itself, then shifted copies
CONTROL_SPACING = 96  # samples, plus two widths: longer than most RFI stays on, so controls are independent
LOUDEST = 3.0  # times the median variance. A running variance is slow, and has not followed RFI beyond that
SLOT = 4096  # samples: the unit in which data is read again, which is the window of CHIME's chain
# The most events give each range's share to a few percent, and the least to a quarter. The slots are 17
# minutes at CHIME, which take about a minute to clean again.
MIN_EVENTS, MAX_EVENTS, MAX_SLOTS = 16, 256, 256
MOST_METERED = 2**28  # samples in all channels; these show a culprit of a few percent of the noise


@dataclass(frozen=True)
class Traces:
    """Weighted sums along each event's sweep and its controls, shaped (event, control, subband)."""

    events: pd.DataFrame
    edges_mhz: Doubles  # of the bands, highest first
    sums: Doubles
    variances: Doubles  # of the sums, on white noise
    kept: Doubles  # the share of all the samples read that is in each band and not masked

    @property
    def snr(self) -> Doubles:
        return significance(self.sums[:, 0].sum(axis=1), self.variances[:, 0].sum(axis=1))

    def without(self, bands: NDArray[np.bool_]) -> Self:
        """As if these bands were masked."""
        left = ~bands
        return replace(self, sums=self.sums * left, variances=self.variances * left, kept=self.kept * left)

    def only(self, events: NDArray[np.bool_]) -> Self:
        return replace(
            self, events=self.events[events], sums=self.sums[events], variances=self.variances[events]
        )


def significance(sums: Doubles, variances: Doubles) -> Doubles:
    """0 where there was no data."""
    return sums / np.sqrt(np.where(variances > 0, variances, np.inf))


def sample_events(events: pd.DataFrame, axes: Axes) -> pd.DataFrame:
    """A seeded choice of events whose sweeps need a bounded amount of data, however long the storm."""
    shuffled = events.sample(min(len(events), 40 * MAX_EVENTS), random_state=0)
    slots: set[tuple[int, int, int]] = set()
    chosen: list[int] = []
    beams = zip(shuffled["beam"], shuffled["acquisition"], strict=True)
    for position, (key, (start, stop)) in enumerate(zip(beams, _extents(shuffled, axes), strict=True)):
        more = slots | {(*key, slot) for slot in range(start // SLOT, stop // SLOT + 1)}
        if len(chosen) < MIN_EVENTS or len(more) <= max(MAX_SLOTS, len(slots)):
            slots = more
            chosen.append(position)
        if len(chosen) == MAX_EVENTS:
            break
    return shuffled.iloc[chosen].sort_values("id").reset_index(drop=True)


def trace(
    run: "Run",
    events: pd.DataFrame,
    axes: Axes,
    chain: Chain,
    progress: bool = False,
    meter: ScaleMeter | None = None,
) -> Traces:
    """Clean the data under the events again with `chain`, and sum it as the run's search would.

    A `meter` is given some of that data, spread evenly.
    """
    assert run.search is not None
    nbands = min(axes.nfreq, MAX_BANDS)
    bands = np.arange(axes.nfreq) * nbands // axes.nfreq
    sums, variances = np.zeros((2, len(events), len(CONTROLS), nbands))
    kept, read = np.zeros(axes.nfreq), 0
    times, dms, widths, indices = events[["time_s", "dm", "width_s", "spectral_index"]].to_numpy(float).T
    delays, log_mhz = (
        axes.time_to_edge_s(1, axes.centres_mhz()),
        np.log(axes.centres_mhz() / axes.freq_lo_mhz),
    )
    tilts = {index: np.exp(index * log_mhz) for index in set(indices)}
    every = max(len(_slots(events, axes)) * SLOT * axes.nfreq // MOST_METERED, 1)
    for number, (block, rows) in enumerate(_blocks(run, events, axes, chain, progress)):
        assert block.intensity is not None
        if meter and number % every == 0:
            meter.add(block)
        counts = np.bitwise_count(block.mask).sum(axis=1)
        kept, read = kept + counts, read + block.nt * axes.nfreq
        levels, noise, weights = _channels(block.intensity, counts, run.search.running_variance is not None)
        for i in rows:
            arrivals = (times[i] - dms[i] * delays) / axes.dt_s - block.start
            width = max(round(widths[i] / axes.dt_s), 1)
            shifts = CONTROLS * (CONTROL_SPACING + 2 * width)
            sweep = Boxcar(arrivals, shifts, width, weights * tilts[indices[i]], bands)
            sum_along_sweep(block.intensity, levels, noise, sweep, sums[i], variances[i])
    edges = axes.edges_mhz()[np.searchsorted(bands, np.arange(nbands + 1))]
    return Traces(events, edges, sums, variances, np.bincount(bands, kept) / max(read, 1))


def _channels(intensity: Floats, counts: Ints, like_l1: bool) -> tuple[Doubles, Doubles, Doubles]:
    """The level, variance and weight that the search would give each channel."""
    levels = intensity.sum(axis=1, dtype=float) / np.maximum(counts, 1)
    power = np.einsum("ct,ct->c", intensity, intensity, dtype=float) / np.maximum(counts, 1)
    noise, ones = np.maximum(power - levels**2, 0), np.ones(len(counts))
    if like_l1 and noise.any():  # channels are summed as they are, and their variance is slow to follow RFI
        return levels, np.minimum(noise, LOUDEST * np.median(noise[noise > 0])), ones
    return levels, noise, significance(ones, noise)


def _extents(events: pd.DataFrame, axes: Axes) -> Ints:
    """The first and last sample that each event and its controls need."""
    time, dm, width = events[["time_s", "dm", "width_s"]].to_numpy(float).T
    margin = CONTROLS.max() * (CONTROL_SPACING + 2 * width / axes.dt_s) + width / axes.dt_s + 1
    ends = (time - dm * axes.sweep_s(1)) / axes.dt_s - margin, time / axes.dt_s + margin
    return np.column_stack(ends).clip(0).astype(np.int64)


def _slots(events: pd.DataFrame, axes: Axes) -> set[tuple[int, int, int]]:
    """The (beam, acquisition, slot) that the events need."""
    rows = zip(events["beam"], events["acquisition"], _extents(events, axes) // SLOT, strict=True)
    return {(beam, number, slot) for beam, number, (first, last) in rows for slot in range(first, last + 1)}


def _blocks(
    run: "Run", events: pd.DataFrame, axes: Axes, chain: Chain, progress: bool
) -> Iterator[tuple[CleanBlock, Ints]]:
    """Each cleaned block that any of the events needs, once, with the positions of those that do."""
    starts, stops = _extents(events, axes).T
    stretches = []
    for positions in events.groupby(["beam", "acquisition"]).indices.values():
        rows = np.asarray(positions)[np.argsort(starts[positions])]
        apart = starts[rows][1:] > np.maximum.accumulate(stops[rows])[:-1] + SLOT
        stretches += np.split(rows, np.flatnonzero(apart) + 1)
    total = sum(int(stops[rows].max() - starts[rows].min()) for rows in stretches)
    bar_format = "Tracing events {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, bar_format=bar_format, leave=False, disable=None if progress else True) as bar:
        for rows in stretches:
            beam = run.beams[int(events["beam"].iloc[rows[0]]), int(events["acquisition"].iloc[rows[0]])]
            for piece in stream_interval(beam, int(starts[rows].min()), int(stops[rows].max()), chain=chain):
                block = piece.clean
                yield block, rows[(starts[rows] < block.start + block.nt) & (stops[rows] >= block.start)]
                bar.update(min(block.nt, total - bar.n))
