"""Where CHIME's beams point, and what each sees of a source. Another telescope would replace this file.

A direction is (x, y) in degrees: x is west of the meridian, and y north of the zenith. The numbers and the
formulas are those of the public beam model, chime-frb-open-data/chime-frb-beam-model.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rfireplay.array_types import Doubles
from rfireplay.samples import Axes

COLUMNS = 4  # from east to west. A beam's number is 1000 * column + row
ROWS = 256  # from south to north
FWHM_DEG = 0.32  # of a beam at the zenith, at 600 MHz
_FIRST_INJECTION = 10000  # numbers from here up are copies of beams, to which L1 adds bursts
_CYLINDER_M = 22.0  # between the four cylinders
_FEED_M = 0.3048  # between the 256 feeds of a cylinder
_LIGHT_M_MHZ = 299.792458
_LATITUDE_DEG = 49.32
_LONGITUDE_DEG = -119.62
_TURN_DEG = 0.071  # of the cylinders' north end to the east
_REPOINTED_MJD = 58359  # 2018-08-29, before which the columns were closer and the rows reached the horizon
_J2000_MJD = 51544.5


class Pointing(NamedTuple):
    """What a beam looks at. Only a `formed` beam has a column, a row, x and y.

    An `incoherent` beam is the mean of all formed ones, and has no position. An `injection` beam is a copy
    of a formed one with false bursts added. Any `other` beam has the position in its header, if there is one.
    """

    kind: Literal["formed", "incoherent", "injection", "other"]
    column: int = -1
    row: int = -1
    x_deg: float = math.nan
    y_deg: float = math.nan
    ra_deg: float = math.nan  # of the header
    dec_deg: float = math.nan

    def position(self, mjd: float | None) -> tuple[float, float]:
        """RA and Dec of the beam's centre, in degrees (J2000). They are NaN if they are not known."""
        if self.kind == "other" or mjd is None:
            return self.ra_deg, self.dec_deg
        ra_deg, dec_deg = equatorial(self.x_deg, self.y_deg, mjd)
        return float(ra_deg), float(dec_deg)


def pointing_of(
    number: int, axes: Axes, mjd: float | None = None, keywords: Mapping[str, Any] | None = None
) -> Pointing:
    """From a beam's number and band, the time of its first sample, and its header by SIGPROC's names."""
    other = _header_pointing(keywords or {})
    column, row = divmod(number, 1000)
    in_band = abs(axes.freq_lo_mhz - 400) < 1 and abs(axes.freq_hi_mhz - 800) < 1
    if in_band and number >= _FIRST_INJECTION:
        return Pointing("injection")
    if not in_band or column >= COLUMNS or row >= ROWS:
        return other
    early = mjd is not None and mjd < _REPOINTED_MJD
    x_deg = (column - 1) * (0.1 if early else 0.4)
    y_deg = math.degrees(math.asin((row - 127) / 128 * math.sin(math.radians(90 if early else 60))))
    chime = Pointing("formed", column, row, x_deg, y_deg)
    # A header that says otherwise is of another telescope, or of a beam that tracks a source.
    if abs(other.dec_deg - chime.position(mjd or _J2000_MJD)[1]) > FWHM_DEG:
        return other
    return chime if row else Pointing("incoherent")


def _header_pointing(keywords: Mapping[str, Any]) -> Pointing:
    """SIGPROC writes 05:30:00.0 as 53000.0, and writers that know no position leave both angles at 0."""
    packed = np.array([keywords.get("src_raj", math.nan), keywords.get("src_dej", math.nan)], float)
    size = np.abs(packed)
    hours, dec_deg = np.sign(packed) * (size // 10000 + size // 100 % 100 / 60 + size % 100 / 3600)
    if not (packed.any() and 0 <= hours <= 24 and abs(dec_deg) <= 90):
        return Pointing("other")
    return Pointing("other", ra_deg=float(15 * hours), dec_deg=float(dec_deg))


def column_response(beam_x_deg: ArrayLike, x_deg: ArrayLike, freq_mhz: ArrayLike) -> Doubles:
    """A beam's power response is this times `row_response`, and 1 at its centre. Arguments broadcast.

    The cylinders are many wavelengths apart, so there is a grating lobe every 1.3 degrees at 600 MHz.
    """
    offset = np.radians(np.subtract(x_deg, beam_x_deg))
    return _array_factor(COLUMNS, _CYLINDER_M / _LIGHT_M_MHZ * np.multiply(freq_mhz, offset))


def row_response(beam_y_deg: ArrayLike, y_deg: ArrayLike, freq_mhz: ArrayLike) -> Doubles:
    """At each frequency a row takes the nearest of 512 FFT beams, so its centre wanders about its y."""
    spacing = _FEED_M / _LIGHT_M_MHZ * np.asarray(freq_mhz)  # in wavelengths
    centre = np.floor(2 * ROWS * spacing * np.sin(np.radians(beam_y_deg)) + 0.5) / (2 * ROWS)
    return _array_factor(ROWS, spacing * np.sin(np.radians(y_deg)) - centre)


def _array_factor(elements: int, turns: Doubles) -> Doubles:
    """(sin(N u) / (N sin u))^2 for N elements in a line, whose phases differ by 2 u = 2 pi `turns`."""
    turns = turns - np.rint(turns)
    return np.asarray((np.sinc(elements * turns) / np.sinc(turns)) ** 2)


def equatorial(x_deg: ArrayLike, y_deg: ArrayLike, mjd: ArrayLike) -> tuple[Doubles, Doubles]:
    """RA and Dec in degrees (J2000) of a direction at a time, to about 20 arcseconds. Arguments broadcast."""
    y = np.radians(y_deg)
    x = np.radians(x_deg) / np.cos(y)
    west, north = _turned(np.cos(y) * np.sin(x), np.sin(y), np.radians(_TURN_DEG))
    meridian, pole = _turned(np.cos(y) * np.cos(x), north, np.radians(_LATITUDE_DEG))
    days = np.subtract(mjd, _J2000_MJD)
    sidereal = np.radians(280.46061837 + 360.98564736629 * days + _LONGITUDE_DEG)
    # Precession back to J2000 is three turns: by -p about the pole, by q towards it, and by -p again.
    p = np.radians(2306.22 / 3600 * days / 36525)
    q = np.radians(2004.31 / 3600 * days / 36525)
    equinox, east = _turned(meridian, -west, sidereal - p)
    equinox, pole = _turned(equinox, pole, -q)
    return np.degrees(np.arctan2(east, equinox) - p) % 360, np.degrees(np.arcsin(np.clip(pole, -1, 1)))


def _turned(first: Doubles, second: Doubles, angle: Doubles) -> tuple[Doubles, Doubles]:
    """Two components of a vector that is turned from the first axis towards the second."""
    return first * np.cos(angle) - second * np.sin(angle), second * np.cos(angle) + first * np.sin(angle)
