"""Bursts as samples: the one model behind the simulator and injection."""

import math
from collections.abc import Sequence

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.bursts.model import Burst
from rfireplay.kernels.bursts import TAIL_LENGTHS, add_profiles, profile_energy
from rfireplay.samples import Axes


class Pulse:
    """A burst on the grid of some data, in units of each channel's noise per sample."""

    def __init__(self, burst: Burst, axes: Axes) -> None:
        # Data may have been dedispersed between its channels, or inside them.
        arrival, inside = (
            (burst.time_s - axes.time_to_edge_s(burst.dm - removed, axes.edges_mhz())) / axes.dt_s
            for removed in (axes.ref_dm, axes.coherent_dm)
        )
        self._width = burst.width_s / axes.dt_s
        self._smear = np.abs(np.diff(inside))
        self._begin = arrival[:-1] - self._width / 2 + (np.diff(arrival) - self._smear) / 2
        self._tail = burst.tail_s(axes.centres_mhz()) / axes.dt_s
        self._end = self._begin + self._width + self._smear + TAIL_LENGTHS * self._tail + 2
        energy = np.empty(axes.nfreq)
        profile_energy(self._begin, self._width, self._smear, self._tail, energy)
        spectrum = burst.spectrum(axes.centres_mhz())
        self._fluence = spectrum * burst.snr / (math.sqrt(np.sum(spectrum**2 * energy)) or 1)

    def touches(self, rows: slice, start: int, stop: int) -> bool:
        return bool(
            np.any((self._begin[rows] < stop) & (self._end[rows] > start) & (self._fluence[rows] > 0))
        )

    def add_to(self, out: Floats, start: int, first_row: int = 0) -> None:
        """Add the pulse to `out`, whose first element is channel `first_row` at sample `start`."""
        rows = slice(first_row, first_row + len(out))
        shape = self._begin[rows], self._width, self._smear[rows], self._tail[rows]
        add_profiles(out, start, *shape, self._fluence[rows])


class PulseTrain:
    """Many bursts, of which only those in use are held as pulses."""

    def __init__(self, bursts: Sequence[Burst], axes: Axes) -> None:
        self._bursts, self._axes = bursts, axes
        lowest = np.array(axes.freq_lo_mhz, np.float64)
        smearing_s = float(axes.time_to_edge_s(1, axes.freq_lo_mhz + axes.channel_mhz))  # at most, at DM 1
        first, last = [], []
        for burst in bursts:
            ends = burst.time_s, burst.time_s - axes.sweep_s(burst.dm - axes.ref_dm)
            reach = burst.width_s + smearing_s * abs(axes.ref_dm - axes.coherent_dm)
            first.append(min(ends) - reach)
            last.append(max(ends) + reach + TAIL_LENGTHS * burst.tail_s(lowest))
        self._first, self._last = np.array(first) / axes.dt_s - 1, np.array(last) / axes.dt_s + 2
        self._held: dict[int, Pulse] = {}

    def spans(self) -> list[tuple[int, int]]:
        """The samples that each burst may touch."""
        return [(math.floor(a), math.ceil(b)) for a, b in zip(self._first, self._last, strict=True)]

    def between(self, start: int, stop: int) -> list[Pulse]:
        """The pulses that may reach into these samples, always in the same order."""
        wanted = np.flatnonzero((self._first < stop) & (self._last > start)).tolist()
        self._held = {i: self._held.get(i) or Pulse(self._bursts[i], self._axes) for i in wanted}
        return list(self._held.values())
