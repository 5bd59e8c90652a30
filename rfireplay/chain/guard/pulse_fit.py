"""Measuring the sweep, width and subbands of what the first look has sighted."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Ints
from rfireplay.chain.guard.first_look import FirstLook, Track
from rfireplay.chain.guard.sweep_finder import FEWEST_SUBBANDS, Sighting, lit_range
from rfireplay.statistics import Reals, centre_and_spread, median, middle_mean

_HALF = 32  # bins on each side of the track that are cut out
_NEAR = 12  # and those in which the pulse is sought
_NUDGES = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6])  # trial changes of the sweep, in bins
_WIDTHS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16])  # bins
MIDDLE_HALF_NOISE = 1.1  # times that of a mean
_MOST_STEPS = 14
_HOPELESS_SNR = 5.0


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
    snrs = boxcars(profiles, firsts)
    trial, k, place = np.unravel_index(snrs.argmax(), snrs.shape)
    moved, change = firsts[k, place] + _WIDTHS[k] / 2 - _NEAR, _NUDGES[trial] * binning / span
    track = Track(track.arrival + moved * binning + change * centre, track.sweep + change)
    white = MIDDLE_HALF_NOISE / np.sqrt(max(counts[:, _HALF].sum(), 1))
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


def on_track(look: FirstLook, fit: PulseFit) -> tuple[Reals, Reals]:
    """Each subband's S/N and number of samples."""
    length = fit.width * fit.binning
    sums, counts = look.cutout(fit.track._replace(arrival=fit.track.arrival - length / 2), length, 0, 1)
    return sums[:, 0] / np.sqrt(np.maximum(counts[:, 0], 1)), counts[:, 0]


def _lit(look: FirstLook, fit: PulseFit) -> slice:
    snrs, counts = on_track(look, fit)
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
