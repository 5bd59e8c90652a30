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
    zip_high,
    zip_low,
)

Arena = NDArray[np.uint16]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]
Links = NDArray[np.int32]

CHUNK = 128
START, LENGTH, HEAD, SUBBAND = range(4)
SOURCE, LAG = range(2)
_AT, _END, _WRAP = range(3)
_UPPER, _HALF = 0xFFFF0000, 0x8000


@inline
def put(arena: Arena, rings: Ints, ring: int, offset: int, values: Vec) -> None:
    """Write 16 values at `offset`, a multiple of 16, after the head of a ring."""
    at = rings[ring, HEAD] + offset
    if at >= rings[ring, LENGTH]:
        at -= rings[ring, LENGTH]
    rounded = (as_u32(values) + _HALF) >> 16
    store(arena, rings[ring, START] + at, rounded)
    if at < CHUNK:
        store(arena, rings[ring, START] + rings[ring, LENGTH] + at, rounded)


@inline
def widen(stored: Any) -> Any:
    """One stored value as a float."""
    return np.uint32(np.uint32(stored) << 16).view(np.float32)


@inline
def aim(rings: Ints, links: Links, first: int, stop: int, back: int, cursors: Ints) -> None:
    """Point a cursor at each term of a sum, `back` values before the current step."""
    for j in range(stop - first):
        ring = links[first + j, SOURCE]
        start, length = rings[ring, START], rings[ring, LENGTH]
        at = rings[ring, HEAD] - links[first + j, LAG] - back
        cursors[j, _AT] = start + (at + length if at < 0 else at)
        cursors[j, _END] = start + length
        cursors[j, _WRAP] = length


@inline
def _add(arena: Arena, at: int, weight: Vec, even: Vec, odd: Vec) -> tuple[Vec, Vec]:
    pairs = load_pairs(arena, at)
    return fma(as_f32(pairs << 16), weight, even), fma(as_f32(pairs & _UPPER), weight, odd)


@inline
def _next_chunk(arena: Arena, cursors: Ints, weights: Floats, terms: int) -> tuple[Vec, ...]:
    """The next CHUNK values of a sum: the even and the odd ones of each 32."""
    a = b = c = d = e = f = g = h = f32(0)
    for j in range(terms):
        at, weight = cursors[j, _AT], f32(weights[j])
        a, b = _add(arena, at, weight, a, b)
        c, d = _add(arena, at + 32, weight, c, d)
        e, f = _add(arena, at + 64, weight, e, f)
        g, h = _add(arena, at + 96, weight, g, h)
        at += CHUNK
        cursors[j, _AT] = at - cursors[j, _WRAP] if at >= cursors[j, _END] else at
    return a, b, c, d, e, f, g, h


@inline
def _put_chunk(arena: Arena, at: int, sums: tuple[Vec, ...]) -> None:
    for k in range(4):
        even, odd = as_u32(sums[2 * k]) + _HALF, as_u32(sums[2 * k + 1]) + _HALF
        store_pairs(arena, at + 32 * k, (even >> 16) | (odd & _UPPER))


@kernel
def sum_rings(
    arena: Arena, rings: Ints, links: Links, bounds: Ints, targets: Ints, nt: int, ones: Floats, cursors: Ints
) -> None:
    """Write the next `nt` values of sum i into ring `targets[i]`, in order. `ones` is as long as any sum."""
    for i in range(len(targets)):
        aim(rings, links, bounds[i], bounds[i + 1], 0, cursors)
        start, length, at = rings[targets[i], START], rings[targets[i], LENGTH], rings[targets[i], HEAD]
        later = targets[min(i + 2, len(targets) - 1)]
        ahead = min(rings[later, START] + rings[later, HEAD], len(arena) - nt)
        for t in range(0, nt, CHUNK):
            for k in range(4):
                prefetch(arena, ahead + t + 32 * k)
            sums = _next_chunk(arena, cursors, ones, bounds[i + 1] - bounds[i])
            _put_chunk(arena, start + at, sums)
            if at == 0:
                _put_chunk(arena, start + length, sums)
            at = at + CHUNK if at + CHUNK < length else 0


@inline
def _zip_into(out: Floats, row: int, at: int, first: Vec, second: Vec) -> None:
    store(out, (row, at), zip_low(first, second))
    store(out, (row, at + 16), zip_high(first, second))


@kernel
def sum_trial(
    arena: Arena,
    rings: Ints,
    links: Links,
    bounds: Ints,
    trial: int,
    phases: int,
    back: int,
    nt: int,
    subband_weights: Floats,
    weights: Floats,
    cursors: Ints,
    out: Floats,
) -> None:
    """Put a trial's series, from `back` values before the step to its end, in `out[0]`.

    A trial of two phases is two sums half a sample apart, which are interleaved. The next rows of `out`
    are then used as scratch, as `weights` and `cursors` always are.
    """
    for phase in range(phases):
        first, stop = bounds[trial * phases + phase], bounds[trial * phases + phase + 1]
        aim(rings, links, first, stop, back, cursors)
        for j in range(stop - first):
            weights[j] = subband_weights[rings[links[first + j, SOURCE], SUBBAND]]
        for t in range(0, back + nt, CHUNK):
            sums = _next_chunk(arena, cursors, weights, stop - first)
            for k in range(4):
                _zip_into(out, phase + phases - 1, t + 32 * k, sums[2 * k], sums[2 * k + 1])
    if phases == 2:
        for t in range(0, back + nt, 16):
            _zip_into(out, 0, 2 * t, load(out, (1, t)), load(out, (2, t)))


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
