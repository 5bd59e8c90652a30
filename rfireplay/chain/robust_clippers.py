"""Clippers that judge by medians, so that interference does not set the limit by which it is judged."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rfireplay.array_types import Floats
from rfireplay.kernels.simd import LANES

from .frame import padded
from .plane import Plane
from .resolution import Resolution
from .robust import centre_and_spread, running_median
from .subbands import FEWEST_CHANNELS, is_dedispersed, paired_rows, snr, subband_sums, why_dedispersed
from .transform import Window, Windowed

Flags = NDArray[np.bool_]

_FEWEST_VALUES = 16  # from which a spread is taken
_HARMFUL = 2.0  # a channel with more than twice the variance of the others lowers the S/N of their sum
_LOUD = 2.0  # and so does one with twice their noise, once it is scaled down to theirs
_NARROW_PARTS = 8  # a pulse of S/N 8, too faint for the guard, has only 3 in this part of the band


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

    def _loud(self, logarithm: Floats) -> Flags:
        # The median of a quarter of the band follows a bandpass, but not a transmitter over a tenth of it.
        above = logarithm - running_median(logarithm, max(len(logarithm) // 4, 5) | 1)
        return above > max(self.sigma * centre_and_spread(above)[1], np.log(_LOUD))


def _variances(plane: Plane) -> Floats:
    """Of each channel, and NaN for one that has none."""
    variance = plane.moments(along_time=True)[0][2]
    return np.where((variance > 1e-35) & (variance < 1e35), variance, np.nan).astype(np.float32)


def _slow_variances(plane: Plane) -> Iterator[tuple[Floats, int]]:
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
        while sums.shape[1] >= _FEWEST_VALUES:
            variance = np.einsum("ft,ft->f", sums, sums) * samples / weight**2
            yield np.where(variance > 0, variance, np.nan).astype(np.float32), sums.shape[1]
            whole = sums.shape[1] // 4 * 4
            sums = sums[:, 0:whole:4] + sums[:, 1:whole:4] + sums[:, 2:whole:4] + sums[:, 3:whole:4]


class BoxClipper(RobustClipper):
    """Mask the boxes whose sum stands out, from one subband to the whole band and from one sample up.

    Small boxes go first, and what they mask does not count in the larger ones.
    """

    kind = "box_clipper"

    sigma: float = Field(6, gt=0)

    def remarks(self, resolution: Resolution) -> list[str]:
        narrow = f"masks no box wider than 1/{_NARROW_PARTS} of the band, {why_dedispersed(resolution.axes)}"
        return super().remarks(resolution) or [narrow] * is_dedispersed(resolution.axes)

    def clip(self, plane: Plane) -> float:
        edges, _, sums, counts = subband_sums(plane)
        fewest_parts = min(_NARROW_PARTS if is_dedispersed(plane.resolution.axes) else 1, len(sums))
        flagged, binning = np.zeros((len(sums), padded(plane.nt)), np.bool_), 1
        while sums.shape[1] >= 2 * _FEWEST_VALUES:
            for pairs in (False, True) if binning == 1 else (True,):
                found = self._clip_bins(sums, counts, pairs, fewest_parts)
                if found.any():
                    flagged[:, : found.shape[1] * binning] |= found.repeat(binning, axis=1)
            whole = sums.shape[1] // 2 * 2
            sums, counts = (each[:, 0:whole:2] + each[:, 1:whole:2] for each in (sums, counts))
            binning *= 2
        if not flagged.any():
            return 0
        words = plane.scratch.words("flagged", plane.resolution.nfreq, plane.nt)
        packed = np.packbits(flagged, axis=1, bitorder="little").view(np.uint16)
        words[:, : flagged.shape[1] // LANES] = packed.repeat(np.diff(edges), axis=0)
        return plane.mask(words)

    def _clip_bins(self, sums: Floats, counts: Floats, pairs: bool, fewest_parts: int) -> Flags:
        """Zero the boxes of one bin, or of any two neighbours, that stand out. Return where they were."""
        found, height = np.zeros(sums.shape, np.bool_), 1
        boxes = _durations(sums, pairs), _durations(counts, pairs)
        while True:
            rows, times = self._outliers(snr(*boxes))
            if rows.size:
                cells = found.reshape(-1, height, found.shape[1])
                cells[rows, :, times] = cells[rows, :, times + pairs] = True
                np.copyto(sums, 0, where=found)
                np.copyto(counts, 0, where=found)
                merged = (each.reshape(-1, height, each.shape[1]).sum(axis=1) for each in (sums, counts))
                boxes = tuple(_durations(each, pairs) for each in merged)
            if len(boxes[0]) <= fewest_parts:
                return found
            boxes, height = (paired_rows(boxes[0]), paired_rows(boxes[1])), 2 * height

    def _outliers(self, snrs: Floats) -> tuple[NDArray[np.intp], ...]:
        centre, spread = centre_and_spread(snrs)
        # Few-bit data or few values can show less spread than white noise has.
        limit = self.sigma * np.fmax(spread, 1)
        outside = np.abs(snrs - centre[:, None]) > limit[:, None]
        return np.unravel_index(np.flatnonzero(outside), outside.shape)


def _durations(values: Floats, pairs: bool) -> Floats:
    return values[:, 1:] + values[:, :-1] if pairs else values
