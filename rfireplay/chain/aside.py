"""Pulses that are kept out of the chain's way, and added to its output again."""

import math
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.chain.plane import Plane

_ROWS_AT_ONCE = 16  # so that the product stays in the cache


@dataclass(frozen=True)
class Aside:
    """Intensity from sample `start` on, in rows of `df` channels. It is 0 away from the pulses."""

    start: int
    df: int
    intensity: Floats

    def part(self, start: int, stop: int) -> "Aside | None":
        """These samples, or None if they hold no pulse."""
        intensity = self.intensity[:, start - self.start : stop - self.start]
        return Aside(start, self.df, intensity) if (intensity != 0).any() else None

    def add_to(self, plane: Plane, factor: Floats | float, column: int = 0) -> None:
        """Add it, times a `factor` for all channels or for each, to a plane with as many rows or more."""
        rows, nt = self.intensity.shape
        factors = np.broadcast_to(np.asarray(factor, np.float32), plane.resolution.nfreq).reshape(rows, -1, 1)
        target = plane.intensity.reshape(rows, factors.shape[1], -1)[..., column : column + nt]
        touched = np.flatnonzero((self.intensity != 0).any(axis=1))
        for first in range(touched[0], touched[-1] + 1, _ROWS_AT_ONCE) if touched.size else ():
            some = slice(first, first + _ROWS_AT_ONCE)
            target[some] += factors[some] * self.intensity[some, None]
        plane.invalidate()

    def in_cells(self, df: int, dt: int) -> Floats:
        """Its mean in cells of `df` of the input's channels by `dt` samples."""
        shared = math.gcd(df, self.df)
        rows = self.intensity.repeat(self.df // shared, axis=0)
        return rows.reshape(-1, df // shared, rows.shape[1] // dt, dt).mean(axis=(1, 3))
