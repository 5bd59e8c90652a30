"""Samples on their way into the chain: checking them, and weighted downsampling.

A cell gets the weight W' = sum(W) and the intensity I' = sum(W I) / W', or 0 where W' is 0. CHIME's 8-bit
samples, in packets of 16, are downsampled as they are, without a float copy: I = scale * byte + offset.
"""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Words
from rfireplay.kernels.chain.moments import Weighted, add
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    bits,
    f64,
    fma,
    i32,
    lanes,
    load,
    popcount,
    prefetch,
    store,
    total,
    where,
)

LARGEST = float(np.finfo(np.float32).max)
# The bytes, then the scale and offset of each packet.
Packed = tuple[NDArray[np.uint8], Floats, Floats]


@kernel
def copy_finite(
    intensity: Floats, weights: Floats, start: int, stop: int, out_i: Floats, out_w: Floats, to: int
) -> None:
    """Copy columns `start:stop` to column `to`, with zeros for samples that are missing or not finite."""
    for f in range(weights.shape[0]):
        x, w, new_x, new_w = intensity[f, start:], weights[f, start:], out_i[f, to:], out_w[f, to:]
        for t in range(stop - start):
            good = (w[t] > 0) & (w[t] < np.inf) & (abs(x[t]) < np.inf)
            new_x[t] = x[t] if good else np.float32(0)
            new_w[t] = w[t] if good else np.float32(0)


@inline
def _write_cell(out_i: Floats, out_w: Floats, row: int, cell: int, weight: float, moment: float) -> None:
    out_i[row, cell] = moment / weight if weight > 0 else 0.0
    out_w[row, cell] = min(weight, LARGEST)


@kernel
def downsample(
    window: Weighted, nt: int, df: int, dt: int, changed: NDArray[np.bool_], everything: bool, out: Weighted
) -> None:
    """Write the summed weight and weighted mean of each cell of `df` by `dt` samples.

    Unless `everything` is asked for, cells in which no word of 16 samples has `changed` may be left alone.
    """
    (intensity, weights), (out_i, out_w) = window, out
    sums, stale = np.empty((2, nt + LANES)), np.empty(changed.shape[1], np.bool_)
    for row in range(out_w.shape[0]):
        stale.fill(everything)
        some = everything
        for f in range(row * df, (row + 1) * df):
            for j in range(stale.size):
                stale[j] |= changed[f, j]
                some |= changed[f, j]
        if not some:
            continue
        if dt % LANES == 0:
            done = 0
            for j in range(stale.size):
                if stale[j] and j * LANES >= done:
                    cell = j if dt == LANES else j * LANES // dt
                    s0 = s1 = f64(0)
                    done = (cell + 1) * dt
                    for f in range(row * df, (row + 1) * df):
                        for t in range(cell * dt, done, LANES):
                            prefetch(weights, (f + df, t))
                            prefetch(intensity, (f + df, t))
                            w = f64(load(weights, (f, t)))
                            s0, s1 = s0 + w, fma(w, f64(load(intensity, (f, t))), s1)
                    _write_cell(out_i, out_w, row, cell, total(s0), total(s1))
            continue
        for t in range(sums.shape[1]):
            sums[0, t] = sums[1, t] = 0
        for f in range(row * df, (row + 1) * df):
            for t in range(0, nt, LANES):
                w = f64(load(weights, (f, t)))
                add(sums, 0, t, w)
                add(sums, 1, t, w * f64(load(intensity, (f, t))))
        for cell in range(nt // dt):
            weight = moment = 0.0
            for t in range(cell * dt, (cell + 1) * dt):
                weight, moment = weight + sums[0, t], moment + sums[1, t]
            _write_cell(out_i, out_w, row, cell, weight, moment)


@inline
def _scan(data: NDArray[np.uint8], first: int, stop: int, kept: Words) -> int:
    count = 0
    for f in range(first, stop):
        for j in range(kept.shape[1]):
            prefetch(data, (f + 4, j * LANES))
            word = bits(load(data, (f, j * LANES)) - 1 < 254)  # bytes 0 and 255 wrap around to fail this
            kept[f, j] = word
            count += popcount(word)
    return count


@kernel
def find_present(data: NDArray[np.uint8], kept: Words) -> int:
    """Set `kept` for the samples that are not missing, and return how many they are."""
    return _scan(data, 0, data.shape[0], kept)


@kernel
def downsample_packed(packed: Packed, kept: Words, scan: bool, df: int, out_i: Floats, out_w: Floats) -> int:
    """Write the count and mean of the kept samples in each `df` channels.

    With `scan` this also does the work of `find_present`, while the bytes are in cache.
    """
    data, scales, offsets = packed
    nupfreq = data.shape[0] // scales.shape[0]
    present = 0
    for row in range(out_w.shape[0]):
        first, stop = row * df, (row + 1) * df
        if scan:
            present += _scan(data, first, stop, kept)
        first_coarse, last_coarse = first // nupfreq, (stop - 1) // nupfreq
        for j in range(kept.shape[1]):
            weight = moment = f64(0)
            for coarse in range(first_coarse, last_coarse + 1):
                # The channels of a packet share its scale, so their bytes add as integers. One vector
                # holds their sum in its lower 20 bits and their number above.
                both = i32(0)
                for f in range(max(first, coarse * nupfreq), min(stop, (coarse + 1) * nupfreq)):
                    both += where(lanes(kept[f, j]), i32(load(data, (f, j * LANES))) | (1 << 20), 0)
                count = f64(both >> 20)
                weight += count
                moment += fma(f64(both & 0xFFFFF), scales[coarse, j], count * offsets[coarse, j])
            store(out_i, (row, j * LANES), where(weight > 0, moment / weight, 0))
            store(out_w, (row, j * LANES), weight)
    return present
