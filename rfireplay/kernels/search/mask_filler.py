"""L1's mask filler: running weights and variances of the channels, and noise in place of masked samples.

`search.mask_filler` gives the formulas. The estimates are updated once per run of RUN samples. Each update
needs the one before, so the vectors go across 16 channels there, and along time elsewhere.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    f32,
    f64,
    fma,
    i32,
    lanes,
    load,
    maximum,
    minimum,
    popcount,
    prefetch,
    sqrt,
    store,
    total,
    u32,
    where,
)

RUN = 32
WEIGHT, VARIANCE, EVIDENCE = range(3)  # the rows of a state. Evidence is the running share of kept samples

_LOUDEST = 1e12  # sums of squares of larger values could overflow
_FORGOTTEN = 1e-12  # less evidence is set to 0, so that a long gap ends in a state that no longer changes
_UNIT_VARIANCE = 3**0.5 / 2**31  # scales a random int32


class FillerArrays(NamedTuple):
    state: Doubles  # (3, channels rounded up to 16)
    variance_rate: float  # the share of the variance that one run replaces
    weight_step: float  # the most that a weight moves in one run
    seed: int
    times: NDArray[np.uint32]  # for each sample of the block, its number after `scramble`
    runs: Floats  # scratch: (2, runs of the block, 16)
    peaks: Floats  # out: the largest variance of each weighted channel during the block


@inline
def _mix(x: Vec) -> Vec:
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


@kernel
def scramble(numbers: NDArray[np.uint32]) -> None:
    for t in range(0, len(numbers), LANES):
        store(numbers, t, _mix(load(numbers, t)))


@inline
def _measure(intensity: Floats, mask: Words, channel: int, run: int) -> tuple[int, float]:
    """How many samples of a run are kept, and the sum of their squares."""
    for t in (0, LANES):
        prefetch(intensity, (min(channel + 2, len(intensity) - 1), RUN * run + t))
    early, late = mask[channel, 2 * run], mask[channel, 2 * run + 1]
    a = where(lanes(early), load(intensity, (channel, RUN * run)), 0)
    b = where(lanes(late), load(intensity, (channel, RUN * run + LANES)), 0)
    return popcount(early) + popcount(late), total(minimum(fma(a, a, b * b), _LOUDEST**2))


@kernel
def _update(filler: FillerArrays, first: int) -> None:
    """Take 16 channels through the runs. Counts and squares are replaced by weights and noise amplitudes."""
    state, runs, rate = filler.state, filler.runs, filler.variance_rate
    weight, variance = load(state, (WEIGHT, first)), load(state, (VARIANCE, first))
    evidence, peak = load(state, (EVIDENCE, first)), f32(weight * weight * variance)
    for run in range(runs.shape[1]):
        share, squares = f64(load(runs, (0, run, 0))) / RUN, f64(load(runs, (1, run, 0))) / RUN
        old = where(evidence > _FORGOTTEN, evidence * (1 - rate), 0)
        evidence = old + share * rate
        variance = where(share > 0, (old * variance + squares * rate) / evidence, variance)
        weight = minimum(maximum(share, weight - filler.weight_step), weight + filler.weight_step)
        peak = maximum(peak, f32(weight * weight * variance))
        store(runs, (0, run, 0), weight)
        store(runs, (1, run, 0), f32(weight * _UNIT_VARIANCE) * sqrt(f32(variance)))
    store(filler.peaks, first, peak)
    store(state, (WEIGHT, first), weight)
    store(state, (VARIANCE, first), variance)
    store(state, (EVIDENCE, first), evidence)


@kernel
def follow_channels(filler: FillerArrays, intensity: Floats, mask: Words, first: int) -> None:
    """Bring the state of the 16 channels from `first` to the end of the block."""
    channels, runs = len(intensity), filler.runs
    for lane in range(LANES):
        channel = first + lane
        for run in range(runs.shape[1]):
            count, squares = 0, 0.0
            if channel < channels:
                count, squares = _measure(intensity, mask, channel, run)
            runs[0, run, lane], runs[1, run, lane] = count, squares
    _update(filler, first)


@kernel
def fill_channels(filler: FillerArrays, intensity: Floats, mask: Words, first: int, rows: Floats) -> None:
    """Follow the 16 channels from `first`, and write them to `rows`, filled and weighted."""
    follow_channels(filler, intensity, mask, first)
    runs, times = filler.runs, filler.times
    for lane in range(min(LANES, len(intensity) - first)):
        channel = first + lane
        key = _mix(_mix(u32(filler.seed)) + channel)
        for word in range(2 * runs.shape[1]):
            t, run = LANES * word, word >> 1
            noise = f32(i32(_mix(load(times, t) ^ key))) * runs[1, run, lane]
            values = minimum(maximum(load(intensity, (channel, t)), -_LOUDEST), _LOUDEST)
            store(rows, (lane, t), where(lanes(mask[channel, word]), values * runs[0, run, lane], noise))


@kernel
def follow_gap(filler: FillerArrays) -> None:
    """Bring every channel through a block in which nothing is kept."""
    runs = filler.runs
    for first in range(0, filler.state.shape[1], LANES):
        for run in range(runs.shape[1]):
            store(runs, (0, run, 0), f32(0))
            store(runs, (1, run, 0), f32(0))
        _update(filler, first)


@kernel
def tally_runs(
    intensity: Floats, mask: Words, runs: Ints, histogram: NDArray[np.int32], sums: Doubles
) -> None:
    """Count some `runs` of each channel by how many samples they keep.

    Unless `intensity` is empty, add the number of those samples to `sums[0]`, and their squares to `sums[1]`.
    """
    for channel in range(len(mask)):
        for run in runs:
            histogram[channel, popcount(mask[channel, 2 * run]) + popcount(mask[channel, 2 * run + 1])] += 1
        if len(intensity):
            kept, summed = 0, 0.0
            for run in runs:
                count, squares = _measure(intensity, mask, channel, run)
                kept, summed = kept + count, summed + squares
            sums[0, channel] += kept
            sums[1, channel] += summed
