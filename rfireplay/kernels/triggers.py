"""From dedispersed series to coarse-grained S/N.

Trials come in groups of GROUP, and time in cells of CELL bins. A trial's series covers a step and a halo,
and results are for the step's length in the middle of it. Level l is the series in sums of 2^l fine bins.
Filter k of a level has k + 1 taps, the two outer ones weighted by `edges[l]`, and is multiplied by
`scales[zone, l, k]`, interpolated between zones; a scale of 0 means that there is no such filter.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel
from .rings import BATCH, Arena, Floats, Ints, Links, interleave, sum_batch
from .simd import Vec, as_f32, as_u32, evens, f32, fma, largest, load, maximum, minimum, odds, store, total

Doubles = NDArray[np.float64]

GROUP = 16
CELL = 16
TAPS = 14
# Taps from the time that a filter is filed under, near its centre, to its last: at level 0, and above.
_LEADS = 2, 5
_CODE_BITS = 8  # the lowest bits of a maximum say which trial and filter gave it
_VALUE = 0xFFFFFFFF >> _CODE_BITS << _CODE_BITS
_LOWEST = -3e38
_DISTANT = 0.75
_PROBE_CLIP = 25.0  # of the squared S/N, so that a pulse counts for little in the noise


class Sums(NamedTuple):
    """What `sum_batch` needs to make the dedispersed series of a step, and how they are filtered."""

    arena: Arena
    rings: Ints
    links: Links
    bounds: Ints
    halo: int
    nt: int
    subband_weights: Floats
    weights: Floats  # scratch, like the next two
    cursors: Ints
    series: Floats
    phases: int
    edges: Floats


@inline
def _sum(s: Sums, first: int, stop: int) -> None:
    scratch = s.weights, s.cursors, s.series
    sum_batch(s.arena, s.rings, s.links, s.bounds, first, stop, s.halo, s.nt, s.subband_weights, *scratch)


@kernel
def sum_along_sweeps(plane: Floats, now: Doubles, lags: Doubles, weights: Floats, out: Floats) -> None:
    """Add `weights[band] * plane[band, round(now[band] - lags[group, band]) + c]` to `out[group, c]`."""
    for first in range(0, len(out), 32):  # neighbouring groups read nearly the same values
        for band in range(len(plane)):
            weight = weights[band]
            for group in range(first, min(first + 32, len(out))):
                at = int(now[band] - lags[np.uint64(group), band] + 0.5)
                for c in range(0, out.shape[1], 16):
                    store(out, (group, c), fma(load(plane, (band, at + c)), weight, load(out, (group, c))))


@kernel
def sliding_range(values: Floats, first: int, radius: int, apart: int, lows: Floats, highs: Floats) -> None:
    """The least and greatest of the means within `radius` of a column, up to `apart` from `first + c`.

    Beyond the next column a mean counts for a little less, so that only a real edge raises the greatest.
    """
    for row in range(len(values)):
        for c in range(0, lows.shape[1], 16):
            low, high = f32(-_LOWEST), f32(_LOWEST)
            for centre in range(first + c - apart, first + c + apart + 1):
                sums = f32(0)
                for column in range(centre - radius, centre + radius + 1):
                    sums += load(values, (row, column))
                mean = sums * (1 / (2 * radius + 1))
                weight = 1.0 if abs(centre - first - c) <= 1 else _DISTANT
                low, high = minimum(low, mean), maximum(high, mean * weight)
            store(lows, (row, c), low)
            store(highs, (row, c), high)


@inline
def _make_level(series: Floats, first: int, phases: int, level: int, length: int) -> int:
    """Make `length` values of a level of the trial whose sums begin at row `first`, and return its row."""
    if level == 0 and phases == 1:
        return first
    if level == 0:
        for t in range(0, length // 2, 16):
            interleave(series, BATCH, 2 * t, load(series, (first, t)), load(series, (first + 1, t)))
        return BATCH
    finer = first if level == 1 and phases == 1 else BATCH
    for t in range(0, length, 16):
        early, late = load(series, (finer, 2 * t)), load(series, (finer, 2 * t + 16))
        store(series, (BATCH, t), evens(early, late) + odds(early, late))
    return BATCH


@inline
def _tagged(value: Vec, code: int) -> Vec:
    return as_f32((as_u32(value) & _VALUE) | code)


@inline
def _keep_best(
    series: Floats,
    row: int,
    level: int,
    first: int,
    count: int,
    edge: float,
    scales: Floats,
    taps: int,
    code: int,
    best: Floats,
) -> None:
    """Raise `best[level]` to every filter's tagged output. Four vectors at once share the loop's cost."""
    for t in range(0, count, 64):
        at = first + t
        a, b = load(series, (row, at)), load(series, (row, at + 16))
        c, d = load(series, (row, at + 32)), load(series, (row, at + 48))
        p, q = load(best, (level, t)), load(best, (level, t + 16))
        r, s = load(best, (level, t + 32)), load(best, (level, t + 48))
        scale = scales[0]
        if scale > 0:
            p, q = maximum(p, _tagged(a * scale, code)), maximum(q, _tagged(b * scale, code))
            r, s = maximum(r, _tagged(c * scale, code)), maximum(s, _tagged(d * scale, code))
        a, b, c, d = a * edge, b * edge, c * edge, d * edge
        for k in range(1, taps):
            w, x = load(series, (row, at - k)), load(series, (row, at - k + 16))
            y, z = load(series, (row, at - k + 32)), load(series, (row, at - k + 48))
            scale = scales[k]
            if scale > 0:
                p = maximum(p, _tagged(fma(w, edge, a) * scale, code + k))
                q = maximum(q, _tagged(fma(x, edge, b) * scale, code + k))
                r = maximum(r, _tagged(fma(y, edge, c) * scale, code + k))
                s = maximum(s, _tagged(fma(z, edge, d) * scale, code + k))
            a, b, c, d = a + w, b + x, c + y, d + z
        store(best, (level, t), p)
        store(best, (level, t + 16), q)
        store(best, (level, t + 32), r)
        store(best, (level, t + 48), s)


@inline
def _coarse_grain(
    best: Floats, level: int, count: int, phases: int, gains: Floats, group: int, snr: Floats, found: Ints
) -> None:
    """Raise each cell of a group to the best of one level, and note where that was."""
    per_cell = max((CELL * phases) >> level, 1)
    for t in range(0, count, per_cell):
        cell = (t << level) >> (3 + phases)
        gain, top = gains[level, group, cell], best[level, t]
        if per_cell >= 16:
            top = largest(maximum(load(best, (level, t)), load(best, (level, t + per_cell - 16))))
        else:
            for u in range(t + 1, t + per_cell):
                top = max(top, best[level, u])
        if gain > 0 and not top * gain <= snr[group, cell]:
            at = t
            for u in range(t + 1, t + per_cell):
                at = u if best[level, u] == top else at
            snr[group, cell] = top * gain
            found[group, cell] = (at << 16) | (level << _CODE_BITS) | (np.float32(top).view(np.uint32) & 0xFF)


def decode(found: int) -> tuple[int, int, int, int]:
    """The trial within its group, the level, the filter and the last tap's place, from `scan`'s note."""
    level = found >> _CODE_BITS & 0xFF
    return found >> 4 & 0xF, level, found & 0xF, (found >> 16) + _LEADS[min(level, 1)]


@kernel
def scan(
    source: Sums,
    gains: Floats,
    groups: Ints,
    zones: Floats,
    scales: Floats,
    taps: int,
    best: Floats,
    snr: Floats,
    found: Ints,
) -> None:
    """Fill `snr[group, cell]`, which starts as NaN, for `groups`. Cells with a gain of 0 stay NaN."""
    halo, nt, weights, series = source.halo, source.nt, source.weights, source.series
    phases, edges = source.phases, source.edges
    for group in groups:
        for level in range(len(edges)):
            for t in range(0, nt * phases >> level, 16):
                store(best, (level, t), f32(_LOWEST))
        for trial in range(group * GROUP, (group + 1) * GROUP):
            first_sum, zone = trial * phases, int(zones[trial])
            if first_sum % BATCH == 0:
                _sum(source, first_sum, first_sum + BATCH)
            for level in range(len(edges)):
                row = _make_level(series, first_sum % BATCH, phases, level, (nt + halo) * phases >> level)
                low, high = load(scales, (zone, level, 0)), load(scales, (zone + 1, level, 0))
                store(weights, 0, fma(high - low, zones[trial] - zone, low))
                first, count = (halo // 2 * phases >> level) + _LEADS[min(level, 1)], nt * phases >> level
                _keep_best(
                    series, row, level, first, count, edges[level], weights, taps, trial % GROUP << 4, best
                )
        for level in range(len(edges)):
            _coarse_grain(best, level, nt * phases >> level, phases, gains, group, snr, found)


@kernel
def probe(
    source: Sums,
    gains: Floats,
    trials: Ints,
    zones: Ints,
    scales: Floats,
    spread: Floats,
    squares: Doubles,
    counts: Doubles,
) -> None:
    """Add the squared S/N of `trials` to `squares[zone, level, filter]`, over the cells with a gain."""
    halo, nt, series = source.halo, source.nt, source.series
    phases, edges = source.phases, source.edges
    for i in range(len(trials)):
        first_sum = trials[i] * phases
        _sum(source, first_sum, first_sum + phases)
        for level in range(len(edges)):
            row = _make_level(series, 0, phases, level, (nt + halo) * phases >> level)
            first, count = (halo // 2 * phases >> level) + _LEADS[min(level, 1)], nt * phases >> level
            usable = 0
            for t in range(count):
                spread[0, t] = gains[level, trials[i] // GROUP, (t << level) >> (3 + phases)]
                usable += spread[0, t] > 0
            counts[zones[i], level] += usable
            for k in range(TAPS):
                sums = f32(0)
                for t in range(0, count, 16):
                    tap = load(series, (row, first + t - k))
                    before = load(spread, (1, t)) if k else f32(0)
                    store(spread, (1, t), before + tap if k else tap * edges[level])
                    value = (
                        (fma(tap, edges[level], before) if k else tap)
                        * scales[level, k]
                        * load(spread, (0, t))
                    )
                    sums += minimum(value * value, _PROBE_CLIP)
                squares[zones[i], level, k] += total(sums)


@kernel
def local_maxima(snr: Floats, threshold: float, out: Ints) -> int:
    """List the flat indices of cells at or above the threshold that no neighbour exceeds."""
    count = 0
    rows, columns = snr.shape
    for row in range(rows):
        for column in range(columns):
            if snr[row, column] >= threshold:
                highest = True
                for r in range(max(row - 1, 0), min(row + 2, rows)):
                    for c in range(max(column - 1, 0), min(column + 2, columns)):
                        highest &= not snr[r, c] > snr[row, column]
                out[count] = row * columns + column
                count += highest
    return count
