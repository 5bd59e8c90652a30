"""From a step's trials to its triggers: the highest S/N in each coarse bin of each run of trials.

The last kernels read the triggers: their local maxima, and their share of the DM-time image.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels.jit import lean_inline, lean_kernel
from rfireplay.kernels.search.partial_sums import (
    NO_SLOPE,
    SLOPE,
    RingStage,
    StepPosition,
    move_to_trial,
    sum_trial,
)
from rfireplay.kernels.search.pulse_filters import (
    DEPTHS,
    HALO,
    NARROW_LEVELS,
    NOISE_BINS,
    SUMS,
    TAG,
    TRIAL_BITS,
    WIDE_TAPS,
    ScanScratch,
    Trials,
    narrow_level,
    probe,
    split_sums,
    turn_of,
    wide_level,
)
from rfireplay.kernels.simd import LANES, evens, f32, largest, load, maximum, odds, sqrt, store, total, where

NOISE_MARGIN = 4  # variances on each side of a series
NO_TRIGGER = np.float32(-np.inf)
TIME_BITS, WIDTH_BITS, TRIAL_SHIFT, _SPECTRUM_SHIFT = 16, 8, 24, 32  # of a packed trigger
_LOWEST = -3e38
_DISTANT = 0.75  # a variance beyond the next counts for less, so that only a real edge of the mask matters


class NoiseModel(NamedTuple):
    variance: Floats  # of one bin, by (spectrum, run of `trials`, run of NOISE_BINS)
    trials: int
    radius: int  # how many variances on each side a trial's samples may belong to
    undispersed: int  # the row whose sweeps see changes of the mask within NOISE_BINS, or -1
    white: Floats  # (spectrum, 1 or row, filter): scales that give white noise a variance of 1; 0 if unused
    corrections: Floats  # (spectrum, zone and the last one again, filter)


class ScanOutput(NamedTuple):
    snr: Floats  # (plane, coarse DM, coarse bin)
    found: Ints  # where each trigger of `threshold` or more lies: see `unpack`
    threshold: float
    squares: Floats  # (spectrum, zone, filter): sums of mean squared S/N, before any correction
    weights: Floats  # (spectrum, zone): what those sums are for white noise


def unpack(found: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The centre in bins from the series' start, the width, the trial in its coarse DM, and the spectrum."""
    time, width = found % (1 << TIME_BITS), (found >> TIME_BITS) % (1 << WIDTH_BITS)
    return time, width, (found >> TRIAL_SHIFT) % (1 << TRIAL_BITS), found >> _SPECTRUM_SHIFT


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
    series, best, doublings = scratch.series[0], scratch.best, trials.time_doublings
    plane, levels = trials.spectra[spectrum]["plane"], trials.spectra[spectrum]["depths"][DEPTHS // 2]
    for level in range(doublings):
        for t in range(0, (trials.nt + HALO) >> (level + 1), LANES):
            tops = load(best, (spectrum, level, t)) if level < min(levels, NARROW_LEVELS) else f32(_LOWEST)
            if level:
                early, late = load(series, (SUMS, 2 * t)), load(series, (SUMS, 2 * t + LANES))
                tops = maximum(tops, maximum(evens(early, late), odds(early, late)))
            store(series, (SUMS, t), tops)
    skipped, s, p, g = HALO // 2 >> doublings, np.uint64(spectrum), np.uint64(plane), np.uint64(group)
    for own in range(np.uint64(trials.nt >> doublings)):
        column = int(own) + skipped
        gain = scratch.gains[s, np.uint64((2 * column + 1 << doublings) >> (NARROW_LEVELS + 1))]
        top = series[SUMS, np.uint64(column)]
        wide = best[s, NARROW_LEVELS, np.uint64(column)] if levels > NARROW_LEVELS else np.float32(_LOWEST)
        snr = max(top * gain, wide) if gain > 0 else NO_TRIGGER
        if snr >= out.threshold and snr > out.snr[p, g, own]:
            tag = int(np.float32(wide if snr == wide else top).view(np.uint32)) & TAG
            taps = (tag >> TRIAL_BITS) + 1
            place = NOISE_BINS * column + NOISE_BINS // (1 + taps % 2) | NOISE_BINS * taps << TIME_BITS
            place = place if snr == wide else _locate(best, spectrum, column, doublings, top)
            out.found[p, g, own] = (
                place | (tag & (1 << TRIAL_BITS) - 1) << TRIAL_SHIFT | spectrum << _SPECTRUM_SHIFT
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
    row, peak, series = (
        trial // noise.trials,
        scratch.peaks[spectrum],
        scratch.series[turn_of(trials, spectrum)],
    )
    for level in range(trials.spectra[spectrum]["depths"][trial & (DEPTHS - 1)]):
        if level == NARROW_LEVELS:
            wide_level(trials, scratch, spectrum, tag)
        else:
            if level:
                split_sums(series, (trials.nt + HALO) >> level)
            narrow_level(trials, scratch, spectrum, level, tag)
        for k in range(0 if zone < 0 else 4 if level < NARROW_LEVELS else WIDE_TAPS):
            scale = noise.white[spectrum, min(row, noise.white.shape[1] - 1), 4 * level + k] / np.sqrt(peak)
            if scale > 0:
                out.squares[spectrum, zone, 4 * level + k] += probe(trials, series, level, k, scale)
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
                if not trials.spectra[spectrum]["depths"][trial & (DEPTHS - 1)]:
                    continue
                stop = spectrum + trials.spectra[spectrum]["together"]
                if stop > spectrum and scratch.peaks[spectrum] + scratch.peaks[stop - 1] > 0:
                    sum_trial(net, position, sweep, trials.spectra[spectrum:stop], scratch.series)
                if scratch.peaks[spectrum] > 0:
                    _filter_trial(trials, noise, scratch, out, spectrum, trial)
        for spectrum in range(spectra):
            if scratch.peaks[spectrum] > 0:
                _coarse_grain(trials, scratch, out, spectrum, group)


@lean_inline
def _overlap(ours: int, theirs: int, rows_apart: int, sweeps: tuple[float, float]) -> bool:
    """Whether the filters of two triggers come within their widths of each other at both ends of the band."""
    widths = (ours >> TIME_BITS & (1 << WIDTH_BITS) - 1) + (theirs >> TIME_BITS & (1 << WIDTH_BITS) - 1)
    later = (theirs & (1 << TIME_BITS) - 1) - (ours & (1 << TIME_BITS) - 1)
    longer = (
        rows_apart * sweeps[0] + ((theirs >> TRIAL_SHIFT & 0xFF) - (ours >> TRIAL_SHIFT & 0xFF)) * sweeps[1]
    )
    return max(abs(later), abs(later - longer)) <= widths + sweeps[1]


@lean_kernel
def local_maxima(snr: Floats, found: Ints, threshold: float, sweeps: tuple[float, float], out: Ints) -> int:
    """List the flat indices of the triggers from `threshold` up that no neighbour in their plane exceeds.

    `sweeps` has the bins of sweep between rows and between trials. A neighbour in another row then counts
    only if it could be the same pulse, or else a bright pulse's echoes would hide the pulse that follows it.
    With zeros for `sweeps`, every neighbour counts.
    """
    count, (planes, rows, columns) = 0, snr.shape
    for plane in range(planes):
        for row in range(rows):
            reaching = 0
            for column in range(columns):
                reaching += snr[plane, row, column] >= np.float32(threshold)
            for column in range(columns if reaching else 0):
                highest = snr[plane, row, column] >= np.float32(threshold)
                for r in range(max(row - 1, 0), min(row + 2, rows) if highest else 0):
                    for c in range(max(column - 1, 0), min(column + 2, columns)):
                        if highest and snr[plane, r, c] > snr[plane, row, column]:
                            apart = r != row and sweeps[0] > 0
                            highest = apart and not _overlap(
                                found[plane, row, column], found[plane, r, c], r - row, sweeps
                            )
                out[count] = (plane * rows + row) * columns + column
                count += highest
    return count


@lean_kernel
def highest_by_row(snr: Floats, firsts: Ints, stops: Ints, out: Floats) -> None:
    """Raise row i of `out` to rows `firsts[i]` to `stops[i]` of every plane."""
    for i in range(len(firsts)):
        for plane in range(len(snr)):
            for row in range(np.uint64(firsts[i]), np.uint64(stops[i])):
                for column in range(snr.shape[2]):
                    value = snr[plane, row, column]
                    out[i, column] = value if value > out[i, column] else out[i, column]
