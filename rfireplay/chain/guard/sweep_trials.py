"""Coarse dedispersion in two stages: within eighths of the band, and then across runs of them."""

import itertools

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.chain.first_look import best_shifted, sum_shifted
from rfireplay.statistics import split_evenly

_GROUPS = 8
_AT_ONCE = 2048  # bins
_UNIT = 64  # bins that the kernels take at once


class SweepTrials:
    """Sums along sweeps over each of `ranges` of subbands: single groups, runs of two and four, and all.

    Trial i crosses its range in i bins, and its time is that of the middle of that crossing. A group has
    `trials` of them, and a longer range as many as those allow. `delays` are as in `FirstLook`.
    """

    def __init__(self, delays: Doubles, trials: int, fewest_subbands: int) -> None:
        self._delays, self._trials = delays, trials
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
        nt, pad = image.shape[1], self._pad
        best, chosen = np.zeros((2, len(self.ranges), nt + _UNIT), np.float32)
        for start in range(0, nt, _AT_ONCE):
            length = -(-min(_AT_ONCE, nt - start) // _UNIT) * _UNIT
            first, stop = max(start - pad, 0), min(start + length + pad, nt)
            self._bins[:, : first - start + pad] = self._bins[:, stop - start + pad : length + 2 * pad] = 0
            self._bins[:, first - start + pad : stop - start + pad] = image[:, first:stop]
            sum_shifted(self._bins.ravel(), *self._first_stage, length + 2 * self._overhang, self._partial, 0)
            for k, stage in enumerate(self._second_stage):
                best_shifted(self._partial.ravel(), *stage, length, best[k, start:], chosen[k, start:])
        return best[:, :nt], chosen[:, :nt]
