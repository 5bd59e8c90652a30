"""What leaves the chain: masked intensity, and waterfalls of sums and counts."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.kernels.chain.moments import add, aligned
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import LANES, Vec, evens, f32, load, odds, prefetch, store, total, where


class CellSums(NamedTuple):
    """A piece's share of a waterfall, in cells of `df` rows by `dt` samples."""

    sums: Floats
    counts: Floats
    df: int
    dt: int
    offset: int  # how many samples into its first cell the piece starts


@inline
def pair_sums(a: Vec, b: Vec) -> Vec:
    """The sum of each two neighbours among 32 values."""
    return evens(a, b) + odds(a, b)


@inline
def _fours(line: Floats, i: int, t: int) -> Vec:
    first = pair_sums(load(line, (i, t)), load(line, (i, t + 16)))
    return pair_sums(first, pair_sums(load(line, (i, t + 32)), load(line, (i, t + 48))))


@inline
def _totals(line: Floats, i: int, t: int) -> Vec:
    """The total of each of 16 consecutive vectors."""
    first = pair_sums(_fours(line, i, t), _fours(line, i, t + 64))
    return pair_sums(first, pair_sums(_fours(line, i, t + 128), _fours(line, i, t + 192)))


@kernel
def flush_row(line: Floats, cells: CellSums, row: int) -> None:
    """Add up `line`, a row of sums above a row of counts, along time into `row`, and zero it."""
    sums, counts, _, dt, offset = cells
    nt = line.shape[1]
    if dt == LANES and offset == 0 and nt % (LANES * LANES) == 0:  # the default, 16 cells at a time
        for cell in range(0, sums.shape[1], LANES):
            store(sums, (row, cell), _totals(line, 0, cell * LANES))
            store(counts, (row, cell), _totals(line, 1, cell * LANES))
        line.fill(0)
        return
    for cell in range(sums.shape[1]):
        start, stop = max(0, cell * dt - offset), min(nt, (cell + 1) * dt - offset)
        whole = start + (stop - start) // LANES * LANES
        value = count = np.float32(0)
        if whole > start:
            values = numbers = f32(0)
            for t in range(start, whole, LANES):
                values, numbers = values + load(line, (0, t)), numbers + load(line, (1, t))
            value, count = total(values), total(numbers)
        for t in range(whole, stop):
            value, count = value + line[0, t], count + line[1, t]
        sums[row, cell], counts[row, cell] = value, count
    line.fill(0)


@inline
def ends_cell(f: int, df: int, nfreq: int) -> bool:
    return (f + 1) % df == 0 or f + 1 == nfreq


@kernel
def sum_cells(intensity: Floats, weights: Floats, nt: int, weighted: bool, cells: CellSums) -> None:
    """Add up the kept samples of each cell. Each counts once, or by its weight if `weighted`."""
    line, df = aligned(2 * nt, np.float32).reshape(2, nt), cells.df
    for f in range(weights.shape[0]):
        for t in range(0, nt, LANES):
            prefetch(intensity, (f + 1, t))
            prefetch(weights, (f + 1, t))
            w = load(weights, (f, t))
            count = w if weighted else f32(w > 0)
            add(line, 0, t, count * load(intensity, (f, t)))
            add(line, 1, t, count)
        if ends_cell(f, df, weights.shape[0]):
            flush_row(line, cells, f // df)


@kernel
def copy_kept(intensity: Floats, weights: Floats, out: Floats) -> None:
    for f in range(out.shape[0]):
        for t in range(0, out.shape[1], LANES):
            store(out, (f, t), where(load(weights, (f, t)) > 0, load(intensity, (f, t)), 0))
