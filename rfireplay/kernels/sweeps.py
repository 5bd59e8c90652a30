"""Sums of cleaned samples along the sweep of an event, band by band. Times are in samples."""

import math

import numpy as np
from numpy.typing import NDArray

from rfireplay.kernels.jit import kernel
from rfireplay.samples import Floats

Doubles = NDArray[np.float64]


@kernel
def sum_along_sweep(
    intensity: Floats,
    levels: Doubles,
    variances: Doubles,
    weights: Doubles,
    arrivals: Doubles,
    shifts: Doubles,
    width: int,
    bands: NDArray[np.int64],
    sums: Doubles,
    noise: Doubles,
) -> None:
    """Add to `sums[shift, band]` the weighted samples on a sweep, and to `noise` the variance of that sum.

    In each channel, `width` samples are centred on its arrival plus each of `shifts`, and measured from its
    level. Masked samples are exactly 0, and are left out.
    """
    nt = intensity.shape[1]
    for channel in range(len(weights)):
        for k in range(len(shifts)):
            first = math.floor(arrivals[channel] + shifts[k] - width / 2 + 0.5)
            total, count = 0.0, 0
            for t in range(max(first, 0), min(first + width, nt)):
                total += intensity[channel, t]
                count += intensity[channel, t] != 0
            if count:
                sums[k, bands[channel]] += weights[channel] * (total - count * levels[channel])
                noise[k, bands[channel]] += weights[channel] ** 2 * variances[channel] * count
