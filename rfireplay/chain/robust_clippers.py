"""Clippers that judge by medians, so that interference does not set the limit by which it is judged."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rfireplay.chain.plane import Plane
from rfireplay.chain.resolution import Resolution
from rfireplay.chain.subbands import FEWEST_CHANNELS
from rfireplay.chain.transform import Window, Windowed
from rfireplay.statistics import Reals, centre_and_spread, running_median

Flags = NDArray[np.bool_]

FEWEST_VALUES = 16  # from which a spread is taken
_HARMFUL = 2.0  # a channel with more than twice the variance of the others lowers the S/N of their sum
_LOUD = 2.0  # and so does one with twice their noise, once it is scaled down to theirs


class RobustClipper(Windowed):
    judges_intensity: ClassVar[bool] = True

    sigma: float = Field(gt=0)
    window: Window = 4096

    def clip(self, plane: Plane) -> float:
        raise NotImplementedError

    def remarks(self, resolution: Resolution) -> list[str]:
        few = f"does nothing, since RFI cannot be told from a pulse in under {FEWEST_CHANNELS} channels"
        return [few] * (resolution.nfreq < FEWEST_CHANNELS)

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        masked, key = 0.0, (self.kind, *self.__dict__.values())
        for plane in frame.windows(self.length) if frame.resolution.nfreq >= FEWEST_CHANNELS else ():
            if key not in plane.settled:
                plane.settled.add(key)
                masked += self.clip(plane)
        return [masked]


class ChannelClipper(RobustClipper):
    """Mask the channels that vary slowly by far more than most, or that are far louder than their part."""

    kind = "channel_clipper"

    sigma: float = Field(4, gt=0)

    def clip(self, plane: Plane) -> float:
        variance = _variances(plane)
        bad = self._loud(np.log(variance) / 2)
        for ratio, count in _slow_variances(plane):
            logarithm = np.log(ratio / variance)
            centre, spread = centre_and_spread(logarithm)
            limit = max(self.sigma * np.fmax(spread, np.sqrt(2 / count)), np.log(_HARMFUL))
            bad |= logarithm > np.fmax(centre, 0) + limit
        return plane.mask_channels(bad)

    def _loud(self, logarithm: Reals) -> Flags:
        # The median of a quarter of the band follows a bandpass, but not a transmitter over a tenth of it.
        above = logarithm - running_median(logarithm, max(len(logarithm) // 4, 5) | 1)
        return above > max(self.sigma * centre_and_spread(above)[1], np.log(_LOUD))


def _variances(plane: Plane) -> Reals:
    """Of each channel, and NaN for one that has none."""
    variance = plane.moments(along_time=True)[0][2]
    return np.where((variance > 1e-35) & (variance < 1e35), variance, np.nan).astype(np.float32)


def _slow_variances(plane: Plane) -> Iterator[tuple[Reals, int]]:
    """Each channel's variance as sums of 4, 16, 64 ... samples show it, and the number of those sums.

    For white noise this is the variance of single samples, whatever their weights and the mask.
    """
    weight, mean, _ = plane.moments(along_time=True)[0]
    if plane.nt % 4:
        return
    cells = plane.cells(1, 4)
    weights = cells.weights[:, : cells.nt]
    with np.errstate(all="ignore"):
        sums = (cells.intensity[:, : cells.nt] - mean[:, None].astype(np.float32)) * weights
        samples = np.count_nonzero(plane.weights[:, : plane.nt], axis=1)
        while sums.shape[1] >= FEWEST_VALUES:
            variance = np.einsum("ft,ft->f", sums, sums) * samples / weight**2
            yield np.where(variance > 0, variance, np.nan).astype(np.float32), sums.shape[1]
            whole = sums.shape[1] // 4 * 4
            sums = sums[:, 0:whole:4] + sums[:, 1:whole:4] + sums[:, 2:whole:4] + sums[:, 3:whole:4]
