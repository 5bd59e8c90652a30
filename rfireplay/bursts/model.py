"""What a synthetic burst is."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rfireplay.arguments import real, whole
from rfireplay.errors import InputError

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


def check_limits(name: str, value: float) -> None:
    low, high = LIMITS[name]
    if not low <= value <= high:
        raise InputError(f"{name} is {value:g}; give a value from {low:g} to {high:g}")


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
                check_limits(name, number)
                object.__setattr__(self, name, number)  # NumPy's numbers could not be stored as JSON

    def spectrum(self, freq_mhz: NDArray[np.float64]) -> NDArray[np.float64]:
        """Relative fluence."""
        inside = (freq_mhz >= (self.freq_lo_mhz or 0)) & (freq_mhz <= (self.freq_hi_mhz or np.inf))
        return inside * (freq_mhz / freq_mhz.mean()) ** self.spectral_index

    def tail_s(self, freq_mhz: NDArray[np.float64]) -> NDArray[np.float64]:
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
