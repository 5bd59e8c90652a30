"""Sums of series that are stored as bfloat16, the upper half of a float32.

Two stored values share a 32-bit lane. The even one is shifted up to become a float. The odd one is used as
it lies, so its neighbour's bits act as a small rounding error, which saves a quarter of the arithmetic.
Sums are made in float32, STRIDE values at a time, with the even and the odd values in separate vectors.
"""

from typing import Any

import numpy as np

from rfireplay.array_types import Words
from rfireplay.kernels.lean import lean_inline
from rfireplay.kernels.simd import Vec, as_f32, as_u32, f32, fma, load, load_pairs, u32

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
