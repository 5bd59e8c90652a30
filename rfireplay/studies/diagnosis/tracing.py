"""Events traced back along their sweeps, to find where in the band their S/N comes from.

The data under each event is cleaned again, and summed along its sweep in each subband. The same sums a
little earlier and later are its *controls*. These traces say which events look like the sky, how much of
the S/N each of the culprit's ranges supplies, and what masking a range would leave.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from rfireplay.array_types import Doubles, Ints
from rfireplay.chain import Chain
from rfireplay.products import Run
from rfireplay.replay import stream_interval
from rfireplay.samples import Axes, CleanBlock
from rfireplay.sky import RFI
from rfireplay.statistics import MAD_TO_SIGMA, split_evenly
from rfireplay.studies.diagnosis import thresholds
from rfireplay.studies.diagnosis.culprits import (
    Culprit,
    CulpritFinder,
    RangeSet,
    inverse_noise,
    rounded_inward,
    subband_runs,
)
from rfireplay.sweeps import SweepSums, extent_s, passing_s

Chosen = NDArray[np.bool_]

WINDOW = 4096  # samples: the unit in which the cost of reading again is counted, as in CHIME's chain
RANGE_COLUMNS = ["low_mhz", "high_mhz", "snr_share", "events", "first_s", "last_s", "band_fraction", "fixed"]
_SHIFTS = np.array([0, *range(1, thresholds.CONTROLS + 1), *range(-thresholds.CONTROLS, 0)])


@dataclass(frozen=True)
class Traces:
    """Weighted sums by (event, shift, subband). Shift 0 is the sweep itself, and the rest its controls."""

    events: pd.DataFrame
    axes: Axes
    edges_mhz: Doubles  # of the subbands, highest first
    sums: Doubles
    variances: Doubles  # of the sums, on white noise
    kept: Doubles  # the share of all the samples read that is in each subband and not masked

    @property
    def snr(self) -> Doubles:
        return self.sums[:, 0].sum(axis=1) * inverse_noise(self.variances[:, 0].sum(axis=1))

    def subbands_in(self, low_mhz: float, high_mhz: float) -> Chosen:
        return (self.edges_mhz[:-1] > low_mhz) & (self.edges_mhz[1:] < high_mhz)

    def without(self, ranges: RangeSet) -> Self:
        """As if these ranges were masked."""
        left = ~np.any([self.subbands_in(*each) for each in ranges], axis=0)
        return replace(self, sums=self.sums * left, variances=self.variances * left, kept=self.kept * left)

    def only(self, chosen: Chosen) -> Self:
        return replace(
            self, events=self.events[chosen], sums=self.sums[chosen], variances=self.variances[chosen]
        )

    def gone_in(self, after: "Traces", min_snr: float) -> Chosen:
        """The events that a change removes. A trace may start below `min_snr`, as it is not the search."""
        return after.snr < thresholds.GONE * np.minimum(self.snr, min_snr)


def sample_events(events: pd.DataFrame, axes: Axes) -> pd.DataFrame:
    """A seeded choice of events whose sweeps need a bounded amount of data, however long the storm."""
    shuffled = events.sample(min(len(events), 40 * thresholds.MOST_TRACED), random_state=0)
    windows: set[tuple[int, int, int]] = set()
    chosen: list[int] = []
    for position, needed in enumerate(_windows(shuffled, axes)):
        affordable = len(windows | needed) <= max(thresholds.MOST_WINDOWS, len(windows))
        if affordable or len(chosen) < thresholds.FEWEST_TRACED:
            windows |= needed
            chosen.append(position)
        if len(chosen) == thresholds.MOST_TRACED:
            break
    return shuffled.iloc[chosen].sort_values("id").reset_index(drop=True)


def trace(
    run: Run,
    events: pd.DataFrame,
    axes: Axes,
    chain: Chain,
    progress: bool,
    finder: CulpritFinder | None = None,
) -> Traces:
    """Clean the data under the events again with `chain`, and sum it as the run's search would.

    A `finder` is given some of that data, spread evenly.
    """
    assert run.search is not None
    bounds = split_evenly(axes.nfreq, min(axes.nfreq, thresholds.MOST_SUBBANDS))
    sums, variances = np.zeros((2, len(events), len(_SHIFTS), len(bounds) - 1))
    kept = np.zeros(axes.nfreq)
    samples_read = 0
    mhz = axes.centres_mhz()
    pulses = events[["time_s", "dm", "width_s", "spectral_index"]].to_numpy(float)
    samples_needed = len(set().union(*_windows(events, axes))) * WINDOW * axes.nfreq
    measure_every = max(samples_needed // thresholds.MOST_MEASURED, 1)
    for number, (block, positions) in enumerate(_blocks(run, events, axes, chain, progress)):
        if finder and number % measure_every == 0:
            finder.add(block)
        counts = np.bitwise_count(block.mask).sum(axis=1)
        kept += counts
        samples_read += block.nt * axes.nfreq
        means, noise, weights = _as_searched(block, counts, like_l1=run.search.running_variance is not None)
        for i in positions:
            time_s, dm, width_s, spectral_index = pulses[i]
            width = max(round(width_s / axes.dt_s), 1)
            offsets = _SHIFTS * (thresholds.CONTROL_SPACING + 2 * width)
            sweep = SweepSums(passing_s(axes, time_s, dm, mhz) / axes.dt_s, width, offsets)
            sweep.add(block)
            tilt = (mhz / axes.freq_lo_mhz) ** spectral_index
            signal, variance = sweep.by_subband(bounds, weights * tilt, means, noise)
            sums[i] += signal.T
            variances[i] += variance.T
    kept_shares = np.add.reduceat(kept, bounds[:-1]) / max(samples_read, 1)
    return Traces(events, axes, axes.edges_mhz()[bounds], sums, variances, kept_shares)


def _as_searched(block: CleanBlock, counts: Ints, like_l1: bool) -> tuple[Doubles, Doubles, Doubles]:
    """The mean, variance and weight that the search would give each channel."""
    assert block.intensity is not None
    means = block.intensity.sum(axis=1, dtype=float) / np.maximum(counts, 1)
    power = np.einsum("ct,ct->c", block.intensity, block.intensity, dtype=float) / np.maximum(counts, 1)
    noise = np.maximum(power - means**2, 0)
    if like_l1 and noise.any():  # channels are summed as they are, and their variance is slow to follow RFI
        return means, np.minimum(noise, thresholds.LOUDEST * np.median(noise[noise > 0])), np.ones(len(noise))
    return means, noise, inverse_noise(noise)


def _extents(events: pd.DataFrame, axes: Axes) -> Ints:
    """The first and last sample that each event and its controls need."""
    first_s, last_s = extent_s(axes, events["time_s"], events["dm"])
    width = events["width_s"].to_numpy(float) / axes.dt_s
    margin = thresholds.CONTROLS * (thresholds.CONTROL_SPACING + 2 * width) + width + 1
    return (
        np.column_stack([first_s / axes.dt_s - margin, last_s / axes.dt_s + margin]).clip(0).astype(np.int64)
    )


def _windows(events: pd.DataFrame, axes: Axes) -> Iterator[set[tuple[int, int, int]]]:
    """For each event, the (beam, acquisition, window) that it needs."""
    rows = zip(events["beam"], events["acquisition"], _extents(events, axes) // WINDOW, strict=True)
    for beam, acquisition, (first, last) in rows:
        yield {(beam, acquisition, window) for window in range(first, last + 1)}


def _blocks(
    run: Run, events: pd.DataFrame, axes: Axes, chain: Chain, progress: bool
) -> Iterator[tuple[CleanBlock, Ints]]:
    """Each cleaned block that any of the events needs, once, with the positions of those that do."""
    starts, stops = _extents(events, axes).T
    groups = []  # of events in one beam whose data is read in one go
    for positions in events.groupby(["beam", "acquisition"]).indices.values():
        rows = np.asarray(positions)[np.argsort(starts[positions])]
        apart = starts[rows][1:] > np.maximum.accumulate(stops[rows])[:-1] + WINDOW
        groups += np.split(rows, np.flatnonzero(apart) + 1)
    total = sum(int(stops[rows].max() - starts[rows].min()) for rows in groups)
    bar_format = "Tracing events {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, bar_format=bar_format, leave=False, disable=None if progress else True) as bar:
        for rows in groups:
            beam = run.beams[int(events["beam"].iloc[rows[0]]), int(events["acquisition"].iloc[rows[0]])]
            for piece in stream_interval(beam, int(starts[rows].min()), int(stops[rows].max()), chain=chain):
                block = piece.clean
                yield block, rows[(starts[rows] < block.start + block.nt) & (stops[rows] >= block.start)]
                bar.update(min(block.nt, total - bar.n))


def from_the_sky(traces: Traces) -> Chosen:
    """Events whose signal follows the dispersion law over a fair part of the band, in quiet data.

    This is for runs from before there were labels, and for `unsure` events. A label of `rfi` stands.
    """
    subbands = traces.sums.shape[2]
    cuts = np.unique(split_evenly(subbands, 128))
    verdicts = (traces.events["label"] != RFI).to_numpy(bool).copy()
    for i in np.flatnonzero(verdicts):
        # Running totals over the band, so that the sum of any part is a difference.
        signal = np.pad(traces.sums[i].cumsum(axis=1), ((0, 0), (1, 0)))[:, cuts]
        noise = np.pad(traces.variances[i].cumsum(axis=1), ((0, 0), (1, 0)))[:, cuts]
        every_part = (signal[0] - signal[0, :, None]) * inverse_noise(noise[0] - noise[0, :, None])
        top, bottom = np.unravel_index(np.argmax(every_part), every_part.shape)
        snr, *controls = (signal[:, bottom] - signal[:, top]) * inverse_noise(
            noise[:, bottom] - noise[:, top]
        )
        # Interference has DM 0, however the data was dedispersed. This is how far the sweep departs from it.
        event = traces.events.iloc[i]
        ends_mhz = traces.edges_mhz[cuts[[top, bottom]]]
        late_s = passing_s(traces.axes, 0, event["dm"], ends_mhz) - passing_s(traces.axes, 0, 0, ends_mhz)
        verdicts[i] = (
            cuts[bottom] - cuts[top] >= thresholds.SKY_BAND * subbands
            and late_s[1] - late_s[0] >= thresholds.SKY_WIDTHS * event["width_s"]
            and MAD_TO_SIGMA * np.median(np.abs(controls)) < thresholds.QUIET + thresholds.RIPPLE * snr
        )
    return verdicts


def rank_ranges(traces: Traces, culprit: Culprit | None, min_snr: float) -> pd.DataFrame:
    """The ranges that supply the events, by their share of the S/N.

    A narrow culprit that stays gives its own ranges. The events add any others that they show.
    `events` counts those to which a range gives the most, and `first_s` and `last_s` are when the first and
    the last of them passed through it, on the clock of `run_time_s`.
    """
    named: RangeSet = ()
    roamed = np.zeros(len(traces.kept), bool)  # no range is fixed where the culprit moves about
    if culprit and not culprit.stays:
        roamed = traces.subbands_in(culprit.low_mhz, culprit.high_mhz)
    elif culprit and culprit.band_fraction <= thresholds.WIDE:
        named = culprit.range_sets[-2:][0]  # its fullest cover, short of one range over all of it
    ranges = named + tuple(_ranges_of_events(traces, named))
    if not ranges:
        return pd.DataFrame(columns=RANGE_COLUMNS)
    events = traces.events
    on_sweep = traces.sums[:, 0]
    covered = np.array([traces.subbands_in(*each) for each in ranges])
    shares = covered @ on_sweep.T / on_sweep.sum(axis=1)  # by (range, event)
    owner = np.where(shares.max(axis=0) > 1 - thresholds.GONE, shares.argmax(axis=0), -1)
    passed_s = passing_s(traces.axes, events["run_time_s"], events["dm"], np.mean(ranges, axis=1)[owner])
    storms = [(owner >= 0) & (events["storm"] == storm).to_numpy() for storm in events["storm"].unique()]
    rows = []
    for i, edges_mhz in enumerate(ranges):
        if (own := owner == i).sum() >= 2:
            supply = shares[i].mean(), own.sum(), passed_s[own].min(), passed_s[own].max()
            steady = any(_is_steady(passed_s[storm & own], passed_s[storm]) for storm in storms)
            may_be_fixed = not (covered[i] & roamed).any()
            alone = np.median(shares[i, own]) >= thresholds.MOST
            rows.append((*edges_mhz, *supply, covered[i].mean(), may_be_fixed, steady, alone))
    table = pd.DataFrame(rows, columns=[*RANGE_COLUMNS, "steady", "alone"])
    table = table.sort_values("snr_share", ascending=False, ignore_index=True)
    return table.assign(fixed=_fixed(table, traces, min_snr))[RANGE_COLUMNS]


def ranges_of(table: pd.DataFrame) -> RangeSet:
    return tuple(sorted(zip(table["low_mhz"].tolist(), table["high_mhz"].tolist(), strict=True)))


def _ranges_of_events(traces: Traces, named: RangeSet) -> Iterator[tuple[float, float]]:
    """Runs of subbands that stand out over all events, outside the ranges that are already `named`.

    Only the events show which parts of a wide culprit matter, or where RFI is that is too rare to raise the
    variance.
    """
    live = np.flatnonzero(traces.variances.any(axis=(0, 1)))  # what the chain masks does not part a run
    rest = traces.without(named)
    seen = rest.variances > 0
    if not seen[:, 0].any():
        return
    snr = (rest.sums * inverse_noise(rest.variances)).clip(-thresholds.CAP, thresholds.CAP)
    counts = np.maximum(seen[:, 0].sum(axis=0), 1)
    # Events are the luckiest of many trials, which raises every subband a little.
    score = (snr[:, 0].sum(axis=0) - counts * np.median(snr[:, 0][seen[:, 0]])) / np.sqrt(counts)
    controls = seen[:, 1:].sum(axis=(0, 1)) + 8  # so that a subband with few cannot be restless by chance
    restless = np.sqrt((snr[:, 1:] ** 2).sum(axis=(0, 1)) / controls) > thresholds.QUIET
    for run in subband_runs(((score > thresholds.WARM) | restless)[live]):
        hot = live[run]
        if score[hot].sum() > thresholds.HOT * np.sqrt(len(hot)):
            yield rounded_inward(traces.edges_mhz[hot[-1] + 1], traces.edges_mhz[hot[0]], traces.axes)


def _is_steady(own_s: Doubles, all_s: Doubles) -> bool:
    return len(own_s) >= 3 and bool(np.ptp(own_s) >= thresholds.STEADY * np.ptp(all_s))


def _fixed(table: pd.DataFrame, traces: Traces, min_snr: float) -> Chosen:
    """Steady or cheap ranges that together end the storm, or else steady ones that cause events alone."""
    may_be_fixed, steady, alone = table[["fixed", "steady", "alone"]].to_numpy(bool).T
    widths = table["band_fraction"].to_numpy(float)
    together = may_be_fixed & (steady | (widths.cumsum() <= thresholds.SMALL))
    ended = traces.gone_in(traces.without(ranges_of(table[together])), min_snr).mean() >= thresholds.MOST
    # Enough of any wide, faint RFI can be masked to bring it under `min_snr`, but that is no cure.
    cheap = widths[together].sum() <= thresholds.SMALL
    to_blame = table["snr_share"][together].sum() >= thresholds.MOST
    chosen = together if ended and (cheap or to_blame) else may_be_fixed & steady & alone
    return chosen & ((widths * chosen).cumsum() <= thresholds.WIDE)
