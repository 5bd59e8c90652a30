"""The filters that are matched to pulses of each width.

A trial's series covers a step and half a HALO on each side. Level l is the series in sums of 2^l bins, and
has up to four filters: [1], [1, 1], [1, middle, 1] and [1, 2, 2, 1]. The level above the narrow ones has
boxcars of up to WIDE_TAPS values. Filter k of a level has place `4 * level + k` in the tables here.

Wider filters need fewer DM trials, so the `depths` of a spectrum say how many levels each trial goes
through. Maxima are taken before the noise is divided out, and their lowest bits name the trial.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels.jit import lean_inline
from rfireplay.kernels.search.rings import Table
from rfireplay.kernels.simd import (
    LANES,
    Vec,
    as_f32,
    as_u32,
    evens,
    f32,
    fma,
    load,
    maximum,
    minimum,
    odds,
    sqrt,
    store,
    total,
)

HALO = 128
NARROW_LEVELS = 4
WIDE_TAPS = 8
FILTERS = 4 * NARROW_LEVELS + WIDE_TAPS
NOISE_BINS = 1 << NARROW_LEVELS  # bins that share one variance
WIDEST_SUBBANDS = 8
DEPTHS = 16  # trials after which the depths repeat

# A weighted sum of the widest subbands `first` to `stop`. Its triggers go into `plane`, where its variance is
# at least `floor`. `scattering` is -1 if there is no tail. `together` is how many spectra, from this one
# on, are summed at once; it is 0 for the second of two.
SPECTRUM = np.dtype(
    [(name, "i8") for name in ("first", "stop", "scattering", "plane", "together")]
    + [("floor", "f8"), ("weights", "f4", WIDEST_SUBBANDS), ("depths", "i1", DEPTHS)]
)

TRIAL_BITS, _TAG_BITS = 6, 9  # a wide filter adds its number
TAG = (1 << _TAG_BITS) - 1
SUMS = 2  # the row of `series` that receives the next level


class Trials(NamedTuple):
    """The trials and filters of a tree. Sweeps are in bins."""

    first_sweep: float
    sweep_step: float
    nt: int
    dm_coarse_graining: int
    time_doublings: int  # a coarse bin is two to this power
    middles: Floats  # by narrow level
    spectra: Table
    probe_zones: Ints  # by trial: the zone whose noise it measures, or -1
    zone_positions: Floats  # by coarse DM, between the zones
    probe_limit: float  # of a squared S/N


class ScanScratch(NamedTuple):
    series: Floats  # (one of two spectra, row, time)
    best: Floats  # (spectrum, level, time)
    highest: Floats  # (spectrum, run of NOISE_BINS): the variance that S/N is divided by
    gains: Floats  # the same shape; 0 where there can be no trigger
    scales: Floats  # (spectrum, filter)
    peaks: Floats  # by spectrum: the highest variance of the step, or 0 if it can give no trigger


@lean_inline
def _tagged(value: Vec, tag: int) -> Vec:
    return as_f32((as_u32(value) & (0xFFFFFFFF - TAG)) | tag)


@lean_inline
def turn_of(trials: Trials, spectrum: int) -> int:
    """Which of the two series is a spectrum's."""
    return int(trials.spectra[spectrum]["together"] == 0)


@lean_inline
def _filtered(series: Floats, at: int, middle: Vec) -> tuple[Vec, ...]:
    """Each of the four filters, about an even value and about the odd one after it."""
    before, even, odd = load(series, (1, at - 1)), load(series, (0, at)), load(series, (1, at))
    after, last = load(series, (0, at + 1)), load(series, (1, at + 1))
    first_pair, second_pair = even + odd, odd + after
    inner = first_pair + second_pair
    threes = fma(even, middle, before + odd), fma(odd, middle, even + after)
    return even, odd, first_pair, second_pair, *threes, inner + (before + even), inner + (after + last)


@lean_inline
def narrow_level(trials: Trials, scratch: ScanScratch, spectrum: int, level: int, tag: int) -> None:
    """Raise `best` to the filters of a level, and make the next level."""
    series, best, scales, middle = (
        scratch.series[turn_of(trials, spectrum)],
        scratch.best,
        scratch.scales,
        f32(trials.middles[level]),
    )
    one, two = f32(scales[spectrum, 4 * level]), f32(scales[spectrum, 4 * level + 1])
    three, four = f32(scales[spectrum, 4 * level + 2]), scales[spectrum, 4 * level + 3]
    for t in range(0, (trials.nt + HALO) >> (level + 1), LANES):
        y = _filtered(series, LANES + t, middle)
        top = maximum(maximum(y[0], y[1]) * one, maximum(y[2], y[3]) * two)
        top = maximum(top, maximum(y[4], y[5]) * three)
        if four > 0:
            top = maximum(top, maximum(y[6], y[7]) * four)
        store(best, (spectrum, level, t), maximum(load(best, (spectrum, level, t)), _tagged(top, tag)))
        store(series, (SUMS, t), y[2])


@lean_inline
def split_sums(series: Floats, length: int) -> None:
    for t in range(0, length, 2 * LANES):
        early, late = load(series, (SUMS, t)), load(series, (SUMS, t + LANES))
        store(series, (0, LANES + (t >> 1)), evens(early, late))
        store(series, (1, LANES + (t >> 1)), odds(early, late))


@lean_inline
def _wide_tap(k: int) -> int:
    """0, 1, -1, 2 and so on, so that each boxcar stays centred."""
    return (k + 1) >> 1 if k & 1 else -(k >> 1)


@lean_inline
def wide_level(trials: Trials, scratch: ScanScratch, spectrum: int, tag: int) -> None:
    """Raise the last level of `best` to the S/N of the boxcars, each of which has a variance of its own."""
    for c in range(HALO // 2 // NOISE_BINS, (HALO // 2 + trials.nt) // NOISE_BINS, LANES):
        sums, variance, top = f32(0), f32(1e-30), load(scratch.best, (spectrum, NARROW_LEVELS, c))
        for k in range(WIDE_TAPS):
            sums += load(scratch.series[turn_of(trials, spectrum)], (SUMS, c + _wide_tap(k)))
            variance += load(scratch.highest, (spectrum, c + _wide_tap(k)))
            scale = scratch.scales[spectrum, 4 * NARROW_LEVELS + k]
            if scale > 0:
                top = maximum(top, _tagged(sums * scale / sqrt(variance / (k + 1)), tag | k << TRIAL_BITS))
        store(scratch.best, (spectrum, NARROW_LEVELS, c), top)


@lean_inline
def probe(trials: Trials, series: Floats, level: int, k: int, scale: float) -> float:
    """The mean square of a filter within the step."""
    squares, shift = f32(0), min(level + 1, NARROW_LEVELS)
    for t in range(HALO // 2 >> shift, HALO // 2 + trials.nt >> shift, LANES):
        value = f32(0)
        if level < NARROW_LEVELS:
            y = _filtered(series, LANES + t, f32(trials.middles[level]))
            value = y[0] if k == 0 else y[2] if k == 1 else y[4] if k == 2 else y[6]
        else:
            for tap in range(k + 1):
                value += load(series, (SUMS, t + _wide_tap(tap)))
        value *= scale
        squares += minimum(value * value, trials.probe_limit)
    return float(total(squares) / (trials.nt >> shift))
