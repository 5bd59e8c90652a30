"""CHIME's 8-bit samples, in packets of 16, on their way into the chain without a float copy."""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Words
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import LANES, bits, f64, fma, i32, lanes, load, popcount, prefetch, store, where

# The bytes, then the scale and offset of each packet.
Packed = tuple[NDArray[np.uint8], Floats, Floats]


@inline
def _scan(data: NDArray[np.uint8], first: int, stop: int, kept: Words) -> int:
    count = 0
    for f in range(first, stop):
        for j in range(kept.shape[1]):
            prefetch(data, (f + 4, j * LANES))
            word = bits(load(data, (f, j * LANES)) - 1 < 254)  # bytes 0 and 255 wrap around to fail this
            kept[f, j] = word
            count += popcount(word)
    return count


@kernel
def find_present(data: NDArray[np.uint8], kept: Words) -> int:
    """Set `kept` for the samples that are not missing, and return how many they are."""
    return _scan(data, 0, data.shape[0], kept)


@kernel
def downsample_packed(packed: Packed, kept: Words, scan: bool, df: int, out_i: Floats, out_w: Floats) -> int:
    """Write the count and mean of the kept samples in each `df` channels.

    With `scan` this also does the work of `find_present`, while the bytes are in cache.
    """
    data, scales, offsets = packed
    nupfreq = data.shape[0] // scales.shape[0]
    present = 0
    for row in range(out_w.shape[0]):
        first, stop = row * df, (row + 1) * df
        if scan:
            present += _scan(data, first, stop, kept)
        first_coarse, last_coarse = first // nupfreq, (stop - 1) // nupfreq
        for j in range(kept.shape[1]):
            weight = moment = f64(0)
            for coarse in range(first_coarse, last_coarse + 1):
                # The channels of a packet share its scale, so their bytes add as integers. One vector
                # holds their sum in its lower 20 bits and their number above.
                both = i32(0)
                for f in range(max(first, coarse * nupfreq), min(stop, (coarse + 1) * nupfreq)):
                    both += where(lanes(kept[f, j]), i32(load(data, (f, j * LANES))) | (1 << 20), 0)
                count = f64(both >> 20)
                weight += count
                moment += fma(f64(both & 0xFFFFF), scales[coarse, j], count * offsets[coarse, j])
            store(out_i, (row, j * LANES), where(weight > 0, moment / weight, 0))
            store(out_w, (row, j * LANES), weight)
    return present
