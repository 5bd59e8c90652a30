"""The iterated search for outliers of the intensity clipper.

Each iteration takes the weighted mean and variance of the samples within `iter_sigma` standard deviations of
the last mean. It chooses afresh from all kept samples, so one that was left out can return.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Words
from rfireplay.kernels.chain.moments import HIGH, LOW, Weighted
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    bits,
    f32,
    f64,
    fma,
    largest,
    load,
    maximum,
    minimum,
    prefetch,
    smallest,
    sqrt,
    store,
    total,
    where,
)

EPS = 1.19e-7  # production's idea of float32 precision, which sets its floors on the variance
ROWS, COLUMNS, WHOLE = range(3)
Region = tuple[int, int, int, int]  # the start and stop of its channels, then of its samples


class ClipLimits(NamedTuple):
    sigma: float
    iter_sigma: float
    niter: int


@inline
def _within(low: Vec, high: Vec, mean: Vec, limit: Vec) -> bool:
    return bool(bits((f64(high) - mean < limit) & (mean - f64(low) < limit)) == 0xFFFF)


@inline
def _look_ahead(intensity: Floats, weights: Floats, f: int, t: int, along_rows: bool) -> None:
    """The processor does not foresee a walk down a column."""
    if not along_rows:
        prefetch(intensity, (f + 12, t))
        prefetch(weights, (f + 12, t))


@inline
def _iterate(
    intensity: Floats, weights: Floats, region: Region, pooled: bool, mean: Vec, limit: Vec
) -> tuple[Vec, Vec, Vec, Vec]:
    """The mean, variance and bounds of the samples within `limit` of `mean`, by lane or `pooled`."""
    s0 = s1 = s2 = f64(0)
    low, high = f32(np.inf), f32(-np.inf)
    for f in range(region[0], region[1]):
        for t in range(region[2], region[3], LANES):
            x, w = load(intensity, (f, t)), load(weights, (f, t))
            _look_ahead(intensity, weights, f, t, pooled)
            offset = f64(x) - mean
            chosen = (abs(offset) < limit) & (w > 0)
            weight = f64(where(chosen, w, 0))
            s0, s1, s2 = s0 + weight, fma(weight, offset, s1), fma(weight * offset, offset, s2)
            low, high = minimum(low, where(chosen, x, np.inf)), maximum(high, where(chosen, x, -np.inf))
    if pooled:
        s0, s1, s2 = f64(total(s0)), f64(total(s1)), f64(total(s2))
        low, high = f32(smallest(low)), f32(largest(high))
    shift = s1 / s0
    var = s2 / s0 - shift * shift
    floor = maximum((100 * EPS) ** 2 * mean * mean, 1000 * EPS * shift * shift)
    return where(s0 > 0, mean + shift, 0), where(var >= floor, var, 0), low, high


@inline
def _flag(
    intensity: Floats, weights: Floats, region: Region, mean: Vec, limit: Vec, flagged: Words
) -> tuple[int, Vec, Vec]:
    """Mark what is not within `limit` of `mean`. Return whether there was any, and the bounds of the rest."""
    found = 0
    low, high = f32(np.inf), f32(-np.inf)
    for f in range(region[0], region[1]):
        for t in range(region[2], region[3], LANES):
            x, kept = load(intensity, (f, t)), load(weights, (f, t)) > 0
            _look_ahead(intensity, weights, f, t, region[3] - region[2] > LANES)
            stays = (abs(f64(x) - mean) < limit) & kept
            low, high = minimum(low, where(stays, x, np.inf)), maximum(high, where(stays, x, -np.inf))
            word = bits(kept ^ stays)
            if word:
                flagged[f, t >> 4], found = word, 1
    return found, low, high


@kernel
def find_outliers(
    window: Weighted, nt: int, axis: int, moments: Doubles, extent: Floats, limits: ClipLimits, flagged: Words
) -> bool:
    """Set outliers in `flagged`, which starts as zeros, and return whether there are any.

    `moments` holds the first iteration's weight, mean and variance of each line. A line whose `extent`
    shows that it has no outlier is never read. The others get the extent of their survivors.
    """
    (intensity, weights), (sigma, iter_sigma, niter) = window, limits
    nfreq, found = weights.shape[0], 0
    for i in range(0, nt if axis == COLUMNS else moments.shape[1], LANES if axis == COLUMNS else 1):
        if axis == COLUMNS:
            region = (0, nfreq, i, i + LANES)
            mean, var = load(moments, (1, i)), load(moments, (2, i))
            low, high = load(extent, (LOW, i)), load(extent, (HIGH, i))
        else:
            region = (i, i + 1 if axis == ROWS else nfreq, 0, nt)
            mean, var = f64(moments[1, i]), f64(moments[2, i])
            low, high = f32(extent[LOW, i]), f32(extent[HIGH, i])
        if not _within(low, high, mean, iter_sigma * sqrt(var)):
            least, most = low, high
            for _ in range(niter - 1):
                before = least, most
                limit = iter_sigma * sqrt(var)
                mean, var, least, most = _iterate(intensity, weights, region, axis != COLUMNS, mean, limit)
                # The same bounds mean the same samples, so every later iteration would repeat this one.
                if bits((least == before[0]) & (most == before[1])) == 0xFFFF:
                    break
        if _within(low, high, mean, sigma * sqrt(var)):
            continue
        some, low, high = _flag(intensity, weights, region, mean, sigma * sqrt(var), flagged)
        found |= some
        if axis == COLUMNS:
            store(extent, (LOW, i), low)
            store(extent, (HIGH, i), high)
        else:
            extent[LOW, i], extent[HIGH, i] = smallest(low), largest(high)
    return found != 0
