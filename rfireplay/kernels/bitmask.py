"""Masks as rows of 16-bit words, with sample `t` in bit `t % 16` of word `t // 16`."""

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel
from .simd import LANES, bits, lanes, load, popcount, store, trailing_zeros, where

Words = NDArray[np.uint16]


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
def clear_bits(kept: Words, doomed: Words, first_word: int, df: int) -> int:
    """Clear in `kept` what is set in `doomed`, whose rows stand for `df` channels. Return the count."""
    count = 0
    for f in range(kept.shape[0]):
        # Four words at a time. Pieces are multiples of 64 samples long.
        row = kept[f].view(np.uint64)
        verdict = doomed[f // df, first_word : first_word + kept.shape[1]].view(np.uint64)
        for j in range(row.size):
            count += popcount(row[j] & verdict[j])
            row[j] &= ~verdict[j]
    return count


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
    """Whether two rows, each a multiple of four words long, are equal."""
    first, second = words[a].view(np.uint64), words[b].view(np.uint64)
    difference = np.uint64(0)
    for j in range(first.size):
        difference |= first[j] ^ second[j]
    return bool(difference == 0)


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
