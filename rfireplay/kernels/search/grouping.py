"""Decides which candidates are pulses of their own, and which are echoes of a brighter one.

A pulse raises every trial whose sweep crosses it, but only in the subbands where they cross. So the
candidates are visited from the brightest down. Each takes from the fainter ones, subband by subband, the S/N
that it could have put there. A candidate that has enough left when its turn comes is a pulse.

A pulse of S/N r and width w, in a share c of the samples, has r sqrt(w c / (w' c')) in the units of a
candidate with w' and c'. Each subband holds its share of that. Where the two sweeps cross, the candidate's
filter catches the part w' / max(w, w', how far they drift apart in the subband). Elsewhere it catches only
the pulse's exponential tail, and the ringing of a detrender. The method and its margins are our own.

A *delay* is the share of its sweep that a pulse has left when it passes some frequency.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.jit import lean_inline, lean_kernel

# The columns of `tracks`. The first three are in seconds. COVERAGE is the share of all samples along the
# sweep that are in the sum, and RINGING is 1 if the candidate could be a detrender's ringing.
TIME, SWEEP, WIDTH, SNR, COVERAGE, RINGING = range(6)
PIVOT_BINS = 64

# Two candidates overlap within these shares of their widths. Half of each would be exact, but the brighter
# one's profile reaches beyond its fitted width.
_OWN_REACH, _OTHER_REACH = 0.75, 0.5
_CROSSING = 4.0  # a margin for the different weights and calibration of two trials
_LEAST_EXPLAINED = 1.0  # by a broadband pulse; or else the margins of a pulsar's pulses would hide a burst
_TAIL = 0.5  # a scattered pulse's height at the end of its best boxcar, over its mean height
_RISE = 0.5  # the time in which a pulse rises, in widths; it has no tail on that side
_RINGING = 1.5  # removing a baseline spreads a pulse's fluence over the whole detrending window
_RINGING_IN_STEP = 6.5  # and more, if both sweeps are so short that all channels ring in step
_RINGING_WINDOWS = 2  # one in which the pulse lies, and one that it may reach into
_NARROW_SHARE = 0.15  # of its S/N in one subband, above which a pulse may be far narrower than the subband
_ONE_CHANNEL_SHARE = 0.4  # and from this share it is taken to be as narrow as one channel
_STORM_SPACING_S = 0.25  # narrowband candidates of one subband that are closer are one event
_BRIGHT_SNR = 20.0  # below it, a broadband pulse's echoes in distant trials are lost in the noise
_FAR_PER_SECOND = 4  # pulses that may explain more than their surroundings; this bounds the cost of a storm
_PIVOT_EXCESS = 4  # times the mean number of crossings, that one frequency must have to be a blip's
_PIVOT_SPREAD = 16  # a frequency with this part of the most crossings is one of the blip's channels too
_PIVOT_PRECISION = 4  # bins, within which a crossing must be known to count


class Candidates(NamedTuple):
    tracks: Doubles  # in time order
    times: Doubles  # their TIME again
    left: Floats  # starts as the S/N from each subband
    spare: Doubles  # starts as how much S/N others may explain. Pulses end with 0 or more
    seconds: Ints  # numbers the seconds that hold candidates


class GroupingBand(NamedTuple):
    delays: Doubles  # of the subbands' edges
    tails: Doubles  # each subband's scattering time, in widths of the pulse
    channels: float  # in a subband
    window: float  # of the detrender, in seconds
    shortest: float  # sweep
    longest: float


class GroupingScratch(NamedTuple):
    far: Ints  # by `seconds`: how many pulses have reached far. It starts as 0
    votes: Ints
    explained: Floats


class _Footprint(NamedTuple):
    """Where a pulse can leave echoes: its subbands, and the delays about which sweeps through it turn."""

    top: int
    bottom: int
    pivot_low: float
    pivot_high: float


@lean_inline
def _is_weaker(tracks: Doubles, other: int, pulse: int) -> bool:
    theirs, ours = tracks[other, SNR], tracks[pulse, SNR]
    return bool(theirs < ours or (theirs == ours and other > pulse))


@lean_inline
def _touching(tracks: Doubles, other: int, pulse: int) -> float:
    """The time within which two candidates overlap."""
    return float(_OWN_REACH * tracks[pulse, WIDTH] + _OTHER_REACH * tracks[other, WIDTH])


@lean_inline
def _gap(first: float, last: float) -> float:
    """How far an interval is from 0, which is negative if it holds 0."""
    return max(min(first, last), -max(first, last))


@lean_inline
def _pivot(
    found: Candidates, pulse: int, others: tuple[int, int], subband: int, delays: Doubles, votes: Ints
) -> tuple[float, float]:
    """The range of delays in which many others cross a narrowband pulse, which is empty if there is none.

    One blip is seen by every sweep through its time and frequency. A storm fills its subband evenly.
    The bins cover the subband and half as much again on each side.
    """
    tracks, size = found.tracks, 2 * (delays[subband] - delays[subband + 1]) / PIVOT_BINS
    lowest = delays[subband + 1] - size * PIVOT_BINS / 4
    for place in range(PIVOT_BINS):
        votes[place] = 0
    for other in range(others[0], others[1]):
        drift = tracks[other, SWEEP] - tracks[pulse, SWEEP]
        precise = _PIVOT_PRECISION * size * abs(drift) > _touching(tracks, other, pulse)
        if precise and found.left[other, subband] > _NARROW_SHARE * tracks[other, SNR]:
            at = ((tracks[other, TIME] - tracks[pulse, TIME]) / drift - lowest) / size
            if 0 <= at < PIVOT_BINS:
                votes[int(at)] += 1
    peak = total = 0
    for place in range(PIVOT_BINS):
        peak = place if votes[place] > votes[peak] else peak
        total += votes[place]
    if votes[peak] < 1 + _PIVOT_EXCESS * total / PIVOT_BINS:
        return np.inf, -np.inf
    low = high = peak
    for place in range(max(peak - PIVOT_BINS // 8, 0), min(peak + PIVOT_BINS // 8 + 1, PIVOT_BINS)):
        if _PIVOT_SPREAD * votes[place] > votes[peak]:
            low, high = min(low, place), max(high, place)
    margin = _PIVOT_PRECISION / 2
    return lowest + (low - margin) * size, lowest + (high + 1 + margin) * size


@lean_inline
def _explain(
    found: Candidates, band: GroupingBand, pulse: int, other: int, footprint: _Footprint, explained: Floats
) -> float:
    """Put in `explained` what `pulse` explains of the other's S/N in each subband, and return the total."""
    tracks, left, delays, window = found.tracks, found.left, band.delays, band.window
    apart, drift = tracks[other, TIME] - tracks[pulse, TIME], tracks[other, SWEEP] - tracks[pulse, SWEEP]
    own, wide, snr = tracks[pulse, WIDTH], tracks[other, WIDTH], tracks[pulse, SNR]
    touching, lasting = _touching(tracks, other, pulse), _RINGING_WINDOWS * window
    top, bottom, pivot_low, pivot_high = footprint
    if _gap(apart - drift * delays[top], apart - drift * delays[bottom]) > lasting + touching:
        return 0.0
    pointed = abs(apart) < _STORM_SPACING_S or (
        pivot_low < pivot_high and _gap(apart - drift * pivot_low, apart - drift * pivot_high) < touching
    )
    # The pulse's whole fluence, in units of the other's noise.
    fluence = snr * np.sqrt(own * tracks[pulse, COVERAGE] / (wide * tracks[other, COVERAGE]))
    in_step = window / (window + max(abs(tracks[pulse, SWEEP]), abs(tracks[other, SWEEP])))
    ringing, total = tracks[other, RINGING] * (_RINGING + _RINGING_IN_STEP * in_step), 0.0
    for subband in range(top, bottom):
        explained[subband] = 0
        upper, lower = apart - drift * delays[subband], apart - drift * delays[subband + 1]
        gap, span = _gap(upper, lower) - touching, abs(upper - lower)
        if gap > lasting or left[other, subband] <= 0:
            continue
        share = left[pulse, subband] / snr
        narrow = min((share - _NARROW_SHARE) / (_ONE_CHANNEL_SHARE - _NARROW_SHARE), 1.0) if pointed else 0.0
        # The fraction of a subband's fluence in the other's filter. At least one whole channel may be.
        caught = max(wide / max(own, wide, span), max(narrow, 1 / band.channels) * wide / max(own, wide))
        if gap <= 0:
            caught *= _CROSSING
        else:
            caught *= _TAIL * np.exp(-gap / (own * (band.tails[subband] if upper > 0 else _RISE)))
            caught += ringing * wide / max(window, span)
        explained[subband] = min(max(share, 1 / len(band.tails)) * fluence * caught, left[other, subband])
        total += explained[subband]
    return total


@lean_kernel
def select_pulses(found: Candidates, order: Ints, band: GroupingBand, scratch: GroupingScratch) -> None:
    """Visit the candidates in `order`, and lower the `spare` S/N of those that each explains."""
    tracks, left, spare, subbands = found.tracks, found.left, found.spare, len(band.tails)
    for index in range(len(order)):
        pulse = order[index]
        if spare[pulse] < 0:
            continue
        snr, time, sweep = tracks[pulse, SNR], tracks[pulse, TIME], tracks[pulse, SWEEP]
        strongest = 0
        for subband in range(subbands):
            strongest = subband if left[pulse, subband] > left[pulse, strongest] else strongest
        narrow, bright = left[pulse, strongest] > _NARROW_SHARE * snr, snr > _BRIGHT_SNR
        top, bottom = 0, subbands
        if left[pulse, strongest] > snr / 2 and not bright:  # the rest of it is noise
            top, bottom = max(strongest - 1, top), min(strongest + 2, bottom)
        # Only a narrowband or a bright pulse has echoes that do not soon fade into the noise.
        scratch.far[found.seconds[pulse]] += narrow or bright
        far = (narrow or bright) and scratch.far[found.seconds[pulse]] <= _FAR_PER_SECOND
        delay, near = band.delays[top] if far else 0.0, (_RINGING_WINDOWS + 1) * band.window
        first = np.searchsorted(found.times, time - (sweep - band.shortest) * delay - near)
        stop = np.searchsorted(found.times, time + (band.longest - sweep) * delay + near)
        low, high = np.inf, -np.inf
        if narrow:
            low, high = _pivot(found, pulse, (first, stop), strongest, band.delays, scratch.votes)
        for other in range(first, stop):
            if spare[other] >= 0 and _is_weaker(tracks, other, pulse):
                total = _explain(
                    found, band, pulse, other, _Footprint(top, bottom, low, high), scratch.explained
                )
                if total > (0.0 if narrow else _LEAST_EXPLAINED):
                    spare[other] -= total
                    for subband in range(top, bottom):
                        left[other, subband] -= scratch.explained[subband]
