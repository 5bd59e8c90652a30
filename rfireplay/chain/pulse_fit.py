"""Measuring what the first look has sighted, and deciding whether it is a dispersed pulse."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats, Ints

from .first_look import FirstLook, Track
from .robust import centre_and_spread, median, middle_mean
from .sweep_finder import FEWEST_SUBBANDS, WHOLE_BAND, WHOLE_BAND_SWEEP, Sighting, lit_range

_HALF = 32  # bins on each side of the track that are cut out
_NEAR = 12  # and those in which the pulse is sought
_NUDGES = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6])  # trial changes of the sweep, in bins
_WIDTHS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16])  # bins
_MIDDLE_HALF_NOISE = 1.1  # times that of a mean
_NULL_BINS = 64  # on each side, in which the scatter is measured
_MOST_STEPS = 14
_HOPELESS_SNR = 5.0
_CLEAR_SWEEP = 8.0  # widths. No few blips line up along a sweep as long as this
_BETTER_BY = 12.0  # in the square of S/N: noise gives an undispersed blip so much in one case of 4000
_BETTER_SHARE = 0.06  # and of that square, since a bright blip need not be alike in all channels


class PulseFit(NamedTuple):
    track: Track  # through the pulse's middle
    binning: int
    width: int  # bins
    lit: slice  # subbands
    snr: float


def cell_means(sums: Floats, counts: Floats) -> Floats:
    """NaN for the cells of a cutout that hold too few samples to be compared with the others."""
    return np.where(counts > counts.max() / 5, sums / np.maximum(counts, 1), np.float32(np.nan))


def _boxcars(profiles: Floats, firsts: Ints) -> Floats:
    """Sums over unit noise, by profile, width and first bin. Those that leave the profile are cut short."""
    totals = np.concatenate([np.zeros_like(profiles[..., :1]), profiles.cumsum(axis=-1)], axis=-1)
    starts, stops = (each.clip(0, profiles.shape[-1]) for each in (firsts, firsts + _WIDTHS[:, None]))
    return (totals[..., stops] - totals[..., starts]) / np.sqrt(_WIDTHS)[:, None]


def _improved(look: FirstLook, track: Track, binning: int, lit: slice) -> tuple[PulseFit, int]:
    """The best pulse near a track, and by how many bins its sweep differs."""
    sums, counts = look.cutout(track, binning, _HALF, _HALF, lit)
    means, delays = cell_means(sums, counts), look.delays[lit]
    # No cell counts for more than twice the pulse's usual peak, or the fit would slide to a brighter blip.
    peak = median(np.fmax.reduce(means[:, _HALF - 4 : _HALF + 4], axis=1))
    means = np.minimum(means, 2 * abs(peak))
    level, spread = centre_and_spread(middle_mean(means.T))
    centre, span = (delays[0] + delays[-1]) / 2, delays[0] - delays[-1]
    shifts = np.rint(np.outer(_NUDGES, (centre - delays) / span)).astype(np.int64)
    near = np.arange(_HALF - _NEAR, _HALF + _NEAR)[:, None] + np.arange(len(means)) * means.shape[1]
    cells = means.take(near + shifts[:, None])
    # A bin with data in few subbands is noisier, and counts for less.
    filled = np.sqrt((cells[0] == cells[0]).mean(axis=1))
    profiles = np.nan_to_num(middle_mean(cells) - level) * np.minimum(filled / max(filled[_NEAR], 0.1), 1)
    firsts = _NEAR - _WIDTHS[:, None] // 2 + np.arange(-_NEAR // 2, _NEAR // 2 + 1)
    snrs = _boxcars(profiles, firsts)
    trial, k, place = np.unravel_index(snrs.argmax(), snrs.shape)
    moved, change = firsts[k, place] + _WIDTHS[k] / 2 - _NEAR, _NUDGES[trial] * binning / span
    track = Track(track.arrival + moved * binning + change * centre, track.sweep + change)
    white = _MIDDLE_HALF_NOISE / np.sqrt(max(counts[:, _HALF].sum(), 1))
    noise = np.fmax(white, spread / 1.3)  # a spread from so few bins is rough
    return PulseFit(track, binning, int(_WIDTHS[k]), lit, snrs[trial, k, place] / noise), _NUDGES[trial]


def _converged(look: FirstLook, track: Track, binning: int, lit: slice) -> PulseFit | None:
    """Change the binning until the pulse is 4 to 11 bins wide, or the bins are single samples."""
    may_coarsen, least_sweep = True, -np.inf if look.dedispersed else track.sweep / 3
    for _ in range(_MOST_STEPS):
        fit, nudge = _improved(look, track, binning, lit)
        track = fit.track
        if fit.snr < _HOPELESS_SNR or track.sweep < least_sweep:
            return None
        if fit.width < 4 and binning > 1:
            binning, may_coarsen = binning // 2, False
        elif fit.width > 11 and may_coarsen and binning < look.stretch // 8:
            binning *= 2
        elif abs(nudge) < _NUDGES.max():
            break
    return fit


def _on_track(look: FirstLook, fit: PulseFit) -> tuple[Floats, Floats]:
    """Each subband's S/N and number of samples."""
    length = fit.width * fit.binning
    sums, counts = look.cutout(fit.track._replace(arrival=fit.track.arrival - length / 2), length, 0, 1)
    return sums[:, 0] / np.sqrt(np.maximum(counts[:, 0], 1)), counts[:, 0]


def _lit(look: FirstLook, fit: PulseFit) -> slice:
    snrs, counts = _on_track(look, fit)
    usual = float(middle_mean(np.where(counts > 0, snrs, np.float32(np.nan))[fit.lit]))
    # A bright pulse lights a subband at far less than its usual height, and a faint one only on average.
    needed = min(usual / 2, 3 + usual / 20)
    evidence = (np.minimum(snrs, max(2 * needed, 3)) - needed) * (counts > 0)
    (start,), (stop,) = lit_range(np.nan_to_num(evidence)[None])
    return slice(int(start), int(stop))


def fit_pulse(look: FirstLook, sighting: Sighting) -> PulseFit | None:
    """Find the sweep, width and subbands, unswayed by interference in up to a quarter of them."""
    fit = _converged(look, sighting.track, max(sighting.binning // 2, 1), sighting.lit)
    for _ in range(3):
        if fit is None:
            return None
        lit = _lit(look, fit)
        if lit.stop - lit.start < FEWEST_SUBBANDS:
            return None
        if abs(lit.start - fit.lit.start) + abs(lit.stop - fit.lit.stop) <= (lit.stop - lit.start) / 8:
            return fit._replace(lit=lit)
        fit = _converged(look, fit.track, fit.binning, lit)
    return fit


def significance(look: FirstLook, fit: PulseFit) -> float:
    """Its S/N over the scatter of the same filter at other times, and along the reversed sweep.

    Real noise is often red, and then a wide filter scatters by far more than its bins suggest.
    """
    binning = -(-fit.width * fit.binning // 2)
    half, middle = min(look.nt // binning, _NULL_BINS), float(fit.track.times(look.delays[fit.lit]).mean())
    heights, white = [], 0.0
    for track in fit.track, Track(2 * middle - fit.track.arrival, -fit.track.sweep):
        sums, counts = look.cutout(track, binning, half, half, fit.lit)
        profile, counts = middle_mean(cell_means(sums, counts).T), counts.sum(axis=0)
        own = counts[half - 1 : half + 1].sum()
        white = white or _MIDDLE_HALF_NOISE / np.sqrt(max(own, 1))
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


def _prefers_sweep(look: FirstLook, fit: PulseFit, subbands: slice, needed: float) -> bool:
    """Whether these subbands sum to much more along the track than at any one time."""
    middle = float(fit.track.times(look.delays[subbands]).mean())
    squares = []
    for track in fit.track, Track(middle, 0):
        sums, counts = look.cutout(track, fit.binning, _HALF, _HALF, subbands)
        profile = sums.sum(axis=0) / np.sqrt(max(counts.sum(axis=0).max(), 1))
        squares.append(max(_boxcars(profile, np.arange(2 * _HALF)[None]).max(), 0) ** 2)
    return bool(squares[0] - squares[1] > max(needed, _BETTER_SHARE * squares[0]))


def is_dispersed(look: FirstLook, fit: PulseFit, min_sweep: float) -> bool:
    """Whether the pulse is no undispersed blip, nor a few of them in a row."""
    present = _on_track(look, fit)[1] > 0
    lit = np.flatnonzero(present[fit.lit]) + fit.lit.start
    # What lasts for much of a stretch cannot be told from a change in the channels' levels.
    if len(lit) < FEWEST_SUBBANDS or fit.width * fit.binning > look.stretch / 3:
        return False
    if look.dedispersed and 4 * len(lit) >= len(present):
        return True
    widths = fit.track.sweep * look.spans[lit].sum() / (fit.width * fit.binning)
    if widths >= max(min_sweep, _CLEAR_SWEEP):
        return True
    whole = len(lit) >= WHOLE_BAND * present.sum() and 2 * present.sum() > len(present)
    if whole and widths >= WHOLE_BAND_SWEEP * min_sweep:
        return _prefers_sweep(look, fit, fit.lit, _BETTER_BY)
    # Of two blips that mimic a sweep, one fills a half, and is not dispersed there.
    half = lit[len(lit) // 2]
    halves = slice(fit.lit.start, half), slice(half, fit.lit.stop)
    return widths >= min_sweep and all(_prefers_sweep(look, fit, each, _BETTER_BY / 3) for each in halves)
