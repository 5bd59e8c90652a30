"""Statistics that outliers do not sway. They work along the last axis, in which NaN is a missing value."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rfireplay.array_types import Ints

Reals = NDArray[np.floating[Any]]

MAD_TO_SIGMA = 1.4826  # 1 / 0.6745, since half of Gaussian noise lies within 0.6745 sigma of its mean
ENOUGH_VALUES = 1024  # fix a spread to 4%, so longer rows are thinned out


def _ranked(values: Reals) -> tuple[Reals, Ints]:
    """Sorted, with NaN last, and how many are not NaN. This is many times as fast as `np.nanmedian`."""
    ranked = np.array(values, order="C")
    ranked.sort()
    count = np.full((*ranked.shape[:-1], 1), ranked.shape[-1])
    short = np.isnan(ranked[..., -1])
    if short.any():
        count[short] -= np.isnan(ranked[short]).sum(axis=-1, keepdims=True, dtype=np.int32)
    return ranked, count


def median(values: Reals) -> Reals:
    ranked, count = _ranked(values)
    if count.size and count.min() == ranked.shape[-1]:
        return ranked[..., (ranked.shape[-1] - 1) // 2] / 2 + ranked[..., ranked.shape[-1] // 2] / 2
    low, high = (np.take_along_axis(ranked, at, -1)[..., 0] for at in ((count - 1) // 2, count // 2))
    return low / 2 + high / 2


def middle_mean(values: Reals) -> Reals:
    """The mean of the middle half, which is nearly as robust as the median and far less noisy."""
    ranked, count = _ranked(values)
    ranks = np.arange(ranked.shape[-1])
    middle = (ranks >= count // 4) & (ranks < count - count // 4)
    with np.errstate(invalid="ignore"):
        return np.where(middle, ranked, 0).sum(axis=-1) / (count - count // 4 * 2)[..., 0].astype(np.float32)


def centre_and_spread(values: Reals) -> tuple[Reals, Reals]:
    """The median, and the standard deviation that Gaussian noise with this median deviation would have."""
    some = values[..., :: values.shape[-1] // ENOUGH_VALUES | 1]
    centre = median(some)
    return centre, MAD_TO_SIGMA * median(np.abs(some - centre[..., None]))


def running_median(values: Reals, length: int) -> Reals:
    """Over `length` values around each, or over the first or last `length` near the ends."""
    count = values.shape[-1]
    length = min(length, count)
    step = max(1, length // 8)  # long windows change slowly
    medians = median(sliding_window_view(values, length, axis=-1)[..., ::step, :])
    nearest = (np.arange(count) - length // 2 + step // 2) // step
    return medians[..., nearest.clip(0, medians.shape[-1] - 1)]


def split_evenly(count: int, parts: int) -> Ints:
    """The edges of `parts` runs of nearly equal length."""
    return np.arange(parts + 1) * count // parts
