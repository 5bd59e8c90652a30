"""Tells from its samples what the four IFs of a filterbank hold, since the format does not name them.

They are the Stokes parameters I, Q, U and V, or the coherence products AA, BB, Re AB and Im AB. The first
is a power in both cases, and the last two never are. So the question is whether the second is a power.
"""

from typing import Literal

import numpy as np

from rfireplay.formats.spectra import TILE, SpectraFile

IfKind = Literal["stokes", "coherence"]

_SAMPLES = 2**21  # of each IF. They measure a skewness to 0.002
_SIGNIFICANT = 6.0  # standard errors


@np.errstate(all="ignore")
def kind_of_ifs(source: SpectraFile) -> IfKind | None:
    """None if the first spectra do not tell."""
    spectra = source.first_spectra(min(max(_SAMPLES // len(source.rows), 32), 8 * TILE)).astype(np.float32)
    spectra = spectra[spectra.any(axis=(1, 2))]
    if len(spectra) < 8:
        return None
    live = np.isfinite(spectra).all(axis=(0, 1)) & (spectra[:, 0].std(axis=0) > 0)
    if not live.any():
        return None
    if not (spectra[:, 1, live].std(axis=0) > 0).any():
        return "stokes"  # the second holds nothing to add
    spectra = spectra[..., live & (spectra[:, 1].std(axis=0) > 0)].astype(np.float64)
    return _by_level(spectra) or _by_skewness(spectra)


def _by_level(spectra: np.ndarray) -> IfKind | None:
    """A power stands far above the cross terms, by as many times its own noise as the other power does."""
    means = spectra.mean(axis=0)
    steps = np.diff(spectra, axis=0)  # free of drifts in gain
    noise = np.sqrt((steps**2).mean(axis=0) / 2)
    zero = np.median(means[2:])
    first, second = (means[:2] - zero) / noise[:2]
    if np.median(np.abs(first)) < 1:
        return None  # each IF was scaled to one level
    ratio = abs(np.median(second / first))  # 1 for two powers, and Q / I for Stokes
    if abs(zero) > np.median(noise[2:]):
        # The cross terms were given an offset to fit unsigned numbers. Q would have it too.
        if np.median(np.abs(second)) < 0.25:
            return "stokes"
        return "coherence" if ratio > 0.2 else None  # a small Q, or a power that happens to lie near it
    # Unequal gains make Q / I large, but then Q also shares I's noise, which two powers do not.
    shared = abs(np.median((steps[:, 0] * steps[:, 1]).mean(axis=0) / (2 * noise[0] * noise[1])))
    return "stokes" if ratio < 0.5 or shared > ratio else "coherence"


def _by_skewness(spectra: np.ndarray) -> IfKind | None:
    """A power's noise has a longer tail upward, however it was scaled. Q's is symmetric."""
    centred = spectra[:, :2] - spectra[:, :2].mean(axis=0)
    first, second = np.median((centred**3).mean(axis=0) / centred.std(axis=0) ** 3, axis=1)
    error = 1.25 * np.sqrt(6 / centred[:, 0].size)  # of a median of skewnesses
    if not first > _SIGNIFICANT * error:
        return None
    return "stokes" if second < first / 2 else "coherence"
