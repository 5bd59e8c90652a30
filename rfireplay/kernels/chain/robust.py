"""The loops of the transforms for other telescopes: runs of one value, and sums over subbands."""

import numpy as np

from rfireplay.array_types import Floats, Ints, Words
from rfireplay.kernels.chain.moments import Weighted, add
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import LANES, bits, f32, f64, fma, load, total, where

_CHANCE = 1e-9  # that noise begins such a run at a given sample
_SHORTEST_RUN = 4
_REMEMBERED = 16  # values whose shortest run is kept at hand: all those of 4-bit data
_HIGHEST_FILL = 0.5  # standard deviations above the mean. A run above that is a pulse that saturated


@inline
def _shortest_run(row: Floats, nt: int, value: float) -> float:
    """The length from which a run of `value` is no chance.

    Few bits make runs common. The chance of a repeat is taken as the value's share of the samples that
    follow a different one, since long runs do not raise that.
    """
    others = entered = 0
    for t in range(1, nt):
        other = row[t - 1] != value
        others += other
        entered += other & (row[t] == value)
    return max(_SHORTEST_RUN, 1 + np.log(_CHANCE) / np.log((entered + 1) / (others + 2)))


@kernel
def find_dropouts(arrays: Weighted, nt: int, flagged: Words) -> bool:
    """Set, in zeros, the runs of one value that are too long to be noise, and return whether any exist."""
    intensity, weights = arrays
    found = False
    for f in range(weights.shape[0]):
        runs, same = np.int64(0), np.int64(0)
        count = summed = squares = f64(0)
        for t in range(0, nt, LANES):
            x, kept = load(intensity, (f, t)), load(weights, (f, t)) > 0
            count, summed = count + f64(kept), summed + f64(where(kept, x, 0))
            squares = fma(f64(where(kept, x, 0)), f64(x), squares)
            # Which samples equal the next, with those of the vector before in the lower bits.
            same = same >> LANES | np.int64(bits((load(intensity, (f, t + 1)) == x) & kept)) << LANES
            runs |= same & same >> 1 & same >> 2
        if not runs:
            continue
        row, mean = intensity[f], total(summed) / total(count)
        highest = mean + _HIGHEST_FILL * np.sqrt(max(total(squares) / total(count) - mean * mean, 0.0))
        values, shortest = np.full(_REMEMBERED, np.nan, np.float32), np.zeros(_REMEMBERED)
        first = known = 0
        for t in range(1, nt + 1):
            if t < nt and row[t] == row[first] and weights[f, t] > 0 and weights[f, first] > 0:
                continue
            if t - first >= _SHORTEST_RUN and row[first] <= highest:
                k = 0
                while k < _REMEMBERED and values[k] != row[first]:
                    k += 1
                if k == _REMEMBERED:
                    k, known = known % _REMEMBERED, known + 1
                    values[k], shortest[k] = row[first], _shortest_run(row, nt, row[first])
                for sample in range(first, t if t - first >= shortest[k] else first):
                    flagged[f, sample >> 4] |= 1 << (sample & 15)
                    found = True
            first = t
    return found


@kernel
def sum_subbands(
    arrays: Weighted, level: Floats, scale: Floats, edges: Ints, sums: Floats, counts: Floats
) -> None:
    """Add the kept samples, less `level` and times `scale`, to zeros. A channel of scale 0 is left out."""
    intensity, weights = arrays
    for subband in range(sums.shape[0]):
        for f in range(edges[subband], edges[subband + 1]):
            for t in range(0, sums.shape[1] if scale[f] > 0 else 0, LANES):
                kept = load(weights, (f, t)) > 0
                add(sums, subband, t, where(kept, (load(intensity, (f, t)) - level[f]) * scale[f], 0))
                add(counts, subband, t, f32(kept))


@kernel
def subtract_subbands(intensity: Floats, noise: Floats, edges: Ints, fit: Floats) -> None:
    """Subtract each subband's `fit`, which is in units of the `noise`, from its channels."""
    for subband in range(fit.shape[0]):
        for f in range(edges[subband], edges[subband + 1]):
            row, part, factor = intensity[f], fit[subband], noise[f]
            for t in range(part.size):
                row[t] -= factor * part[t]
