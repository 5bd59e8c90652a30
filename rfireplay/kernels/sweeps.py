"""Sums of cleaned samples along the sweep of an event, band by band. Times are in samples."""

import math
from typing import NamedTuple

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.jit import kernel


class Boxcar(NamedTuple):
    """In each channel, `width` samples are centred on its arrival plus each of `shifts`."""

    arrivals: Doubles
    shifts: Doubles
    width: int
    weights: Doubles
    subbands: Ints  # to which each channel adds


@kernel
def sum_along_sweep(
    intensity: Floats, levels: Doubles, variances: Doubles, sweep: Boxcar, sums: Doubles, noise: Doubles
) -> None:
    """Add to `sums[shift, subband]` the weighted samples on a sweep, and to `noise` the sum's variance.

    Samples are measured from their channel's level. Masked ones are exactly 0, and are left out.
    """
    nt, (arrivals, shifts, width, weights, subbands) = intensity.shape[1], sweep
    for channel in range(len(weights)):
        for k in range(len(shifts)):
            first = math.floor(arrivals[channel] + shifts[k] - width / 2 + 0.5)
            total, count = 0.0, 0
            for t in range(max(first, 0), min(first + width, nt)):
                total += intensity[channel, t]
                count += intensity[channel, t] != 0
            if count:
                sums[k, subbands[channel]] += weights[channel] * (total - count * levels[channel])
                noise[k, subbands[channel]] += weights[channel] ** 2 * variances[channel] * count
