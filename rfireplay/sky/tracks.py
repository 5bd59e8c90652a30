"""Sums of the coarse waterfall along tracks through frequency and time."""

from collections.abc import Sequence

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.samples import Axes
from rfireplay.sky.coarse import FULL, CoarseBlock, column_samples, row_bounds
from rfireplay.sweeps import RunningSums


class CoarseWaterfall:
    """Some blocks of a beam, in order. What lies between them or beyond them counts as masked.

    `subbands` has the channel bounds of the parts of the band that are summed apart.
    """

    def __init__(self, blocks: Sequence[CoarseBlock], axes: Axes, subbands: Ints) -> None:
        bounds, dt = row_bounds(axes), column_samples(axes)
        self.edges_mhz = axes.edges_mhz()[bounds]
        self.centres_mhz = (self.edges_mhz[1:] + self.edges_mhz[:-1]) / 2
        self.subband_of_row = np.searchsorted(subbands, (bounds[1:] + bounds[:-1]) / 2, "right") - 1
        self.column_s, self._subbands = dt * axes.dt_s, len(subbands) - 1
        # Columns are counted from the beam's start, so that rounding does not depend on what was read.
        self._first, phase = divmod(blocks[0].start, dt)
        self._origin_s, self._block_columns = phase * axes.dt_s, blocks[0].snr.shape[1]
        self.block_samples = self._block_columns * dt
        places = [(block.start - blocks[0].start) // dt for block in blocks]
        waterfall = np.zeros((len(bounds) - 1, places[-1] + self._block_columns, 2), np.float32)
        self._flicker = np.zeros((len(bounds) - 1, places[-1] // self._block_columns + 3, 3), np.float32)
        for place, block in zip(places, blocks, strict=True):
            cells = waterfall[:, place : place + self._block_columns]
            cells[..., 0], cells[..., 1] = block.snr, block.kept
            self._flicker[:, 1 + place // self._block_columns] = block.flicker
        self._running = RunningSums(waterfall, self.subband_of_row)

    def columns(self, seconds: Doubles) -> Ints:
        """A length of time in whole columns, and at least one."""
        return np.maximum(np.rint(seconds / self.column_s), 1).astype(np.int64)

    def boxes(self, centres_s: Doubles, lengths: Ints, shifts: Ints) -> tuple[Floats, Floats]:
        """The sums and their variances on white noise, by (track, subband, shift).

        A track has a box in each row, with its centre and its length in columns given by (track, row).
        `shifts` are columns by which the whole track is moved, by (track, shift).
        """
        firsts = np.rint((centres_s - self._origin_s) / self.column_s - lengths / 2).astype(np.int64)
        sums, kept = self._running.boxes(firsts - self._first, lengths, shifts, self._subbands)
        return sums, kept / np.float32(FULL)

    def flicker(self, centres_s: Doubles, *, by_power: bool) -> Doubles:
        """By (track, subband): how well single channels correlate with themselves 16 samples later.

        All channels count alike, or else `by_power`, for a search that does not divide them by their noise.
        """
        columns = np.floor((centres_s - self._origin_s) / self.column_s).astype(np.int64) - self._first
        blocks = np.clip(1 + columns // self._block_columns, 0, self._flicker.shape[1] - 1)
        rows = self._flicker[np.arange(len(self._flicker)), blocks]
        alike, covariance, variance = self.by_subband(np.moveaxis(rows, -1, 0))
        return covariance / np.where(variance > 0, variance, np.inf) if by_power else alike

    def by_subband(self, by_row: Doubles | Floats | Ints) -> Doubles:
        """Means over the rows of each subband, along the last axis."""
        rows = np.bincount(self.subband_of_row, minlength=self._subbands)
        return np.add.reduceat(by_row, np.cumsum(rows) - rows, axis=-1, dtype=float) / np.maximum(rows, 1)
