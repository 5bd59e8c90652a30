"""Float samples on their way into the chain: checking them, and weighted downsampling."""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.kernels.chain.moments import Weighted, add
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import LANES, f64, fma, load, prefetch, total

LARGEST = float(np.finfo(np.float32).max)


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
