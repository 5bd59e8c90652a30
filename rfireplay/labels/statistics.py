"""Statistics along the last axis of arrays in which some entries hold no data."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.kernels.coarse import EMPTY, best_ranges

Reals = NDArray[np.floating[Any]]


class BestRange(NamedTuple):
    """A range of subbands, from `first` up to `stop`, and the S/N in it."""

    first: Ints
    stop: Ints
    snr: Doubles


def ratio(signal: Reals, variance: Reals) -> Doubles:
    """S/N, or 0 where there is no data."""
    return signal * (variance > EMPTY) / np.sqrt(np.maximum(variance, EMPTY))


def best_range(signal: Reals, variance: Reals) -> BestRange:
    """The consecutive subbands whose summed signal has the highest S/N."""
    shape, count = signal.shape[:-1], signal.shape[-1]
    bounds, snr = np.empty((*shape, 2), np.int64), np.empty(shape)
    signals, variances = (np.array(each, float, order="C").reshape(-1, count) for each in (signal, variance))
    best_ranges(signals, variances, bounds.reshape(-1, 2), snr.reshape(-1))
    return BestRange(bounds[..., 0], bounds[..., 1], snr)


def mean_of(values: NDArray[Any], usable: NDArray[np.bool_]) -> Doubles:
    """0 where nothing is usable."""
    return (values * usable).sum(axis=-1) / np.maximum(usable.sum(axis=-1), 1)


def median_of(values: Reals, usable: NDArray[np.bool_]) -> Doubles:
    """0 where nothing is usable."""
    count, ordered = usable.sum(axis=-1), np.sort(np.where(usable, values, np.inf), axis=-1)
    return np.where(count > 0, np.take_along_axis(ordered, count[..., None] // 2, -1)[..., 0], 0)
