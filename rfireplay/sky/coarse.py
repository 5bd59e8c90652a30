"""The coarse waterfall: a small copy of what the search saw, on which its events are judged later."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels import aligned_zeros
from rfireplay.kernels.sky import CoarseSums, reduce_rows
from rfireplay.samples import Axes, CleanBlock

ROWS = 96  # 4 MHz at CHIME, which is less than a television channel
COLUMN_S = 0.008  # what leaks through a chain is slower than this, as clippers catch what is fast
_MAX_COLUMN = 64  # samples: every block's length is a multiple of this
FULL = 255  # `kept` of a cell in which nothing is masked
_LARGEST = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class CoarseBlock:
    """One block, by (row, column).

    Attributes:
        snr: the sum of a cell, in units of the noise that it has if nothing in it is masked.
        kept: the share of the cell that is not masked, out of `FULL`.
        flicker: three means for each row. The first is the correlation of its channels' samples with
            those 16 later. The others are the covariance at that lag and the variance, in the data's units.
    """

    start: int
    snr: NDArray[np.float16]
    kept: NDArray[np.uint8]
    flicker: Floats


CoarseReader = Callable[[int, int], Sequence[CoarseBlock]]  # the blocks that touch these samples, in order


def row_bounds(axes: Axes) -> Ints:
    """The first channel of each row, and then the number of channels."""
    rows = min(ROWS, axes.nfreq)
    return np.arange(rows + 1) * axes.nfreq // rows


def column_samples(axes: Axes) -> int:
    return min(1 << max(round(math.log2(COLUMN_S / axes.dt_s)), 0), _MAX_COLUMN)


def coarsen(block: CleanBlock, axes: Axes) -> CoarseBlock:
    assert block.intensity is not None
    bounds, dt = row_bounds(axes), column_samples(axes)
    intensity, kept = np.empty((2, len(bounds) - 1, block.nt // dt), np.float32)
    sums = CoarseSums(intensity, kept, np.empty((len(kept), 3), np.float32))
    reduce_rows(block.intensity, block.mask.view(np.uint16), bounds, aligned_zeros((2, block.nt + 16)), sums)
    full = (np.diff(bounds)[:, None] * dt).astype(np.float32)
    return CoarseBlock(
        block.start,
        np.clip(intensity / np.sqrt(full), -_LARGEST, _LARGEST).astype(np.float16),
        np.ceil(kept * FULL / full).astype(np.uint8),
        sums.flicker / np.maximum(kept.sum(axis=1, keepdims=True), 1),
    )
