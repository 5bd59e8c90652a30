"""Decides which candidates are pulses of their own, and which are echoes of a brighter one.

A pulse raises every trial whose sweep crosses it, but only in the subbands where they cross. So, from the
brightest down, each pulse claims what it can explain of the others' S/N, subband by subband. A candidate
that has enough left when its turn comes is a pulse.

`tracks` has a row per candidate, in time order: TIME, SWEEP and WIDTH in seconds, SNR, the COVERAGE of its
sweep, and whether it is SMOOTH enough to be ringing. A *lead* is the fraction of its sweep that a pulse has
left at some frequency. `window` is the detrending time in seconds, and ringing lasts for two of them.
"""

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]

TIME, SWEEP, WIDTH, SNR, COVERAGE, SMOOTH = range(6)
PIVOT_BINS = 64
_CROSSING = 4.0  # a margin for the different weights and calibration of two trials
_LEAST_CLAIM = 1.0  # of a broadband pulse; or else the margins of a pulsar's many pulses would hide a burst
_TAIL = 0.5  # a scattered pulse's height at the end of its best boxcar, over its mean height
_RINGING = 1.5  # removing a baseline spreads a pulse's fluence over the whole detrending window
_RINGING_IN_STEP = 2.5  # and more, if its sweep is so short that all channels ring together
_NARROW_SHARE = 0.15  # of its S/N in one subband, above which a pulse may be far narrower than the subband
_STORM_SPACING = 0.25  # in windows: narrowband candidates of one subband that are closer are one event
_BRIGHT_SNR = 20.0
_FAR_PER_WINDOW = 4  # pulses that may claim beyond their surroundings; this bounds the cost of a storm


@inline
def _is_weaker(tracks: Doubles, other: int, pulse: int) -> bool:
    theirs, ours = tracks[other, SNR], tracks[pulse, SNR]
    return theirs < ours or (theirs == ours and other > pulse)


@inline
def _touching(tracks: Doubles, other: int, pulse: int) -> float:
    """The time within which two candidates overlap, allowing for a poorly measured width."""
    return 0.75 * tracks[pulse, WIDTH] + 0.5 * tracks[other, WIDTH]


@inline
def _pivot(
    tracks: Doubles,
    pulse: int,
    first: int,
    stop: int,
    left: Floats,
    subband: int,
    leads: Doubles,
    votes: Ints,
) -> tuple[float, float]:
    """The range of leads in which many others cross a narrowband pulse, which is empty if there is none.

    One blip is seen by every sweep through its time and frequency. A storm fills its subband evenly.
    """
    size = 2 * (leads[subband] - leads[subband + 1]) / PIVOT_BINS
    lowest = leads[subband + 1] - size * PIVOT_BINS / 4
    for place in range(PIVOT_BINS):
        votes[place] = 0
    for other in range(first, stop):
        drift = tracks[other, SWEEP] - tracks[pulse, SWEEP]
        precise = 4 * size * abs(drift) > _touching(tracks, other, pulse)
        if precise and left[other, subband] > _NARROW_SHARE * tracks[other, SNR]:
            at = ((tracks[other, TIME] - tracks[pulse, TIME]) / drift - lowest) / size
            if 0 <= at < PIVOT_BINS:
                votes[int(at)] += 1
    peak = total = 0
    for place in range(PIVOT_BINS):
        peak = place if votes[place] > votes[peak] else peak
        total += votes[place]
    if votes[peak] < 1 + 4 * total / PIVOT_BINS:
        return np.inf, -np.inf
    low = high = peak
    for place in range(max(peak - PIVOT_BINS // 8, 0), min(peak + PIVOT_BINS // 8 + 1, PIVOT_BINS)):
        if 16 * votes[place] > votes[peak]:  # a blip of a few channels has a pivot in each
            low, high = min(low, place), max(high, place)
    return lowest + (low - 2) * size, lowest + (high + 3) * size


@inline
def _explain(
    tracks: Doubles,
    pulse: int,
    other: int,
    left: Floats,
    leads: Doubles,
    tails: Doubles,
    channels: float,
    window: float,
    pivot: tuple[float, float],
    top: int,
    bottom: int,
    claims: Floats,
) -> float:
    """Put in `claims` what `pulse` explains of `left[other, top:bottom]`, and return the total."""
    apart, drift = tracks[other, TIME] - tracks[pulse, TIME], tracks[other, SWEEP] - tracks[pulse, SWEEP]
    own, wide, snr = tracks[pulse, WIDTH], tracks[other, WIDTH], tracks[pulse, SNR]
    touching = _touching(tracks, other, pulse)
    if _gap(apart - drift * leads[top], apart - drift * leads[bottom]) > 2 * window + touching:
        return 0.0
    pointed = abs(apart) < _STORM_SPACING * window or (
        pivot[0] < pivot[1] and _gap(apart - drift * pivot[0], apart - drift * pivot[1]) < touching
    )
    # The pulse's whole fluence, in units of the other's noise.
    fluence = snr * np.sqrt(own * tracks[pulse, COVERAGE] / (wide * tracks[other, COVERAGE]))
    ringing = tracks[other, SMOOTH] * (_RINGING + _RINGING_IN_STEP * window / (window + tracks[pulse, SWEEP]))
    total = 0.0
    for subband in range(top, bottom):
        claims[subband] = 0
        upper, lower = apart - drift * leads[subband], apart - drift * leads[subband + 1]
        gap, span = _gap(upper, lower) - touching, abs(upper - lower)
        if gap > 2 * window or left[other, subband] <= 0:
            continue
        share = left[pulse, subband] / snr
        narrow = min(4 * (share - _NARROW_SHARE), 1.0) if pointed else 0.0
        # The fraction of a subband's fluence in the other's filter. At least one whole channel may be.
        caught = max(wide / max(own, wide, span), max(narrow, 1 / channels) * wide / max(own, wide))
        if gap <= 0:
            caught *= _CROSSING
        else:
            caught *= _TAIL * np.exp(-gap / (own * (tails[subband] if upper > 0 else 0.5)))
            caught += ringing * wide / max(window, span)
        claims[subband] = min(max(share, 1 / len(tails)) * fluence * caught, left[other, subband])
        total += claims[subband]
    return total


@inline
def _gap(first: float, last: float) -> float:
    """How far an interval is from 0, which is negative if it holds 0."""
    return max(min(first, last), -max(first, last))


@inline
def _count_before(tracks: Doubles, time: float) -> int:
    low, high = 0, len(tracks)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if tracks[middle, TIME] < time else (low, middle)
    return low


@kernel
def select_pulses(
    tracks: Doubles,
    order: Ints,
    left: Floats,
    spare: Doubles,
    leads: Doubles,
    tails: Doubles,
    channels: float,
    window: float,
    longest: float,
    windows: Ints,
    far: Ints,
    votes: Ints,
    claims: Floats,
) -> None:
    """Visit the candidates in `order`. Those whose `spare` stays at 0 or more are pulses.

    `left` starts as each candidate's S/N by subband, and `spare` as how much of it others may explain.
    A subband has `channels` channels, edges in `leads`, and a scattering tail of `tails` pulse widths.
    `longest` is the longest sweep. `far[windows[i]]` counts the far-reaching pulses near candidate i.
    """
    for pulse in order:
        if spare[pulse] < 0:
            continue
        snr, time, sweep = tracks[pulse, SNR], tracks[pulse, TIME], tracks[pulse, SWEEP]
        strongest = 0
        for subband in range(len(tails)):
            strongest = subband if left[pulse, subband] > left[pulse, strongest] else strongest
        narrow, bright = left[pulse, strongest] > _NARROW_SHARE * snr, snr > _BRIGHT_SNR
        top, bottom = 0, len(tails)
        if left[pulse, strongest] > snr / 2 and not bright:
            top, bottom = max(strongest - 1, top), min(strongest + 2, bottom)
        # Only a narrowband or a bright pulse has echoes that do not soon fade into the noise.
        far[windows[pulse]] += narrow or bright
        lead = leads[top] if (narrow or bright) and far[windows[pulse]] <= _FAR_PER_WINDOW else 0.0
        first = _count_before(tracks, time - sweep * lead - 3 * window)
        stop = _count_before(tracks, time + (longest - sweep) * lead + 3 * window)
        pivot = (
            _pivot(tracks, pulse, first, stop, left, strongest, leads, votes) if narrow else (np.inf, -np.inf)
        )
        for other in range(first, stop):
            if spare[other] >= 0 and _is_weaker(tracks, other, pulse):
                total = _explain(
                    tracks, pulse, other, left, leads, tails, channels, window, pivot, top, bottom, claims
                )
                if total > (0.0 if narrow else _LEAST_CLAIM):
                    spare[other] -= total
                    for subband in range(top, bottom):
                        left[other, subband] -= claims[subband]
