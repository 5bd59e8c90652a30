"""Sums of samples along a sweep, which is dedispersion at one DM.

`SweepSums` is the one to use: it serves the tracing of events and the tuner's test bursts. The others exist
because their data demands it:

    `RowSums`      more bins than could be held for each channel, for cutouts
    `PulseSums`    a boxcar whose length differs by channel and is no whole number of samples, for `explain`
    `RunningSums`  very many sweeps through one small waterfall, at a fixed cost for each box, for the labels

`snr_of` and `best_range` turn the sums of subbands into S/N.
Positions are in samples from the beam's first, and sample t covers t to t + 1.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.sweeps import (
    EMPTY,
    PULSE_TOTALS,
    BoxTotals,
    best_ranges,
    sum_around_pulse,
    sum_boxes,
    sum_rows,
    sum_running_boxes,
)
from rfireplay.samples import CleanBlock
from rfireplay.spans import Span
from rfireplay.statistics import Reals, median


class SweepSums:
    """In each channel, sums of the kept samples in boxes on a sweep and beside it. Add blocks in any order.

    Args:
        centres: where the sweep is in each channel, which is `passing_s(...) / axes.dt_s`.
        width: the samples in a box.
        offsets: how many samples after the sweep each box is centred.

    Attributes:
        sums, counts: of the kept samples, by (channel, box).
        firsts: the sample at which each channel's earliest box begins.
    """

    def __init__(self, centres: Doubles, width: int, offsets: ArrayLike = (0,)) -> None:
        self.width = width
        self.offsets = np.asarray(offsets, float)
        earliest = self.offsets.min()
        self.firsts = np.rint(centres + (earliest - width / 2)).astype(np.int64)
        self._shifts = np.rint(self.offsets - earliest).astype(np.int64)
        self.sums, self.counts = np.zeros((2, len(centres), len(self.offsets)), np.float32)
        self._squares = np.zeros(self.sums.shape)
        self.span: Span = int(self.firsts.min()), int(self.firsts.max() + self._shifts.max()) + width

    @classmethod
    def image(cls, centres: Doubles, width: int, bins: int) -> Self:
        """Boxes side by side, with the sweep in the middle: a dedispersed waterfall."""
        return cls(centres, width, (np.arange(bins) - (bins - 1) / 2) * width)

    def edges(self) -> Doubles:
        """Of the bins of an `image`, in samples after the sweep."""
        return np.append(self.offsets, self.offsets[-1] + self.width) - self.width / 2

    def add(self, block: CleanBlock, channels: slice = slice(None)) -> None:
        """Add a block, which holds these channels."""
        assert block.intensity is not None
        if block.start < self.span[1] and block.start + block.nt > self.span[0]:
            totals = BoxTotals(self.sums[channels], self.counts[channels], self._squares[channels])
            firsts = self.firsts[channels] - block.start
            sum_boxes(block.intensity, block.mask, firsts, self._shifts, self.width, totals)

    def moments(self, least_samples: int) -> tuple[Doubles, Doubles]:
        """Each channel's mean and variance over all its boxes.

        The variance is 0 in a channel that is constant, or that has fewer samples than `least_samples`.
        """
        count = np.maximum(self.counts.sum(axis=1, dtype=float), 1)
        mean = self.sums.sum(axis=1, dtype=float) / count
        variance = self._squares.sum(axis=1) / count - mean**2
        return mean, np.where((count >= least_samples) & (variance > 1e-9 * mean**2), variance, 0)

    def typical_moments(self, least_samples: int, boxes: Ints) -> tuple[Doubles, Doubles]:
        """Like `moments`, for data with interference: medians over runs of boxes of that many samples."""
        runs = np.arange(0, len(boxes), -(-least_samples // self.width))
        count, total, squares = (
            np.add.reduceat(each[:, boxes], runs, axis=1, dtype=float)
            for each in (self.counts, self.sums, self._squares)
        )
        count[count < least_samples / 2] = np.nan
        mean = np.nan_to_num(median(total / count)).astype(float)
        # The median of a chi-squared of n - 1 degrees of freedom is about n - 5/3.
        variance = np.nan_to_num(median((squares - total**2 / count) / (count - 5 / 3)))
        return mean, np.where(variance > 1e-9 * mean**2, variance, 0)

    def by_subband(
        self, bounds: Ints, weights: Doubles, means: Doubles, variances: Doubles
    ) -> tuple[Doubles, Doubles]:
        """The signal and its variance on white noise, by (subband, box).

        With n kept samples x in a channel's box, and sums over the channels of a subband,

            signal = sum(weight * (sum(x) - n * mean)),    variance = sum(weight^2 * n * variance of x)

        `bounds` has the first channel of each subband, and then the number of channels.
        """
        signal = weights[:, None] * (self.sums - means[:, None] * self.counts)
        variance = (weights**2 * variances)[:, None] * self.counts
        return np.add.reduceat(signal, bounds[:-1]), np.add.reduceat(variance, bounds[:-1])


class RowSums:
    """A dedispersed waterfall: `bins` of `width` samples, with the sweep in the middle, by rows of channels.

    Each channel is shifted by its own delay before it joins its row, so few rows do not smear a pulse.
    """

    def __init__(self, centres: Doubles, width: int, rows: int, bins: int) -> None:
        self.width = width
        self.firsts = np.rint(centres - bins * width / 2).astype(np.int64)
        self.sums, self.counts = np.zeros((2, rows, bins), np.float32)

    def edges(self) -> Doubles:
        """Of the bins, in samples after the sweep."""
        bins = self.sums.shape[1]
        return (np.arange(bins + 1) - bins / 2) * self.width

    def add(self, block: CleanBlock) -> None:
        assert block.intensity is not None
        sum_rows(block.intensity, block.mask, self.firsts - block.start, self.width, self.sums, self.counts)


def block_of(start: int, intensity: Floats, kept: NDArray[np.bool_]) -> CleanBlock:
    """For `SweepSums.add`, from samples that did not come straight from a chain."""
    return CleanBlock(start, np.packbits(kept, axis=1, bitorder="little"), np.ascontiguousarray(intensity))


class PulseSums:
    """In each channel, sums over a pulse, and over a flank on either side that gives the level and the noise.

    `marks[channel]` has six positions: where the early flank, the pulse and the late flank start and stop.
    The filter of a sample is the share of it that lies within the pulse.

    Attributes:
        on_sum, on_filter, on_filter_squared: sums of filter * sample, of the filter, and of its square.
        off_sum, off_count, off_squares: of the samples in the flanks.
        off_jumps, off_pairs: the squared differences of neighbouring samples there, and their number.
    """

    def __init__(self, marks: Doubles) -> None:
        self._marks = marks
        self._totals = np.zeros((len(marks), PULSE_TOTALS))
        self.on_sum, self.on_filter, self.on_filter_squared = self._totals.T[:3]
        self.off_sum, self.off_count, self.off_squares, self.off_jumps, self.off_pairs = self._totals.T[3:]

    def add(
        self,
        start: int,
        channels: slice,
        intensity: Floats,
        kept: NDArray[np.bool_],
        coarse_kept: NDArray[np.bool_],
    ) -> None:
        """Add these channels from sample `start`, under their own mask and a coarse one of all channels."""
        nfreq = len(self._marks)
        coarse_rows = np.arange(nfreq)[channels] // (nfreq // len(coarse_kept))
        marks = self._marks[channels] - start
        sum_around_pulse(intensity, kept, coarse_kept, coarse_rows, marks, self._totals[channels])


class RunningSums:
    """A waterfall of (signal, variance) by (row, column), held as running totals so that any box is quick."""

    def __init__(self, cells: Floats, subband_of_row: Ints) -> None:
        self._totals = np.zeros((len(cells), 1 + cells.shape[1], 2))
        np.cumsum(cells, axis=1, dtype=float, out=self._totals[:, 1:])
        self._subband_of_row = subband_of_row

    def boxes(self, firsts: Ints, lengths: Ints, shifts: Ints, subbands: int) -> tuple[Floats, Floats]:
        """The signal and its variance by (sweep, subband, shift). Columns outside the waterfall are empty.

        A sweep has a box in each row, whose first column and length are given by (sweep, row). `shifts` are
        columns by which the whole sweep is moved, by (sweep, shift).
        """
        out = np.zeros((2, len(firsts), subbands, shifts.shape[1]), np.float32)
        firsts, lengths, shifts = map(np.ascontiguousarray, (firsts, lengths, shifts))
        sum_running_boxes(self._totals, firsts, lengths, shifts, self._subband_of_row, out)
        return out[0], out[1]


class BestRange(NamedTuple):
    """A range of subbands, from `first` up to `stop`, and the S/N in it."""

    first: Ints
    stop: Ints
    snr: Doubles


def snr_of(signal: Reals, variance: Reals) -> Doubles:
    """signal / sqrt(variance), or 0 where there is no data."""
    return signal * (variance > EMPTY) / np.sqrt(np.maximum(variance, EMPTY))


def best_range(signal: Reals, variance: Reals) -> BestRange:
    """The consecutive subbands whose summed signal has the highest S/N. Subbands are along the last axis."""
    shape = signal.shape[:-1]
    count = signal.shape[-1]
    bounds = np.empty((*shape, 2), np.int64)
    snr = np.empty(shape)
    signals, variances = (np.array(each, float, order="C").reshape(-1, count) for each in (signal, variance))
    best_ranges(signals, variances, bounds.reshape(-1, 2), snr.reshape(-1))
    return BestRange(bounds[..., 0], bounds[..., 1], snr)
