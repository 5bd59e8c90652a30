"""Makes the coarse waterfall on which events are judged, and sums it along tracks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import kernel
from .simd import f32, fma, lanes, load, popcount, prefetch, store, total, where

_MIN_SAMPLES = 8  # fewer say too little about a channel's noise
_ROUNDING = 1e-6  # noise below this fraction of the level is only float32's rounding
_LOUDEST = 1e24  # a larger variance may have overflowed


class CoarseSums(NamedTuple):
    """By row: cells of normalised intensity and of kept samples, and the sum of the channels' flicker."""

    intensity: NDArray[np.float32]
    kept: NDArray[np.float32]
    flicker: NDArray[np.float32]


@kernel
def reduce_rows(
    intensity: NDArray[np.float32],
    mask: NDArray[np.uint16],
    bounds: NDArray[np.int64],
    scratch: NDArray[np.float32],
    out: CoarseSums,
) -> None:
    """Add up channels `bounds[row]` to `bounds[row + 1]`, each less its mean and divided by its noise.

    A channel's flicker is the correlation of its samples with those 16 later, times their number.
    `scratch` has two rows as long as those of `intensity`, which is 0 where it is masked.
    """
    channels, words = mask.shape
    dt = 16 * words // out.intensity.shape[1]
    for row in range(len(bounds) - 1):
        for word in range(words):
            store(scratch, (0, 16 * word), f32(0))
            store(scratch, (1, 16 * word), f32(0))
        out.flicker[row] = 0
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
            out.flicker[row] += total(products) / variance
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


@kernel
def sum_boxes(
    running: NDArray[np.float64],
    firsts: NDArray[np.int64],
    lengths: NDArray[np.int64],
    shifts: NDArray[np.int64],
    subbands: NDArray[np.int64],
    out: NDArray[np.float32],
) -> None:
    """Add to `out[:, track, subbands[row], k]` the columns of a row from `firsts + shifts[track, k]` on.

    `running` holds two running totals by (row, column), from 0. `firsts` and `lengths` are shaped
    (track, row). Columns outside the totals count as empty.
    """
    last = running.shape[1] - 1
    for row in range(firsts.shape[1]):
        subband = np.uint64(subbands[row])
        for track in range(len(firsts)):
            for k in range(shifts.shape[1]):
                first = firsts[track, row] + shifts[track, k]
                start = np.uint64(min(max(first, 0), last))
                stop = np.uint64(min(max(first + lengths[track, row], 0), last))
                out[0, track, subband, k] += running[row, stop, 0] - running[row, start, 0]
                out[1, track, subband, k] += running[row, stop, 1] - running[row, start, 1]
