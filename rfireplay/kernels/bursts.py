"""The time profile of a dispersed pulse in each channel. Times are in samples.

A profile has unit area. It is a top hat of `width`, smeared by a top hat of `smear[channel]`, which
together begin at `begin[channel]`, and scattered into an exponential of mean delay `tail[channel]`.

The second half adds a signal to CHIME's 8-bit packets.
Random numbers are hashes of a position, so they do not depend on the order of the work.
"""

import math

import numpy as np

from rfireplay.array_types import Bytes, Doubles, Floats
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


REACH = 100  # counts from the middle of a packet's range to either end, which leaves some headroom


@inline
def hashed(key: int, position: int) -> np.uint64:
    """SplitMix64."""
    z = np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def scale_and_offset(low: float, high: float) -> tuple[np.float32, np.float32]:
    scale = np.float32(max((high - low) / (2 * REACH), 1e-6 * abs(high), 1e-30))
    return scale, np.float32((high + low) / 2 - 128 * scale)


@kernel
def add_to_packets(signal: Floats, key: int, data: Bytes, scales: Floats, offsets: Floats) -> None:
    """Add `signal` to packed samples in place. Missing samples stay missing.

    Sums are rounded up or down at random, so a signal far below one count still has the right mean.
    A packet whose range is too small for its sums gets a new scale and offset.
    """
    nt = data.shape[1]
    rows, columns = data.shape[0] // scales.shape[0], nt // scales.shape[1]
    lit = np.zeros(nt, np.bool_)
    for coarse in range(scales.shape[0]):
        top = coarse * rows
        for channel in range(top, top + rows):
            for t in range(nt):
                lit[t] = (signal[channel, t] != 0) | (lit[t] & (channel > top))
        for packet in range(scales.shape[1]):
            first, touched = packet * columns, False
            for t in range(first, first + columns):
                touched |= lit[t]
            scale, offset = float(scales[coarse, packet]), float(offsets[coarse, packet])
            if not (touched and math.isfinite(scale) and math.isfinite(offset)):
                continue
            low, high = math.inf, -math.inf
            for channel in range(top, top + rows):
                for t in range(first, first + columns):
                    if 0 < data[channel, t] < 255:
                        value = scale * data[channel, t] + offset + signal[channel, t]
                        low, high = min(low, value), max(high, value)
            if low <= high and not (scale > 0 and offset + scale <= low and high <= offset + 254 * scale):
                scales[coarse, packet], offsets[coarse, packet] = scale_and_offset(low, high)
            new_scale, new_offset = float(scales[coarse, packet]), float(offsets[coarse, packet])
            rescaled = new_scale != scale or new_offset != offset
            for channel in range(top, top + rows):
                for t in range(first, first + columns):
                    if 0 < data[channel, t] < 255 and (rescaled or signal[channel, t] != 0):
                        value = scale * data[channel, t] + offset + signal[channel, t]
                        dither = (hashed(key, channel * nt + t) >> np.uint64(40)) / 2.0**24
                        data[channel, t] = int(
                            min(max((value - new_offset) / new_scale + dither, 1.0), 254.0)
                        )
