"""Dedispersion as sums of delayed time series.

Every series, a channel or a partial sum, is a ring in one array, the `arena`. Row r of `rings` holds its
START, its LENGTH, the HEAD at which the current step begins, and its SUBBAND. The first CHUNK values of
a ring are repeated after its end, so that a chunk never wraps.

Values are bfloat16, the upper half of a float32. That halves the memory and the loads, and the rounding
adds about 1e-5 to the variance. Sums are made in float32.

`links` has one row per term of a sum: the SOURCE ring and its LAG. Sum i is `links[bounds[i]:bounds[i + 1]]`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel
from .simd import (
    Vec,
    as_f32,
    as_u32,
    f32,
    fma,
    load,
    load_pairs,
    prefetch,
    store,
    store_pairs,
    where,
    zip_high,
    zip_low,
)

Arena = NDArray[np.uint16]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]
Links = NDArray[np.int32]

CHUNK = 128
BATCH = 8  # sums that go through each chunk together, while its values are in the first-level cache
SCOUTS = 2
START, LENGTH, HEAD, SUBBAND = range(4)
SOURCE, LAG = range(2)
_AT, _END, _WRAP = range(3)
_UPPER, _HALF = 0xFFFF0000, 0x8000


@inline
def _place(rings: Ints, ring: int, offset: int) -> int:
    at = rings[ring, HEAD] + offset
    return at - rings[ring, LENGTH] if at >= rings[ring, LENGTH] else at


@inline
def put(arena: Arena, rings: Ints, ring: int, offset: int, values: Vec) -> None:
    """Write 16 values at `offset`, a multiple of 16, after the head of a ring."""
    at = _place(rings, ring, offset)
    rounded = (as_u32(values) + _HALF) >> 16
    store(arena, rings[ring, START] + at, rounded)
    if at < CHUNK:
        store(arena, rings[ring, START] + rings[ring, LENGTH] + at, rounded)


@inline
def widen(stored: Any) -> Any:
    """One stored value as a float."""
    return np.uint32(np.uint32(stored) << 16).view(np.float32)


@inline
def _aim(rings: Ints, links: Links, first: int, stop: int, back: int, cursors: Ints, place: int) -> int:
    """From `place` on, set a cursor for each link, one chunk before its first. Returns the next place."""
    for link in range(np.uint64(first), np.uint64(stop)):
        ring, j = np.uint32(links[link, SOURCE]), np.uint64(place)
        end = rings[ring, START] + rings[ring, LENGTH]
        cursors[_AT, j] = end + rings[ring, HEAD] - links[link, LAG] - back - CHUNK
        cursors[_END, j] = end
        cursors[_WRAP, j] = rings[ring, LENGTH]
        place += 1
    return place


@inline
def _aim_batch(
    rings: Ints, links: Links, bounds: Ints, first: int, stop: int, back: int, cursors: Ints
) -> tuple[int, int]:
    """Set cursors for sums `first` to `stop`, then for the last sums of the next batch. Returns both ends.

    Neighbouring sums share most of their rings, so those last ones show what to fetch from memory.
    """
    ours = _aim(rings, links, bounds[first], bounds[stop], back, cursors, 0)
    later = min(stop + BATCH, len(bounds) - 1)
    return ours, _aim(rings, links, bounds[max(later - SCOUTS, 0)], bounds[later], back, cursors, ours)


@inline
def _fetch_chunk(arena: Arena, at: int) -> None:
    for line in range(0, CHUNK, 32):
        prefetch(arena, at + line)


@inline
def _advance(arena: Arena, cursors: Ints, ours: int, count: int) -> None:
    """Move to the next chunk. This is done in vectors because a branch on each wrap is mispredicted."""
    for j in range(0, count, 16):
        at = load(cursors, (_AT, j)) + CHUNK
        store(cursors, (_AT, j), where(at >= load(cursors, (_END, j)), at - load(cursors, (_WRAP, j)), at))
    for j in range(np.uint64(ours), np.uint64(count)):
        _fetch_chunk(arena, cursors[_AT, j])


@inline
def _add(arena: Arena, at: int, weight: Vec, even: Vec, odd: Vec) -> tuple[Vec, Vec]:
    pairs = load_pairs(arena, at)
    return fma(as_f32(pairs << 16), weight, even), fma(as_f32(pairs & _UPPER), weight, odd)


@inline
def _sum_chunk(arena: Arena, cursors: Ints, first: int, stop: int, weights: Floats | None) -> tuple[Vec, ...]:
    """CHUNK values of a sum: the even and the odd ones of each 32."""
    a = b = c = d = e = f = g = h = f32(0)
    for j in range(np.uint64(first), np.uint64(stop)):
        at, weight = cursors[_AT, j], f32(1) if weights is None else f32(weights[j])
        a, b = _add(arena, at, weight, a, b)
        c, d = _add(arena, at + 32, weight, c, d)
        e, f = _add(arena, at + 64, weight, e, f)
        g, h = _add(arena, at + 96, weight, g, h)
    return a, b, c, d, e, f, g, h


@inline
def _put_chunk(arena: Arena, at: int, sums: tuple[Vec, ...]) -> None:
    for k in range(4):
        even, odd = as_u32(sums[2 * k]) + _HALF, as_u32(sums[2 * k + 1]) + _HALF
        store_pairs(arena, at + 32 * k, (even >> 16) | (odd & _UPPER))


@kernel
def sum_rings(
    arena: Arena, rings: Ints, links: Links, bounds: Ints, target: int, nt: int, cursors: Ints
) -> None:
    """Write the next `nt` values of sum i into ring `target + i`. A sum may read those before it."""
    count = len(bounds) - 1
    for first in range(0, count, BATCH):
        stop = min(first + BATCH, count)
        ours, scouted = _aim_batch(rings, links, bounds, first, stop, 0, cursors)
        for t in range(0, nt, CHUNK):
            _advance(arena, cursors, ours, scouted)
            for i in range(first, stop):
                ring, later = target + i, target + min(i + BATCH, count - 1)
                _fetch_chunk(arena, rings[later, START] + _place(rings, later, t))
                sums = _sum_chunk(
                    arena, cursors, bounds[i] - bounds[first], bounds[i + 1] - bounds[first], None
                )
                at = _place(rings, ring, t)
                _put_chunk(arena, rings[ring, START] + at, sums)
                if at == 0:
                    _put_chunk(arena, rings[ring, START] + rings[ring, LENGTH], sums)


@inline
def interleave(out: Floats, row: int, at: int, first: Vec, second: Vec) -> None:
    store(out, (row, at), zip_low(first, second))
    store(out, (row, at + 16), zip_high(first, second))


@kernel
def sum_batch(
    arena: Arena,
    rings: Ints,
    links: Links,
    bounds: Ints,
    first: int,
    stop: int,
    back: int,
    nt: int,
    subband_weights: Floats,
    weights: Floats,
    cursors: Ints,
    out: Floats,
) -> None:
    """Put sums `first` to `stop`, from `back` values before the step to its end, in the first rows of `out`.

    `weights` and `cursors` are scratch, with room for the terms of BATCH + SCOUTS sums.
    """
    ours, scouted = _aim_batch(rings, links, bounds, first, stop, back, cursors)
    for j in range(ours):
        ring = np.uint32(links[np.uint64(bounds[first] + j), SOURCE])
        weights[j] = subband_weights[np.uint64(rings[ring, SUBBAND])]
    for t in range(0, back + nt, CHUNK):
        _advance(arena, cursors, ours, scouted)
        for i in range(first, stop):
            sums = _sum_chunk(
                arena, cursors, bounds[i] - bounds[first], bounds[i + 1] - bounds[first], weights
            )
            for k in range(4):
                interleave(out, i - first, t + 32 * k, sums[2 * k], sums[2 * k + 1])


@kernel
def match_scattering(
    arena: Arena,
    rings: Ints,
    copies: Ints,
    decays: NDArray[np.float64],
    tails: Ints,
    line: NDArray[np.float64],
) -> None:
    """Fill each of `copies` with its ring, correlated with its subband's exponential tail.

    The tail is `(1 - a) a^j` for j below `tails`, where a is in `decays`. A copy does not wrap: it holds
    LENGTH values, from HEAD values before the current step. `line` is scratch for the longest copy.
    """
    for ring in range(len(copies)):
        count, length = copies[ring, LENGTH], rings[ring, LENGTH]
        decay, tail = decays[rings[ring, SUBBAND]], tails[rings[ring, SUBBAND]]
        at = (rings[ring, HEAD] - copies[ring, HEAD]) % length
        for t in range(count + tail if count else 0):
            line[t] = widen(arena[rings[ring, START] + at])
            at = at + 1 if at + 1 < length else 0
        total, last = 0.0, decay**tail
        for t in range(count + tail - 1 if count else -1, -1, -1):
            total = decay * total + (line[t] - last * line[t + tail] if t < count else line[t])
            if t < count:
                value = np.float32((1 - decay) * total).view(np.uint32)
                arena[copies[ring, START] + t] = (value + _HALF) >> 16


@kernel
def subband_sums(
    arena: Arena,
    rings: Ints,
    links: Links,
    bounds: Ints,
    trial: int,
    phases: int,
    first: int,
    taps: Floats,
    out: Floats,
) -> None:
    """Add to `out` what each subband gives to a filter that starts `first` fine bins after the step."""
    for k in range(len(taps)):
        t, phase = divmod(first + k, phases)
        for link in range(bounds[trial * phases + phase], bounds[trial * phases + phase + 1]):
            ring = links[link, SOURCE]
            at = (rings[ring, HEAD] - links[link, LAG] + t) % rings[ring, LENGTH]
            out[rings[ring, SUBBAND]] += taps[k] * widen(arena[rings[ring, START] + at])
