"""Measures a detection, tells a pulse from red noise and RFI, and models the pulse.

The fit tries boxcars of several widths, on sweeps near the detection's, and keeps the highest S/N. Its
profile is the mean of the middle half of the subbands in each bin, which RFI in a few of them cannot move.
A fit is a pulse if its sweep is many times its width, most of its track is lit, and the same boxcar finds far
less at other times.

The model is the pulse's height by subband and time, with no assumed spectrum or shape. A median along the
track keeps what follows the sweep, and drops the interference that crosses it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rfireplay.array_types import Ints
from rfireplay.chain.transforms.burst_guard import finder
from rfireplay.chain.transforms.burst_guard.finder import Detection, PulseLimits
from rfireplay.chain.transforms.burst_guard.normalised import NormalisedWindow, Track
from rfireplay.kernels.chain.burst_guard import PulseModel
from rfireplay.statistics import Reals, centre_and_spread, median, middle_mean, running_median

_HALF = 32  # bins on each side of the track that are cut out
_NEAR = 12  # and those in which the pulse is sought
_NUDGES = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6])  # trial changes of the sweep, in bins
_WIDTHS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16])  # bins
MIDDLE_HALF_NOISE = 1.1  # times that of a mean
_MOST_STEPS = 14
_HOPELESS_SNR = 5.0

_NULL_BINS = 64  # on each side of a pulse, in which it is compared with other filters
_CLEAR_SWEEP = 8.0  # widths. No few blips line up along a sweep as long as this
_BEYOND_CHANCE = 20.0  # blips in a storm scored up to 14; a burst of several parts can pass this way
_QUIET = 0.01  # of the cells beside a track are bright: there are too few blips to make one up
# In simulated storms, bursts of all shapes left under 0.3 of their track dark, and had a median above 0.7 of
# their height. Nine in ten of the chance alignments failed each of these.
_MOST_DARK = 0.35
_LEAST_MEDIAN = 0.65
_BETTER_BY = 12.0  # in the square of S/N: noise gives an undispersed blip so much in one case of 4000
_BETTER_SHARE = 0.06  # and of that square, since a bright blip need not be alike in all channels


class PulseFit(NamedTuple):
    track: Track  # through the pulse's middle
    binning: int
    width: int  # bins
    lit: slice  # subbands
    snr: float


def cell_means(sums: Reals, counts: Reals) -> Reals:
    """NaN for the cells of a cutout that hold too few samples to be compared with the others."""
    return np.where(counts > counts.max() / 5, sums / np.maximum(counts, 1), np.float32(np.nan))


def boxcars(profiles: Reals, firsts: Ints) -> Reals:
    """Sums over unit noise, by profile, width and first bin. Those that leave the profile are cut short."""
    totals = np.concatenate([np.zeros_like(profiles[..., :1]), profiles.cumsum(axis=-1)], axis=-1)
    starts, stops = (each.clip(0, profiles.shape[-1]) for each in (firsts, firsts + _WIDTHS[:, None]))
    return (totals[..., stops] - totals[..., starts]) / np.sqrt(_WIDTHS)[:, None]


def _improved(data: NormalisedWindow, track: Track, binning: int, lit: slice) -> tuple[PulseFit, int]:
    """The best pulse near a track, and by how many bins its sweep differs."""
    sums, counts = data.cutout(track, binning, _HALF, _HALF, lit)
    means = cell_means(sums, counts)
    delays = data.delays[lit]
    # No cell counts for more than twice the pulse's usual peak, or the fit would slide to a brighter blip.
    peak = median(np.fmax.reduce(means[:, _HALF - 4 : _HALF + 4], axis=1))
    means = np.minimum(means, 2 * abs(peak))
    level, spread = centre_and_spread(middle_mean(means.T))
    centre = (delays[0] + delays[-1]) / 2
    span = delays[0] - delays[-1]
    shifts = np.rint(np.outer(_NUDGES, (centre - delays) / span)).astype(np.int64)
    near = np.arange(_HALF - _NEAR, _HALF + _NEAR)[:, None] + np.arange(len(means)) * means.shape[1]
    cells = means.take(near + shifts[:, None])
    # A bin with data in few subbands is noisier, and counts for less.
    filled = np.sqrt((cells[0] == cells[0]).mean(axis=1))
    profiles = np.nan_to_num(middle_mean(cells) - level) * np.minimum(filled / max(filled[_NEAR], 0.1), 1)
    firsts = _NEAR - _WIDTHS[:, None] // 2 + np.arange(-_NEAR // 2, _NEAR // 2 + 1)
    snrs = boxcars(profiles, firsts)
    trial, k, place = np.unravel_index(snrs.argmax(), snrs.shape)
    moved = firsts[k, place] + _WIDTHS[k] / 2 - _NEAR
    change = _NUDGES[trial] * binning / span
    track = Track(track.arrival + moved * binning + change * centre, track.sweep + change)
    white = MIDDLE_HALF_NOISE / np.sqrt(max(counts[:, _HALF].sum(), 1))
    noise = np.fmax(white, spread / 1.3)  # a spread from so few bins is rough
    return PulseFit(track, binning, int(_WIDTHS[k]), lit, snrs[trial, k, place] / noise), _NUDGES[trial]


def _converged(data: NormalisedWindow, track: Track, binning: int, lit: slice) -> PulseFit | None:
    """Change the binning until the pulse is 4 to 11 bins wide, or the bins are single samples."""
    may_coarsen = True
    least_sweep = -np.inf if data.dedispersed else track.sweep / 3
    for _ in range(_MOST_STEPS):
        fit, nudge = _improved(data, track, binning, lit)
        track = fit.track
        if fit.snr < _HOPELESS_SNR or track.sweep < least_sweep:
            return None
        if fit.width < 4 and binning > 1:
            binning //= 2
            may_coarsen = False
        elif fit.width > 11 and may_coarsen and binning < data.interval // 8:
            binning *= 2
        elif abs(nudge) < _NUDGES.max():
            break
    return fit


def on_track(data: NormalisedWindow, fit: PulseFit) -> tuple[Reals, Reals]:
    """Each subband's S/N and number of samples."""
    length = fit.width * fit.binning
    sums, counts = data.cutout(fit.track._replace(arrival=fit.track.arrival - length / 2), length, 0, 1)
    return sums[:, 0] / np.sqrt(np.maximum(counts[:, 0], 1)), counts[:, 0]


def _lit(data: NormalisedWindow, fit: PulseFit) -> slice:
    snrs, counts = on_track(data, fit)
    usual = float(middle_mean(np.where(counts > 0, snrs, np.float32(np.nan))[fit.lit]))
    # A bright pulse lights a subband at far less than its usual height, and a faint one only on average.
    needed = min(usual / 2, 3 + usual / 20)
    evidence = np.where(counts > 0, np.minimum(snrs, max(2 * needed, 3)) - needed, 0)
    (start,), (stop,) = finder.lit_range(np.nan_to_num(evidence)[None])
    return slice(int(start), int(stop))


def fit_pulse(data: NormalisedWindow, detection: Detection) -> PulseFit | None:
    """Find the sweep, width and subbands, unswayed by interference in up to a quarter of them."""
    fit = _converged(data, detection.track, max(detection.binning // 2, 1), detection.lit)
    for _ in range(3):
        if fit is None:
            return None
        lit = _lit(data, fit)
        if lit.stop - lit.start < finder.FEWEST_SUBBANDS:
            return None
        if abs(lit.start - fit.lit.start) + abs(lit.stop - fit.lit.stop) <= (lit.stop - lit.start) / 8:
            return fit._replace(lit=lit)
        fit = _converged(data, fit.track, fit.binning, lit)
    return fit


def is_pulse(data: NormalisedWindow, detection: Detection, fit: PulseFit, limits: PulseLimits) -> bool:
    if fit.snr < limits.sigma or not _is_dispersed(data, fit, limits):
        return False
    filled = detection.score > _BEYOND_CHANCE or _is_filled(data, fit)
    return filled and _significance(data, fit) >= limits.sigma


def _is_filled(data: NormalisedWindow, fit: PulseFit) -> bool:
    """Whether most of the track is lit. In a storm, blips can cover half of one by chance."""
    track = fit.track._replace(arrival=fit.track.arrival - fit.width * fit.binning / 2)
    sums, counts = data.cutout(track, fit.binning, _NULL_BINS // 4, _NULL_BINS // 2, fit.lit)
    cells = cell_means(sums, counts)
    bins = np.arange(sums.shape[1]) - _NULL_BINS // 4
    cells -= median(cells.ravel())
    on = (bins >= 0) & (bins < fit.width)
    off = (bins < -1) | (bins > 2 * fit.width)
    height = np.nansum(middle_mean(cells[:, on].T)) / fit.width
    noise = 1 / np.sqrt(np.maximum(counts, 1))
    # By time, since one blip can cover the many subbands where the sweep is fast.
    weights = np.where(np.isnan(cells), 0, data.spans[fit.lit, None])

    def share(chosen: NDArray[Any], where: NDArray[np.bool_]) -> float:
        return float((chosen * weights)[:, where].sum() / max(weights[:, where].sum(), 1e-9))

    if share(cells > np.maximum(height / 4, 3 * noise), off) < _QUIET:
        return True
    # This is close to the chance that Gaussian noise takes three quarters of the height from a cell.
    dark_by_noise = (1 - np.tanh(0.64 * height / noise)) / 2
    dark = share(cells < height / 4, on) - share(dark_by_noise, on)
    return bool(dark < _MOST_DARK and median(cells[:, on].ravel()) > _LEAST_MEDIAN * height)


def _significance(data: NormalisedWindow, fit: PulseFit) -> float:
    """Its S/N over the scatter of the same filter at other times, and along the reversed sweep.

    Real noise is often red, and then a wide filter scatters by far more than its bins suggest.
    """
    binning = -(-fit.width * fit.binning // 2)
    half = min(data.nt // binning, _NULL_BINS)
    middle = float(fit.track.times(data.delays[fit.lit]).mean())
    heights = []
    white = 0.0
    for track in fit.track, Track(2 * middle - fit.track.arrival, -fit.track.sweep):
        sums, counts = data.cutout(track, binning, half, half, fit.lit)
        profile = middle_mean(cell_means(sums, counts).T)
        counts = counts.sum(axis=0)
        own = counts[half - 1 : half + 1].sum()
        white = white or MIDDLE_HALF_NOISE / np.sqrt(max(own, 1))
        # Scaled to the pulse's own number of samples, for the parts that leave the data.
        share = np.minimum((counts[1:] + counts[:-1]) / max(own, 1), 1)
        heights.append(np.where(share > 0.3, (profile[1:] + profile[:-1]) / 2 * np.sqrt(share), np.nan))
    others = np.concatenate(heights).astype(np.float32)
    others[max(half - 4, 0) : half + 3] = np.nan
    level, spread = centre_and_spread(others)
    doubt = 1.2 / np.sqrt(max((others == others).sum() / 2, 1))  # of that spread
    noise = spread * (1 + doubt) if spread > white * (1 + doubt) else white
    # An odd width is matched a little worse than in the fit.
    return float(min(fit.snr, 1.1 * (heights[0][half - 1] - np.nan_to_num(level)) / noise))


def _preference(data: NormalisedWindow, fit: PulseFit, subbands: slice) -> float:
    """Above 1 if these subbands clearly sum to more along the track than at any one time, and below -1 if
    they clearly sum to less."""
    middle = float(fit.track.times(data.delays[subbands]).mean())
    squares = []
    for track in fit.track, Track(middle, 0):
        sums, counts = data.cutout(track, fit.binning, _NULL_BINS // 2, _NULL_BINS // 2, subbands)
        profile = sums.sum(axis=0) / np.sqrt(max(counts.sum(axis=0).max(), 1))
        squares.append(max(boxcars(profile, np.arange(_NULL_BINS)[None]).max(), 0) ** 2)
    return float((squares[0] - squares[1]) / max(_BETTER_BY, _BETTER_SHARE * max(squares)))


def _is_dispersed(data: NormalisedWindow, fit: PulseFit, limits: PulseLimits) -> bool:
    """Whether the pulse is no undispersed blip, nor a few of them in a row."""
    present = on_track(data, fit)[1] > 0
    lit = np.flatnonzero(present[fit.lit]) + fit.lit.start
    # What lasts for much of an interval cannot be told from a change in the channels' levels.
    if len(lit) < finder.FEWEST_SUBBANDS or fit.width * fit.binning > data.interval / 3:
        return False
    if data.dedispersed and 4 * len(lit) >= len(present):
        return True
    widths = fit.track.sweep * data.spans[lit].sum() / (fit.width * fit.binning)
    whole = len(lit) >= finder.WHOLE_BAND * present.sum() and 2 * present.sum() > len(present)
    if widths < (limits.whole_band_sweep if whole else limits.sweep):
        return False
    if widths >= _CLEAR_SWEEP:
        return True
    # Of two blips that mimic a sweep, one fills a half, and is not dispersed there.
    half = lit[len(lit) // 2]
    worse = min(
        _preference(data, fit, slice(*ends)) for ends in ((fit.lit.start, half), (half, fit.lit.stop))
    )
    return worse > 1 / 3 or (whole and worse > -1 / 2 and _preference(data, fit, fit.lit) > 1)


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
