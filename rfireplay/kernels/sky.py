"""Makes the coarse waterfall on which events are judged."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats, Ints, Words
from rfireplay.kernels.jit import kernel
from rfireplay.kernels.simd import f32, fma, lanes, load, popcount, prefetch, store, total, where

_MIN_SAMPLES = 8  # fewer say too little about a channel's noise
_ROUNDING = 1e-6  # noise below this fraction of the level is only float32's rounding
_LOUDEST = 1e24  # a larger variance may have overflowed


class CoarseSums(NamedTuple):
    """By row: cells of normalised intensity and of kept samples, and three sums that measure flicker."""

    intensity: Floats
    kept: Floats
    flicker: Floats


@kernel
def reduce_rows(
    intensity: Floats,
    mask: Words,
    bounds: Ints,
    scratch: Floats,
    out: CoarseSums,
) -> None:
    """Add up channels `bounds[row]` to `bounds[row + 1]`, each less its mean and divided by its noise.

    `out.flicker[row]` adds up each sample times the one 16 later, with the channels divided by their noise
    and then as they are, and last the squares of the samples as they are.
    `scratch` has two rows as long as those of `intensity`, which is 0 where it is masked.
    """
    channels, words = mask.shape
    dt = 16 * words // out.intensity.shape[1]
    for row in range(len(bounds) - 1):
        for word in range(words):
            store(scratch, (0, 16 * word), f32(0))
            store(scratch, (1, 16 * word), f32(0))
        out.flicker[row, 0] = out.flicker[row, 1] = out.flicker[row, 2] = 0
        for channel in range(bounds[row], bounds[row + 1]):
            count = 0
            for word in range(words):
                count += popcount(mask[channel, word])
            if count < _MIN_SAMPLES:
                continue
            sums = squares = products = previous = f32(0)
            for word in range(words):
                sums += load(intensity, (channel, 16 * word))
            mean = np.float32(total(sums) / count)
            for word in range(words):
                prefetch(intensity, (min(channel + 2, channels - 1), 16 * word))
                values = where(lanes(mask[channel, word]), load(intensity, (channel, 16 * word)) - mean, 0)
                squares, products = fma(values, values, squares), fma(values, previous, products)
                previous = values
            variance = total(squares) / count
            if not (_ROUNDING * mean) ** 2 < variance < _LOUDEST:
                continue
            out.flicker[row, 0] += total(products) / variance
            out.flicker[row, 1] += total(products)
            out.flicker[row, 2] += total(squares)
            gain = np.float32(1 / np.sqrt(variance))
            for word in range(words):
                at, kept = 16 * word, lanes(mask[channel, word])
                values = where(kept, (load(intensity, (channel, at)) - mean) * gain, 0)
                store(scratch, (0, at), load(scratch, (0, at)) + values)
                store(scratch, (1, at), load(scratch, (1, at)) + where(kept, f32(1), 0))
        for column in range(out.intensity.shape[1]):
            value = kept_samples = np.float32(0)
            for t in range(np.uint64(column * dt), np.uint64((column + 1) * dt)):
                value += scratch[0, t]
                kept_samples += scratch[1, t]
            out.intensity[row, column], out.kept[row, column] = value, kept_samples
