"""A quick search of the first look for what may be dispersed pulses.

The data is not clean yet, so no subband may add more than `_SATURATION` to a sum. A sweep then stands out by
how many subbands it lights, and no blip can outshine it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.first_look import best_shifted, sum_shifted

from .first_look import FirstLook, Track
from .robust import centre_and_spread, middle_mean, split_evenly

FEWEST_SUBBANDS = 6  # that a pulse must light
WHOLE_BAND = 0.85  # of the subbands that have data
_SATURATION = 3.0
_THRESHOLD = 6.0  # noise reaches this in about one window in a hundred
_RECOVERED = 0.85  # of the S/N that a fit will find, in coarse bins and with saturation
_FLANK = 3  # bins from a track, at which the filter of two bins no longer touches the pulse
_MOST_IN_FLANK = 0.5  # of what is on the track. An undispersed blip is as bright beside any track as on it
_MOST_PEAKS = 256  # at one binning
_GROUPS = 8  # parts of the band that are dedispersed first, and then joined
_GROUP_TRIALS = 64
_AT_ONCE = 2048  # bins
_PAD = 256  # bins, more than any trial reaches to either side
_OVERHANG = 128  # bins beyond those at hand for which the groups are summed


class Sighting(NamedTuple):
    score: float
    track: Track
    binning: int  # the pulse is about two bins wide, or narrower
    lit: slice  # subbands


class _Trials(NamedTuple):
    """Sums over some neighbouring groups. Trial i crosses them in i bins, centred on the time at hand."""

    subbands: slice
    offsets: Ints
    bounds: Ints


def lit_range(evidence: Floats) -> tuple[Ints, Ints]:
    """The start and stop of the run that has the largest sum in each row."""
    totals = np.zeros((len(evidence), evidence.shape[1] + 1), np.float32)
    np.cumsum(evidence, axis=1, out=totals[:, 1:])
    stops = (totals - np.minimum.accumulate(totals, axis=1)).argmax(axis=1)
    return np.where(np.arange(totals.shape[1]) <= stops[:, None], totals, np.inf).argmin(axis=1), stops


class SweepFinder:
    """Finds pulses of about S/N `sigma` or more, whose sweep lasts about `min_sweep` widths or more."""

    def __init__(self, look: FirstLook, sigma: float, min_sweep: float) -> None:
        self._look, self._min_sweep, self._least_snr = look, min_sweep, _RECOVERED * sigma
        count, stride = len(look.delays), _AT_ONCE + 2 * _PAD
        edges = split_evenly(count, min(_GROUPS, count // 2))
        self._groups = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._bins = np.zeros((count, stride), np.float32)
        self._partial = np.zeros((len(self._groups) * _GROUP_TRIALS, stride), np.float32)
        offsets = []
        for group in self._groups:
            centre, span = self._extent(group)
            shifts = np.rint(np.outer(np.arange(_GROUP_TRIALS), (centre - look.delays[group]) / span))
            offsets += list(np.arange(count)[group] * stride + shifts.astype(np.int64) + _PAD - _OVERHANG)
        self._offsets, self._bounds = np.concatenate(offsets), np.cumsum([0, *map(len, offsets)])
        runs = {(0, len(self._groups))} | {
            (first, first + size)
            for size in (1, 2, 4)
            for first in range(0, len(self._groups) - size + 1, max(1, size // 2))
            if edges[first + size] - edges[first] >= FEWEST_SUBBANDS
        }
        self._trials = [self._joined(first, stop) for first, stop in sorted(runs)]

    def _extent(self, subbands: slice) -> tuple[float, float]:
        """The delay in the middle of their part of the sweep, and the length of that part."""
        delays = self._look.delays[subbands]
        return (delays[0] + delays[-1]) / 2, delays[0] - delays[-1]

    def _joined(self, first: int, stop: int) -> _Trials:
        subbands = slice(self._groups[first].start, self._groups[stop - 1].stop)
        centre, span = self._extent(subbands)
        centres, spans = np.array([self._extent(group) for group in self._groups[first:stop]]).T
        trials = np.arange(min(int((_GROUP_TRIALS - 1) * span / spans.max()) + 1, 2 * _OVERHANG))[:, None]
        rows = np.arange(first, stop) * _GROUP_TRIALS + np.rint(trials * spans / span)
        offsets = rows * self._partial.shape[1] + _PAD + np.rint(trials * (centre - centres) / span)
        return _Trials(subbands, offsets.astype(np.int64).ravel(), np.arange(len(trials) + 1) * len(spans))

    def find(self, image: Floats) -> list[Sighting]:
        """The best first."""
        found = [each for binning, level in self._levels(image) for each in self._sightings(level, binning)]
        return sorted(found, key=lambda sighting: -sighting.score)

    def _levels(self, image: Floats) -> Iterator[tuple[int, Floats]]:
        """Saturated S/N in a filter of two bins, for bins of 1, 2, 4 ... samples. It is 0 with no data."""
        binning = 1
        while binning <= self._look.stretch // 4:
            level = image[:, 1:] + image[:, :-1]
            centre, spread = centre_and_spread(level[:, :: level.shape[1] // 256 | 1])
            level -= centre[:, None]
            # A spread from few values is rough, so it counts only where it is well above that of white noise.
            level /= np.fmax(spread / 1.2, np.float32(2**0.5))[:, None]
            level.clip(-_SATURATION, _SATURATION, out=level)
            level[np.isnan(level)] = 0
            yield binning, level
            image, binning = level[:, ::2], 2 * binning

    def _best_trials(self, level: Floats) -> tuple[Floats, Floats]:
        """For each set of trials and each time, the best sum and its trial."""
        nt = level.shape[1]
        best, chosen = np.zeros((2, len(self._trials), nt + 64), np.float32)
        for start in range(0, nt, _AT_ONCE):
            length = -(-min(_AT_ONCE, nt - start) // 64) * 64
            first, stop = max(start - _PAD, 0), min(start + length + _PAD, nt)
            self._bins[:, : length + 2 * _PAD] = 0
            self._bins[:, first - start + _PAD : stop - start + _PAD] = level[:, first:stop]
            summed = length + 2 * _OVERHANG, self._partial, _PAD - _OVERHANG
            sum_shifted(self._bins.ravel(), self._offsets, self._bounds, *summed)
            for k, (_, offsets, bounds) in enumerate(self._trials):
                best_shifted(
                    self._partial.ravel(), offsets, bounds, length, best[k, start:], chosen[k, start:]
                )
        return best[:, :nt], chosen[:, :nt]

    def _peaks(self, level: Floats) -> tuple[Doubles, Doubles, Floats]:
        """The arrivals and sweeps, in bins, of sums that beat their neighbours in time, and their means."""
        best, trials = self._best_trials(level)
        live = level[:, :: level.shape[1] // 64 | 1].any(axis=1)
        counts = np.array([max(live[each.subbands].sum(), 1) for each in self._trials])
        sets, times = np.nonzero(best > _THRESHOLD * np.sqrt(counts, dtype=np.float32)[:, None])
        sums, trials = best[sets, times], trials[sets, times]
        around = best[sets[:, None], (times[:, None] + np.arange(-2, 3)).clip(0, level.shape[1] - 1)]
        whole = np.array([each.subbands == slice(0, len(level)) for each in self._trials])[sets]
        least = np.where(whole, 1 - self._look.dedispersed, self._min_sweep)
        peaks = np.flatnonzero((sums >= around.max(axis=1)) & (trials >= least))
        peaks = peaks[np.argsort(-(sums**2 / counts[sets])[peaks], kind="stable")[:_MOST_PEAKS]]
        centres, spans = np.array([self._extent(each.subbands) for each in self._trials])[sets[peaks]].T
        sweeps = trials[peaks] / spans
        return times[peaks] + sweeps * centres, sweeps, (sums / counts[sets])[peaks]

    def _sightings(self, level: Floats, binning: int) -> Iterator[Sighting]:
        """The peaks that are dark on both sides of their track."""
        arrivals, sweeps, means = self._peaks(level)
        look, rows = self._look, np.arange(len(level))
        times = np.rint(arrivals[:, None] - sweeps[:, None] * look.delays).astype(np.int64)
        on, early, late = (
            level[rows, at.clip(0, level.shape[1] - 1)] * ((at >= 0) & (at < level.shape[1]))
            for at in (times, times - _FLANK, times + _FLANK)
        )
        present = on != 0
        starts, stops = lit_range((on - means[:, None] / 2) * present)
        lit = (rows >= starts[:, None]) & (rows < stops[:, None]) & present
        count, span = lit.sum(axis=1), lit @ look.spans
        # By time as well as by subband, since one blip can cover the many subbands where the sweep is fast.
        good = count >= FEWEST_SUBBANDS
        for weights in lit, lit * look.spans:
            sums = [(each * weights).sum(axis=1) for each in (on, early, late)]
            good &= np.maximum(sums[1], sums[2]) < _MOST_IN_FLANK * sums[0]
        good &= (sweeps * span >= 1.5 * self._min_sweep) | (count >= WHOLE_BAND * present.sum(axis=1))
        scores = ((on - (early + late) / 2) * lit).sum(axis=1) / np.sqrt(np.maximum(count, 1))
        # A blip that merely crosses the track lifts the sum, but not the middle half.
        middles = np.where(lit, on, np.float32(np.nan))[good]
        good[good] = middle_mean(middles) * np.sqrt(count[good]) > self._least_snr
        for k in np.flatnonzero(good & (scores > self._least_snr - 1)):
            track = Track((arrivals[k] + 1) * binning, sweeps[k] * binning)
            yield Sighting(float(scores[k]), track, binning, slice(int(starts[k]), int(stops[k])))
