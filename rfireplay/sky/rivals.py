"""Shapes that interference has and a pulse from the sky has not, fitted where an event lies."""

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.sky.tracks import CoarseWaterfall
from rfireplay.statistics import best_range, ratio

_SLOPES = np.array([0.75, 0.83, 0.91, 1.0, 1.1, 1.21, 1.33])  # over the sweep's mean slope in its range
_UNDISPERSED_LENGTHS = np.array([0.25, 0.5, 1.0, 2.0])  # over the time that the sweep spends in its range
_SHIFTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])  # in lengths of a box


class Rivals:
    """Arrays have a row for each event. `ends_s` is when its sweep enters and leaves its range."""

    def __init__(self, waterfall: CoarseWaterfall, ends_s: Doubles, width_s: Doubles) -> None:
        self._waterfall, self._ends_s, self._width_s = waterfall, ends_s, width_s

    def undispersed_snr(self, weights: Doubles) -> Doubles:
        """Of the best pulse that is in all the weighted subbands at once."""
        span_s = np.abs(np.diff(self._ends_s)) + self._width_s[:, None]
        lengths = self._waterfall.columns(span_s * _UNDISPERSED_LENGTHS)[..., None]
        snr = self._snr(self._ends_s.mean(axis=1)[:, None, None], lengths)
        return ratio(np.einsum("erks,es->erk", snr, weights).max(axis=(1, 2)), weights.sum(axis=1))

    def track_snr(
        self, power: int, ranges_mhz: Doubles, middle_s: Doubles, weights: Doubles, limit: Doubles
    ) -> Doubles:
        """Of the best track whose time goes as frequency to this power, through the middle of the range.

        The track may go on beyond the ends of the range. No subband counts for more than `limit`, so that
        a blip which it happens to meet does not decide.
        """
        waterfall, middle = self._waterfall, ranges_mhz.mean(axis=1)[:, None, None] ** power
        slopes = (np.diff(self._ends_s) / np.diff(ranges_mhz**power) * _SLOPES)[..., None]
        centres_s = middle_s[..., None] + slopes * (waterfall.centres_mhz**power - middle)
        lengths_s = np.hypot(self._width_s[:, None, None], slopes * np.diff(waterfall.edges_mhz**power))
        snr = np.minimum(self._snr(centres_s, waterfall.columns(lengths_s)), limit[:, None, None, None])
        weights = np.broadcast_to(weights[:, None, None], snr.shape)
        return best_range(snr * weights, weights).snr.max(axis=(1, 2))

    def _snr(self, centres_s: Doubles, lengths: Ints) -> Doubles:
        """S/N by (event, shape, shift, subband) of boxes by (event, shape, row)."""
        shape = *lengths.shape[:2], len(self._waterfall.centres_mhz)
        centres_s = np.broadcast_to(centres_s, shape).reshape(-1, shape[2])
        lengths = np.broadcast_to(lengths, shape).reshape(-1, shape[2])
        shifts = np.rint(lengths.mean(axis=1)[:, None] / 2 * _SHIFTS).astype(np.int64)
        snr = ratio(*self._waterfall.boxes(centres_s, lengths, shifts))
        return snr.reshape(*shape[:2], -1, len(_SHIFTS)).swapaxes(2, 3)
