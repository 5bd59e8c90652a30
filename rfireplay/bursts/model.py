"""What a synthetic burst is, and its samples: the one model behind the simulator and injection."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from rfireplay.arguments import real, whole
from rfireplay.array_types import Doubles, Floats
from rfireplay.errors import InputError
from rfireplay.kernels.bursts import TAIL_LENGTHS, add_profiles, profile_energy
from rfireplay.samples import Axes
from rfireplay.sweeps import extent_s, passing_s, smearing_s

if TYPE_CHECKING:
    import pandas as pd

SCATTERING_MHZ = 1000.0
LIMITS = {
    "time_s": (0.0, 1e8),
    "dm": (0.0, 50_000.0),
    "width_s": (1e-7, 2.0),
    "snr": (0.01, 1e6),
    "scattering_s": (0.0, 0.5),
    "spectral_index": (-50.0, 50.0),
    "freq_lo_mhz": (1.0, 1e6),
    "freq_hi_mhz": (1.0, 1e6),
    "beam": (0, 1e6),
}
_OPTIONAL = "freq_lo_mhz", "freq_hi_mhz", "beam"


def outside_limits(name: str, value: float) -> str:
    """What is wrong with this value of a burst's field, or nothing."""
    low, high = LIMITS[name]
    return "" if low <= value <= high else f"is {value:g}; give a value from {low:g} to {high:g}"


@dataclass(frozen=True)
class Burst:
    """A dispersed top-hat pulse.

    Args:
        time_s: when its centre reaches the lower edge of the band, from the beam's first sample.
        dm: its dispersion measure, in pc cm^-3.
        width_s: its length before smearing and scattering.
        snr: what an ideal matched filter would find with no channel masked or missing.
        scattering_s: the scattering time at 1 GHz, which goes as frequency to the power -4.
        spectral_index: its fluence, in units of the noise, goes as frequency to this power.
        freq_lo_mhz, freq_hi_mhz: the limits of a band-limited burst.
        beam: the one beam that has it, or None for all.

    Example:
        >>> rfireplay.run("data", "out", inject=[rfireplay.Burst(time_s=12.0, dm=300, snr=25)])
    """

    time_s: float
    dm: float
    width_s: float = 0.002
    snr: float = 20.0
    scattering_s: float = 0.0
    spectral_index: float = 0.0
    freq_lo_mhz: float | None = None
    freq_hi_mhz: float | None = None
    beam: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name not in _OPTIONAL:
                number = whole(name, value) if name == "beam" else real(name, value)
                if fault := outside_limits(name, number):
                    raise InputError(f"{name} {fault}")
                object.__setattr__(self, name, number)  # NumPy's numbers could not be stored as JSON

    def spectrum(self, freq_mhz: Doubles) -> Doubles:
        """Relative fluence."""
        inside = (freq_mhz >= (self.freq_lo_mhz or 0)) & (freq_mhz <= (self.freq_hi_mhz or np.inf))
        return inside * (freq_mhz / freq_mhz.mean()) ** self.spectral_index

    def tail_s(self, freq_mhz: Doubles) -> Doubles:
        """The scattering time at these frequencies."""
        return self.scattering_s * (freq_mhz / SCATTERING_MHZ) ** -4.0


def burst_table(bursts: Iterable[Burst]) -> "pd.DataFrame":
    """One row per burst, with NaN for None."""
    import pandas as pd

    names = [field.name for field in fields(Burst)]
    return pd.DataFrame(map(astuple, bursts), columns=names, dtype=float).astype({"beam": "Int64"})


def bursts_of(table: "pd.DataFrame") -> list[Burst]:
    """The inverse of `burst_table`, for a table that may have more columns or fewer."""
    rows = table[[name for name in LIMITS if name in table]].astype(float).to_dict("records")
    return [Burst(**{str(name): value for name, value in row.items() if not np.isnan(value)}) for row in rows]


class Pulse:
    """A burst on the grid of some data, in units of each channel's noise per sample.

    In each channel it is a top hat of its width, convolved with a top hat of the smearing there and with the
    exponential of scattering. Its fluence is scaled so that the root of the sum of all its squared samples,
    which is the S/N of an ideal matched filter, is `burst.snr`.
    """

    def __init__(self, burst: Burst, axes: Axes) -> None:
        edges = passing_s(axes, burst.time_s, burst.dm, axes.edges_mhz()) / axes.dt_s
        self._width = burst.width_s / axes.dt_s
        self._smear = smearing_s(axes, burst.dm, axes.centres_mhz()) / axes.dt_s
        self._begin = (edges[:-1] + edges[1:] - self._width - self._smear) / 2
        self._tail = burst.tail_s(axes.centres_mhz()) / axes.dt_s
        self._end = self._begin + self._width + self._smear + TAIL_LENGTHS * self._tail + 2
        energy = np.empty(axes.nfreq)
        profile_energy(self._begin, self._width, self._smear, self._tail, energy)
        spectrum = burst.spectrum(axes.centres_mhz())
        self._fluence = spectrum * burst.snr / (math.sqrt(np.sum(spectrum**2 * energy)) or 1)

    def touches(self, rows: slice, start: int, stop: int) -> bool:
        overlaps = (self._begin[rows] < stop) & (self._end[rows] > start)
        return bool(np.any(overlaps & (self._fluence[rows] > 0)))

    def add_to(self, out: Floats, start: int, first_row: int = 0) -> None:
        """Add the pulse to `out`, whose first element is channel `first_row` at sample `start`."""
        rows = slice(first_row, first_row + len(out))
        shape = self._begin[rows], self._width, self._smear[rows], self._tail[rows]
        add_profiles(out, start, *shape, self._fluence[rows])


class PulseTrain:
    """Many bursts, of which only those in use are held as pulses."""

    def __init__(self, bursts: Sequence[Burst], axes: Axes) -> None:
        self._bursts = bursts
        self._axes = axes
        time_s, dm, width_s = (
            [getattr(burst, name) for burst in bursts] for name in ("time_s", "dm", "width_s")
        )
        first_s, last_s = extent_s(axes, time_s, dm)
        # The smearing can exceed the sweep across a channel by that of the difference of the two DMs removed.
        reach_s = np.add(width_s, smearing_s(axes, axes.ref_dm, axes.centres_mhz()[-1]))
        tail_s = np.array([burst.tail_s(np.array(axes.freq_lo_mhz)) for burst in bursts])
        self._first = (first_s - reach_s) / axes.dt_s - 1
        self._last = (last_s + reach_s + TAIL_LENGTHS * tail_s) / axes.dt_s + 2
        self._held: dict[int, Pulse] = {}

    def spans(self) -> list[tuple[int, int]]:
        """The samples that each burst may touch."""
        return [(math.floor(a), math.ceil(b)) for a, b in zip(self._first, self._last, strict=True)]

    def between(self, start: int, stop: int) -> list[Pulse]:
        """The pulses that may reach into these samples, always in the same order."""
        wanted = np.flatnonzero((self._first < stop) & (self._last > start)).tolist()
        self._held = {i: self._held.get(i) or Pulse(self._bursts[i], self._axes) for i in wanted}
        return list(self._held.values())
