"""Prepares channels for dedispersion: removes their level, weights them, fills them and bins them."""

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel
from .rings import Arena, Floats, Ints, put
from .simd import (
    Vec,
    evens,
    f32,
    fma,
    lanes,
    largest,
    load,
    maximum,
    odds,
    popcount,
    prefetch,
    store,
    total,
    u32,
    where,
)

Words = NDArray[np.uint16]  # a mask, 16 samples to a word

MIN_SAMPLES = 8  # fewer say too little about a channel's noise
_CLIP_SIGMA = 5.0
_ROUNDING = 1e-6  # noise below this fraction of the level is only float32's rounding
_LOUDEST = 1e12  # sums of squares of larger values could overflow
_BYTE_SUM_MEAN, _BYTE_SUM_STD = 510.0, (4 * (256**2 - 1) / 12) ** 0.5


@kernel
def level_and_noise(intensity: Floats, mask: Words, channel: int, clip: bool) -> tuple[float, float]:
    """A channel's mean and variance, with outliers left out if `clip`. A dead channel has variance 0."""
    mean, bound, variance = 0.0, np.inf, 0.0
    for _ in range(16):
        counts = sums = squares = peaks = f32(0)
        for word in range(mask.shape[1]):
            offset = load(intensity, (channel, 16 * word)) - mean
            inside = lanes(mask[channel, word]) & (abs(offset) <= bound)
            offset = where(inside, offset, 0)
            counts += where(inside, f32(1), 0)
            sums += offset
            squares = fma(offset, offset, squares)
            peaks = maximum(peaks, abs(offset))
        count = total(counts)
        if count < MIN_SAMPLES:
            return 0.0, 0.0
        shift = total(sums) / count
        variance = total(squares) / count - shift * shift
        mean += shift
        if shift * shift > 16 * variance:  # the variance was lost in rounding: measure again about the mean
            bound += abs(shift)
        elif clip and largest(peaks) - abs(shift) > _CLIP_SIGMA * np.sqrt(variance):
            bound = _CLIP_SIGMA * np.sqrt(variance)
        else:
            break
    return mean, variance if (_ROUNDING * mean) ** 2 < variance < _LOUDEST**2 else 0.0


@kernel
def measure_channels(intensity: Floats, mask: Words, variances: Floats, fractions: Floats) -> None:
    """Each channel's variance, outliers included, and the fraction of it that is kept."""
    for channel in range(len(intensity)):
        variances[channel] = level_and_noise(intensity, mask, channel, False)[1]
        kept = 0
        for word in range(mask.shape[1]):
            kept += popcount(mask[channel, word])
        fractions[channel] = kept / intensity.shape[1] if variances[channel] > 0 else 0


@kernel
def running_noise(variances: Floats, fractions: Floats, variance: Floats, fraction: Floats) -> None:
    """Average the histories (cell, channel), which have the oldest cell first.

    A cell with no variance takes that of the next cell that has one, so that a short history is as slow
    to change as a full one. Cells that hold no data at all do not count toward the fraction.
    """
    for channel in range(len(variance)):
        variance[channel] = fraction[channel] = 0
    # `fraction` first holds how many cells have been spoken for.
    for cell in range(len(variances)):
        for channel in range(len(variance)):
            measured = variances[cell, channel]
            variance[channel] += measured * (np.float32(cell + 1) - fraction[channel])
            fraction[channel] = np.float32(cell + 1) if measured > 0 else fraction[channel]
    for channel in range(len(variance)):
        variance[channel] /= max(fraction[channel], np.float32(1))
        fraction[channel] = 0
    cells = 0
    for cell in range(len(fractions)):
        kept = 0
        for channel in range(len(fraction)):
            fraction[channel] += fractions[cell, channel]
            kept |= fractions[cell, channel] > 0
        cells += kept
    for channel in range(len(fraction)):
        fraction[channel] /= max(cells, 1)


@inline
def _mix(x: Vec) -> Vec:
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


@inline
def _noise(key: Vec, samples: Vec) -> Vec:
    """Nearly Gaussian values of variance 1, which depend only on the key and the sample numbers."""
    x = _mix(_mix(samples) ^ key)
    pairs = (x & 0x00FF00FF) + ((x >> 8) & 0x00FF00FF)
    return (f32((pairs & 0xFFFF) + (pairs >> 16)) - _BYTE_SUM_MEAN) * (1 / _BYTE_SUM_STD)


@kernel
def weigh_channels(
    intensity: Floats,
    mask: Words,
    gains: Floats,
    fills: Floats,
    seed: int,
    samples: NDArray[np.uint32],
    arena: Arena,
    rings: Ints,
    binnings: Ints,
    bands: Ints,
    kept: Floats,
    row: Floats,
) -> None:
    """Write each channel, less its mean, to ring `k * channels + channel` in bins of `binnings[k]` samples.

    With no `gains`, a channel is divided by its own noise and masked samples are 0. Otherwise it is
    multiplied by its gain, and masked samples become noise of standard deviation `fills`, seeded by
    `seed`, the channel and `samples`. Usable samples are counted in `kept[bands[channel], word]`.
    """
    channels, nt = intensity.shape
    filling = len(gains) > 0
    for channel in range(channels):
        mean, variance = level_and_noise(intensity, mask, channel, not filling)
        gain = gains[channel] if filling else 1 / np.sqrt(variance) if variance > 0 else 0.0
        fill = fills[channel] if filling else 0.0
        usable = 0xFFFF if variance > 0 else 0
        key = _mix(_mix(u32(seed)) + channel)
        for word in range(nt // 16):
            keep = mask[channel, word] & usable
            prefetch(intensity, (min(channel + 2, channels - 1), 16 * word))
            masked = f32(0)
            if fill > 0 and keep != 0xFFFF:
                masked = _noise(key, load(samples, 16 * word)) * fill
            values = (load(intensity, (channel, 16 * word)) - mean) * gain
            store(row, 16 * word, where(lanes(keep), values, masked))
        band = np.uint64(bands[channel])
        for word in range(nt // 16):
            kept[band, word] += np.float32(popcount(mask[channel, word] & usable))
        binning = 1
        for k in range(len(binnings)):
            while binning < binnings[k]:
                binning *= 2
                for t in range(0, nt // binning, 16):
                    first, second = load(row, 2 * t), load(row, 2 * t + 16)
                    store(row, t, evens(first, second) + odds(first, second))
            for t in range(0, nt // binning, 16):
                put(arena, rings, k * channels + channel, t, load(row, t))
