"""Bursts that resemble those of the First CHIME/FRB Catalog (CHIME/FRB Collaboration 2021).

The distributions are fits to the first components of its 536 bursts. They describe what CHIME found, and
not the sky: the bursts that it misses, such as wide ones at low DM, are as rare here as there.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from rfireplay.bursts.model import LIMITS, SCATTERING_MHZ
from rfireplay.samples import Axes

# The median of each log-normal quantity, and the standard deviation of its logarithm.
DM = 530.0, 0.62
SNR_ABOVE_10 = 11.6, 1.2
WIDTH_S = 0.001, 0.92
SCATTERING_S = 0.001, 1.45  # at 600 MHz. Half of the catalog's values, whose median is 1.5 ms, are limits
WIDTH_WITH_SCATTERING = 0.65  # the correlation of their logarithms
# The shares of the bursts that fill the band, reach its bottom only, and reach its top only. The rest
# reach neither end.
WHOLE, BOTTOM, TOP = 0.37, 0.40, 0.105
_NORMAL = NormalDist()
_TAIL = 0.002  # nothing is drawn that is rarer than one burst in the catalog


def draw_catalog1(
    rng: np.random.Generator, count: int, axes: Axes, highest_dm: float
) -> list[dict[str, Any]]:
    """The keys of `count` bursts, but for their times. In another band, spectra are stretched to fit it."""
    below = max(_NORMAL.cdf(math.log(highest_dm / DM[0]) / DM[1]), 1e-12)
    width, other = _normal(rng, count), _normal(rng, count)
    scattering = WIDTH_WITH_SCATTERING * width + math.sqrt(1 - WIDTH_WITH_SCATTERING**2) * other
    columns = {
        "dm": np.minimum(_log_normal(DM, _normal(rng, count, below)), highest_dm),
        "snr": 10 + _log_normal(SNR_ABOVE_10, _normal(rng, count)),
        "width_s": _log_normal(WIDTH_S, width),
        "scattering_s": _log_normal(SCATTERING_S, scattering) * (600 / SCATTERING_MHZ) ** 4,
    }
    spectra = [_spectrum(rng, kind, axes) for kind in even_quantiles(rng, count)]
    return [{name: column[i] for name, column in columns.items()} | spectra[i] for i in range(count)]


def even_quantiles(rng: np.random.Generator, count: int) -> np.ndarray:
    """One value from each of `count` equal parts of 0 to 1, shuffled, so that few bursts cover a range."""
    return (rng.permutation(count) + rng.random(count)) / count


def _normal(rng: np.random.Generator, count: int, below: float = 1.0) -> np.ndarray:
    quantiles = below * (_TAIL + (1 - 2 * _TAIL) * even_quantiles(rng, count))
    return np.array([_NORMAL.inv_cdf(quantile) for quantile in quantiles])


def _log_normal(shape: tuple[float, float], normal: np.ndarray) -> np.ndarray:
    return shape[0] * np.exp(shape[1] * normal)


def _spectrum(rng: np.random.Generator, kind: float, axes: Axes) -> dict[str, float]:
    """The catalog gives the range in which a burst has a tenth of its peak, so one at an edge is steep."""
    if kind < WHOLE:
        return {"spectral_index": rng.normal(-1.0, 1.5)}
    if kind < WHOLE + BOTTOM:
        low, high, tilt = 0.0, rng.uniform(0.18, 0.96), -2.0
    elif kind < WHOLE + BOTTOM + TOP:
        low, high, tilt = rng.uniform(0.02, 0.44), 1.0, 1.4
    else:
        span = rng.uniform(0.22, 0.78)
        low = rng.uniform(0.0, 0.85 - span)
        high, tilt = low + span, 0.0
    low, high = (axes.freq_lo_mhz + end * (axes.freq_hi_mhz - axes.freq_lo_mhz) for end in (low, high))
    index = float(np.clip(tilt / math.log(high / low), *LIMITS["spectral_index"]))
    return {"spectral_index": index, "freq_lo_mhz": low, "freq_hi_mhz": high}
