"""Makes the coarse waterfall on which events are judged, and joins the events of several beams."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.jit import kernel
from rfireplay.kernels.simd import f32, fma, lanes, load, maximum, popcount, prefetch, store, total, where

_MIN_SAMPLES = 8  # fewer say too little about a channel's noise
_ROUNDING = 1e-6  # noise below this fraction of the level is only float32's rounding
_LOUDEST = 1e24  # a larger variance may have overflowed


class CoarseSums(NamedTuple):
    """By row: cells of normalised intensity and of kept samples, and four sums of moments."""

    intensity: Floats
    kept: Floats
    flicker: Floats


@kernel
def reduce_rows(
    intensity: Floats,
    mask: Words,
    bounds: Ints,
    scratch: Floats,
    out: CoarseSums,
) -> None:
    """Add up channels `bounds[row]` to `bounds[row + 1]`, each less its mean and divided by its noise.

    `out.flicker[row]` adds up each sample times the one 16 later, with the channels divided by their noise
    and then as they are, then the squares of the samples as they are, and last the cubes of those
    above the mean, divided by their noise.
    `scratch` has two rows as long as those of `intensity`, which is 0 where it is masked.
    """
    channels, words = mask.shape
    dt = 16 * words // out.intensity.shape[1]
    for row in range(len(bounds) - 1):
        for word in range(words):
            store(scratch, (0, 16 * word), f32(0))
            store(scratch, (1, 16 * word), f32(0))
        out.flicker[row, 0] = out.flicker[row, 1] = out.flicker[row, 2] = out.flicker[row, 3] = 0
        for channel in range(bounds[row], bounds[row + 1]):
            count = 0
            for word in range(words):
                count += popcount(mask[channel, word])
            if count < _MIN_SAMPLES:
                continue
            sums = squares = products = previous = cubes = f32(0)
            for word in range(words):
                sums += load(intensity, (channel, 16 * word))
            mean = np.float32(total(sums) / count)
            for word in range(words):
                prefetch(intensity, (min(channel + 2, channels - 1), 16 * word))
                values = where(lanes(mask[channel, word]), load(intensity, (channel, 16 * word)) - mean, 0)
                squares, products = fma(values, values, squares), fma(values, previous, products)
                previous = values
            variance = total(squares) / count
            if not (_ROUNDING * mean) ** 2 < variance < _LOUDEST:
                continue
            out.flicker[row, 0] += total(products) / variance
            out.flicker[row, 1] += total(products)
            out.flicker[row, 2] += total(squares)
            gain = np.float32(1 / np.sqrt(variance))
            for word in range(words):
                at, kept = 16 * word, lanes(mask[channel, word])
                values = where(kept, (load(intensity, (channel, at)) - mean) * gain, 0)
                store(scratch, (0, at), load(scratch, (0, at)) + values)
                store(scratch, (1, at), load(scratch, (1, at)) + where(kept, f32(1), 0))
                cubes = fma(values * values, maximum(values, f32(0)), cubes)
            out.flicker[row, 3] += total(cubes)
        for column in range(out.intensity.shape[1]):
            value = kept_samples = np.float32(0)
            for t in range(np.uint64(column * dt), np.uint64((column + 1) * dt)):
                value += scratch[0, t]
                kept_samples += scratch[1, t]
            out.intensity[row, column], out.kept[row, column] = value, kept_samples


class Arrivals(NamedTuple):
    """By event: when it passes the frequency whose delay is `s_per_dm`, its DM, and the slack of both."""

    time_s: Doubles
    s_per_dm: Doubles
    dm: Doubles
    slack_s: Doubles
    dm_slack: Doubles


@kernel
def follow_leaders(events: Arrivals, steps: Ints, vaguer: float, lists: Ints, leaders: Ints) -> None:
    """Two events coincide if some DM within the slack of both joins their times, within the slack of both.

    Their slacks in time may differ by the factor `vaguer`, and a leader's in DM counts up to that factor.
    `steps` has a row for each event, brightest first: its position, its cell of time, and the range of cells
    to search. `lists`, all -1, takes the latest leader in each cell and the one before each leader, as steps.
    """
    for step in range(len(steps)):
        own = steps[step, 0]
        best = step
        for cell in range(steps[step, 2], steps[step, 3]):
            link = lists[0, cell]
            while link >= 0:
                other = steps[link, 0]
                dm_slack = min(events.dm_slack[other], vaguer * events.dm_slack[own])
                low = max(events.dm[own] - events.dm_slack[own], events.dm[other] - dm_slack)
                high = min(events.dm[own] + events.dm_slack[own], events.dm[other] + dm_slack)
                if low <= high and link < best:
                    lever = events.s_per_dm[own] - events.s_per_dm[other]
                    late_s = events.time_s[own] - events.time_s[other] + (low + high) / 2 * lever
                    narrow_s = min(events.slack_s[own], events.slack_s[other])
                    wide_s = max(events.slack_s[own], events.slack_s[other])
                    meet = abs(late_s) <= narrow_s + wide_s + (high - low) / 2 * abs(lever)
                    if meet and wide_s <= vaguer * narrow_s:
                        best = link
                link = lists[1, link]
        leaders[own] = steps[best, 0]
        if best == step:
            lists[1, step] = lists[0, steps[step, 1]]
            lists[0, steps[step, 1]] = step
