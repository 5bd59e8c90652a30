"""Clippers that judge by medians, so that interference does not set the limit by which it is judged.

They are our own, for telescopes that have no tuned chain. A *spread* here is 1.4826 times the median absolute
deviation, which for Gaussian noise is the standard deviation.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rfireplay.array_types import Ints
from rfireplay.chain.frame import Plane, Resolution, padded
from rfireplay.chain.transforms import subbands
from rfireplay.chain.transforms.base import OutlierMask
from rfireplay.chain.transforms.subbands import FEWEST_CHANNELS, is_dedispersed, why_dedispersed
from rfireplay.kernels import LANES
from rfireplay.kernels.chain.robust import subtract_subbands
from rfireplay.statistics import Reals, centre_and_spread, running_median

Flags = NDArray[np.bool_]

FEWEST_VALUES = 16  # from which a spread is taken
_HARMFUL = 2.0  # a channel with more than twice the variance of the others lowers the S/N of their sum
_LOUD = 2.0  # and so does one with twice their noise, once it is scaled down to theirs
_NARROW_PARTS = 8  # a pulse of S/N 8, too faint for the guard, has only 3 in this part of the band
_TRIES = 3  # on boxes of one size, since of two that overlap only one is subtracted at a time


class RobustClipper(OutlierMask):
    sigma: float = Field(gt=0)

    def remarks(self, resolution: Resolution) -> list[str]:
        if resolution.nfreq >= FEWEST_CHANNELS:
            return []
        return [f"does nothing, since RFI cannot be told from a pulse in under {FEWEST_CHANNELS} channels"]

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        return super().apply(frame, intensity_needed) if frame.resolution.nfreq >= FEWEST_CHANNELS else [0.0]


class ChannelClipper(RobustClipper):
    """Mask the channels that vary slowly by far more than most, or that are far louder than their part.

    The first test is on x = log(the variance that sums of n samples show / that of single samples), for n =
    4, 16, 64 and so on. White noise has x = 0. The second is on x = log(noise) less its running median across
    the band. A channel is masked if x is `sigma` spreads above that of most channels, and also above it by
    log 2.
    """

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


class BoxClipper(RobustClipper):
    """Remove the boxes whose sum stands out, from one subband to the whole band and from one sample up.

    With each channel in units of its noise, a box of n kept samples has S/N = sum / sqrt(n). It stands out if
    that is `sigma` spreads from the median of the boxes of its size in its subbands, in either direction.
    It is masked if its mean is over `mask_above` times the noise of one sample. A fainter one only has
    its mean subtracted, so that a pulse that crosses it loses nothing. Small boxes go first.
    """

    kind = "box_clipper"

    sigma: float = Field(6, gt=0)
    mask_above: float = Field(1, ge=0)

    def remarks(self, resolution: Resolution) -> list[str]:
        if resolution.nfreq < FEWEST_CHANNELS or not is_dedispersed(resolution.axes):
            return super().remarks(resolution)
        why = why_dedispersed(resolution.axes)
        return [f"removes no box wider than 1/{_NARROW_PARTS} of the band, {why}"]

    def clip(self, plane: Plane) -> float:
        edges, noise, sums, counts = subbands.subband_sums(plane)
        fewest_parts = _NARROW_PARTS if is_dedispersed(plane.resolution.axes) else 1
        masked = np.zeros((len(sums), padded(plane.nt)), np.bool_)
        fit = np.zeros(sums.shape, np.float32)
        binning = 1
        while sums.shape[1] >= 2 * FEWEST_VALUES:
            boxes = _Boxes(sums, counts, self)
            whole = sums.shape[1] * binning
            for length in (1, 2) if binning == 1 else (2,):
                boxes.remove_outliers(length, fewest_parts)
            if boxes.changed:
                masked[:, :whole] |= boxes.masked.repeat(binning, axis=1)
                fit[:, :whole] += boxes.fit.repeat(binning, axis=1)
            sums, counts = (each[:, :-1:2] + each[:, 1::2] for each in (sums, counts))
            binning *= 2
        if fit.any():
            subtract_subbands(plane.intensity, noise, edges, fit)
            plane.invalidate()
        if not masked.any():
            return 0
        words = plane.blank_mask()
        packed = np.packbits(masked, axis=1, bitorder="little").view(np.uint16)
        words[:, : masked.shape[1] // LANES] = packed.repeat(np.diff(edges), axis=0)
        return plane.mask(words)


class _Boxes:
    """Sums and counts by subband and bin, which are kept up to date with what is `masked` and the `fit`."""

    def __init__(self, sums: Reals, counts: Reals, step: BoxClipper) -> None:
        self._sums = sums
        self._counts = counts
        self._step = step
        self.masked = np.zeros(sums.shape, np.bool_)
        self.fit = np.zeros(sums.shape, np.float32)
        self.changed = False

    def remove_outliers(self, length: int, fewest_parts: int) -> None:
        """In boxes of `length` bins at any time, by 1, 2, 4 ... subbands."""
        cells = (self._sums, self._counts)
        height = 1
        while True:
            for _ in range(_TRIES):
                if not self._remove(*cells, length):
                    break
                if height > 1:
                    cells = self._grouped(self._sums, height), self._grouped(self._counts, height)
            if len(cells[0]) <= fewest_parts:
                return
            cells = (subbands.paired_rows(cells[0]), subbands.paired_rows(cells[1]))
            height *= 2

    @staticmethod
    def _grouped(values: Reals, height: int) -> Reals:
        return values.reshape(-1, height, values.shape[1]).sum(axis=1)

    def _remove(self, sums: Reals, counts: Reals, length: int) -> bool:
        if length == 2:
            sums = sums[:, 1:] + sums[:, :-1]
            counts = counts[:, 1:] + counts[:, :-1]
        suspects = np.flatnonzero((sums * sums > self._step.sigma**2 * counts).any(axis=1))
        if not suspects.size:
            return False
        snrs = subbands.snr(sums[suspects], counts[suspects])
        centre, spread = centre_and_spread(snrs)
        snrs = np.nan_to_num(snrs - centre[:, None])
        # Few-bit data, or a few values, can show less spread than white noise has.
        sizes = np.abs(snrs) / np.fmax(spread, 1)[:, None]
        places, times = np.unravel_index(np.flatnonzero(sizes > self._step.sigma), sizes.shape)
        rows = suspects[places]
        height = len(self._sums) // len(sums)
        means = snrs[places, times] / np.sqrt(counts[rows, times])
        bright = np.abs(means) > self._step.mask_above
        faint = np.abs(means) <= self._step.mask_above
        if length == 2:
            sizes = np.pad(sizes, ((0, 0), (1, 1)))
            own = sizes[places, times + 1]
            faint &= (own > sizes[places, times]) & (own >= sizes[places, times + 2])
        for offset in range(length):
            at = _cells(rows[faint], times[faint] + offset, height)
            self.fit[at] += means[faint, None]
            self._sums[at] -= means[faint, None] * self._counts[at]
            at = _cells(rows[bright], times[bright] + offset, height)
            self.masked[at] = True
            self._sums[at] = self._counts[at] = 0
        self.changed |= bool(rows.size)
        return bool(rows.size)


def _cells(rows: Ints, times: Ints, height: int) -> tuple[Ints, Ints]:
    """The index of the subbands of boxes in one bin each."""
    return rows[:, None] * height + np.arange(height), times[:, None]
