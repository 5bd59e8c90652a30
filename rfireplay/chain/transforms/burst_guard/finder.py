"""A quick search of the normalised data for what may be dispersed pulses.

The data is not clean yet, so no subband may add more than `_SATURATION` to a sum. A sweep then stands out by
how many subbands it lights, and no blip can outshine it. The dedispersion is coarse, and has two stages:
within eighths of the band, and then across runs of them.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.chain.transforms.burst_guard.normalised import NormalisedWindow, Track
from rfireplay.kernels.chain.burst_guard import best_shifted, sum_shifted
from rfireplay.statistics import Reals, centre_and_spread, middle_mean, split_evenly

FEWEST_SUBBANDS = 6  # that a pulse must light
WHOLE_BAND = 0.85  # of the subbands that have data
_SATURATION = 3.0
_THRESHOLD = 6.0  # noise reaches this in about one window in a hundred
_RECOVERED = 0.85  # of the S/N that a fit will find, in coarse bins and with saturation
_FLANK = 3  # bins from a track, at which the filter of two bins no longer touches the pulse
_MOST_IN_FLANK = 0.5  # of what is on the track. An undispersed blip is as bright beside any track as on it
_MOST_PEAKS = 256  # at one binning
# The trials across an eighth of the band, for bins of 1, 2 and more samples. The finest bins cost the most,
# and a pulse far narrower than its sweep is in danger only if it is bright enough to show in coarser ones.
_TRIALS = 16, 32, 64
_GROUPS = 8
_AT_ONCE = 2048  # bins
_UNIT = 64  # bins that the kernels take at once


class PulseLimits(NamedTuple):
    """The least S/N of a pulse, and the least number of its widths that its sweep must last."""

    sigma: float
    sweep: float
    whole_band_sweep: float  # if it lights the whole band, as few blips do


class Detection(NamedTuple):
    score: float
    track: Track
    binning: int  # the pulse is about two bins wide, or narrower
    lit: slice  # subbands


def lit_range(evidence: Reals) -> tuple[Ints, Ints]:
    """The start and stop of the run that has the largest sum in each row."""
    totals = np.zeros((len(evidence), evidence.shape[1] + 1), np.float32)
    np.cumsum(evidence, axis=1, out=totals[:, 1:])
    stops = (totals - np.minimum.accumulate(totals, axis=1)).argmax(axis=1)
    return np.where(np.arange(totals.shape[1]) <= stops[:, None], totals, np.inf).argmin(axis=1), stops


class SweepTrials:
    """Sums along sweeps over each of `ranges` of subbands: single groups, runs of two and four, and all.

    Trial i crosses its range in i bins, and its time is that of the middle of that crossing. A group has
    `trials` of them, and a longer range as many as those allow. `delays` are as in `NormalisedWindow`.
    """

    def __init__(self, delays: Doubles, trials: int, fewest_subbands: int) -> None:
        self._delays = delays
        self._trials = trials
        self._overhang = 2 * trials  # bins beyond those at hand that a run of groups may need
        self._pad = self._overhang + trials
        stride = _AT_ONCE + 2 * self._pad + _UNIT
        edges = split_evenly(len(delays), min(_GROUPS, len(delays) // 2))
        self._groups = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._bins = np.zeros((len(delays), stride), np.float32)
        self._partial = np.zeros((len(self._groups) * trials, stride), np.float32)
        offsets = []
        for group in self._groups:
            centre, span = self._extent(group)
            shifts = np.rint(np.outer(np.arange(trials), (centre - delays[group]) / span)).astype(np.int64)
            offsets += list(np.arange(len(delays))[group] * stride + shifts + self._pad - self._overhang)
        self._first_stage = np.concatenate(offsets), np.cumsum([0, *map(len, offsets)])
        runs = {(0, len(self._groups))} | {
            (first, first + size)
            for size in (1, 2, 4)
            for first in range(0, len(self._groups) - size + 1, max(1, size // 2))
            if edges[first + size] - edges[first] >= fewest_subbands
        }
        self.ranges = [slice(int(edges[first]), int(edges[stop])) for first, stop in sorted(runs)]
        self.extents = np.array([self._extent(subbands) for subbands in self.ranges])
        self._second_stage = [
            self._joined(*run, *e) for run, e in zip(sorted(runs), self.extents, strict=True)
        ]

    def _extent(self, subbands: slice) -> tuple[float, float]:
        """The delay in the middle of their part of the sweep, and the length of that part."""
        delays = self._delays[subbands]
        return (delays[0] + delays[-1]) / 2, delays[0] - delays[-1]

    def _joined(self, first: int, stop: int, centre: float, span: float) -> tuple[Ints, Ints]:
        centres, spans = np.array([self._extent(group) for group in self._groups[first:stop]]).T
        count = min(int((self._trials - 1) * span / spans.max()) + 1, 2 * self._overhang)
        trials = np.arange(count)[:, None]
        rows = np.arange(first, stop) * self._trials + np.rint(trials * spans / span)
        offsets = rows * self._partial.shape[1] + self._overhang + np.rint(trials * (centre - centres) / span)
        return offsets.astype(np.int64).ravel(), np.arange(count + 1) * len(spans)

    def best(self, image: Floats) -> tuple[Floats, Floats]:
        """For each range and time, the largest sum and its trial. There are zeros beyond the image."""
        nt = image.shape[1]
        pad = self._pad
        best, chosen = np.zeros((2, len(self.ranges), nt + _UNIT), np.float32)
        for start in range(0, nt, _AT_ONCE):
            length = -(-min(_AT_ONCE, nt - start) // _UNIT) * _UNIT
            first = max(start - pad, 0)
            stop = min(start + length + pad, nt)
            self._bins[:, : first - start + pad] = self._bins[:, stop - start + pad : length + 2 * pad] = 0
            self._bins[:, first - start + pad : stop - start + pad] = image[:, first:stop]
            sum_shifted(self._bins.ravel(), *self._first_stage, length + 2 * self._overhang, self._partial, 0)
            for k, stage in enumerate(self._second_stage):
                best_shifted(self._partial.ravel(), *stage, length, best[k, start:], chosen[k, start:])
        return best[:, :nt], chosen[:, :nt]


class SweepFinder:
    """Finds what comes near the `limits`. The fit has the last word."""

    def __init__(self, data: NormalisedWindow, limits: PulseLimits) -> None:
        self._data = data
        self._min_sweep = limits.sweep
        self._least_snr = _RECOVERED * limits.sigma
        self._whole_band_sweep = 0 if data.dedispersed else limits.whole_band_sweep
        self._tables = {count: SweepTrials(data.delays, count, FEWEST_SUBBANDS) for count in _TRIALS}

    def find(self, image: Reals) -> list[Detection]:
        """The best first."""
        found = [each for binning, level in self._levels(image) for each in self._detections(level, binning)]
        return sorted(found, key=lambda detection: -detection.score)

    def _levels(self, image: Reals) -> Iterator[tuple[int, Reals]]:
        """Saturated S/N in a filter of two bins, for bins of 1, 2, 4 ... samples. It is 0 with no data."""
        binning = 1
        while binning <= self._data.interval // 4:
            level = image[:, 1:] + image[:, :-1]
            centre, spread = centre_and_spread(level[:, :: level.shape[1] // 256 | 1])
            level -= centre[:, None]
            # A spread from few values is rough, so it counts only where it is well above that of white noise.
            level /= np.fmax(spread / 1.2, np.float32(2**0.5))[:, None]
            level.clip(-_SATURATION, _SATURATION, out=level)
            level[np.isnan(level)] = 0
            yield binning, level
            image = level[:, ::2]
            binning *= 2

    def _peaks(self, level: Reals, table: SweepTrials) -> tuple[Doubles, Doubles, Reals]:
        """The arrivals and sweeps, in bins, of sums that beat their neighbours in time, and their means."""
        best, trials = table.best(level)
        live = np.count_nonzero(level[:, :: level.shape[1] // 64 | 1], axis=1) > 0
        counts = np.array([max(live[subbands].sum(), 1) for subbands in table.ranges])
        above = best > _THRESHOLD * np.sqrt(counts, dtype=np.float32)[:, None]
        sets, times = np.unravel_index(np.flatnonzero(above), above.shape)
        sums = best[sets, times]
        trials = trials[sets, times]
        around = best[sets[:, None], (times[:, None] + np.arange(-2, 3)).clip(0, level.shape[1] - 1)]
        whole = np.array([subbands == slice(0, len(level)) for subbands in table.ranges])[sets]
        least = np.where(whole, self._whole_band_sweep, self._min_sweep)
        peaks = np.flatnonzero((sums >= around.max(axis=1)) & (trials >= least))
        peaks = peaks[np.argsort(-(sums**2 / counts[sets])[peaks], kind="stable")[:_MOST_PEAKS]]
        centres, spans = table.extents[sets[peaks]].T
        sweeps = trials[peaks] / spans
        return times[peaks] + sweeps * centres, sweeps, (sums / counts[sets])[peaks]

    def _detections(self, level: Reals, binning: int) -> Iterator[Detection]:
        """The peaks that are dark on both sides of their track."""
        table = self._tables[_TRIALS[min(binning.bit_length(), len(_TRIALS)) - 1]]
        arrivals, sweeps, means = self._peaks(level, table)
        if not len(arrivals):
            return
        data = self._data
        rows = np.arange(len(level))
        times = np.rint(arrivals[:, None] - sweeps[:, None] * data.delays).astype(np.int64)
        on, early, late = (
            level[rows, at.clip(0, level.shape[1] - 1)] * ((at >= 0) & (at < level.shape[1]))
            for at in (times, times - _FLANK, times + _FLANK)
        )
        present = on != 0
        starts, stops = lit_range((on - means[:, None] / 2) * present)
        lit = (rows >= starts[:, None]) & (rows < stops[:, None]) & present
        count = lit.sum(axis=1)
        span = lit @ data.spans
        # By time as well as by subband, since one blip can cover the many subbands where the sweep is fast.
        good = count >= FEWEST_SUBBANDS
        for weights in lit, lit * data.spans:
            sums = [(each * weights).sum(axis=1) for each in (on, early, late)]
            good &= np.maximum(sums[1], sums[2]) < _MOST_IN_FLANK * sums[0]
        whole = count >= WHOLE_BAND * present.sum(axis=1)
        good &= sweeps * span >= 1.5 * np.where(whole, self._whole_band_sweep, self._min_sweep)
        scores = ((on - (early + late) / 2) * lit).sum(axis=1) / np.sqrt(np.maximum(count, 1))
        # A blip that merely crosses the track lifts the sum, but not the middle half.
        middles = np.where(lit, on, np.float32(np.nan))[good]
        good[good] = middle_mean(middles) * np.sqrt(count[good]) > self._least_snr
        for k in np.flatnonzero(good & (scores > self._least_snr - 1)):
            track = Track((arrivals[k] + 1) * binning, sweeps[k] * binning)
            yield Detection(float(scores[k]), track, binning, slice(int(starts[k]), int(stops[k])))
