"""A pulse's height by subband and time, with no assumed spectrum or shape.

A median along the track keeps what follows the sweep, and drops the interference that crosses it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rfireplay.array_types import Ints
from rfireplay.chain.transforms.burst_guard.normalised import NormalisedWindow
from rfireplay.chain.transforms.burst_guard.pulse_fit import PulseFit, cell_means
from rfireplay.kernels.chain.burst_guard import PulseModel
from rfireplay.statistics import Reals, centre_and_spread, middle_mean, running_median

BEFORE = 48  # bins of the model, before the track
AFTER = 80  # and after it. Scattering makes a pulse's end longer than its start
_FEWEST_SMOOTHED = 9  # subbands in the median
_WIDTHS_SMOOTHED = 3  # of the track in the median, so that a blip that crosses it is in a minority
_HIGHEST = 6.0  # times the mean profile's peak: a steep spectrum stays below this
_HIGHEST_SCINTILLE = 10.0  # times the median: one in a thousand is brighter
_UNCERTAINTY = 0.5  # of the model in one channel, as a share of its height


def _core(profile: Reals, noise: float, width: int) -> tuple[int, int]:
    """The bins of the best boxcar, with those of the other components that lie within a width of it."""
    first = BEFORE - (width + 1) // 2
    last = BEFORE + (width - 1) // 2
    bright = np.flatnonzero(profile > 4 * noise)
    for place in bright[bright > last]:
        last = place if place - last <= width else last
    for place in bright[bright < first][::-1]:
        first = place if first - place <= width else first
    return first - 1, last + 2


def _between(starts: Ints, stops: Ints) -> NDArray[np.bool_]:
    bins = np.arange(BEFORE + AFTER)
    return (bins >= starts[:, None]) & (bins < stops[:, None])


def _mean_snr(means: Reals, counts: Reals, chosen: NDArray[np.bool_]) -> tuple[Reals, Reals]:
    """The mean of each row's `chosen` cells, and its S/N."""
    count = np.maximum((counts * chosen).sum(axis=1), 1)
    mean = (means * counts * chosen).sum(axis=1) / count
    return mean, mean * np.sqrt(count)


def _fading(height: Reals, firsts: Ints, smoothed: int) -> Reals:
    """`height` from each row's first bin on, where it may only fall, and infinite before.

    Noise would soon bring that to 0, so the mean of the next `smoothed` bins may hold it up.
    """
    ahead = sliding_window_view(np.pad(height, ((0, 0), (0, smoothed - 1))), smoothed, axis=1).mean(axis=2)
    after = np.arange(height.shape[1]) >= firsts[:, None]
    both = np.where(after, np.maximum([height, ahead], 0), np.float32(np.inf))
    return np.minimum.accumulate(both, axis=2).max(axis=0)


def _brightness(means: Reals, counts: Reals, height: Reals) -> Reals:
    """How much brighter than `height` each subband is, or 1 if that is not clear."""
    energy = height**2 * counts
    total = np.maximum(energy.sum(axis=1), 1e-9)
    along = (energy.cumsum(axis=1) - energy / 2) / total[:, None]
    overlap = means * height * counts
    brightness = overlap.sum(axis=1) / total
    # A scintille lasts for the whole pulse, and a blip on the track seldom does.
    for end in along < 1 / 3, along > 2 / 3:
        share = (energy * end).sum(axis=1)
        there = (overlap * end).sum(axis=1) / np.maximum(share, 1e-9)
        brightness = np.minimum(brightness, np.where(share > total / 10, np.maximum(2 * there, 1), np.inf))
    brightness = brightness.clip(0, _HIGHEST_SCINTILLE)
    return np.where(np.abs(brightness - 1) * np.sqrt(total) > 3, brightness, 1)


def model_pulse(data: NormalisedWindow, fit: PulseFit) -> PulseModel:
    sums, counts = data.cutout(fit.track, fit.binning, BEFORE, AFTER)
    cells = cell_means(sums, counts)
    profile = middle_mean(cells[fit.lit].T)
    level, noise = centre_and_spread(profile)
    cells = cells - level
    profile = np.nan_to_num(profile - level)
    means = sums / np.maximum(counts, 1) - level
    first, stop = _core(profile, float(noise), fit.width)
    smeared = np.rint(abs(fit.track.sweep) * data.smearing / fit.binning / 2).astype(np.int64)
    firsts = first - smeared
    stops = stop + smeared
    core = _between(firsts, stops)

    # What is there before the pulse arrives is interference.
    early, early_snr = _mean_snr(means, counts, _between(firsts - fit.width - 1, firsts - 1))
    spoiled = (early_snr > 4) & (early > _mean_snr(means, counts, core)[0] / 2)
    cells[spoiled] = np.nan
    samples = fit.width * fit.binning
    subbands_per_width = samples / max(abs(fit.track.sweep) * data.spans[fit.lit.start], 1e-9)
    smoothed = min(_WIDTHS_SMOOTHED * subbands_per_width, fit.lit.stop - fit.lit.start)
    height = np.nan_to_num(running_median(cells.T, max(int(smoothed), _FEWEST_SMOOTHED) | 1).T)
    height = np.minimum(height, _HIGHEST * profile[max(first, 0) : stop].max())

    # Outside the core the model may only fall, so that it takes no RFI that merely lies near the pulse.
    tail = _fading(height, stops - 1, 2 * fit.width)
    rise = _fading(height[:, ::-1], BEFORE + AFTER - 1 - firsts, 1)
    height = np.where(core, height, np.minimum(tail, rise[:, ::-1]))

    brightness = np.where(spoiled, 1, _brightness(means, counts, height))[:, None]
    upper = np.pad(np.maximum(height, 0) * np.maximum(brightness, 1), ((0, 0), (1, 1)))
    channel_snr = np.maximum.reduce([upper[:, :-2], upper[:, 1:-1], upper[:, 2:]]) * np.sqrt(samples)
    shown = 1 / np.sqrt(1 + (_UNCERTAINTY * channel_snr) ** 2)
    return PulseModel(*(np.ascontiguousarray(each, np.float32) for each in (height * brightness, shown)))
