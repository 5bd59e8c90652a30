"""Weighted sums of every row and column of a window, kept up to date as samples are masked.

A *line* is a row or a column. Its float64 `sums` and float32 `extent` are columns of arrays whose rows
are named below. The arrays of a window may be wider than `nt`, and weights are 0 from `nt` to the next
multiple of 16.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Words
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    bits,
    f32,
    f64,
    fma,
    lanes,
    largest,
    load,
    maximum,
    minimum,
    popcount,
    prefetch,
    smallest,
    store,
    total,
    trailing_zeros,
    where,
)


class Weighted(NamedTuple):
    """The two arrays of a window."""

    intensity: Floats
    weights: Floats


Lines = tuple[Doubles, Floats]

# Rows of `sums`: three moments, then two of them as they were when last summed from the samples.
W, WX, WXX, FIRST_W, FIRST_WXX = range(5)
# Rows of `extent`: bounds on the kept values, which masking leaves true if loose, and their number.
LOW, HIGH, COUNT = range(3)
# A variance this small beside the sums that it came from has lost too many digits, and is summed afresh.
CANCELLATION = 1e-7
STRIP = 512  # columns whose sums stay in the L1 cache


@inline
def aligned(size: int, dtype: type) -> NDArray[Any]:
    """Zeros that start on a cache line. Numba's own arrays may not, and then every vector straddles two."""
    raw: NDArray[Any] = np.zeros(size + LANES, dtype)
    skip = -np.int64(raw.ctypes.data) % 64 // raw.itemsize
    return raw[skip : skip + size]


@inline
def add(array: Doubles | Floats, row: int, t: int, value: Vec) -> None:
    store(array, (row, t), load(array, (row, t)) + value)


@inline
def _reset(sums: Doubles, extent: Floats) -> None:
    for i in range(sums.shape[1]):
        sums[W, i] = sums[WX, i] = sums[WXX, i] = 0
        extent[LOW, i], extent[HIGH, i], extent[COUNT, i] = np.inf, -np.inf, 0


@kernel
def measure(intensity: Floats, weights: Floats, nt: int, rows: Lines, columns: Lines) -> None:
    (row_sums, row_extent), (sums, extent) = rows, columns
    _reset(row_sums, row_extent)
    _reset(sums, extent)
    for start in range(0, nt, STRIP):
        for f in range(weights.shape[0]):
            s0 = s1 = s2 = f64(0)
            low, high, count = f32(np.inf), f32(-np.inf), f32(0)
            for t in range(start, min(nt, start + STRIP), LANES):
                x, w = load(intensity, (f, t)), load(weights, (f, t))
                prefetch(intensity, (f + 2, t))
                prefetch(weights, (f + 2, t))
                kept = w > 0
                if not bits(kept):
                    continue
                wx = f64(w) * f64(x)
                below, above, one = where(kept, x, np.inf), where(kept, x, -np.inf), f32(kept)
                s0, s1, s2 = s0 + f64(w), s1 + wx, fma(wx, f64(x), s2)
                low, high, count = minimum(low, below), maximum(high, above), count + one
                add(sums, W, t, f64(w))
                add(sums, WX, t, wx)
                store(sums, (WXX, t), fma(wx, f64(x), load(sums, (WXX, t))))
                store(extent, (LOW, t), minimum(load(extent, (LOW, t)), below))
                store(extent, (HIGH, t), maximum(load(extent, (HIGH, t)), above))
                add(extent, COUNT, t, one)
            row_sums[W, f] += total(s0)
            row_sums[WX, f] += total(s1)
            row_sums[WXX, f] += total(s2)
            row_extent[LOW, f] = min(row_extent[LOW, f], smallest(low))
            row_extent[HIGH, f] = max(row_extent[HIGH, f], largest(high))
            row_extent[COUNT, f] += total(count)
    for line_sums in (row_sums, sums):
        for i in range(line_sums.shape[1]):
            line_sums[FIRST_W, i], line_sums[FIRST_WXX, i] = line_sums[W, i], line_sums[WXX, i]


@kernel
def mask_flagged(
    window: Weighted,
    flagged: Words,
    df: int,
    measured: bool,
    rows: Lines,
    columns: Lines,
    changed: NDArray[np.bool_],
) -> tuple[int, float]:
    """Mask the samples set in `flagged`, whose rows stand for `df` channels. Return their count and weight.

    If the window was `measured`, its sums are corrected. `changed` is set for each word that lost a sample.
    """
    (intensity, weights), (row_sums, row_extent), (sums, extent) = window, rows, columns
    masked, weight = 0, 0.0
    for f in range(weights.shape[0]):
        s0 = s1 = s2 = f64(0)
        count, verdict = 0, f // df
        for first in range(0, changed.shape[1], LANES):
            pending = np.int64(bits(load(flagged, (verdict, first)) != 0))
            while pending:
                j = first + trailing_zeros(pending)
                pending &= pending - 1
                if j >= changed.shape[1]:
                    break
                t = j * LANES
                w = load(weights, (f, t))
                prefetch(weights, (f + 2, t))  # verdicts on whole columns are common
                prefetch(intensity, (f + 2, t))
                lost = lanes(flagged[verdict, j]) & (w > 0)
                if not bits(lost):
                    continue
                store(weights, (f, t), where(lost, 0, w))
                changed[f, j] = True
                minus_w = f64(0) - f64(where(lost, w, 0))
                count, s0 = count + popcount(bits(lost)), s0 + minus_w
                if measured:
                    x = f64(load(intensity, (f, t)))
                    s1, s2 = s1 + minus_w * x, s2 + minus_w * x * x
                    add(sums, W, t, minus_w)
                    add(sums, WX, t, minus_w * x)
                    add(sums, WXX, t, minus_w * x * x)
                    add(extent, COUNT, t, f32(0) - f32(lost))
        if count:
            masked, weight = masked + count, weight - total(s0)
            row_sums[W, f] += total(s0)
            row_sums[WX, f] += total(s1)
            row_sums[WXX, f] += total(s2)
            row_extent[COUNT, f] -= count
    return masked, weight


@kernel
def line_moments(
    intensity: Floats, weights: Floats, nt: int, along_time: bool, lines: Lines, out: Doubles
) -> None:
    """Write the total weight, mean and variance of each line as the rows of `out`."""
    sums, extent = lines
    for i in range(sums.shape[1]):
        weight = mean = spread = 0.0
        if extent[COUNT, i]:
            weight = sums[W, i]
            mean = sums[WX, i] / weight
            spread = sums[WXX, i] - mean * sums[WX, i]
            magnitude = sums[FIRST_WXX, i] + mean * mean * sums[FIRST_W, i]
            if not (weight > CANCELLATION * sums[FIRST_W, i] and spread > CANCELLATION * magnitude):
                x = intensity[i, :nt] if along_time else intensity[:, i]
                w = weights[i, :nt] if along_time else weights[:, i]
                weight = moment = spread = 0.0
                for k in range(x.size):
                    weight, moment = weight + w[k], moment + np.float64(w[k]) * x[k]
                mean = moment / weight
                for k in range(x.size):
                    spread += w[k] * (x[k] - mean) * (x[k] - mean)
                sums[WX, i] = moment
                sums[W, i] = sums[FIRST_W, i] = weight
                sums[WXX, i] = sums[FIRST_WXX, i] = spread + mean * moment
        out[0, i], out[1, i], out[2, i] = weight, mean, spread / weight if weight else 0.0
