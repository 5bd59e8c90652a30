"""Decides which candidates are pulses of their own, and which are echoes of a brighter one.

A pulse raises every trial whose sweep crosses it, but only in the subbands where they cross. So, from the
brightest down, each pulse claims what it can explain of the others' S/N, subband by subband. A candidate
that has enough left when its turn comes is a pulse.

`tracks` has a row per candidate, in time order: TIME, SWEEP and WIDTH in seconds, and SNR. A *lead* is the
fraction of its sweep that a pulse has left at some frequency. `window` is the detrending time in seconds.
"""

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
Ints = NDArray[np.int64]

TIME, SWEEP, WIDTH, SNR = range(4)
PIVOT_BINS = 64
_CROSSING = 4.0  # a margin for the different weights, coverage and calibration of two trials
_TAIL = 0.5  # a scattered pulse's height at the end of its best boxcar, over its mean height
_RINGING = 1.5  # removing a baseline spreads a pulse's fluence over the whole detrending window
_FADING = 5.0  # a broadband pulse's echoes are under 1 sigma beyond this x S/N x sqrt(width x window)
_NARROW_SHARE = 0.15  # of its S/N in one subband, above which a pulse may be far narrower than the subband
_STORM_SPACING = 0.25  # in windows: narrowband candidates of one subband that are closer are one event
_FAR_PER_WINDOW = 8  # pulses that may claim beyond their surroundings; this bounds the cost of a storm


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
    while low > 0 and 8 * votes[low - 1] > votes[peak]:
        low -= 1
    while high < PIVOT_BINS - 1 and 8 * votes[high + 1] > votes[peak]:
        high += 1
    return lowest + (low - 1) * size, lowest + (high + 2) * size


@inline
def _claim(
    tracks: Doubles,
    pulse: int,
    other: int,
    left: Floats,
    leads: Doubles,
    tails: Doubles,
    channels: float,
    window: float,
    pivot: tuple[float, float],
) -> float:
    """Take from `left[other]` what `pulse` explains, and return the total."""
    apart, drift = tracks[other, TIME] - tracks[pulse, TIME], tracks[other, SWEEP] - tracks[pulse, SWEEP]
    own, wide, snr = tracks[pulse, WIDTH], tracks[other, WIDTH], tracks[pulse, SNR]
    touching = _touching(tracks, other, pulse)
    if _gap(apart, apart - drift) > window + touching:
        return 0.0
    pointed = abs(apart) < _STORM_SPACING * window or (
        pivot[0] < pivot[1] and _gap(apart - drift * pivot[0], apart - drift * pivot[1]) < touching
    )
    taken = 0.0
    for subband in range(len(tails)):
        upper, lower = apart - drift * leads[subband], apart - drift * leads[subband + 1]
        gap, span = _gap(upper, lower) - touching, abs(upper - lower)
        if gap > window or left[other, subband] <= 0:
            continue
        share = left[pulse, subband] / snr
        narrow = min(max(4 * (share - _NARROW_SHARE), 0.0), 1.0)
        # The fraction of its fluence in the other's boxcar. Of interference, that is at least one channel.
        least = narrow / (1 if pointed else channels)
        caught = max(wide / max(own, wide, span), least * wide / max(own, wide))
        if gap <= 0:
            caught *= _CROSSING
        else:
            caught *= _TAIL * np.exp(-gap / (own * (tails[subband] if upper > 0 else 0.5)))
            caught += _RINGING * wide / max(window, span)
        explained = min(max(share, 1 / len(tails)) * snr * np.sqrt(own / wide) * caught, left[other, subband])
        left[other, subband] -= explained
        taken += explained
    return taken


@inline
def _gap(first: float, last: float) -> float:
    """How far an interval is from 0, which is negative if it holds 0."""
    return max(min(first, last), -max(first, last))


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
) -> None:
    """Visit the candidates in `order`. Those whose `spare` stays at 0 or more are pulses.

    `left` starts as each candidate's S/N by subband, and `spare` as how much of it others may explain.
    A subband has `channels` channels, edges in `leads`, and a scattering tail of `tails` pulse widths.
    `longest` is the longest sweep. `far[windows[i]]` counts the far-reaching pulses near candidate i.
    """
    for pulse in order:
        if spare[pulse] < 0:
            continue
        strongest = 0
        for subband in range(len(tails)):
            strongest = subband if left[pulse, subband] > left[pulse, strongest] else strongest
        # A broadband pulse's echoes fade with the distance, but those of a narrowband one never do.
        narrow = left[pulse, strongest] > _NARROW_SHARE * tracks[pulse, SNR]
        reach = min(
            np.inf if narrow else _FADING * tracks[pulse, SNR] * np.sqrt(tracks[pulse, WIDTH] * window),
            longest,
        )
        far[windows[pulse]] += reach > window
        reach = 2 * window + (reach if far[windows[pulse]] <= _FAR_PER_WINDOW else 0.0)
        first = stop = pulse
        while first > 0 and tracks[pulse, TIME] - tracks[first - 1, TIME] <= reach:
            first -= 1
        while stop < len(tracks) and tracks[stop, TIME] - tracks[pulse, TIME] <= reach:
            stop += 1
        pivot = (
            _pivot(tracks, pulse, first, stop, left, strongest, leads, votes) if narrow else (np.inf, -np.inf)
        )
        for other in range(first, stop):
            if spare[other] >= 0 and _is_weaker(tracks, other, pulse):
                spare[other] -= _claim(tracks, pulse, other, left, leads, tails, channels, window, pivot)
