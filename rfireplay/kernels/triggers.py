"""From dedispersed series to coarse-grained S/N.

A trial's series covers a step and half a HALO on each side. Level l is the series in sums of 2^l bins, and
has up to four filters: [1], [1, 1], [1, middle, 1] and [1, 2, 2, 1]. The level above the narrow ones has
boxcars of up to WIDE_TAPS values. Filter k of a level has place `4 * level + k` in the tables here.

Wider filters need fewer DM trials, so the `depths` of a spectrum say how many levels each trial goes
through. Maxima are taken before the noise is divided out, and their lowest bits name the trial.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats, Ints

from .lean import lean_inline, lean_kernel
from .partial_sums import NO_SLOPE, SLOPE, RingStage, StepPosition, move_to_trial, sum_trial
from .rings import Table
from .simd import (
    LANES,
    Vec,
    as_f32,
    as_u32,
    evens,
    f32,
    fma,
    largest,
    load,
    maximum,
    minimum,
    odds,
    sqrt,
    store,
    total,
    where,
)

HALO = 128
NARROW_LEVELS = 4
WIDE_TAPS = 8
FILTERS = 4 * NARROW_LEVELS + WIDE_TAPS
NOISE_BINS = 1 << NARROW_LEVELS  # bins that share one variance
NOISE_MARGIN = 4  # variances on each side of a series
WIDEST_SUBBANDS = 8
DEPTHS = 16  # trials after which the depths repeat
NO_TRIGGER = np.float32(-np.inf)

# A weighted sum of the widest subbands `first` to `stop`. Its triggers go into `plane`, where its variance is
# at least `floor`. `scattering` is -1 if there is no tail.
SPECTRUM = np.dtype(
    [(name, "i8") for name in ("first", "stop", "scattering", "plane")]
    + [("floor", "f8"), ("weights", "f4", WIDEST_SUBBANDS), ("depths", "i1", DEPTHS)]
)

TIME_BITS, WIDTH_BITS, TRIAL_SHIFT, _SPECTRUM_SHIFT = 16, 8, 24, 32  # of a packed trigger
_TRIAL_BITS, _TAG_BITS = 6, 9  # a wide filter adds its number
_VALUE = 0xFFFFFFFF >> _TAG_BITS << _TAG_BITS
_LOWEST = -3e38
_DISTANT = 0.75  # a variance beyond the next counts for less, so that only a real edge of the mask matters
_SUMS = 2  # the row of `series` that receives the next level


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


class NoiseModel(NamedTuple):
    variance: Floats  # of one bin, by (spectrum, run of `trials`, run of NOISE_BINS)
    trials: int
    radius: int  # how many variances on each side a trial's samples may belong to
    undispersed: int  # the row whose sweeps see changes of the mask within NOISE_BINS, or -1
    white: Floats  # (spectrum, 1 or row, filter): scales that give white noise a variance of 1; 0 if unused
    corrections: Floats  # (spectrum, zone and the last one again, filter)


class ScanScratch(NamedTuple):
    series: Floats
    best: Floats  # (spectrum, level, time)
    highest: Floats  # (spectrum, run of NOISE_BINS): the variance that S/N is divided by
    gains: Floats  # the same shape; 0 where there can be no trigger
    scales: Floats  # (spectrum, filter)
    peaks: Floats  # by spectrum: the highest variance of the step, or 0 if it can give no trigger


class ScanOutput(NamedTuple):
    snr: Floats  # (plane, coarse DM, coarse bin)
    found: Ints  # where each trigger of `threshold` or more lies: see `unpack`
    threshold: float
    squares: Floats  # (spectrum, zone, filter): sums of mean squared S/N, before any correction
    weights: Floats  # (spectrum, zone): what those sums are for white noise


def unpack(found: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The centre in bins from the series' start, the width, the trial in its coarse DM, and the spectrum."""
    time, width = found % (1 << TIME_BITS), (found >> TIME_BITS) % (1 << WIDTH_BITS)
    return time, width, (found >> TRIAL_SHIFT) % (1 << _TRIAL_BITS), found >> _SPECTRUM_SHIFT


@lean_inline
def _tagged(value: Vec, tag: int) -> Vec:
    return as_f32((as_u32(value) & _VALUE) | tag)


@lean_inline
def _find_gains(trials: Trials, noise: NoiseModel, scratch: ScanScratch, spectrum: int, row: int) -> None:
    """Where the variance changes the highest is taken, so that an edge of the mask cannot trigger."""
    variance, floor, peak = noise.variance, trials.spectra[spectrum]["floor"], f32(0)
    for c in range(0, trials.nt // NOISE_BINS, LANES):
        peak = maximum(peak, load(variance, (spectrum, row, c + NOISE_MARGIN + HALO // 2 // NOISE_BINS)))
    scratch.peaks[spectrum] = largest(peak) if largest(peak) > floor else 0
    for c in range(0, (trials.nt + HALO) // NOISE_BINS, LANES):
        high = f32(scratch.peaks[spectrum] if row == noise.undispersed else 0)
        for apart in range(-noise.radius, noise.radius + 1):
            near = load(variance, (spectrum, row, NOISE_MARGIN + c + apart))
            high = maximum(high, near * (1.0 if abs(apart) <= 1 else _DISTANT))
        usable = load(variance, (spectrum, row, NOISE_MARGIN + c)) > floor
        store(scratch.highest, (spectrum, c), high)
        store(scratch.gains, (spectrum, c), where(usable, f32(1) / sqrt(high), 0))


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
def _narrow_level(trials: Trials, scratch: ScanScratch, spectrum: int, level: int, tag: int) -> None:
    """Raise `best` to the filters of a level, and make the next level."""
    series, best, scales, middle = scratch.series, scratch.best, scratch.scales, f32(trials.middles[level])
    one, two = f32(scales[spectrum, 4 * level]), f32(scales[spectrum, 4 * level + 1])
    three, four = f32(scales[spectrum, 4 * level + 2]), scales[spectrum, 4 * level + 3]
    for t in range(0, (trials.nt + HALO) >> (level + 1), LANES):
        y = _filtered(series, LANES + t, middle)
        top = maximum(maximum(y[0], y[1]) * one, maximum(y[2], y[3]) * two)
        top = maximum(top, maximum(y[4], y[5]) * three)
        if four > 0:
            top = maximum(top, maximum(y[6], y[7]) * four)
        store(best, (spectrum, level, t), maximum(load(best, (spectrum, level, t)), _tagged(top, tag)))
        store(series, (_SUMS, t), y[2])


@lean_inline
def _split_sums(series: Floats, length: int) -> None:
    for t in range(0, length, 2 * LANES):
        early, late = load(series, (_SUMS, t)), load(series, (_SUMS, t + LANES))
        store(series, (0, LANES + (t >> 1)), evens(early, late))
        store(series, (1, LANES + (t >> 1)), odds(early, late))


@lean_inline
def _wide_tap(k: int) -> int:
    """0, 1, -1, 2 and so on, so that each boxcar stays centred."""
    return (k + 1) >> 1 if k & 1 else -(k >> 1)


@lean_inline
def _wide_level(trials: Trials, scratch: ScanScratch, spectrum: int, tag: int) -> None:
    """Raise the last level of `best` to the S/N of the boxcars, each of which has a variance of its own."""
    for c in range(HALO // 2 // NOISE_BINS, (HALO // 2 + trials.nt) // NOISE_BINS, LANES):
        sums, variance, top = f32(0), f32(1e-30), load(scratch.best, (spectrum, NARROW_LEVELS, c))
        for k in range(WIDE_TAPS):
            sums += load(scratch.series, (_SUMS, c + _wide_tap(k)))
            variance += load(scratch.highest, (spectrum, c + _wide_tap(k)))
            scale = scratch.scales[spectrum, 4 * NARROW_LEVELS + k]
            if scale > 0:
                top = maximum(top, _tagged(sums * scale / sqrt(variance / (k + 1)), tag | k << _TRIAL_BITS))
        store(scratch.best, (spectrum, NARROW_LEVELS, c), top)


@lean_inline
def _probe(trials: Trials, series: Floats, level: int, k: int, scale: float) -> float:
    """The mean square of a filter within the step."""
    squares, shift = f32(0), min(level + 1, NARROW_LEVELS)
    for t in range(HALO // 2 >> shift, HALO // 2 + trials.nt >> shift, LANES):
        value = f32(0)
        if level < NARROW_LEVELS:
            y = _filtered(series, LANES + t, f32(trials.middles[level]))
            value = y[0] if k == 0 else y[2] if k == 1 else y[4] if k == 2 else y[6]
        else:
            for tap in range(k + 1):
                value += load(series, (_SUMS, t + _wide_tap(tap)))
        value *= scale
        squares += minimum(value * value, trials.probe_limit)
    return float(total(squares) / (trials.nt >> shift))


@lean_inline
def _locate(best: Floats, spectrum: int, column: int, doublings: int, top: float) -> int:
    """The centre and width of the narrow filter that gave the maximum of a coarse bin."""
    for level in range(min(NARROW_LEVELS, doublings)):
        count = 1 << (doublings - level - 1)
        for t in range(column * count, (column + 1) * count):
            if best[spectrum, level, t] == top:
                return (2 * t + 1) << level | (5 << level) >> 1 << TIME_BITS
    return 0


@lean_inline
def _coarse_grain(trials: Trials, scratch: ScanScratch, out: ScanOutput, spectrum: int, group: int) -> None:
    """Raise a row of triggers to the best filters of a spectrum."""
    series, best, doublings = scratch.series, scratch.best, trials.time_doublings
    plane, levels = trials.spectra[spectrum]["plane"], trials.spectra[spectrum]["depths"][DEPTHS // 2]
    for level in range(doublings):
        for t in range(0, (trials.nt + HALO) >> (level + 1), LANES):
            tops = load(best, (spectrum, level, t)) if level < min(levels, NARROW_LEVELS) else f32(_LOWEST)
            if level:
                early, late = load(series, (_SUMS, 2 * t)), load(series, (_SUMS, 2 * t + LANES))
                tops = maximum(tops, maximum(evens(early, late), odds(early, late)))
            store(series, (_SUMS, t), tops)
    skipped, s, p, g = HALO // 2 >> doublings, np.uint64(spectrum), np.uint64(plane), np.uint64(group)
    for own in range(np.uint64(trials.nt >> doublings)):
        column = np.int64(own) + skipped
        gain = scratch.gains[s, np.uint64((2 * column + 1 << doublings) >> (NARROW_LEVELS + 1))]
        top = series[_SUMS, np.uint64(column)]
        wide = best[s, NARROW_LEVELS, np.uint64(column)] if levels > NARROW_LEVELS else np.float32(_LOWEST)
        snr = max(top * gain, wide) if gain > 0 else NO_TRIGGER
        if snr >= out.threshold and snr > out.snr[p, g, own]:
            tag = np.int64(np.float32(wide if snr == wide else top).view(np.uint32)) & ~_VALUE & 0xFFFF
            taps = (tag >> _TRIAL_BITS) + 1
            place = NOISE_BINS * column + NOISE_BINS // (1 + taps % 2) | NOISE_BINS * taps << TIME_BITS
            place = place if snr == wide else _locate(best, spectrum, column, doublings, top)
            out.found[p, g, own] = (
                place | (tag & (1 << _TRIAL_BITS) - 1) << TRIAL_SHIFT | spectrum << _SPECTRUM_SHIFT
            )
        out.snr[p, g, own] = max(out.snr[p, g, own], snr)


@lean_inline
def _begin_group(trials: Trials, noise: NoiseModel, scratch: ScanScratch, spectrum: int, group: int) -> None:
    zone = int(trials.zone_positions[group])
    row = min(group * trials.dm_coarse_graining // noise.trials, noise.white.shape[1] - 1)
    for f in range(noise.white.shape[2]):
        low, high = noise.corrections[spectrum, zone, f], noise.corrections[spectrum, zone + 1, f]
        correction = low + (high - low) * (trials.zone_positions[group] - zone)
        scratch.scales[spectrum, f] = noise.white[spectrum, row, f] * correction
    for level in range(trials.spectra[spectrum]["depths"][DEPTHS // 2]):
        for t in range(0, (trials.nt + HALO) >> min(level + 1, NARROW_LEVELS), LANES):
            store(scratch.best, (spectrum, level, t), f32(_LOWEST))


@lean_inline
def _filter_trial(
    trials: Trials, noise: NoiseModel, scratch: ScanScratch, out: ScanOutput, spectrum: int, trial: int
) -> None:
    zone, tag = trials.probe_zones[trial], trial & (trials.dm_coarse_graining - 1)
    row, peak = trial // noise.trials, scratch.peaks[spectrum]
    for level in range(trials.spectra[spectrum]["depths"][trial & (DEPTHS - 1)]):
        if level == NARROW_LEVELS:
            _wide_level(trials, scratch, spectrum, tag)
        else:
            if level:
                _split_sums(scratch.series, (trials.nt + HALO) >> level)
            _narrow_level(trials, scratch, spectrum, level, tag)
        for k in range(0 if zone < 0 else 4 if level < NARROW_LEVELS else WIDE_TAPS):
            scale = noise.white[spectrum, min(row, noise.white.shape[1] - 1), 4 * level + k] / np.sqrt(peak)
            if scale > 0:
                out.squares[spectrum, zone, 4 * level + k] += _probe(trials, scratch.series, level, k, scale)
    if zone >= 0:
        sums = f32(0)
        for c in range(0, trials.nt // NOISE_BINS, LANES):
            sums += load(noise.variance, (spectrum, row, c + NOISE_MARGIN + HALO // 2 // NOISE_BINS))
        out.weights[spectrum, zone] += total(sums) * NOISE_BINS / trials.nt / peak


@lean_kernel
def scan(
    net: RingStage,
    position: StepPosition,
    trials: Trials,
    noise: NoiseModel,
    scratch: ScanScratch,
    out: ScanOutput,
    groups: Ints,
) -> None:
    """Make the triggers of the coarse DMs in `groups`, which rise. `out.snr` starts as NO_TRIGGER."""
    size, spectra, row = trials.dm_coarse_graining, len(trials.spectra), -1
    for node in range(len(net.held)):
        net.held[node, SLOPE] = NO_SLOPE
    for index in range(len(groups)):
        group, usable = groups[index], False
        for spectrum in range(spectra):
            if group * size // noise.trials != row:
                _find_gains(trials, noise, scratch, spectrum, group * size // noise.trials)
            if scratch.peaks[spectrum] > 0:
                usable = True
                _begin_group(trials, noise, scratch, spectrum, group)
        row = group * size // noise.trials
        for trial in range(group * size, (group + usable) * size):
            sweep = trials.first_sweep + trial * trials.sweep_step
            move_to_trial(net, position, sweep)
            for spectrum in range(spectra):
                if scratch.peaks[spectrum] > 0 and trials.spectra[spectrum]["depths"][trial & (DEPTHS - 1)]:
                    sum_trial(
                        net, position, sweep, trials.spectra[spectrum], trials.nt + HALO, scratch.series
                    )
                    _filter_trial(trials, noise, scratch, out, spectrum, trial)
        for spectrum in range(spectra):
            if scratch.peaks[spectrum] > 0:
                _coarse_grain(trials, scratch, out, spectrum, group)
