"""The loops of `sweeps/sums.py`, which says what each is for. Times are in samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Bytes, Doubles, Floats, Ints
from rfireplay.kernels.jit import kernel

EMPTY = 1e-6  # a smaller sum of variances is only what rounding left of none


class BoxTotals(NamedTuple):
    """Of the kept samples, by (channel, box)."""

    sums: Floats
    counts: Floats
    squares: Doubles


@kernel
def sum_boxes(intensity: Floats, mask: Bytes, firsts: Ints, shifts: Ints, width: int, out: BoxTotals) -> None:
    """Add the kept samples to boxes of `width`, which begin at `firsts[channel] + shifts[box]`.

    Boxes may lie outside `intensity`, so that a sweep can be summed a block at a time. `mask` is packed.
    """
    nt = intensity.shape[1]
    for channel in range(len(firsts)):
        for box in range(len(shifts)):
            first = firsts[channel] + shifts[box]
            if first >= nt or first + width <= 0:
                continue
            total = power = count = 0.0
            for t in range(max(first, 0), min(first + width, nt)):
                if mask[channel, t >> 3] >> (t & 7) & 1:
                    value = np.float64(intensity[channel, t])
                    total += value
                    power += value * value
                    count += 1
            out.sums[channel, box] += total
            out.counts[channel, box] += count
            out.squares[channel, box] += power


@kernel
def sum_rows(values: Floats, mask: Bytes, firsts: Ints, width: int, sums: Floats, counts: Floats) -> None:
    """Add the kept samples to bins of `width` that follow each other from `firsts[channel]` on.

    `sums` and `counts` are shaped (row, bin), and neighbouring channels share a row. `mask` is packed.
    """
    rows, bins = sums.shape
    for channel in range(len(firsts)):
        row = channel * rows // len(firsts)
        first = firsts[channel]
        for t in range(max(first, 0), min(first + bins * width, values.shape[1])):
            if mask[channel, t >> 3] >> (t & 7) & 1:
                sums[row, (t - first) // width] += values[channel, t]
                counts[row, (t - first) // width] += 1


@kernel
def sum_running_boxes(
    running: Doubles,
    firsts: Ints,
    lengths: Ints,
    shifts: Ints,
    subbands: Ints,
    out: Floats,
) -> None:
    """Add to `out[:, sweep, subbands[row], k]` the columns of a row from `firsts + shifts[sweep, k]` on.

    `running` holds two running totals by (row, column), from 0. `firsts` and `lengths` are shaped
    (sweep, row). Columns outside the totals count as empty.
    """
    last = running.shape[1] - 1
    for row in range(firsts.shape[1]):
        subband = np.uint64(subbands[row])
        for sweep in range(len(firsts)):
            for k in range(shifts.shape[1]):
                first = firsts[sweep, row] + shifts[sweep, k]
                start = np.uint64(min(max(first, 0), last))
                stop = np.uint64(min(max(first + lengths[sweep, row], 0), last))
                out[0, sweep, subband, k] += running[row, stop, 0] - running[row, start, 0]
                out[1, sweep, subband, k] += running[row, stop, 1] - running[row, start, 1]


# The columns of `sum_around_pulse`. The filter is the share of each sample that lies within the pulse.
PULSE_TOTALS = 8
ON_SUM, ON_FILTER, ON_FILTER_SQUARED, OFF_SUM, OFF_COUNT, OFF_SQUARES, OFF_JUMPS, OFF_PAIRS = range(
    PULSE_TOTALS
)


@kernel
def sum_around_pulse(
    intensity: Floats,
    kept: NDArray[np.bool_],
    inner: NDArray[np.bool_],
    inner_rows: Ints,
    marks: Doubles,
    out: Doubles,
) -> None:
    """Add to `out[channel]` the sums over a pulse and over the flanks before and after it.

    A sample counts if it is `kept`, and also in row `inner_rows[channel]` of `inner`. `marks[channel]` has
    six positions in samples: where the early flank, the pulse and the late flank start and stop.
    OFF_JUMPS adds the squared differences of OFF_PAIRS neighbouring samples.
    """
    nt = intensity.shape[1]
    for channel in range(len(intensity)):
        row, start, stop = inner_rows[channel], marks[channel, 2], marks[channel, 3]
        for t in range(max(int(np.floor(start)), 0), min(int(np.ceil(stop)), nt)):
            if kept[channel, t] and inner[row, t]:
                share = min(t + 1.0, stop) - max(float(t), start)
                out[channel, ON_SUM] += share * intensity[channel, t]
                out[channel, ON_FILTER] += share
                out[channel, ON_FILTER_SQUARED] += share * share
        sums = count = squares = jumps = pairs = 0.0
        for side in 0, 4:
            previous, paired = 0.0, 0.0
            for t in range(
                max(int(np.floor(marks[channel, side])), 0), min(int(np.floor(marks[channel, side + 1])), nt)
            ):
                at = np.uint64(t)
                counts = np.float64(kept[channel, at] & inner[row, at])
                value = counts * intensity[channel, at]
                sums, count, squares = sums + value, count + counts, squares + value * value
                jumps, pairs = jumps + counts * paired * (value - previous) ** 2, pairs + counts * paired
                previous, paired = value, counts
        out[channel, OFF_SUM] += sums
        out[channel, OFF_COUNT] += count
        out[channel, OFF_SQUARES] += squares
        out[channel, OFF_JUMPS] += jumps
        out[channel, OFF_PAIRS] += pairs


@kernel
def best_ranges(signal: Doubles, variance: Doubles, bounds: Ints, snr: Doubles) -> None:
    """For each row, the consecutive entries with the highest S/N, which is 0 if none is positive.

    Of ranges that differ only by empty entries, the shortest is taken.
    """
    count = signal.shape[1]
    for row in range(len(signal)):
        best, bounds[row, 0], bounds[row, 1] = 0.0, 0, count
        for first in range(count):
            if signal[row, first] <= 0:
                continue
            sums = variances = 0.0
            for last in range(first, count):
                sums += signal[row, last]
                variances += variance[row, last]
                if sums > 0 and variances > EMPTY and sums * sums > best * variances * (1 + 1e-12):
                    best, bounds[row, 0], bounds[row, 1] = sums * sums / variances, first, last + 1
        snr[row] = np.sqrt(best)
