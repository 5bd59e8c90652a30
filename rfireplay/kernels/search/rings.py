"""The first half of dedispersion: sums a few dozen channels along each slope, into ring buffers.

Times and sweeps are in a tree's bins. A *delay* is the share of its sweep that a pulse has left when it
passes some frequency. The sum of a subband for the sweep s is, over its channels c,

    sum x_c(t - round(s (delay_c - delay of the subband's centre)))

A subband has one ring for each of the sweeps `lowest * unit` to `highest * unit`. Place `t % length` of a
ring holds the sum along a pulse that passed the subband's centre at `t - margin`. The first STRIDE values
are repeated after the end, so that a stride never wraps.

Everything lies in one array, the `arena`, as bfloat16: the upper half of a float32. Two stored values share a
32-bit lane. The even one is shifted up to become a float. The odd one is used as it lies, so its neighbour's
bits act as a small rounding error, which saves a quarter of the arithmetic. Sums are made in float32, STRIDE
values at a time, with the even and the odd values in separate vectors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.jit import lean_inline, lean_kernel
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    as_f32,
    as_u32,
    evens,
    f32,
    fma,
    i32,
    load,
    load_pairs,
    odds,
    store,
    store_pairs,
    stream_pairs,
    u32,
)

STRIDE = 128
PAIRS = 32  # stored values in one vector
# Half of the readings gain half a unit from the neighbour, so a quarter of a unit leaves no bias.
_ROUNDING = 0x4000

StrideSums = tuple[Vec, ...]  # the even and the odd values of each PAIRS


@lean_inline
def no_sums() -> StrideSums:
    zero = f32(0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@lean_inline
def _unpacked(arena: Words, at: int) -> tuple[Vec, Vec]:
    pairs = load_pairs(arena, at)
    return as_f32(pairs << 16), as_f32(pairs)


@lean_inline
def add_stride(s: StrideSums, arena: Words, at: int) -> StrideSums:
    (a, b), (c, d) = _unpacked(arena, at), _unpacked(arena, at + PAIRS)
    (e, f), (g, h) = _unpacked(arena, at + 2 * PAIRS), _unpacked(arena, at + 3 * PAIRS)
    return s[0] + a, s[1] + b, s[2] + c, s[3] + d, s[4] + e, s[5] + f, s[6] + g, s[7] + h


@lean_inline
def add_weighted_stride(s: StrideSums, arena: Words, at: int, w: Vec) -> StrideSums:
    (a, b), (c, d) = _unpacked(arena, at), _unpacked(arena, at + PAIRS)
    (e, f), (g, h) = _unpacked(arena, at + 2 * PAIRS), _unpacked(arena, at + 3 * PAIRS)
    early = fma(a, w, s[0]), fma(b, w, s[1]), fma(c, w, s[2]), fma(d, w, s[3])
    return *early, fma(e, w, s[4]), fma(f, w, s[5]), fma(g, w, s[6]), fma(h, w, s[7])


@lean_inline
def packed(even: Vec, odd: Vec) -> Vec:
    return ((as_u32(even) + _ROUNDING) >> 16) | ((as_u32(odd) + _ROUNDING) & 0xFFFF0000)


@lean_inline
def load_floats(arena: Words, at: int) -> Vec:
    """16 consecutive values."""
    return as_f32(u32(load(arena, at)) << 16)


@lean_inline
def to_float(stored: Any) -> Any:
    return np.uint32(np.uint32(stored) << 16).view(np.float32)


@lean_inline
def from_float(value: float) -> Any:
    return np.uint16((np.float32(value).view(np.uint32) + _ROUNDING) >> 16)


Table = NDArray[np.void]  # an array of one of the record types here

# A subband of a tree. `first` and `stop` are its channels, and `at` is the number of its first ring.
NODE = np.dtype(
    [(name, "f8") for name in ("delay", "unit", "per_unit")]
    + [(name, "i8") for name in ("first", "stop", "margin", "lowest", "highest", "at", "length", "rows")]
)
# `held` is how many of the latest bins a ring is sure to hold when a step is searched.
RING = np.dtype([("start", "i8"), ("length", "i4"), ("held", "i4")])
# One time resolution, with bins of 2^octave samples. A subband's channels are written to lines of the arena,
# `spacing` apart from `lines`, after the recent past of each, which is kept between blocks from `pasts`.
OCTAVE = np.dtype([(name, "i8") for name in ("octave", "lines", "spacing", "in_use")])
PAST = np.dtype([("at", "i8"), ("length", "i8")])
TREE = np.dtype([("resolution", "i8"), ("in_use", "i8")])

_CACHED_BINS = 512  # of each line: so many of a subband's channels fit in the first-level cache


class ChannelStage(NamedTuple):
    arena: Words
    rings: Table
    trees: Table
    nodes: Table  # by (tree, subband)
    octaves: Table  # in rising order
    pasts: Table  # by (octave, subband)
    subband_of_channel: Ints
    offsets: Doubles  # each channel's delay, less that of its subband's centre
    cursors: NDArray[np.int32]  # scratch


@lean_inline
def ring_of(node: np.void, sweep: float) -> int:
    """The ring of a subband whose slope is nearest."""
    slope = min(max(int(np.rint(sweep * node["per_unit"])), node["lowest"]), node["highest"])
    return int(node["at"] + slope - node["lowest"])


@lean_inline
def wrapped(place: int, length: int) -> int:
    """`place`, which is below twice the length, within a ring. A branch here would be mispredicted."""
    return place - (length & ((length - 1 - place) >> 63))


@lean_inline
def _in_bins(samples: int, octave: int) -> int:
    return (2 * samples) >> (octave + 1)


@lean_inline
def _copy(arena: Words, source: int, target: int, count: int) -> None:
    for t in range(0, count, PAIRS):
        store_pairs(arena, target + t, load_pairs(arena, source + t))


@lean_inline
def _write_lines(front: ChannelStage, rows: Floats, row: int, subband: int, line: int) -> None:
    """Put a channel in its line at each resolution. Its row is binned in place."""
    arena, nt, reached = front.arena, rows.shape[1], 0
    for index in range(len(front.octaves)):
        resolution, past = front.octaves[index], front.pasts[index, subband]
        if not resolution["in_use"]:
            continue
        at, kept = resolution["lines"] + line * resolution["spacing"], past["at"] + line * past["length"]
        _copy(arena, kept, at - past["length"], past["length"])
        if resolution["octave"] < 0:
            for t in range(0, nt, LANES):
                store_pairs(arena, at + 2 * t, packed(load(rows, (row, t)), load(rows, (row, t))))
        while reached <= resolution["octave"]:
            for t in range(0, nt >> reached, PAIRS):
                early, late = load(rows, (row, t)), load(rows, (row, t + LANES))
                even, odd = evens(early, late), odds(early, late)
                if reached == resolution["octave"]:
                    store_pairs(arena, at + t, packed(even, odd))
                store(rows, (row, t >> 1), even + odd)
            reached += 1
        _copy(arena, at + _in_bins(nt, resolution["octave"]) - past["length"], kept, past["length"])


@lean_inline
def _put(arena: Words, ring: np.void, place: int, pairs: Vec) -> None:
    stream_pairs(arena, ring["start"] + place, pairs)
    if place < STRIDE:
        stream_pairs(arena, ring["start"] + ring["length"] + place, pairs)


@lean_inline
def _sum_subband(front: ChannelStage, node: np.void, resolution: np.void, position: int, count: int) -> None:
    """Write bins `position` to `position + count` of all of a subband's rings."""
    arena, cursors, channels = front.arena, front.cursors, node["stop"] - node["first"]
    for first in range(0, count, _CACHED_BINS):
        stop = min(first + _CACHED_BINS, count)
        for slope in range(node["lowest"], node["highest"] + 1):
            ring = front.rings[np.uint64(node["at"] + slope - node["lowest"])]
            for line in range(0, channels, LANES):
                lags = load(front.offsets, node["first"] + line) * (slope * node["unit"])
                store(cursors, line, i32(lags + (node["margin"] + 0.5)))
            length = int(ring["length"])
            place = (position + first) % length
            for t in range(first, stop, STRIDE):
                sums, at = no_sums(), resolution["lines"] + t
                for line in range(channels):
                    sums = add_stride(sums, arena, at - cursors[np.uint64(line)])
                    at += resolution["spacing"]
                for k in range(STRIDE // PAIRS):
                    if t + k * PAIRS < stop:
                        _put(arena, ring, place, packed(sums[2 * k], sums[2 * k + 1]))
                        place = wrapped(place + PAIRS, length)


@lean_kernel
def add_channels(front: ChannelStage, rows: Floats, first: int, start: int) -> None:
    """Take in `rows`, which are the channels from `first` on, from sample `start`. They are overwritten.

    A block's channels must come in order. A subband is summed as soon as it is whole, while it is cached.
    """
    for row in range(len(rows)):
        subband = front.subband_of_channel[first + row]
        channels = front.nodes[0, subband]
        _write_lines(front, rows, row, subband, first + row - channels["first"])
        for tree in range(len(front.trees) if first + row + 1 == channels["stop"] else 0):
            resolution = front.octaves[front.trees[tree]["resolution"]]
            if front.trees[tree]["in_use"]:
                position, count = (
                    _in_bins(start, resolution["octave"]),
                    _in_bins(rows.shape[1], resolution["octave"]),
                )
                _sum_subband(front, front.nodes[tree, subband], resolution, position, count)


@lean_kernel
def clear_rings(arena: Words, rings: Table, start: int, stop: int) -> None:
    """Write zeros for bins `start` to `stop`, which are multiples of PAIRS."""
    for index in range(len(rings)):
        ring = rings[index]
        length = int(ring["length"])
        place = start % length
        for _ in range(0, min(stop - start, length), PAIRS):
            _put(arena, ring, place, u32(0))
            place = wrapped(place + PAIRS, length)
