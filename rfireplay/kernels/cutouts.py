"""The samples around a dispersed pulse, lined up across channels."""

import numpy as np
from numpy.typing import NDArray

from rfireplay.kernels.jit import kernel
from rfireplay.samples import Floats

Doubles = NDArray[np.float64]


@kernel
def gather_sweep(
    intensity: Floats,
    kept: NDArray[np.bool_],
    firsts: NDArray[np.int64],
    step: int,
    sums: Floats,
    counts: Floats,
    squares: Doubles,
) -> None:
    """Add the kept samples to bins of `step`, which in each channel begin at its sample `firsts`.

    `sums` and `counts` are shaped (channel, bin), and `squares` has one total for each channel. Bins may
    lie outside `intensity`, so that a sweep can be gathered a piece at a time.
    """
    nt = intensity.shape[1]
    for channel in range(len(firsts)):
        offset = firsts[channel]
        for k in range(max(0, -offset // step), min(sums.shape[1], (nt - offset + step - 1) // step)):
            total, power, count = 0.0, 0.0, 0
            for t in range(max(offset + k * step, 0), min(offset + (k + 1) * step, nt)):
                if kept[channel, t]:
                    value = np.float64(intensity[channel, t])
                    total += value
                    power += value * value
                    count += 1
            sums[channel, k] += total
            counts[channel, k] += count
            squares[channel] += power
