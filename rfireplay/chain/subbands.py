"""A window summed over subbands, with every channel in units of its own noise."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Ints
from rfireplay.chain.frame import padded
from rfireplay.chain.plane import Plane
from rfireplay.kernels.chain.robust import sum_subbands
from rfireplay.samples import Axes
from rfireplay.statistics import Reals, split_evenly

FEWEST_CHANNELS = 8  # with fewer, a sweep cannot be made out
MOST_SUBBANDS = 64
_FEWEST_IN_SUBBAND = 2  # channels. Single channels are judged by the other clippers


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
    edges, (sums, counts) = split_evenly(nfreq, count), np.zeros((2, count, padded(plane.nt)), np.float32)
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
    return abs(axes.sweep_s(axes.ref_dm)) > axes.dt_s


def why_dedispersed(axes: Axes) -> str:
    return (
        f"since the data is already dedispersed to DM {axes.ref_dm:g} (refdm) and its bursts look undispersed"
    )
