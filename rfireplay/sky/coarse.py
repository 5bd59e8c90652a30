"""The coarse waterfall: a small copy of what the search saw, on which its events are judged later.

`coarsen` makes it a block at a time, during the replay. A `CoarseWaterfall` sums stored blocks along tracks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels import aligned_zeros
from rfireplay.kernels.sky import CoarseSums, reduce_rows
from rfireplay.samples import Axes, CleanBlock
from rfireplay.statistics import split_evenly
from rfireplay.sweeps import RunningSums

ROWS = 96  # 4 MHz at CHIME, which is less than a television channel
COLUMN_S = 0.008  # what leaks through a chain is slower than this, as clippers catch what is fast
_MAX_COLUMN = 64  # samples: every block's length is a multiple of this
FULL = 255  # `kept` of a cell in which nothing is masked
TAIL_TO_SKEWNESS = 1.5  # unaveraged power has this skewness for each unit of excess in max(x, 0)^3
_LARGEST = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class CoarseBlock:
    """One block, by (row, column).

    Attributes:
        snr: the sum of a cell, in units of the noise that it has if nothing in it is masked.
        kept: the share of the cell that is not masked, out of `FULL`.
        flicker: four means for each row. The first is the correlation of its channels' samples with those
            16 later. Then come the covariance at that lag and the variance, in the data's units. The last,
            which release 0.2 lacked, is of max(x, 0)^3, where x is a sample in units of its channel's noise.
    """

    start: int
    snr: NDArray[np.float16]
    kept: NDArray[np.uint8]
    flicker: Floats


CoarseReader = Callable[[int, int], Sequence[CoarseBlock]]  # the blocks that touch these samples, in order


def row_bounds(axes: Axes) -> Ints:
    """The first channel of each row, and then the number of channels."""
    return split_evenly(axes.nfreq, min(ROWS, axes.nfreq))


def column_samples(axes: Axes) -> int:
    """The power of two that is nearest to `COLUMN_S`."""
    return min(1 << max(round(math.log2(COLUMN_S / axes.dt_s)), 0), _MAX_COLUMN)


def coarsen(block: CleanBlock, axes: Axes) -> CoarseBlock:
    """Sums of cells, after each channel has lost its mean in this block and is divided by its noise."""
    assert block.intensity is not None
    bounds = row_bounds(axes)
    dt = column_samples(axes)
    intensity, kept = np.empty((2, len(bounds) - 1, block.nt // dt), np.float32)
    sums = CoarseSums(intensity, kept, np.empty((len(kept), 4), np.float32))
    reduce_rows(block.intensity, block.mask.view(np.uint16), bounds, aligned_zeros((2, block.nt + 16)), sums)
    full = (np.diff(bounds)[:, None] * dt).astype(np.float32)
    return CoarseBlock(
        block.start,
        np.clip(intensity / np.sqrt(full), -_LARGEST, _LARGEST).astype(np.float16),
        np.ceil(kept * FULL / full).astype(np.uint8),
        sums.flicker / np.maximum(kept.sum(axis=1, keepdims=True), 1),
    )


class CoarseWaterfall:
    """Some blocks of a beam, in order. What lies between them or beyond them counts as masked.

    `subbands` has the channel bounds of the parts of the band that are summed apart.
    """

    def __init__(self, blocks: Sequence[CoarseBlock], axes: Axes, subbands: Ints) -> None:
        bounds = row_bounds(axes)
        dt = column_samples(axes)
        self.edges_mhz = axes.edges_mhz()[bounds]
        self.centres_mhz = (self.edges_mhz[1:] + self.edges_mhz[:-1]) / 2
        self.column_s = dt * axes.dt_s
        self._subbands = len(subbands) - 1
        self._subband_of_row = np.searchsorted(subbands, (bounds[1:] + bounds[:-1]) / 2, "right") - 1
        # Columns are counted from the beam's start, so that rounding does not depend on what was read.
        self._first, phase = divmod(blocks[0].start, dt)
        self._origin_s = phase * axes.dt_s
        rows, self._block_columns = blocks[0].snr.shape
        self.block_samples = self._block_columns * dt

        places = [(block.start - blocks[0].start) // dt for block in blocks]
        cells = np.zeros((rows, places[-1] + self._block_columns, 2), np.float32)
        # With an empty block at either end.
        self._flicker = np.zeros((rows, places[-1] // self._block_columns + 3, 4), np.float32)
        for place, block in zip(places, blocks, strict=True):
            cells[:, place : place + self._block_columns] = np.dstack([block.snr, block.kept])
            self._flicker[:, 1 + place // self._block_columns, : block.flicker.shape[1]] = block.flicker
        self.data_s = np.count_nonzero(cells[..., 1].any(axis=0)) * self.column_s
        self._running = RunningSums(cells, self._subband_of_row)

    def columns(self, seconds: Doubles) -> Ints:
        """A length of time in whole columns, and at least one."""
        return np.maximum(np.rint(seconds / self.column_s), 1).astype(np.int64)

    def boxes(self, centres_s: Doubles, lengths: Ints, shifts: Ints) -> tuple[Floats, Floats]:
        """The sums and their variances on white noise, by (track, subband, shift).

        A track has a box in each row, with its centre and its length in columns given by (track, row).
        `shifts` are columns by which the whole track is moved, by (track, shift).
        """
        firsts = np.rint((centres_s - self._origin_s) / self.column_s - lengths / 2).astype(np.int64)
        sums, kept = self._running.boxes(firsts - self._first, lengths, shifts, self._subbands)
        return sums, kept / np.float32(FULL)

    def flicker(self, centres_s: Doubles, *, by_power: bool) -> Doubles:
        """By (track, subband): how well single channels correlate with themselves 16 samples later.

        All channels count alike, or else `by_power`, for a search that does not divide them by their noise.
        """
        alike, covariance, variance, _ = self._moments(centres_s)
        return covariance / np.where(variance > 0, variance, np.inf) if by_power else alike

    def skewness(self, centres_s: Doubles) -> Doubles:
        """By (track, subband): that of single samples, as the upper tail alone shows it."""
        return TAIL_TO_SKEWNESS * (self._moments(centres_s)[3] - np.sqrt(2 / np.pi))

    def _moments(self, centres_s: Doubles) -> Doubles:
        """`CoarseBlock.flicker` by (mean, track, subband), of the blocks that each track passes through."""
        columns = np.floor((centres_s - self._origin_s) / self.column_s).astype(np.int64) - self._first
        blocks = np.clip(1 + columns // self._block_columns, 0, self._flicker.shape[1] - 1)
        rows = self._flicker[np.arange(len(self._flicker)), blocks]
        return self.by_subband(np.moveaxis(rows, -1, 0))

    def by_subband(self, by_row: Doubles | Floats | Ints) -> Doubles:
        """Means over the rows of each subband, along the last axis."""
        rows = np.bincount(self._subband_of_row, minlength=self._subbands)
        return np.add.reduceat(by_row, np.cumsum(rows) - rows, axis=-1, dtype=float) / np.maximum(rows, 1)
