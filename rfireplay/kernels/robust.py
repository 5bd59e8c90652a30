"""The loops of the transforms for other telescopes: runs of one value, and sums over subbands."""

import numpy as np

from rfireplay.array_types import Floats, Ints, Words

from .jit import kernel
from .moments import Weighted, add
from .simd import LANES, bits, f32, f64, fma, load, popcount, total, where

_CHANCE = 1e-9  # that noise begins such a run at a given sample
_SHORTEST_RUN = 4
_HIGHEST_FILL = 0.5  # standard deviations above the mean. A run above that is a pulse that saturated


@kernel
def find_dropouts(arrays: Weighted, nt: int, flagged: Words) -> bool:
    """Set, in zeros, the runs of one value that are too long to be noise, and return whether any exist."""
    intensity, weights = arrays
    found = False
    for f in range(weights.shape[0]):
        # How often a new value is repeated. Unlike the share of all repeats, long runs do not raise it.
        fresh = repeated = longer = 0
        count = summed = squares = f64(0)
        for t in range(0, nt, LANES):
            x, kept = load(intensity, (f, t)), load(weights, (f, t)) > 0
            count, summed = count + f64(kept), summed + f64(where(kept, x, 0))
            squares = fma(f64(where(kept, x, 0)), f64(x), squares)
            same = np.int64(bits((load(intensity, (f, t + 1)) == x) & kept))
            changes = np.int64(bits(kept)) & ~same & 0x7FFF
            fresh += popcount(changes)
            repeated += popcount(changes & (same >> 1))
            longer |= (same & (same >> 1) & (same >> 2)) | (same >> 15 & same >> 14) | (same & same >> 1 & 1)
        if not longer:
            continue
        mean = total(summed) / total(count)
        highest = mean + _HIGHEST_FILL * np.sqrt(max(total(squares) / total(count) - mean * mean, 0.0))
        shortest = max(_SHORTEST_RUN, 1 + np.log(_CHANCE) / np.log((repeated + 1) / (fresh + 2)))
        first = 0
        for t in range(1, nt + 1):
            if t == nt or intensity[f, t] != intensity[f, first] or weights[f, t] <= 0:
                if t - first >= shortest and (intensity[f, first] <= highest or not fresh):
                    found = True
                    for sample in range(first, t):
                        flagged[f, sample >> 4] |= 1 << (sample & 15)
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
