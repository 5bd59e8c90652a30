"""Weighted least-squares fits of Legendre polynomials.

The coefficients c solve M c = b, with M[j, k] = sum(W P_j P_k) and b[k] = sum(W I P_k). Weights come in long
runs of one value, so M is summed run by run from `products`, a table of the running sums of every product of
two polynomials. Matrices are packed lower triangles.
"""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats
from rfireplay.kernels.chain.downsample import LARGEST
from rfireplay.kernels.chain.moments import aligned
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    bits,
    f64,
    fma,
    load,
    maximum,
    minimum,
    prefetch,
    store,
    total,
    trailing_zeros,
)

# `basis` (term, sample) and `products` (sample + 1, pair of terms), both with zeros up to whole vectors.
Tables = tuple[Doubles, Doubles]


@inline
def _add_run(matrix: Doubles, products: Doubles, start: int, stop: int, weight: float) -> None:
    if weight > 0:
        for k in range(0, matrix.size, LANES):
            run = load(products, (stop, k)) - load(products, (start, k))
            store(matrix, k, fma(run, weight, load(matrix, k)))


@kernel
def factor_normal(weights: Floats, products: Doubles, terms: int, epsilon: float, matrix: Doubles) -> bool:
    """Leave in `matrix` the Cholesky factor of the normal matrix, or return False for a poor fit."""
    n = products.shape[0] - 1
    for k in range(matrix.size):
        matrix[k] = 0
    start = 0
    for t in range(0, n, LANES):
        # Bit i says that sample t + i differs from the next. Rows are padded for this load.
        edges = np.int64(bits(load(weights, t + 1) != load(weights, t)))
        while edges:
            stop = min(n, t + 1 + trailing_zeros(edges))
            edges &= edges - 1
            _add_run(matrix, products, start, stop, weights[start])
            start = stop
    _add_run(matrix, products, start, n, weights[start])
    for i in range(terms):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            value = matrix[row + j]
            for k in range(j):
                value -= matrix[row + k] * matrix[other + k]
            if j < i:
                matrix[row + j] = value * matrix[other + j]
            elif value > epsilon * matrix[row + i]:
                matrix[row + i] = 1 / np.sqrt(value)  # stored inverted, to spare the solver its divisions
            else:
                return False
    return True


@inline
def solve(matrix: Doubles, vector: Doubles) -> None:
    """Solve the factored normal equations in place."""
    for i in range(vector.size):
        row = i * (i + 1) // 2
        value = vector[i]
        for k in range(i):
            value -= matrix[row + k] * vector[k]
        vector[i] = value * matrix[row + i]
    for i in range(vector.size - 1, -1, -1):
        row = i * (i + 1) // 2
        vector[i] *= matrix[row + i]
        for k in range(i):
            vector[k] -= matrix[row + k] * vector[i]


@kernel
def detrend_rows(
    intensity: Floats,
    weights: Floats,
    tables: Tables,
    epsilon: float,
    subtract: bool,
    poor: NDArray[np.bool_],
) -> None:
    """Subtract each row's fit, if asked to. Rows that cannot be fitted are set in `poor` and left alone."""
    basis, products = tables
    terms, n = basis.shape[0], products.shape[0] - 1
    matrix, fit, weighted = np.empty(products.shape[1]), np.empty(terms), aligned(basis.shape[1], np.float64)
    for f in range(weights.shape[0]):
        poor[f] = not factor_normal(weights[f], products, terms, epsilon, matrix)
        if poor[f] or not subtract:
            continue
        for t in range(0, n, LANES):
            prefetch(intensity, (f + 1, t))
            store(weighted, t, f64(load(weights, (f, t))) * f64(load(intensity, (f, t))))
        for k in range(terms):
            moment = f64(0)
            for t in range(0, n, LANES):
                moment = fma(load(weighted, t), load(basis, (k, t)), moment)
            fit[k] = total(moment)
        solve(matrix, fit)
        for t in range(0, n, LANES):
            prefetch(weights, (f + 1, t))
            x = f64(load(intensity, (f, t)))
            for k in range(terms):
                x = fma(load(basis, (k, t)), -fit[k], x)
            store_finite(intensity, f, t, x)


@inline
def store_finite(intensity: Floats, f: int, t: int, x: Vec) -> None:
    """Store float64 residuals, saturating where float32 would overflow: kernels rely on finite values."""
    store(intensity, (f, t), maximum(minimum(x, LARGEST), -LARGEST))


@kernel
def transpose(source: Floats, rows: int, columns: int, out: Floats) -> None:
    for first_row in range(0, rows, 64):
        for first_column in range(0, columns, LANES):
            for j in range(first_column, min(columns, first_column + LANES)):
                for i in range(first_row, min(rows, first_row + 64)):
                    out[j, i] = source[i, j]
