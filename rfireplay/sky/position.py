"""A source's position, from its S/N in the beams that saw it and from the silence of those that did not.

In subband k, beam b should have the S/N A_k R_bk(x, y), where R is its response. Nothing is assumed of the
spectrum A. With weights w, which are 1 over the local variance, the best A_k is N_k / D_k, and

    N_k = sum_b w S R,    D_k = sum_b w R^2,    log likelihood = sum_k N_k^2 / (2 D_k)

Faint bursts are commoner than bright ones, as N(> S) goes as S^-1.5, which favours where R is high.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats
from rfireplay.samples import Axes
from rfireplay.search import SUBBANDS
from rfireplay.sky.geometry import FWHM_DEG, Pointing, column_response, equatorial, row_response

CONFIDENCE = 0.9  # that the truth is within the stated error, in each of RA and Dec
UNFITTED_RA_DEG = 1.3  # the error of a beam's centre as a position: out to the first grating lobe
ROWS_AROUND = 3  # rows further from the brightest beam add nothing

_X_DEG = np.linspace(-2.4, 2.4, 121)  # the grid, about the brightest beam
_Y_FWHM = np.linspace(-2.5, 2.5, 51)
_PRIMARY_DEG = 0.8  # the sigma of a prior in x, which stands for the cylinders' own beam
_GAIN_ERROR = 0.05  # of a beam's S/N: however bright a burst is, its ratios are known no better
_MISSED = 0.02  # the chance that a beam misses what it should see, as in a gap or under a mask
_RIDGE = 0.05  # of the highest D_k, added to each: where no beam responds, noise must not pass for signal


class SkyPosition(NamedTuple):
    """In degrees (J2000). Both errors are angles on the sky, so that in RA is not divided by cos(Dec)."""

    ra_deg: float
    dec_deg: float
    ra_error_deg: float
    dec_error_deg: float


class BeamSpectra(NamedTuple):
    """The beams that saw a pulse, brightest first, with its S/N and its weight by (beam, subband)."""

    beams: Sequence[Pointing]
    snr: Floats
    weights: Floats


def fit_position(
    seen: BeamSpectra, silent: Sequence[Pointing], threshold: float, axes: Axes, mjd: float
) -> SkyPosition:
    """`silent` has the beams that were searched at the time, and had no event from `threshold` up."""
    centre = seen.beams[0]
    x_deg = centre.x_deg + _X_DEG
    y_deg = _y_grid(centre.y_deg)
    across, along = _responses(seen.beams, centre, axes)
    weights = seen.weights.T[:, None]
    signal = (across * weights * seen.snr.T[:, None]) @ along  # N, by (subband, x, y)
    norm = (across**2 * weights) @ along**2 + np.float32(1e-12)  # D
    explained = (np.maximum(signal, 0) ** 2 / norm).sum(axis=0)

    # A pattern that fits badly, as after a clipper has cut the brightest beam, must say less.
    total = float((seen.weights * seen.snr**2).sum())
    freedom = max(np.count_nonzero(seen.weights) - SUBBANDS / 2, SUBBANDS / 2)
    misfit = max((total - explained.max()) / freedom, 1)
    log_chance = (
        explained / (2 * (misfit**2 + _GAIN_ERROR**2 * total)) - (_X_DEG[:, None] / _PRIMARY_DEG) ** 2 / 2
    )

    spectrum = signal / (norm + _RIDGE * norm.max(axis=0))
    log_chance -= 0.75 * np.log((spectrum**2).sum(axis=0) + 1e-9)
    if silent:
        across, along = _responses(silent, centre, axes)
        expected = np.einsum("kxy,kby,kxb->bxy", spectrum, along, across) / np.sqrt(SUBBANDS)
        # A logistic curve of 1.7 z is close to the normal distribution's integral.
        excess = (expected - threshold - 1) / (1 + 0.1 * np.abs(expected))
        log_chance += np.log(_MISSED + 1 / (1 + np.exp(1.7 * excess))).sum(axis=0)

    chance = np.exp(log_chance - log_chance.max())
    best = equatorial(
        _quantile(x_deg, chance.sum(axis=1), 0.5), _quantile(y_deg, chance.sum(axis=0), 0.5), mjd
    )
    columns, rows = np.nonzero(chance > 1e-4)
    ra_deg, dec_deg = equatorial(x_deg[columns], y_deg[rows], mjd)
    east_deg = ((ra_deg - best[0] + 180) % 360 - 180) * np.cos(np.radians(dec_deg))
    errors = (
        np.hypot(_quantile(np.abs(offsets), chance[columns, rows], CONFIDENCE), grid[1] - grid[0])
        for offsets, grid in ((east_deg, x_deg), (dec_deg - best[1], y_deg))
    )
    return SkyPosition(*map(float, (*best, *errors)))


def row_width_deg(y_deg: Doubles | float) -> Doubles:
    """A beam's FWHM from north to south, which grows away from the zenith."""
    return FWHM_DEG / np.maximum(np.cos(np.radians(y_deg)), 0.1)


def _y_grid(centre_deg: float) -> Doubles:
    return centre_deg + _Y_FWHM * row_width_deg(centre_deg)


def _responses(beams: Sequence[Pointing], centre: Pointing, axes: Axes) -> tuple[Floats, Floats]:
    """The two factors of R, by (subband, x, beam) and by (subband, beam, y)."""
    across = [_across(round(beam.x_deg - centre.x_deg, 6), axes) for beam in beams]
    along = [_along(beam.y_deg, centre.y_deg, axes) for beam in beams]
    return np.stack(across, axis=2), np.stack(along, axis=1)


@lru_cache(64)
def _across(offset_deg: float, axes: Axes) -> Floats:
    return column_response(offset_deg, _X_DEG, _freq_mhz(axes)).mean(axis=1, dtype=np.float32)


@lru_cache(2048)
def _along(beam_deg: float, centre_deg: float, axes: Axes) -> Floats:
    return row_response(beam_deg, _y_grid(centre_deg), _freq_mhz(axes)).mean(axis=1, dtype=np.float32)


def _freq_mhz(axes: Axes) -> Doubles:
    """Several frequencies in each subband, since a row's response has steps. The highest come first."""
    edges = np.linspace(axes.freq_hi_mhz, axes.freq_lo_mhz, 6 * SUBBANDS + 1)
    return ((edges[1:] + edges[:-1]) / 2).reshape(SUBBANDS, -1, 1)


def _quantile(values: Doubles, weights: Doubles, share: float) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(share * weights.sum(), below, values[order]))
