"""The front end of L1's search: it weights each channel, and fills what is masked with noise.

Section 2 of Rafiei-Ravandi & Smith describes it, and this follows `online_mask_filler` of rf_kernels. Each
channel has a variance V, a weight W, and the evidence D on which V rests. A run of 32 samples, of which the
share s is kept with the mean square v, changes them thus:

    rate = 32 dt / variance_s
    D' = (1 - rate) D + rate s
    V' = ((1 - rate) D V + rate s v) / D'
    W moves toward s, by at most 32 dt / reweighting_s

A masked sample is replaced by uniform noise of variance V, and every sample is multiplied by W. Since its
steps are limited, W settles at the median of s and not at its mean.

The weights and variances remember the whole stream. So a filler that is to begin in the middle of a beam
needs the state that the data before it left, which the first pass of a replay finds.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Bytes, Doubles, Floats
from rfireplay.kernels import LANES
from rfireplay.kernels.search import mask_filler as kernels
from rfireplay.kernels.search.mask_filler import EVIDENCE, RUN, VARIANCE, WEIGHT, FillerArrays
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search.settings import RunningVariance, SearchSettings

_GAP_STEP = 1024  # samples of a gap that are passed at once


@dataclass(frozen=True)
class FillerState:
    """What the filler knows just before sample `position`: (weight, variance, evidence) by channel."""

    position: int
    values: Doubles

    @property
    def weights(self) -> Doubles:
        return self.values[WEIGHT, :]

    @property
    def variances(self) -> Doubles:
        return self.values[VARIANCE, :]


class MaskFiller:
    """Takes a beam's blocks in order, gaps included, from where `state` stands. `seed` chooses the noise."""

    def __init__(self, settings: RunningVariance, axes: Axes, *, seed: int, state: FillerState) -> None:
        self.settings = settings
        self.axes = axes
        self.seed = seed % 2**32
        self.position = state.position
        self._values = np.zeros((3, -(-axes.nfreq // LANES) * LANES))
        self._values[:, : axes.nfreq] = state.values
        self._watchers: list[tuple[int, Callable[[FillerState], None]]] = []
        self._peaks = np.zeros(self._values.shape[1], np.float32)

    @property
    def state(self) -> FillerState:
        return FillerState(self.position, self._values[:, : self.axes.nfreq].copy())

    @property
    def silent(self) -> bool:
        """Every weight is 0, so a gap is filled with nothing."""
        return not self._values[WEIGHT].any()

    def watch(self, step: int, on_state: Callable[[FillerState], None]) -> None:
        """Hand over the state whenever a block begins at a multiple of `step` samples."""
        self._watchers.append((step, on_state))

    def begin(self, start: int, nt: int) -> FillerArrays:
        """Open a block. Each 16 channels must then go through `fill_channels` once, before `end`."""
        assert self.position == start, "the mask filler must be given every block, in order"
        arrays = self._advance(nt)
        arrays.times[:] = np.arange(start, start + nt).astype(np.uint32)
        kernels.scramble(arrays.times)
        return arrays

    def end(self) -> Floats:
        """The variance of each weighted channel in the block.

        It is the largest that the block saw. A mostly masked channel's weight rises from 0 and falls back
        within a block, so its variance at the ends would let plain noise trigger.
        """
        return self._peaks[: self.axes.nfreq].copy()

    def follow(self, start: int, intensity: Floats, mask: Bytes) -> None:
        """Take in a block, after the gap before it if there is one, without making its noise."""
        self.skip_to(start)
        arrays = self._advance(intensity.shape[1])
        words = mask.view(np.uint16)
        for first in range(0, len(intensity), LANES):
            kernels.follow_channels(arrays, intensity, words, first)

    def skip_to(self, sample: int) -> None:
        """Go through a gap without making its noise. `sample` is rounded up to a whole run."""
        stop = -(-sample // RUN) * RUN
        while self.position < stop:
            if not self._watchers and self.silent and not self._values[EVIDENCE].any():
                self.position = stop  # nothing is left to decay
            else:
                nt = min(_GAP_STEP - self.position % _GAP_STEP, stop - self.position)
                kernels.follow_gap(self._advance(nt))

    def _advance(self, nt: int) -> FillerArrays:
        for step, on_state in self._watchers:
            if self.position % step == 0:
                on_state(self.state)
        self.position += nt
        run_s = RUN * self.axes.dt_s
        return FillerArrays(
            self._values,
            min(run_s / self.settings.variance_s, 1.0),
            run_s / self.settings.reweighting_s,
            self.seed,
            np.empty(nt, np.uint32),
            np.empty((2, nt // RUN, LANES), np.float32),
            self._peaks,
        )


def warm_up_samples(settings: RunningVariance, axes: Axes) -> int:
    """How much of a beam's beginning its first state depends on."""
    return max(round(settings.warm_up_s / axes.dt_s), 1) if settings.start == "warm" else 0


class SteadyState:
    """The state that some blocks would lead to, if they repeated for ever.

    A weight is then the median share of its runs that is kept, and a variance is the mean square of the
    kept samples. Times at which no channel is kept are gaps, and say nothing about the steady state.
    """

    def __init__(self, axes: Axes) -> None:
        self._histogram = np.zeros((axes.nfreq, RUN + 1), np.int32)
        self._sums = np.zeros((2, axes.nfreq))  # of kept samples, and of their squares

    def add(self, block: CleanBlock, stop: float = math.inf) -> None:
        """Count a block, up to sample `stop`. One with no intensity counts toward the weights only."""
        runs = np.flatnonzero(np.bitwise_or.reduce(block.mask.view(np.uint32), axis=0))
        runs = runs[block.start + RUN * runs < stop]
        intensity = np.empty((0, 0), np.float32) if block.intensity is None else block.intensity
        kernels.tally_runs(intensity, block.mask.view(np.uint16), runs, self._histogram, self._sums)

    def state(self, position: int) -> FillerState:
        count = max(int(self._histogram[0].sum()), 1)
        below = 2 * self._histogram.cumsum(axis=1)
        values = np.empty((3, len(below)))
        values[WEIGHT] = ((below >= count).argmax(axis=1) + (below > count).argmax(axis=1)) / (2 * RUN)
        values[VARIANCE] = self._sums[1] / np.maximum(self._sums[0], 1)
        mean_share = self._histogram @ np.arange(RUN + 1) / (RUN * count)
        values[EVIDENCE] = np.where(self._sums[0] > 0, mean_share, 0)
        return FillerState(position, values)


def first_state(settings: RunningVariance, axes: Axes, blocks: Iterable[CleanBlock]) -> FillerState:
    """The state at sample 0: all 0 if it is cold, or else the steady state of the first `blocks`."""
    steady = SteadyState(axes)
    stop = warm_up_samples(settings, axes)
    for block in blocks if stop else ():
        steady.add(block, stop)
        if block.start + block.nt >= stop:
            break
    return steady.state(0)


def starting_filler(
    search: SearchSettings, axes: Axes, blocks: Iterable[CleanBlock], *, seed: int
) -> MaskFiller | None:
    """The filler for data that begins at sample 0, or None if the search has none.

    `blocks` is the cleaned data, of which only the warm-up is read.
    """
    if not (settings := search.running_variance):
        return None
    return MaskFiller(settings, axes, seed=seed, state=first_state(settings, axes, blocks))
