"""Regularised cubic splines along frequency, fitted to 16 time samples at once.

Each channel has a bin and a position `u` from -1/2 to 1/2 in it. All that a fit needs from the data is, per
bin and time sample, the sums of `W u^p` for p = 0..6 and of `W I u^p` for p = 0..3: the 11 rows of `sums`.
"""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats
from rfireplay.kernels.chain.moments import aligned
from rfireplay.kernels.chain.polynomial import store_finite
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import LANES, Vec, f64, fma, load, prefetch, sqrt, store, where

DATA = 7  # the first row of `sums` that involves the intensity
NSUMS = 11
STRIP = 1024  # columns that are fitted while their samples are in cache
# The bin and the position of each channel.
Knots = tuple[NDArray[np.int64], Doubles]

# The Hermite functions of a bin (value and slope at its start, then at its end) in powers of u.
HERMITE = np.array([[0.5, -1.5, 0, 2], [0.125, -0.25, -0.5, 1], [0.5, 1.5, 0, -2], [-0.125, -0.25, 0.5, 1]])
# The integrals over a bin of the products of their derivatives.
ROUGHNESS = np.array([[36, 3, -36, 3], [3, 4, -3, -1], [-36, -3, 36, -3], [3, -1, -3, 4]]) / 30
# Their products in powers of u.
PRODUCTS = np.array([[np.convolve(a, b) for b in HERMITE] for a in HERMITE])


@inline
def accumulate(sums: Doubles, b: int, p: int, t: int, value: Vec, factor: float) -> None:
    store(sums, (b, p, t), fma(value, factor, load(sums, (b, p, t))))


@inline
def _normal_equations(sums: Doubles, t: int, epsilon: float, diagonals: Doubles, vector: Doubles) -> None:
    """`diagonals[i, d]` is element (i, i - d) of the normal matrix."""
    nbins = sums.shape[0]
    penalty = f64(0)
    for b in range(nbins):
        penalty += load(sums, (b, 0, t)) * (epsilon / nbins)
    for i in range(vector.shape[0]):
        store(vector, (i, 0), 0)
        for d in range(4):
            store(diagonals, (i, d, 0), 0)
    for b in range(nbins):
        for i in range(4):
            value = load(vector, (2 * b + i, 0))
            for p in range(4):
                value = fma(load(sums, (b, DATA + p, t)), HERMITE[i, p], value)
            store(vector, (2 * b + i, 0), value)
            for j in range(i + 1):
                value = fma(penalty, ROUGHNESS[i, j], load(diagonals, (2 * b + i, i - j, 0)))
                for p in range(DATA):
                    value = fma(load(sums, (b, p, t)), PRODUCTS[i, j, p], value)
                store(diagonals, (2 * b + i, i - j, 0), value)


@inline
def _solve_banded(diagonals: Doubles, vector: Doubles) -> None:
    """Cholesky, in place. An unknown that the data leaves undetermined becomes 0."""
    for i in range(vector.shape[0]):
        first = max(0, i - 3)
        known = load(vector, (i, 0))
        for j in range(first, i + 1):
            value = load(diagonals, (i, i - j, 0))
            for k in range(first, j):
                value -= load(diagonals, (i, i - k, 0)) * load(diagonals, (j, j - k, 0))
            if j < i:
                value *= load(diagonals, (j, 0, 0))
                known -= value * load(vector, (j, 0))
            else:
                value = where(value > 1e-13 * load(diagonals, (i, 0, 0)), 1 / sqrt(value), 0)
            store(diagonals, (i, i - j, 0), value)
        store(vector, (i, 0), known * load(diagonals, (i, 0, 0)))
    for i in range(vector.shape[0] - 1, -1, -1):
        value = load(vector, (i, 0)) * load(diagonals, (i, 0, 0))
        store(vector, (i, 0), value)
        for k in range(max(0, i - 3), i):
            store(vector, (k, 0), load(vector, (k, 0)) - load(diagonals, (i, i - k, 0)) * value)


@kernel
def solve_splines(sums: Doubles, nt: int, epsilon: float, cubics: Doubles) -> None:
    """Write `cubics[bin, p, t]`, the fitted coefficient of `u^p`."""
    nbins = sums.shape[0]
    diagonals, vector = np.empty((2 * nbins + 2, 4, LANES)), np.empty((2 * nbins + 2, LANES))
    for t in range(0, nt, LANES):
        _normal_equations(sums, t, epsilon, diagonals, vector)
        _solve_banded(diagonals, vector)
        for b in range(nbins):
            for p in range(4):
                value = f64(0)
                for i in range(4):
                    value = fma(load(vector, (2 * b + i, 0)), HERMITE[i, p], value)
                store(cubics, (b, p, t), value)


@inline
def evaluate(cubics: Doubles | Floats, b: int, t: int, u: float) -> Vec:
    value = fma(load(cubics, (b, 3, t)), u, load(cubics, (b, 2, t)))
    return fma(fma(value, u, load(cubics, (b, 1, t))), u, load(cubics, (b, 0, t)))


@inline
def _add_rows(
    intensity: Floats, weights: Floats, rows: tuple[int, int], start: int, t: int, knots: Knots, sums: Doubles
) -> None:
    """Add some channels of one bin to `sums`, through registers."""
    first, stop = rows
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = r0 = r1 = r2 = r3 = f64(0)
    for f in range(first, stop):
        prefetch(intensity, (f + 8, start + t))
        prefetch(weights, (f + 8, start + t))
        w, u = f64(load(weights, (f, start + t))), knots[1][f]
        wx, w3, u2, u3 = w * f64(load(intensity, (f, start + t))), w * (u * u * u), u * u, u * u * u
        s0, s1, s2, s3 = s0 + w, fma(w, u, s1), fma(w, u2, s2), s3 + w3
        s4, s5, s6 = fma(w3, u, s4), fma(w3, u2, s5), fma(w3, u3, s6)
        r0, r1, r2, r3 = r0 + wx, fma(wx, u, r1), fma(wx, u2, r2), fma(wx, u3, r3)
    for p, value in enumerate((s0, s1, s2, s3, s4, s5, s6, r0, r1, r2, r3)):
        accumulate(sums, knots[0][first], p, t, value, 1)


@kernel
def detrend_columns(
    intensity: Floats, weights: Floats, nt: int, knots: Knots, nbins: int, epsilon: float
) -> None:
    bins, positions = knots
    nfreq = weights.shape[0]
    padded = STRIP + LANES  # rows a power of two apart would share their cache sets
    sums = aligned(nbins * NSUMS * padded, np.float64).reshape(nbins, NSUMS, padded)
    cubics = aligned(nbins * 4 * padded, np.float64).reshape(nbins, 4, padded)
    for start in range(0, nt, STRIP):
        width = min(STRIP, nt - start)
        sums.fill(0)
        first = 0
        for stop in range(1, nfreq + 1):
            if stop == nfreq or stop == first + 8 or bins[stop] != bins[first]:
                for t in range(0, width, LANES):
                    _add_rows(intensity, weights, (first, stop), start, t, knots, sums)
                first = stop
        solve_splines(sums, width, epsilon, cubics)
        for f in range(nfreq):
            b, u = bins[f], positions[f]
            for t in range(0, width, LANES):
                prefetch(intensity, (f + 1, start + t))
                x = f64(load(intensity, (f, start + t)))
                store_finite(intensity, f, start + t, x - evaluate(cubics, b, t, u))
