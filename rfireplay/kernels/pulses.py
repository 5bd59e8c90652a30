"""The time profile of a dispersed pulse in each channel. Times are in samples.

A profile has unit area. It is a top hat of `width`, smeared by a top hat of `smear[channel]`, which
together begin at `begin[channel]`, and scattered into an exponential of mean delay `tail[channel]`.
"""

import math

from rfireplay.array_types import Doubles, Floats
from rfireplay.kernels.jit import inline, kernel

TAIL_LENGTHS = 8  # an exponential is cut where 0.03% of it is left


@inline
def _ramp_area(x: float, length: float) -> float:
    """The integral up to `x` of a ramp from 0 at 0 to 1 at `length`, which then stays at 1."""
    if x <= 0:
        return 0.0
    return x * x / (2 * length) if x < length else x - length / 2


@inline
def _share(x: float, width: float, smear: float) -> float:
    """How much of the smeared top hat lies between `x` and `x + 1`."""
    before = _ramp_area(x, smear) - _ramp_area(x - width, smear)
    after = _ramp_area(x + 1, smear) - _ramp_area(x + 1 - width, smear)
    return (after - before) / width


@kernel
def profile_energy(begin: Doubles, width: float, smear: Doubles, tail: Doubles, energy: Doubles) -> None:
    """The sum of squares of each channel's profile."""
    for channel in range(len(begin)):
        decay = tail[channel] / (1 + tail[channel])
        level = total = 0.0
        for t in range(math.floor(begin[channel]), math.ceil(begin[channel] + width + smear[channel])):
            level = decay * level + (1 - decay) * _share(t - begin[channel], width, smear[channel])
            total += level * level
        energy[channel] = total + (level * decay) ** 2 / (1 - decay * decay)


@kernel
def add_profiles(
    out: Floats,
    start: int,
    begin: Doubles,
    width: float,
    smear: Doubles,
    tail: Doubles,
    fluence: Doubles,
) -> None:
    """Add each channel's profile times its fluence to `out`, whose first column is sample `start`."""
    stop = start + out.shape[1]
    for channel in range(len(begin)):
        first, end = math.floor(begin[channel]), math.ceil(begin[channel] + width + smear[channel])
        last = end + math.ceil(TAIL_LENGTHS * tail[channel])
        if last <= start:
            continue
        decay = tail[channel] / (1 + tail[channel])
        level = 0.0
        for t in range(first, min(end, stop)):
            level = decay * level + (1 - decay) * _share(t - begin[channel], width, smear[channel])
            if t >= start:
                out[channel, t - start] += fluence[channel] * level
        # In closed form, so that a sample's value does not depend on where `out` starts.
        rate = math.log(decay) if decay > 0 else 0.0
        for t in range(max(end, start), min(last, stop)):
            out[channel, t - start] += fluence[channel] * level * math.exp(rate * (t - end + 1))
