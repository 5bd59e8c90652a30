"""How much data, and how much noise, lies along each sweep.

Masks change slowly beside a sample and little between neighbouring trials, so they are dedispersed
coarsely: by groups of trials, bands of channels and cells of time.
"""

import math

import numpy as np

from rfireplay.kernels.rings import Ints
from rfireplay.kernels.triggers import CELL, GROUP, TAPS, sliding_range, sum_along_sweeps
from rfireplay.samples import Floats

from .plan import SUBBANDS, Doubles, SearchPlan, Tree, round_up, split
from .weighting import Noise

MIN_COVERAGE = 0.05  # the fraction of a sweep that must hold usable samples for it to give a trigger
_BANDS_PER_SUBBAND = 10
_STEADY = 1.2  # the most that the variance may change within a filter that measures the noise


def coverage_bands(plan: SearchPlan) -> Ints:
    """Channel bounds, among which are those of the subbands."""
    return split(plan.axes.nfreq, SUBBANDS * _BANDS_PER_SUBBAND)


def useful_trials(plan: SearchPlan, tree: Tree, nt: int) -> int:
    """How many of a tree's first trials can find enough data in `nt` samples to give a trigger."""
    bands = coverage_bands(plan)
    highest_needed = np.searchsorted(bands, plan.axes.nfreq * (1 - MIN_COVERAGE), side="right") - 1
    lead = plan.leads(plan.centres_mhz(bands))[highest_needed]
    return GROUP * int(np.sum(tree.group_sweeps() * lead <= nt + CELL * tree.binning))


class Coverage:
    """The recent Noise of one tree. Results have a column for each cell of a step."""

    def __init__(self, plan: SearchPlan, tree: Tree, trials: int) -> None:
        bands = coverage_bands(plan)
        self.tree, self.channels = tree, np.diff(bands)
        self.subband = np.searchsorted(plan.subbands, bands[:-1], side="right") - 1
        sweeps = tree.group_sweeps()[: trials // GROUP, None] / tree.binning
        self.lags = (tree.delay + tree.halo + sweeps * plan.leads(plan.centres_mhz(bands))) / CELL
        self.cells, self.margin = tree.nt // CELL, tree.halo // 2 // CELL
        # Each history is a ring that is stored twice over, so that any stretch of it is contiguous.
        self.length = round_up(self.lags.max() + self.cells + 1, self.cells)
        self.width = round_up(round_up(self.cells, 16) + 2 * self.margin, 16)
        self.kept = np.zeros((len(bands) - 1, 2 * self.length + self.width), np.float32)
        self.variance = np.zeros_like(self.kept) if plan.search.running_variance else self.kept
        self.move_to(0)

    def record(self, start: int, nt: int, noise: Noise | None) -> None:
        """Note samples `start` to `start + nt`, which are missing if there is no `noise`."""
        cell = self.tree.binning * CELL
        place = np.arange(start // cell, (start + nt) // cell) % self.length
        self._store(self.kept, place, noise.kept if noise else None)
        if self.variance is not self.kept:
            self._store(self.variance, place, noise.variance if noise else None)

    def _store(self, history: Floats, place: Ints, sums: Floats | None) -> None:
        per_bin = 0 if sums is None else sums.reshape(len(sums), len(place), -1).sum(axis=2) / CELL
        history[:, place] = history[:, place + self.length] = per_bin

    def _along_sweeps(self, history: Floats, weights: Doubles, ahead: Doubles) -> Floats:
        sums = np.zeros((len(self.lags), self.width), np.float32)
        now = self.step * self.cells % self.length + self.length + ahead[self.subband] / CELL
        sum_along_sweeps(history, now, self.lags, weights[self.subband].astype(np.float32), sums)
        return sums

    def move_to(self, step: int) -> Floats:
        """Begin a step, and return the fraction of each sweep that is usable, by (group, cell)."""
        self.step = step
        self.kept_sums = self._along_sweeps(self.kept, np.ones(SUBBANDS), np.zeros(SUBBANDS))
        full = np.float32(self.channels.sum() * self.tree.binning)
        self.fraction = self.kept_sums[:, self.margin : self.margin + self.cells] / full
        return self.fraction

    def gains(self, weights: Doubles, aheads: Doubles) -> tuple[Floats, Floats]:
        """One over the noise of a bin by (level, group, cell), or 0 where there can be no trigger.

        `weights` has each subband's weight in the variance, in one row or in one per level. Each row of
        `aheads` has bins by which the subbands' filters look ahead. Where the noise changes from cell to
        cell the highest is taken, so that an edge of the mask cannot trigger, and the second array is 0.
        """
        tree, usable = self.tree, self.fraction >= MIN_COVERAGE
        if self.variance is self.kept and (weights == 1).all() and not aheads.any():
            variances = [self.kept_sums]
        else:
            variances = [
                np.max([self._along_sweeps(self.variance, row, ahead) for ahead in aheads], axis=0)
                for row in weights
            ]
        lows, highs = np.empty((2, tree.levels, len(usable), round_up(self.cells, 16)), np.float32)
        # How far a trial's samples may lie from those of its group: by its sweep, rounding and its filter.
        spread = math.ceil((GROUP / 2 * tree.sweep_step / tree.binning + CELL / 2 + TAPS) / CELL)
        for level in range(tree.levels):
            radius = max((8 << level) // (tree.phases * CELL) - 1, 0)  # about a filter's half width
            apart = min(max(spread - radius, 1), self.margin - radius)
            sliding_range(
                variances[level % len(variances)], self.margin, radius, apart, lows[level], highs[level]
            )
        lows, highs = lows[..., : self.cells], highs[..., : self.cells]
        if self.variance is self.kept:  # the part of the band that a steep spectrum favours must be there too
            full = (weights[:, self.subband] * self.channels).sum(axis=1) * tree.binning
            usable = usable & (highs >= MIN_COVERAGE / 2 * full[:, None, None])
        if tree.first_sweep == 0:  # the shortest sweeps see changes in the mask that are shorter than a cell
            highs[:, 0] = highs[:, 0].max(axis=1, keepdims=True)
        gains = np.divide(
            1, np.sqrt(highs), out=np.zeros(highs.shape, np.float32), where=usable & (highs > 0)
        )
        return gains, gains * (highs < _STEADY * lows)
