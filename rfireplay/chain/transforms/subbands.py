"""A window summed over subbands, in units of each channel's noise, and what the subbands have in common.

The common part is subtracted on just those time scales where it stands above the noise. A series is split
into octaves of time scale. An octave whose variance is r times that of noise is taken with the gain
1 - 1 / r, which is Wiener's filter: of all gains it leaves the least squared error.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Ints
from rfireplay.chain.frame import Plane, padded
from rfireplay.kernels.chain.robust import subtract_subbands, sum_subbands
from rfireplay.samples import Axes
from rfireplay.statistics import ENOUGH_VALUES, MAD_TO_SIGMA, Reals, median, split_evenly
from rfireplay.sweeps import duration_s

FEWEST_CHANNELS = 8  # with fewer, a sweep cannot be made out
MOST_SUBBANDS = 64
_FEWEST_IN_SUBBAND = 2  # channels. Single channels are judged by the other clippers
_SIGNIFICANCE = 4.0  # standard deviations of a measured variance
_MAD_VARIANCE = 5.4  # n times the relative variance of a variance that is taken from the MAD of n values
_TRANSIENT_SIGMA = 4.5  # in one octave, which an impulse of S/N 6 reaches
_LEAST_NOISE = 1e-6  # as a variance; less is rounding
_REFERENCES = 8  # rows of noise alone
_LEAST_EXCESS = 1.2  # a variance this much too high raises S/N by under 10%, which makes no false event


class SubbandSums(NamedTuple):
    """`sums` and `counts` of the kept samples by subband and time. The subbands number a power of two."""

    edges: Ints
    noise: Reals  # of each channel
    sums: Reals
    counts: Reals


def subband_sums(plane: Plane) -> SubbandSums:
    nfreq = plane.resolution.nfreq
    count = min(MOST_SUBBANDS, 2 ** (max(nfreq // _FEWEST_IN_SUBBAND, 1).bit_length() - 1))
    _, mean, variance = plane.moments(along_time=True)[0]
    noise = np.sqrt(np.where((variance > 1e-60) & (variance < 1e60), variance, 0)).astype(np.float32)
    scale = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    edges = split_evenly(nfreq, count)
    sums, counts = np.zeros((2, count, padded(plane.nt)), np.float32)
    sum_subbands(plane.arrays, mean.astype(np.float32), scale, edges, sums, counts)
    return SubbandSums(edges, noise, sums[:, : plane.nt], counts[:, : plane.nt])


def snr(sums: Reals, counts: Reals) -> Reals:
    """NaN where nothing was counted."""
    with np.errstate(invalid="ignore"):
        return sums / np.sqrt(counts)


def paired_rows(values: Reals) -> Reals:
    return values[::2] + values[1::2]


def is_dedispersed(axes: Axes) -> bool:
    """Whether a burst lines up across the channels of this data, as zero-DM RFI does in other data."""
    return bool(duration_s(axes, 0) > axes.dt_s)


def why_dedispersed(axes: Axes) -> str:
    return (
        f"since the data is already dedispersed to DM {axes.ref_dm:g} (refdm) and its bursts look undispersed"
    )


def _octaves(series: Reals, count: int) -> Iterator[Reals]:
    """Parts that add up to the rows of `series`, each twice as slow as the last: a starlet transform."""
    for octave in range(count - 1):
        step = 2**octave
        wide = np.concatenate([series[:, step:0:-1], series, series[:, -2 : -step - 2 : -1]], axis=1)
        smooth = (wide[:, : -2 * step] + wide[:, 2 * step :] + 2 * series) / 4
        yield series - smooth
        series = smooth
    yield series


@functools.cache
def _white_variances(count: int) -> list[float]:
    impulse = np.zeros((1, 2 ** (count + 2) + 1), np.float32)
    impulse[0, impulse.size // 2] = 1
    return [float(np.square(part).sum()) for part in _octaves(impulse, count)]


def _near(outliers: NDArray[np.bool_], reach: int) -> NDArray[np.bool_]:
    """Within `reach` samples of an outlier."""
    totals = np.pad(outliers, ((0, 0), (reach + 1, reach))).cumsum(axis=1, dtype=np.int32)
    return totals[:, 2 * reach + 1 :] > totals[:, : -2 * reach - 1]


def excess(series: Reals, references: Reals, *, transients: bool) -> Reals:
    """The part of each row that is not noise, by a Wiener filter with one gain for each octave.

    Both arrays are in units of the expected white noise, with NaN where there is no data. The rows of
    `references` hold noise alone. They show how the real noise differs, as it does when channels overlap.
    With `transients`, an octave is also taken whole where it briefly stands out, as at a jump in level.
    """
    rows, nt = series.shape
    both = np.concatenate([series, references])
    missing = np.isnan(both)
    thinned = np.s_[:, :: nt // (4 * ENOUGH_VALUES) | 1]
    holes = np.where(missing[thinned], np.float32(np.nan), np.float32(0))
    present = np.maximum(nt - missing[:rows].sum(axis=1), 1)
    count = max(nt.bit_length() - 4, 1)
    found = np.zeros_like(series)
    gains = np.zeros(rows)
    least = 1.0
    parts = _octaves(np.where(missing, np.float32(0), both), count)
    for octave, (part, white) in enumerate(zip(parts, _white_variances(count), strict=True)):
        variances = (MAD_TO_SIGMA * median(np.abs(part[thinned]) + holes)) ** 2 / white
        reference = median(variances[rows:]) if len(references) else np.nan
        # The fastest octave is measured best, and real noise only grows from there.
        least = least if octave else float(np.fmax(np.fmin(reference, 1), _LEAST_NOISE))
        noise = np.fmax(reference, least)
        ratios = variances[:rows] / noise
        independent = np.minimum(present / 2**octave, 4 * ENOUGH_VALUES)
        clear = ratios > 1 + _SIGNIFICANCE * np.sqrt(_MAD_VARIANCE / independent)
        # Slow octaves have too few values to prove much, but noise that is red stays red.
        chosen = (ratios > _LEAST_EXCESS) & (clear | (gains > 0))
        gains = 1 - 1 / np.where(chosen, ratios, 1)
        outliers = np.abs(part[:rows]) > np.float32(_TRANSIENT_SIGMA * np.sqrt(noise * white))
        active = np.flatnonzero(chosen | (transients & outliers.any(axis=1)))
        shares = gains[active, None].astype(np.float32)
        if transients and outliers.any():
            shares = np.maximum(shares, _near(outliers[active], 2 ** (octave + 1)))
        found[active] += shares * part[active]
    return found


def _contrasts(sums: Reals, counts: Reals) -> Reals:
    """The S/N of the difference between the means of each pair of rows."""
    upper = counts[::2]
    lower = counts[1::2]
    return snr(sums[::2] * lower - sums[1::2] * upper, upper * lower * (upper + lower))


def subtract_common_modes(plane: Plane, bins: int, epsilon: float) -> None:
    """Subtract the `excess` of the band's mean, and of the contrast between its halves, between the halves
    of each half, and so on down to `bins` subbands, which are a power of two.

    These are independent, so interference in one subband costs the others little. `epsilon` times a
    subband's usual count is added to every count, which damps the fit where nearly all is masked.
    """
    edges, noise, sums, counts = subband_sums(plane)
    references = _contrasts(sums, counts)[:: max(1, len(sums) // 2 // _REFERENCES)]
    contrasts = []
    divided = []
    while len(sums) > 1:
        if len(sums) <= bins:
            contrasts.append(_contrasts(sums, counts))
            divided.append(counts)
        sums = paired_rows(sums)
        counts = paired_rows(counts)
    found = excess(np.concatenate([snr(sums, counts), *contrasts[::-1]]), references, transients=True)
    if not found.any():
        return
    damping = np.float32(epsilon * len(noise) / bins + 1e-9)
    fit = found[:1] * np.sqrt(counts) / (counts + damping)
    for halves in divided[::-1]:
        upper = halves[::2]
        lower = halves[1::2]
        moved = found[len(fit) : 2 * len(fit)] * np.sqrt(upper * lower / np.maximum(upper + lower, 1))
        fit = fit.repeat(2, axis=0)
        fit[::2] += moved / (upper + damping)
        fit[1::2] -= moved / (lower + damping)
    subtract_subbands(plane.intensity, noise, edges[:: (len(edges) - 1) // bins].copy(), fit)
    plane.invalidate()
