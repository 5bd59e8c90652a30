"""The clipper for impulses and blips of any length and bandwidth."""

import numpy as np
from pydantic import Field

from rfireplay.array_types import Ints
from rfireplay.chain.frame import padded
from rfireplay.chain.plane import Plane
from rfireplay.chain.resolution import Resolution
from rfireplay.chain.robust_clippers import FEWEST_VALUES, RobustClipper
from rfireplay.chain.subbands import is_dedispersed, paired_rows, snr, subband_sums, why_dedispersed
from rfireplay.kernels import LANES
from rfireplay.kernels.chain.robust import subtract_subbands
from rfireplay.statistics import Reals, centre_and_spread

_NARROW_PARTS = 8  # a pulse of S/N 8, too faint for the guard, has only 3 in this part of the band
_TRIES = 3  # on boxes of one size, since of two that overlap only one is subtracted at a time


class BoxClipper(RobustClipper):
    """Remove the boxes whose sum stands out, from one subband to the whole band and from one sample up.

    A box is masked if its mean is over `mask_above` times the noise of one sample. A fainter one only has
    its mean subtracted, so that a pulse that crosses it loses nothing. Small boxes go first.
    """

    kind = "box_clipper"

    sigma: float = Field(6, gt=0)
    mask_above: float = Field(1, ge=0)

    def remarks(self, resolution: Resolution) -> list[str]:
        narrow = (
            f"removes no box wider than 1/{_NARROW_PARTS} of the band, {why_dedispersed(resolution.axes)}"
        )
        return super().remarks(resolution) or [narrow] * is_dedispersed(resolution.axes)

    def clip(self, plane: Plane) -> float:
        edges, noise, sums, counts = subband_sums(plane)
        fewest_parts = _NARROW_PARTS if is_dedispersed(plane.resolution.axes) else 1
        masked, fit = np.zeros((len(sums), padded(plane.nt)), np.bool_), np.zeros(sums.shape, np.float32)
        binning = 1
        while sums.shape[1] >= 2 * FEWEST_VALUES:
            boxes, whole = _Boxes(sums, counts, self.sigma, self.mask_above), sums.shape[1] * binning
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
        words = plane.scratch.words("flagged", plane.resolution.nfreq, plane.nt)
        packed = np.packbits(masked, axis=1, bitorder="little").view(np.uint16)
        words[:, : masked.shape[1] // LANES] = packed.repeat(np.diff(edges), axis=0)
        return plane.mask(words)


class _Boxes:
    """Sums and counts by subband and bin, which are kept up to date with what is `masked` and the `fit`."""

    def __init__(self, sums: Reals, counts: Reals, sigma: float, mask_above: float) -> None:
        self._sums, self._counts, self._sigma, self._mask_above = sums, counts, sigma, mask_above
        self.masked, self.fit = np.zeros(sums.shape, np.bool_), np.zeros(sums.shape, np.float32)
        self.changed = False

    def remove_outliers(self, length: int, fewest_parts: int) -> None:
        """In boxes of `length` bins at any time, by 1, 2, 4 ... subbands."""
        cells, height = (self._sums, self._counts), 1
        while True:
            for _ in range(_TRIES):
                if not self._remove(*cells, length):
                    break
                if height > 1:
                    cells = self._grouped(self._sums, height), self._grouped(self._counts, height)
            if len(cells[0]) <= fewest_parts:
                return
            cells, height = (paired_rows(cells[0]), paired_rows(cells[1])), 2 * height

    @staticmethod
    def _grouped(values: Reals, height: int) -> Reals:
        return values.reshape(-1, height, values.shape[1]).sum(axis=1)

    def _remove(self, sums: Reals, counts: Reals, length: int) -> bool:
        if length == 2:
            sums, counts = sums[:, 1:] + sums[:, :-1], counts[:, 1:] + counts[:, :-1]
        suspects = np.flatnonzero((sums * sums > self._sigma**2 * counts).any(axis=1))
        if not suspects.size:
            return False
        snrs = snr(sums[suspects], counts[suspects])
        centre, spread = centre_and_spread(snrs)
        snrs = np.nan_to_num(snrs - centre[:, None])
        # Few-bit data, or a few values, can show less spread than white noise has.
        sizes = np.abs(snrs) / np.fmax(spread, 1)[:, None]
        places, times = np.unravel_index(np.flatnonzero(sizes > self._sigma), sizes.shape)
        rows, height = suspects[places], len(self._sums) // len(sums)
        means = snrs[places, times] / np.sqrt(counts[rows, times])
        bright, faint = np.abs(means) > self._mask_above, np.abs(means) <= self._mask_above
        if length == 2:
            sizes = np.pad(sizes, ((0, 0), (1, 1)))
            own = sizes[places, times + 1]
            faint &= (own > sizes[places, times]) & (own >= sizes[places, times + 2])
        for offset in range(length):
            at = _cells(rows[faint], times[faint] + offset, height)
            self.fit[at] += means[faint, None]
            self._sums[at] -= means[faint, None] * self._counts[at]
            at = _cells(rows[bright], times[bright] + offset, height)
            self.masked[at], self._sums[at], self._counts[at] = True, 0, 0
        self.changed |= bool(rows.size)
        return bool(rows.size)


def _cells(rows: Ints, times: Ints, height: int) -> tuple[Ints, Ints]:
    """The index of the subbands of boxes in one bin each."""
    return rows[:, None] * height + np.arange(height), times[:, None]
