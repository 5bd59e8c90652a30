"""Measures a candidate again, from the rings, at a finer time, sweep and width than the trials have.

The rings are gathered along the candidate's sweep into the subbands in which events are described. Rings
whose delays have different fractions of a bin are kept apart, so that nothing more is rounded. Beside each
sum goes its variance, from the count of kept samples. A template is then moved until its S/N is highest.

Times are in bins from the start of the step's series, and sweeps and widths are in bins.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.jit import lean_inline, lean_kernel
from rfireplay.kernels.search.partial_sums import RingStage, StepPosition
from rfireplay.kernels.search.pulse_filters import NOISE_BINS
from rfireplay.kernels.search.rings import PAIRS, Table, load_floats, ring_of, wrapped
from rfireplay.kernels.search.weighting import Totals
from rfireplay.kernels.simd import LANES, f32, fma, load, maximum, minimum, prefetch, store, total

MOST_SUBBANDS = 24
FRACTIONS = 4
REACH = 256  # the most bins that are gathered on each side of a candidate, besides a scattering tail

# `spacing` is that of the trials which could have found it, and `smearing` is the sweep that smears its
# template within each channel. Its S/N is summed over subbands `first` to `stop`, and the pulse was seen in
# `seen_first` to `seen_stop`. For each subband there is the template's sum, that sum's variance, the variance
# that one channel would add, and the kept samples in a bin.
FIT = np.dtype(
    [(name, "f8") for name in ("time", "sweep", "width", "spacing", "smearing")]
    + [(name, "i8") for name in ("spectrum", "first", "stop", "seen_first", "seen_stop")]
    + [(name, "f4", MOST_SUBBANDS) for name in ("sums", "variances", "energies", "kept")]
)

_BLUR = 2.3  # squared bins: the data's own bin, a channel's rounded delay, and the error of a ring's slope
_NARROWEST = 0.25
_RESOLVED = 12.0  # bins; for wider pulses the fractions of a bin do not matter
_WIDTH_STEP = 0.3  # in the logarithm: half of the way to the next filter, and a little more
_MOST_MOVES = 6  # in one direction, before the steps are halved
_BAND_PENALTY = 12.0  # in squared S/N: twice the logarithm of the number of ranges among which noise chooses
_VALUES, _VARIANCES = range(2)


class MaskHistory(NamedTuple):
    """The recent masks of about a hundred subbands, which nest between the rings' and the events'."""

    delays: Doubles
    spans: Doubles  # the share of a sweep that lies between the first and the last channel
    first_nodes: Ints
    subbands: Ints  # of the events
    totals: Totals  # a ring of kept samples by bin; empty if the variance is only known by NOISE_BINS
    kept: Floats  # rings of means over NOISE_BINS
    variance: Floats
    columns: int  # of those two rings
    held: int  # bins that all three are sure to hold


class Templates(NamedTuple):
    delays: Doubles  # by subband
    smearing: Doubles  # the share of a sweep that lies within one channel
    weights: Doubles  # (spectrum, subband)
    decays: Doubles  # of the scattering tail in a bin
    tail: int
    widest: float
    lowest_sweep: float
    highest_sweep: float
    rounds: int  # of halving the steps of a fit
    hopeless: float  # a fit that is below this S/N after two of them is left as it is
    free_band: bool  # the S/N may be summed over a part of the band


class FitScratch(NamedTuple):
    gathered: Floats  # (subband, fraction, values or variances, bin)
    fractions: Doubles  # (subband, fraction, the sum or the number of those of its rings)
    line: Floats
    ramp: Floats  # 0, 1, 2 and so on


@lean_inline
def _subband_variance(masks: MaskHistory, index: int, start: int, sweep: float, line: Floats, n: int) -> None:
    """Put in `line` a subband's kept samples, along sweeps that pass its centre from `start` on."""
    crossing, length = int(abs(sweep) * masks.spans[index] / 2 + 0.5), masks.totals.shape[1] - LANES
    early, late = (start - crossing) % length, (start + crossing + 1) % length
    for t in range(0, n, LANES):
        counts = load(masks.totals, (index, wrapped(late + t, length)))
        counts -= load(masks.totals, (index, wrapped(early + t, length)))
        store(line, t, f32(counts) / (2 * crossing + 1))


@lean_inline
def _gather(
    net: RingStage,
    position: StepPosition,
    masks: MaskHistory,
    scratch: FitScratch,
    fit: np.void,
    half: int,
    n: int,
) -> None:
    """Gather `n` bins, from `half` before the candidate. What the rings do not hold is left out."""
    gathered, line, classes = scratch.gathered, scratch.line, FRACTIONS if fit["width"] < _RESOLVED else 1
    for subband in range(MOST_SUBBANDS):
        fit["kept"][subband] = 0
        for part in range(FRACTIONS):
            scratch.fractions[subband, part, 0] = scratch.fractions[subband, part, 1] = 0
            for t in range(0, n + LANES if part < classes else 0, LANES):
                store(gathered, (subband, part, _VALUES, t), f32(0))
                store(gathered, (subband, part, _VARIANCES, t), f32(0))
    for k in range(net.narrow):  # each ring is a miss of the cache, and so they all overlap
        node = net.nodes[k]
        ring = net.rings[ring_of(node, fit["sweep"])]
        start = position.first + int(fit["time"] - fit["sweep"] * node["delay"]) - half + node["margin"]
        for t in range(0, n + PAIRS, PAIRS):
            prefetch(net.arena, ring["start"] + start % int(ring["length"]) + t)
    for index in range(len(masks.delays)):
        subband, first, stop = masks.subbands[index], masks.first_nodes[index], masks.first_nodes[index + 1]
        centre = position.first + int(np.floor(fit["time"] - fit["sweep"] * masks.delays[index]))
        spare = half + 2 + abs(fit["sweep"]) * masks.spans[index] / 2
        if centre - spare < position.written - masks.held or centre + spare + n - 2 * half > position.written:
            continue
        column = centre // NOISE_BINS % masks.columns
        fit["kept"][subband] += masks.kept[index, column]
        if len(masks.totals):
            _subband_variance(masks, index, centre - half, fit["sweep"], line, n)
        else:
            for t in range(0, n, LANES):
                store(line, t, f32(masks.variance[index, column]))
        channels = net.nodes[stop - 1]["stop"] - net.nodes[first]["first"]
        for k in range(first, stop):
            node = net.nodes[k]
            ring, exact = net.rings[ring_of(node, fit["sweep"])], fit["time"] - fit["sweep"] * node["delay"]
            start, fraction = (
                position.first + int(np.floor(exact)) - half + node["margin"],
                exact - np.floor(exact),
            )
            held = position.written - ring["held"] <= start <= position.written - n
            if not (held and position.data_start - n < start < position.data_stop):
                continue
            part, length = min(int(fraction * classes), classes - 1), int(ring["length"])
            scratch.fractions[subband, part, 0] += fraction
            scratch.fractions[subband, part, 1] += 1
            share, place = (node["stop"] - node["first"]) / channels, start % length
            for t in range(0, n, LANES):
                values = load_floats(net.arena, ring["start"] + wrapped(place + t, length))
                store(
                    gathered,
                    (subband, part, _VALUES, t),
                    load(gathered, (subband, part, _VALUES, t)) + values,
                )
                before = load(gathered, (subband, part, _VARIANCES, t))
                store(gathered, (subband, part, _VARIANCES, t), fma(load(line, t), share, before))


@lean_inline
def _fit_subband(
    shapes: Templates,
    scratch: FitScratch,
    fit: np.void,
    subband: int,
    centre: float,
    width: float,
    n: int,
) -> None:
    """Apply a trapezium of unit area: the pulse or its smearing, whichever is wider, blurred by the rest."""
    gathered, line, decay = scratch.gathered, scratch.line, shapes.decays[fit["spectrum"], subband]
    smeared = fit["smearing"] * shapes.smearing[subband]
    squares = width * width + smeared * smeared + _BLUR
    wide = max(width, smeared, np.sqrt(squares / 2))
    edge = np.sqrt(squares - wide * wide)
    sums = variances = energies = f32(0)
    parts = 0
    for part in range(FRACTIONS):
        if not scratch.fractions[subband, part, 1]:
            continue
        parts += 1
        at = centre - 0.5 + scratch.fractions[subband, part, 0] / scratch.fractions[subband, part, 1]
        first = max(int(at - (wide + edge) / 2), 0)
        stop = min(int(at + (wide + edge) / 2) + 1 + (shapes.tail if decay else 0), n)
        for t in range(first, stop, LANES):
            height = (f32((wide + edge) / 2) - abs(load(scratch.ramp, t) - at)) * (1 / (wide * edge))
            store(line, t, minimum(maximum(height, 0), 1 / wide))
        if decay and first < stop:
            tail = 0.0
            for t in range(first, first + (stop - first + LANES - 1) // LANES * LANES):
                line[t] = tail = (
                    decay * tail + (1 - decay) * line[t] if tail > 1e-9 else (1 - decay) * line[t]
                )
        for t in range(first, stop, LANES):
            height = load(line, t)
            sums = fma(height, load(gathered, (subband, part, _VALUES, t)), sums)
            variances = fma(height * height, load(gathered, (subband, part, _VARIANCES, t)), variances)
            energies = fma(height, height, energies)
    fit["variances"][subband] = variance = total(variances)
    fit["sums"][subband] = total(sums) if variance > 0 else 0
    fit["energies"][subband] = total(energies) / max(parts, 1)


@lean_inline
def _squared_snr(signal: float, variance: float) -> float:
    return signal * abs(signal) / variance if variance > 0 else -np.inf


@lean_inline
def _choose_band(shapes: Templates, fit: np.void) -> None:
    """The subbands whose sum has the highest S/N, which are all of them unless a part does clearly better."""
    count, best = len(shapes.delays), -np.inf
    for first in range(count):
        signal = variance = 0.0
        for stop in range(first + 1, count + 1):
            weight = shapes.weights[fit["spectrum"], stop - 1]
            signal += weight * fit["sums"][stop - 1]
            variance += weight * weight * fit["variances"][stop - 1]
            score = _squared_snr(signal, variance) - _BAND_PENALTY * (stop - first < count)
            if score > best:
                best, fit["seen_first"], fit["seen_stop"] = score, first, stop


@lean_inline
def _climb(shapes: Templates, scratch: FitScratch, fit: np.void, half: int, n: int) -> None:
    """Move the time, the sweep and the width in turn for as long as the S/N rises, in ever smaller steps."""
    # The sweep turns about the middle of the subbands, so that a change of it needs no change of time.
    pivot = (shapes.delays[fit["first"]] + shapes.delays[fit["stop"] - 1]) / 2
    shift, turn, width, best = 0.0, 0.0, fit["width"], -np.inf
    # Move -1 only measures the start. The last one measures the end, in all subbands.
    move, repeats, last = -1, 0, 6 * shapes.rounds
    while move <= last:
        size, axis = (1 - 2 * (move & 1)) * 0.5 ** (move // 6), move % 6 // 2 if 0 <= move < last else -1
        new_shift = shift + (axis == 0) * size * max(width / 4, 0.5)
        new_turn = turn + (axis == 1) * size * fit["spacing"] / 2
        new_turn = min(max(fit["sweep"] + new_turn, shapes.lowest_sweep), shapes.highest_sweep) - fit["sweep"]
        # Narrow templates are mostly blur, so their width takes larger steps.
        grown = width + (axis == 2) * size * _WIDTH_STEP * (width + _BLUR / max(width, 1))
        new_width, signal, variance = min(max(grown, _NARROWEST), shapes.widest), 0.0, 0.0
        first, stop = (0, len(shapes.delays)) if move == last else (fit["first"], fit["stop"])
        for subband in range(first, stop if axis != 1 or fit["spacing"] else first):
            centre = half + new_shift - new_turn * (shapes.delays[subband] - pivot)
            _fit_subband(shapes, scratch, fit, subband, centre, new_width, n)
            weight = shapes.weights[fit["spectrum"], subband]
            signal += weight * fit["sums"][subband]
            variance += weight * weight * fit["variances"][subband]
        better = move < last and _squared_snr(signal, variance) > best
        if better:
            shift, turn, width, best = new_shift, new_turn, new_width, _squared_snr(signal, variance)
        if better and axis >= 0 and repeats < _MOST_MOVES:
            repeats += 1
        else:  # after a success there is no need to try the opposite direction
            move, repeats = move + 1 + (repeats > 0 and move & 1 == 0), 0
            if 12 <= move < last and best < shapes.hopeless**2:
                move = last
    fit["time"] += shift + turn * pivot
    fit["sweep"] += turn
    fit["width"] = width


@lean_kernel
def fit_candidates(
    net: RingStage,
    position: StepPosition,
    masks: MaskHistory,
    shapes: Templates,
    scratch: FitScratch,
    fits: Table,
) -> None:
    """Replace each of `fits`, which starts as a trigger's place, by the best fit near it."""
    for index in range(len(fits)):
        fit = fits[index]
        for _ in range(2):  # the second time with a new band
            smeared = fit["smearing"] * shapes.smearing[fit["stop"] - 1]
            half = min(int(1.5 * fit["width"] + smeared / 2 + 2 * LANES - 1) // LANES * LANES, REACH - LANES)
            n = 2 * half + (shapes.tail if shapes.decays[fit["spectrum"], len(shapes.delays) - 1] else 0)
            _gather(net, position, masks, scratch, fit, half, n)
            _climb(shapes, scratch, fit, half, n)
            _choose_band(shapes, fit)
            if not shapes.free_band or (fit["first"], fit["stop"]) == (fit["seen_first"], fit["seen_stop"]):
                break
            fit["first"], fit["stop"] = fit["seen_first"], fit["seen_stop"]
