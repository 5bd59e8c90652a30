"""The closing detrenders, polynomial in time and then spline, straight from 8-bit samples.

Neighbouring channels that share a packet row, a spline bin, a waterfall row and a mask form a *group*.
They share a normal matrix, and the fits are linear, so the spline and the waterfall need only four
sums of each group: its samples times the 0th to 3rd power of their channel's offset from its middle.
Single channels are detrended only for those who want every sample.
"""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.chain.bitmask import same_rows
from rfireplay.kernels.chain.cell_sums import CellSums, ends_cell, flush_row
from rfireplay.kernels.chain.downsample import Packed
from rfireplay.kernels.chain.moments import add, aligned
from rfireplay.kernels.chain.polynomial import factor_normal, solve
from rfireplay.kernels.chain.spline import DATA, Knots, accumulate, evaluate
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    f32,
    f64,
    fma,
    i32,
    lanes,
    load,
    popcount,
    prefetch,
    store,
    total,
    trailing_zeros,
    where,
)

# The first channel of each group and then the end of the last, and each group's factored normal matrix.
ChannelGroups = tuple[Ints, Doubles]


@kernel
def find_groups(
    kept: Words, cuts: NDArray[np.bool_], products: Doubles, terms: int, epsilon: float, out: ChannelGroups
) -> tuple[int, int]:
    """Split the channels into groups, always at `cuts`, and mask those whose polynomial fit is poor.

    Returns the number of groups and of newly masked samples.
    """
    edges, factors = out
    nfreq, nwords = kept.shape
    weights = np.zeros((nwords + 1) * LANES, np.float32)
    count = masked = first = 0
    for stop in range(1, nfreq + 1):
        if stop < nfreq and not cuts[stop] and same_rows(kept, first, stop):
            continue
        if terms:
            for j in range(nwords):
                store(weights, j * LANES, lanes(kept[first, j]))
            if not factor_normal(weights, products, terms, epsilon, factors[count]):
                for j in range(nwords):
                    masked += (stop - first) * popcount(kept[first, j])
                kept[first:stop] = 0
        edges[count], edges[count + 1] = first, stop
        count, first = count + 1, stop
    return count, masked


@inline
def _first_kept(kept: Words, f: int) -> int:
    for j in range(kept.shape[1]):
        if kept[f, j]:
            return int(j * LANES + trailing_zeros(kept[f, j]))
    return -1


@kernel
def _remove_polynomial(
    row: Floats, kept: NDArray[np.uint16], basis: Floats, factor: Doubles, fit: Doubles
) -> None:
    """Subtract the fit from the kept samples of `row`, which is 0 elsewhere and stays so."""
    for k in range(fit.size):
        a = b = c = d = f32(0)  # four sums, so that no addition waits for the one before
        for t in range(0, row.size, 4 * LANES):
            a = fma(load(row, t), load(basis, (k, t)), a)
            b = fma(load(row, t + LANES), load(basis, (k, t + LANES)), b)
            c = fma(load(row, t + 2 * LANES), load(basis, (k, t + 2 * LANES)), c)
            d = fma(load(row, t + 3 * LANES), load(basis, (k, t + 3 * LANES)), d)
        fit[k] = total((a + b) + (c + d))
    solve(factor, fit)
    for t in range(0, row.size, 4 * LANES):
        a, b, c, d = load(row, t), load(row, t + LANES), load(row, t + 2 * LANES), load(row, t + 3 * LANES)
        for k in range(fit.size):
            minus = f32(-fit[k])
            a = fma(load(basis, (k, t)), minus, a)
            b = fma(load(basis, (k, t + LANES)), minus, b)
            c = fma(load(basis, (k, t + 2 * LANES)), minus, c)
            d = fma(load(basis, (k, t + 3 * LANES)), minus, d)
        for i, value in enumerate((a, b, c, d)):
            store(row, t + i * LANES, where(lanes(kept[(t >> 4) + i]), value, 0))


@inline
def _level(packed: Packed, f: int, coarse: int, t: int, terms: int) -> np.float32:
    """A constant to take out first, so that float32 sums lose nothing to a large mean. The fit absorbs it."""
    data, scales, offsets = packed
    return np.float32(data[f, t] * scales[coarse, t >> 4] + offsets[coarse, t >> 4] if terms else 0)


@inline
def _power_sums(positions: Doubles, first: int, stop: int, out: Doubles) -> None:
    out.fill(0)
    for f in range(first, stop):
        power = 1.0
        for p in range(out.size):
            out[p] += power
            power *= positions[f]


@kernel
def sum_groups(
    packed: Packed,
    kept: Words,
    groups: ChannelGroups,
    basis: Floats,
    knots: Knots,
    sums: Doubles,
    residuals: Floats,
) -> None:
    """Add every group to the spline's `sums`, and write its summed residual from the polynomial."""
    (data, scales, offsets), (edges, factors), (bins, positions) = packed, groups, knots
    nupfreq, nt, terms = data.shape[0] // scales.shape[0], data.shape[1], basis.shape[0]
    rows, fit, powers = aligned(4 * nt, np.float32).reshape(4, nt), np.empty(terms), np.zeros(LANES)
    # The sums of weights of words with nothing masked, where all 16 samples agree, as one vector a word.
    whole_words = aligned(sums.shape[0] * nt, np.float64).reshape(-1, nt)
    offset_powers = np.empty((nupfreq, 4), np.float32)
    for group in range(edges.size - 1):
        first, stop = edges[group], edges[group + 1]
        start = _first_kept(kept, first)
        if start < 0:
            continue
        size, coarse = stop - first, first // nupfreq
        level, squares = (
            _level(packed, first, coarse, start, terms),
            np.float32(size * (size * size - 1) / 12),
        )
        for k in range(size):
            offset = k - (size - 1) / 2
            offset_powers[k, 1], offset_powers[k, 2], offset_powers[k, 3] = offset, offset**2, offset**3
        for j in range(kept.shape[1]):
            m0 = m1 = m2 = m3 = f32(0)
            for k in range(4):  # the next group, in the order of its memory
                prefetch(data, (stop, (4 * j + k) * 64))
            if size % 2:
                m0 = f32(load(data, (first + size // 2, j * LANES)))
            for k in range(size // 2):  # in pairs, at opposite offsets
                above, below = (
                    i32(load(data, (first + k, j * LANES))),
                    i32(load(data, (stop - 1 - k, j * LANES))),
                )
                even, odd = f32(above + below), f32(above - below)
                m0, m1 = m0 + even, fma(odd, offset_powers[k, 1], m1)
                m2, m3 = fma(even, offset_powers[k, 2], m2), fma(odd, offset_powers[k, 3], m3)
            scale, base, mask = scales[coarse, j], offsets[coarse, j] - level, lanes(kept[first, j])
            store(rows, (0, j * LANES), where(mask, fma(m0, scale, base * size), 0))
            store(rows, (1, j * LANES), where(mask, m1 * scale, 0))
            store(rows, (2, j * LANES), where(mask, fma(m2, scale, base * squares), 0))
            store(rows, (3, j * LANES), where(mask, m3 * scale, 0))
        for p in range(4 if size > 1 else 1):
            _remove_polynomial(rows[p], kept[first], basis, factors[group], fit)
        b, u = bins[first], (positions[first] + positions[stop - 1]) / 2
        step = (positions[stop - 1] - positions[first]) / max(1, size - 1)
        _power_sums(positions, first, stop, powers[:DATA])
        for t in range(0, nt, LANES):
            store(residuals, (group, t), load(rows, (0, t)))
            if kept[first, t >> 4] == 0xFFFF:
                store(whole_words, (b, t), load(whole_words, (b, t)) + load(powers, 0))
            else:
                for p in range(DATA):
                    accumulate(sums, b, p, t, f64(lanes(kept[first, t >> 4])), powers[p])
            # From powers of the offset in channels to powers of the position in the bin.
            m0, m1 = load(rows, (0, t)), load(rows, (1, t)) * step
            m2, m3 = load(rows, (2, t)) * step**2, load(rows, (3, t)) * step**3
            accumulate(sums, b, DATA, t, f64(m0), 1)
            accumulate(sums, b, DATA + 1, t, f64(fma(m0, u, m1)), 1)
            accumulate(sums, b, DATA + 2, t, f64(fma(m0, u * u, fma(m1, 2 * u, m2))), 1)
            accumulate(sums, b, DATA + 3, t, f64(fma(m0, u**3, fma(m1, 3 * u * u, fma(m2, 3 * u, m3)))), 1)
    for b in range(sums.shape[0]):
        for t in range(0, nt, LANES):
            for p in range(DATA):
                accumulate(sums, b, p, t, f64(1), whole_words[b, t + p])


@kernel
def waterfall_of_groups(
    kept: Words, edges: Ints, residuals: Floats, knots: Knots, cubics: Floats, cells: CellSums
) -> None:
    """The waterfall of the groups' `residuals` less the spline."""
    bins, positions = knots
    nt, df = residuals.shape[1], cells.df
    line, powers = aligned(2 * nt, np.float32).reshape(2, nt), np.empty(4)
    for group in range(edges.size - 1):
        first, stop = edges[group], edges[group + 1]
        if _first_kept(kept, first) >= 0:
            _power_sums(positions, first, stop, powers)
            b, minus = bins[first], (f32(-powers[0]), f32(-powers[1]), f32(-powers[2]), f32(-powers[3]))
            for t in range(0, nt, LANES):
                prefetch(residuals, (group + 1, t))
                value, mask = load(residuals, (group, t)), lanes(kept[first, t >> 4])
                for p in range(4):
                    value = fma(load(cubics, (b, p, t)), minus[p], value)
                add(line, 0, t, where(mask, value, 0))
                add(line, 1, t, where(mask, f32(stop - first), 0))
        if ends_cell(stop - 1, df, kept.shape[0]):
            flush_row(line, cells, first // df)


@kernel
def detrend_channels(
    packed: Packed,
    kept: Words,
    groups: ChannelGroups,
    basis: Floats,
    knots: Knots,
    cubics: Floats,
    out: Floats,
) -> None:
    """Write every sample less both fits, and 0 where it is masked."""
    (data, scales, offsets), (edges, factors), (bins, positions) = packed, groups, knots
    nupfreq, nt, terms = data.shape[0] // scales.shape[0], data.shape[1], basis.shape[0]
    row, fit = aligned(nt, np.float32), np.empty(terms)
    for group in range(edges.size - 1):
        first, stop = edges[group], edges[group + 1]
        start, coarse = _first_kept(kept, first), first // nupfreq
        if start < 0:
            out[first:stop] = 0
            continue
        level, b = _level(packed, first, coarse, start, terms), bins[first]
        for f in range(first, stop):
            for j in range(kept.shape[1]):
                prefetch(data, (f + 2, j * LANES))
                value = fma(f32(load(data, (f, j * LANES))), scales[coarse, j], offsets[coarse, j] - level)
                store(row, j * LANES, where(lanes(kept[first, j]), value, 0))
            _remove_polynomial(row, kept[first], basis, factors[group], fit)
            u = positions[f]
            for t in range(0, nt, LANES):
                prefetch(out, (f + 1, t))
                value = load(row, t) - evaluate(cubics, b, t, u)
                store(out, (f, t), where(lanes(kept[first, t >> 4]), value, 0))
