"""The loops of the burst guard: data in units of its noise, sums along sweeps, and taking a pulse out.

`normalised` has a row for each channel, in units of that channel's noise, with NaN for a missing sample.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels.chain.cell_sums import pair_sums
from rfireplay.kernels.chain.moments import Weighted
from rfireplay.kernels.jit import inline, kernel
from rfireplay.kernels.simd import LANES, Vec, f32, load, maximum, store, total, where

SUMMED = 8  # samples in each of the means from which level and noise are measured
_FEWEST_MEANS = 8  # fewer say too little about the noise
_LARGEST_SIGMA = 1e6  # a sample beyond this counts as missing, which keeps sums of squares finite


class Strips(NamedTuple):
    """Each channel from its start, in bins of `binning` samples. Channels between `edges` are added."""

    starts: Ints
    binning: int
    edges: Ints


class PulseModel(NamedTuple):
    """By subband and bin: a pulse's height, and the share of the data less the pulse that the chain sees."""

    height: Floats
    shown: Floats


class Background(NamedTuple):
    """What a channel holds where there is no pulse: `common` to all, and `white` times Gaussian `draws`."""

    common: Floats
    white: Floats
    draws: Floats


@inline
def _fours(row: Floats, t: int) -> Vec:
    return pair_sums(
        pair_sums(load(row, t), load(row, t + 16)), pair_sums(load(row, t + 32), load(row, t + 48))
    )


@kernel
def copy_samples(arrays: Weighted, normalised: Floats, to: int, means: Floats) -> None:
    """Copy samples to column `to`, and write the mean of each `SUMMED`, which is NaN if one is missing."""
    intensity, weights = arrays
    for f in range(means.shape[0]):
        row = normalised[f, to:]
        for first in range(0, means.shape[1], LANES):
            at = first * SUMMED
            for t in range(at, at + SUMMED * LANES, LANES):
                store(row, t, where(load(weights, (f, t)) > 0, load(intensity, (f, t)), np.nan))
            store(means, (f, first), pair_sums(_fours(row, at), _fours(row, at + 4 * LANES)) * (1 / SUMMED))


@kernel
def clipped_moments(means: Floats, centre: Floats, limit: Floats, out: Floats) -> None:
    """Measure each row's `means` that lie within `limit` of `centre`.

    The rows of `out` are the level, the noise of single samples, the share of the means that lay outside,
    and their spread over that of their steps. A dead channel gets NaN.
    """
    offsets = np.empty(means.shape[1] + LANES, np.float32)
    for f in range(means.shape[0]):
        present = inliers = summed = squares = steps = f32(0)
        for t in range(0, means.shape[1], LANES):
            offset = load(means, (f, t)) - centre[f]
            inside = abs(offset) <= limit[f]
            present, inliers = present + f32(offset == offset), inliers + f32(inside)
            offset = where(inside, offset, 0)
            summed, squares = summed + offset, squares + offset * offset
            store(offsets, t, offset)
        offsets[means.shape[1]] = offsets[means.shape[1] - 1]
        for t in range(0, means.shape[1], LANES):
            step = load(offsets, t + 1) - load(offsets, t)
            steps += step * step
        count = total(inliers)
        shift = total(summed) / count
        spread = np.sqrt(total(squares) / count - shift * shift)
        if count >= _FEWEST_MEANS and 0 < spread < np.inf:
            out[0, f], out[1, f] = centre[f] + shift, spread * SUMMED**0.5
            out[2, f], out[3, f] = 1 - count / total(present), spread / np.sqrt(total(steps) / count / 2)
        else:
            out[0, f] = out[1, f] = out[2, f] = out[3, f] = np.nan


@kernel
def normalise(normalised: Floats, knots: Floats, scale: Floats) -> None:
    """Subtract from each row the lines between its evenly spaced `knots`, and multiply it by its `scale`."""
    spacing = normalised.shape[1] // (knots.shape[1] - 1)
    ramp = (np.arange(spacing).astype(np.float32) + np.float32(0.5)) / np.float32(spacing)
    for f in range(normalised.shape[0]):
        for k in range(knots.shape[1] - 1):
            first, rise = knots[f, k], knots[f, k + 1] - knots[f, k]
            for t in range(0, spacing, LANES):
                value = (load(normalised, (f, k * spacing + t)) - first - load(ramp, t) * rise) * scale[f]
                value = where(abs(value) < _LARGEST_SIGMA, value, np.nan)
                store(normalised, (f, k * spacing + t), value)


@kernel
def sum_strips(
    normalised: Floats,
    common: Floats,
    usable: NDArray[np.bool_],
    strips: Strips,
    sums: Floats,
    counts: Floats,
) -> None:
    """Sum and count the samples, less `common`, of the `usable` channels by subband and bin."""
    starts, binning, edges = strips
    nt, length = normalised.shape[1], sums.shape[1] * binning
    line = np.empty((2, length + LANES), np.float32)
    for subband in range(sums.shape[0]):
        for t in range(0, length, LANES):
            store(line, (0, t), 0)
            store(line, (1, t), 0)
        for f in range(edges[subband], edges[subband + 1]):
            first, stop = max(0, -starts[f]), min(length, nt - starts[f]) * usable[f]
            whole = first + max(stop - first, 0) // LANES * LANES
            for t in range(first, whole, LANES):
                values = load(normalised, (f, starts[f] + t)) - load(common, starts[f] + t)
                present = values == values
                store(line, (0, t), load(line, (0, t)) + where(present, values, 0))
                store(line, (1, t), load(line, (1, t)) + f32(present))
            for t in range(whole, stop):
                value = normalised[f, starts[f] + t] - common[starts[f] + t]
                if value == value:
                    line[0, t] += value
                    line[1, t] += 1
        if binning == 1:
            for t in range(length):
                sums[subband, t], counts[subband, t] = line[0, t], line[1, t]
            continue
        for column in range(sums.shape[1]):
            summed = count = np.float32(0)
            for t in range(column * binning, (column + 1) * binning):
                summed, count = summed + line[0, t], count + line[1, t]
            sums[subband, column], counts[subband, column] = summed, count


@inline
def _four_sums(source: Floats, offsets: Ints, first: int, stop: int, t: int) -> tuple[Vec, Vec, Vec, Vec]:
    a = b = c = d = f32(0)
    for k in range(first, stop):
        at = offsets[k] + t
        a, b = a + load(source, at), b + load(source, at + LANES)
        c, d = c + load(source, at + 2 * LANES), d + load(source, at + 3 * LANES)
    return a, b, c, d


@kernel
def sum_shifted(source: Floats, offsets: Ints, bounds: Ints, nt: int, out: Floats, to: int) -> None:
    """Row i of `out`, from column `to`, is the sum of `source` from each of its `offsets` on.

    Those of row i are `offsets[bounds[i]:bounds[i + 1]]`, and `nt` is a multiple of 64.
    """
    for row in range(out.shape[0]):
        for t in range(0, nt, 4 * LANES):
            for i, value in enumerate(_four_sums(source, offsets, bounds[row], bounds[row + 1], t)):
                store(out, (row, to + t + i * LANES), value)


@kernel
def best_shifted(source: Floats, offsets: Ints, bounds: Ints, nt: int, best: Floats, rows: Floats) -> None:
    """Of the rows that `sum_shifted` would make, keep the largest at each time, and the first that has it."""
    for row in range(bounds.size - 1):
        for t in range(0, nt, 4 * LANES):
            for i, value in enumerate(_four_sums(source, offsets, bounds[row], bounds[row + 1], t)):
                at = t + i * LANES
                before = load(best, at) if row else f32(-np.inf)
                store(rows, at, where(value > before, f32(row), load(rows, at)))
                store(best, at, maximum(value, before))


@kernel
def subtract_pulse(
    normalised: Floats, strips: Strips, model: PulseModel, background: Background, removed: Floats
) -> None:
    """Move a pulse from `normalised` to `removed`. Noise makes up for what is not shown of the residual."""
    starts, binning, edges = strips
    common, white, draws = background
    for subband in range(edges.size - 1):
        for column in range(model.height.shape[1]):
            height, shown = model.height[subband, column], model.shown[subband, column]
            if height == 0 and shown == 1:
                continue
            hidden = np.sqrt(1 - shown * shown)
            for f in range(edges[subband], edges[subband + 1]):
                first = starts[f] + column * binning
                for t in range(max(first, 0), min(first + binning, normalised.shape[1])):
                    value = normalised[f, t]
                    if value == value:
                        # The stride is the golden ratio of 2**16, which keeps the channels' draws apart.
                        draw = draws[(40503 * f + t) % draws.size]
                        left = common[t] + shown * (value - common[t] - height) + hidden * white[f] * draw
                        normalised[f, t] = left
                        removed[f, t] += value - left
