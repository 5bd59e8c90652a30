"""Prepares channels for dedispersion: removes their level and divides them by their noise."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Words
from rfireplay.kernels.lean import lean_inline, lean_kernel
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
