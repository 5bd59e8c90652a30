"""Prepares channels for dedispersion, and counts the usable samples along each sweep.

A kept sample becomes (I - mean) / sigma, with the mean and sigma of its channel, and a masked one becomes 0.
The variance of a sum along a sweep is then its number of kept samples. Those are counted in about a hundred
subbands, and the counts are summed along the sweeps too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.jit import lean_inline, lean_kernel
from rfireplay.kernels.simd import (
    LANES,
    f32,
    fma,
    lanes,
    largest,
    load,
    maximum,
    prefetch,
    store,
    total,
    u32,
    where,
)

MIN_SAMPLES = 8  # fewer say too little about a channel's noise
_CLIP_SIGMA = 5.0
_ROUNDING = 1e-6  # noise below this fraction of the level is only float32's rounding
_LOUDEST = 1e12  # sums of squares of larger values could overflow
STEP_SIGMA = 4.0  # a block's mean that is this far from the longer one shows that the level has moved
# Masked samples are not quite 0. Beside a kept one they would be read as denormal floats, which are slow.
_MASKED = 1e-15


class Levels(NamedTuple):
    """The sum and the number of each channel's samples in the last few blocks."""

    sums: Doubles  # (channel, block)
    counts: Doubles
    slot: int  # the present block's column
    steady: bool  # the levels may be taken from all those blocks, and not from the present one alone
    departures: Doubles  # by channel: the difference between the two, in standard deviations
    usable: Words  # by channel: all ones if it has noise


@lean_inline
def _level_and_noise(intensity: Floats, mask: Words, channel: int) -> tuple[float, float, float]:
    """A channel's mean, variance and number of samples, without outliers. A dead channel has variance 0."""
    mean, bound, variance, count = 0.0, np.inf, 0.0, 0.0
    for _ in range(16):
        counts = sums = squares = peaks = f32(0)
        for word in range(mask.shape[1]):
            prefetch(intensity, (min(channel + 2, len(intensity) - 1), LANES * word))
            offset = load(intensity, (channel, LANES * word)) - mean
            inside = lanes(mask[channel, word]) & (abs(offset) <= bound)
            offset = where(inside, offset, 0)
            counts = where(inside, counts + 1, counts)
            sums += offset
            squares = fma(offset, offset, squares)
            peaks = maximum(peaks, abs(offset))
        count = total(counts)
        if count < MIN_SAMPLES:
            return 0.0, 0.0, 0.0
        shift = total(sums) / count
        variance = total(squares) / count - shift * shift
        mean += shift
        if shift * shift > 16 * variance:  # the variance was lost in rounding: measure again about the mean
            bound += abs(shift)
        elif largest(peaks) - abs(shift) > _CLIP_SIGMA * np.sqrt(variance):
            bound = _CLIP_SIGMA * np.sqrt(variance)
        else:
            break
    return (mean, variance, count) if (_ROUNDING * mean) ** 2 < variance < _LOUDEST**2 else (0.0, 0.0, 0.0)


@lean_kernel
def weigh_channels(intensity: Floats, mask: Words, levels: Levels, first: int, rows: Floats) -> None:
    """Put the channels from `first` on in `rows`, with a mean of 0 and a variance of 1, or 0 if masked."""
    for row in range(len(rows)):
        channel = first + row
        mean, variance, count = _level_and_noise(intensity, mask, channel)
        levels.sums[channel, levels.slot], levels.counts[channel, levels.slot] = mean * count, count
        summed = counted = 0.0
        for slot in range(levels.sums.shape[1]):
            summed, counted = summed + levels.sums[channel, slot], counted + levels.counts[channel, slot]
        offset = mean - summed / counted if count else 0.0
        known = counted > count > 0
        departure = offset / np.sqrt(variance * (1 / count - 1 / counted)) if known else np.nan
        levels.departures[channel] = departure
        if levels.steady and abs(departure) < STEP_SIGMA:
            mean, variance = mean - offset, variance + offset**2
        levels.usable[channel] = usable = 0xFFFF if count else 0
        gain = 1 / np.sqrt(variance) if count else 0.0
        for word in range(mask.shape[1]):
            values = (load(intensity, (channel, LANES * word)) - mean) * gain
            store(rows, (row, LANES * word), where(lanes(mask[channel, word] & usable), values, _MASKED))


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
