"""Masks as rows of 16-bit words, with sample `t` in bit `t % 16` of word `t // 16`."""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Words
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    bits,
    f32,
    i32,
    lanes,
    load,
    popcount,
    store,
    total,
    trailing_zeros,
    u16,
    where,
)


@kernel
def weights_above(weights: NDArray[np.float32], nt: int, cutoff: float, out: Words) -> int:
    """Set the bits of the samples whose weight is above `cutoff`, and return how many they are."""
    count = 0
    for f in range(weights.shape[0]):
        for t in range(0, nt, LANES):
            word = bits(load(weights, (f, t)) > cutoff)
            out[f, t >> 4] = word
            count += popcount(word)
    return count


@kernel
def keep_only(weights: NDArray[np.float32], kept: Words) -> None:
    for f in range(kept.shape[0]):
        for j in range(kept.shape[1]):
            store(weights, (f, j * LANES), where(lanes(kept[f, j]), load(weights, (f, j * LANES)), 0))


@kernel
def clear_bits(kept: Words, flagged: Words, first_word: int, df: int) -> int:
    """Clear in `kept` what is set in `flagged`, whose rows stand for `df` channels. Return the count."""
    count = 0
    for row in range(flagged.shape[0]):
        for j in range(0, kept.shape[1], LANES):
            verdict = load(flagged, (row, first_word + j))
            if bits(verdict != 0):
                lost = i32(0)
                for f in range(row * df, (row + 1) * df):
                    words = load(kept, (f, j))
                    store(kept, (f, j), words & (verdict ^ 0xFFFF))
                    lost += i32(_bit_counts(words & verdict))
                count += total(lost)
    return count


@inline
def _bit_counts(words: Vec) -> Vec:
    words -= (words >> 1) & 0x5555
    words = (words & 0x3333) + ((words >> 2) & 0x3333)
    return (((words + (words >> 4)) & 0x0F0F) * 0x0101) >> 8


@inline
def _set_range(out: Words, f: int, start: int, stop: int) -> None:
    while start < stop:
        count = min(stop - start, LANES - (start & 15))
        out[f, start >> 4] |= ((1 << count) - 1) << (start & 15)
        start += count


@kernel
def widen(words: Words, nt: int, dt: int, out: Words) -> None:
    """Repeat each of the first `nt` bits of a row `dt` times, into `out`, which starts as zeros."""
    for f in range(words.shape[0]):
        for j in range((nt + LANES - 1) // LANES):
            word = np.int64(words[f, j])
            while word:
                t = j * LANES + trailing_zeros(word)
                word &= word - 1
                if t < nt:
                    _set_range(out, f, t * dt, (t + 1) * dt)


@inline
def same_rows(words: Words, a: int, b: int) -> bool:
    """Whether two rows, each of whole vectors of words, are equal."""
    difference = u16(0)
    for j in range(0, words.shape[1], LANES):
        difference |= load(words, (a, j)) ^ load(words, (b, j))
    return not bits(difference != 0)


@kernel
def near_masked(weights: NDArray[np.float32], nt: int, channels: int, samples: int, out: Words) -> None:
    """Set, in zeros, every bit within `channels` and `samples` of a masked sample."""
    nfreq, nwords = weights.shape[0], (nt + LANES - 1) // LANES
    along_time = np.zeros((nfreq, nwords), np.uint16)
    for f in range(nfreq):
        done = 0
        for j in range(nwords):
            word = np.int64(bits(load(weights, (f, j * LANES)) <= 0))
            while word:
                t = j * LANES + trailing_zeros(word)
                word &= word - 1
                if t < nt:
                    start, done = max(done, t - samples), min(nt, t + samples + 1)
                    _set_range(along_time, f, start, done)
    for f in range(nfreq):
        for other in range(max(0, f - channels), min(nfreq, f + channels + 1)):
            for j in range(nwords):
                out[f, j] |= along_time[other, j]


@kernel
def count_kept(kept: Words, counts: Floats) -> None:
    """Write how many of each row's channels are kept at each sample."""
    df = kept.shape[0] // counts.shape[0]
    for row in range(counts.shape[0]):
        for j in range(kept.shape[1]):
            count = f32(0)
            for f in range(row * df, (row + 1) * df):
                count += f32(lanes(kept[f, j]))
            store(counts, (row, j * LANES), count)


@kernel
def add_to_kept(values: Floats, kept: Words, out: Floats) -> None:
    """Add each row of `values` to the kept samples of its channels."""
    df = kept.shape[0] // values.shape[0]
    for f in range(kept.shape[0]):
        row = f // df
        for j in range(kept.shape[1]):
            added = where(lanes(kept[f, j]), load(values, (row, j * LANES)), 0)
            store(out, (f, j * LANES), load(out, (f, j * LANES)) + added)
