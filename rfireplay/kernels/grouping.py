"""Decides which candidates are pulses of their own, and which are echoes of a brighter one.

A pulse raises every trial whose sweep crosses it, but only in the subbands where they cross. So, from the
brightest down, each pulse claims what it can explain of the others' S/N, subband by subband. A candidate
that has enough left when its turn comes is a pulse.
"""

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]

_CROSSING = 4.0  # a margin for the different weights, coverage and calibration of two trials
_TAIL = 0.5  # a scattered pulse's height at the end of its best boxcar, over its mean height
_RINGING = 1.5  # removing a baseline spreads a pulse's fluence over the whole detrending window
_OWN_SHARE = 0.25  # of its S/N, that a pulse must keep
_NARROW_SHARE = 0.15  # of its S/N in one subband, above which a pulse may be far narrower than the subband
_FAR_PER_WINDOW = 4  # pulses that claim beyond their surroundings; this bounds the cost of a storm


@inline
def _claim(
    pulse: int,
    other: int,
    times: Doubles,
    sweeps: Doubles,
    widths: Doubles,
    profile: Floats,
    snr: float,
    left: Floats,
    leads: Doubles,
    tails: Doubles,
    window: float,
) -> float:
    """Take from `left[other]` what `pulse` explains, and return the total."""
    apart, drift = times[other] - times[pulse], sweeps[other] - sweeps[pulse]
    own, wide = widths[pulse], widths[other]
    touching = 0.75 * own + 0.5 * wide
    near = window + touching
    if min(apart, apart - drift) > near or max(apart, apart - drift) < -near:
        return 0.0
    taken = 0.0
    for subband in range(len(tails)):
        upper, lower = apart - drift * leads[subband], apart - drift * leads[subband + 1]
        gap, span = max(min(upper, lower), -max(upper, lower)) - touching, abs(upper - lower)
        if gap > window or left[other, subband] <= 0:
            continue
        share = profile[subband] / snr
        narrow = min(max(4 * (share - _NARROW_SHARE), 0.0), 1.0)
        caught = wide / max(own, wide, span * (1 - narrow))  # the fraction of its fluence in the boxcar
        if gap <= 0:
            caught *= _CROSSING
        else:
            caught *= _TAIL * np.exp(-gap / (own * (tails[subband] if upper > 0 else 0.5)))
            caught += _RINGING * wide / max(window, span)
        explained = max(share, 1 / len(tails)) * snr * np.sqrt(own / wide) * caught
        explained = min(explained, left[other, subband])
        left[other, subband] -= explained
        taken += explained
    return taken


@kernel
def select_pulses(
    order: NDArray[np.int64],
    times: Doubles,
    sweeps: Doubles,
    widths: Doubles,
    snrs: Doubles,
    left: Floats,
    leads: Doubles,
    tails: Doubles,
    window: float,
    longest: float,
    widest: float,
    windows: NDArray[np.int64],
    far: NDArray[np.int64],
    spare: Doubles,
    profile: Floats,
) -> None:
    """Visit candidates, which are sorted by time, in `order`. Those whose `spare` stays at 0 or more are pulses.

    `left` starts as each candidate's S/N by subband, and `spare` as how much of it others may explain.
    `leads` has the subbands' edges as fractions of the sweep before arrival, and `tails` the length of a
    scattering tail in each, in widths. `far[windows[i]]` counts the far-reaching pulses near candidate i.
    """
    for i in range(len(snrs)):
        spare[i] = min(spare[i], (1 - _OWN_SHARE) * snrs[i])
    for pulse in order:
        if spare[pulse] < 0:
            continue
        strongest = 0.0
        for subband in range(len(profile)):
            profile[subband] = left[pulse, subband]
            strongest = max(strongest, profile[subband])
        # A broadband pulse's echoes fade with the distance; those of a narrowband one never do.
        reach = 13 * snrs[pulse] * np.sqrt(widths[pulse] * widest)
        reach = longest if strongest > _NARROW_SHARE * snrs[pulse] else min(reach, longest)
        far[windows[pulse]] += reach > window
        reach = 2 * window + (reach if far[windows[pulse]] <= _FAR_PER_WINDOW else 0.0)
        for direction in (-1, 1):
            other = pulse + direction
            while 0 <= other < len(times) and abs(times[other] - times[pulse]) <= reach:
                weaker = snrs[other] < snrs[pulse] or (snrs[other] == snrs[pulse] and other > pulse)
                if weaker and spare[other] >= 0:
                    spare[other] -= _claim(
                        pulse, other, times, sweeps, widths, profile, snrs[pulse], left, leads, tails, window
                    )
                other += direction
