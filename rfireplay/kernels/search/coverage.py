"""Counts the usable samples in about a hundred subbands, and sums those counts along sweeps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.lean import lean_kernel
from rfireplay.kernels.simd import LANES, f32, fma, lanes, load, store, total, u32, where

Totals = NDArray[np.uint32]  # running totals, which may overflow as only their differences are used


class MaskSubbands(NamedTuple):
    delays: Doubles  # of each one's centre
    firsts: Ints  # the first in each of the widest subbands, and then their number
    aheads: Doubles  # by widest subband: columns by which its filter looks ahead


@lean_kernel
def count_kept(mask: Words, usable: Words, bounds: Ints, totals: Totals) -> None:
    """Continue `totals[subband, t]`, the usable samples before sample t, from the last block's end."""
    for subband in range(len(totals)):
        totals[subband, 0] = running = totals[subband, totals.shape[1] - 1]
        for word in range(mask.shape[1]):
            counts = u32(0)
            for channel in range(np.uint64(bounds[subband]), np.uint64(bounds[subband + 1])):
                counts = where(lanes(mask[channel, word] & usable[channel]), counts + 1, counts)
            store(totals, (subband, LANES * word + 1), counts)
        for t in range(np.uint64(1), np.uint64(totals.shape[1])):
            running = np.uint32(running + totals[subband, t])
            totals[subband, t] = running


@lean_kernel
def sum_along_sweeps(
    plane: Floats, place: int, sweeps: Doubles, subbands: MaskSubbands, weights: Floats, out: Floats,
    means: Floats,
) -> None:  # fmt: skip
    """Add to `out[spectrum, row]` the columns of `plane` from `place - sweeps[row] * delay` on.

    `plane` is a ring that is followed by a copy of its start, as wide as `out`. The widest subbands count
    by `weights[spectrum]`, and `means[row]` gets the sum of each.
    """
    width = out.shape[2]
    length = plane.shape[1] - width
    for row in range(len(sweeps)):
        for top in range(len(subbands.aheads)):
            now, summed = place + subbands.aheads[top] + 2 * length + 0.5, f32(0)
            for c in range(0, width, 2 * LANES):
                early = late = f32(0)
                for subband in range(np.uint64(subbands.firsts[top]), np.uint64(subbands.firsts[top + 1])):
                    at = int(now - sweeps[row] * subbands.delays[subband]) - length
                    at -= length * ((at >= length) + (at >= 2 * length))
                    early += load(plane, (subband, at + c))
                    late += load(plane, (subband, at + c + LANES))
                summed += early + late
                for spectrum in range(len(weights)):
                    if weights[spectrum, top] > 0:
                        here, following = (spectrum, row, c), (spectrum, row, c + LANES)
                        store(out, here, fma(early, weights[spectrum, top], load(out, here)))
                        store(out, following, fma(late, weights[spectrum, top], load(out, following)))
            means[row, top] = total(summed)
