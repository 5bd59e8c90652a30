"""Times as people give them, and a beam's clock."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, overload

from rfireplay.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

FPGA_COUNT_NS = 2560
FPGA_COUNT_S = 2.56e-6
DAY_S = 86400
UNIX_EPOCH_MJD = 40587
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_MJD_LIMITS = UNIX_EPOCH_MJD, 88069  # the years 1970 to 2100

# Seconds from a beam's first sample, UTC or an MJD. Text may be any of them, and astropy's Time will do too.
Time = float | str | datetime


def as_time(value: Any) -> float | datetime:
    """UTC, or a number, which `Clock.seconds` takes for seconds unless it can only be an MJD."""
    if hasattr(value, "isot"):  # astropy's Time, on any of its scales
        if value.shape:
            raise InputError(f"{value!s:.60} is several times; give one")
        return value.utc.to_datetime(UTC, leap_second_strict="silent")
    if hasattr(value, "to_value"):  # astropy's Quantity or TimeDelta
        try:
            value = value.to_value("s")
        except ValueError:
            raise InputError(f"{value!s:.60} is not a time; give one in seconds, or in UTC") from None
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind in ("m", "M"):  # NumPy's timedelta or datetime, in any unit
        value = value.astype(f"{kind}8[us]").item()
    return parse_time(str(value.total_seconds() if hasattr(value, "total_seconds") else value))


def parse_time(text: str) -> float | datetime:
    """A number, "MJD" and a number, or an ISO time, which is UTC unless it names a zone."""
    plain = text.strip().upper()
    try:
        if re.match(r"\d{4}-\d\d|\d{8}T", plain):
            moment = datetime.fromisoformat(re.sub(r" *(UTC|GMT)$| +(?=Z$|[-+]\d)", "", plain))
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        if "MJD" in plain:
            return _utc_of_mjd(float(plain.replace("MJD", "").strip(" :=").replace(",", ".")))
        if re.fullmatch(r"[1-9]\d?,\d{3}", plain):
            raise InputError(
                f"{text} is ambiguous; write {plain.replace(',', '')} or {plain.replace(',', '.')}"
            )
        if math.isfinite(seconds := float(plain.removesuffix("S").replace(",", "."))):
            return seconds
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"{text!r} is not a time; give seconds (12.5), an ISO time (2021-02-20T03:15:00) or MJD59265.135"
    )


def _utc_of_mjd(day: float) -> datetime:
    return _UNIX_EPOCH + timedelta(days=day - UNIX_EPOCH_MJD)


def unix_ns_of_mjd(day: float, seconds: float = 0.0) -> int:
    return round((day - UNIX_EPOCH_MJD) * DAY_S * 1e9) + round(seconds * 1e9)


@dataclass(frozen=True)
class Clock:
    """When a beam's first sample began. Each conversion gives None where the data lacks that scale."""

    unix_ns: int | None = None
    first_fpga: int | None = None

    def utc(self, seconds: float) -> datetime | None:
        if self.unix_ns is None:
            return None
        return _UNIX_EPOCH + timedelta(microseconds=(self.unix_ns + round(seconds * 1e9) + 500) // 1000)

    @overload
    def iso(self, seconds: float) -> str | None: ...

    @overload
    def iso(self, seconds: "Sequence[float] | NDArray[Any]") -> "NDArray[np.str_] | None": ...

    def iso(self, seconds: Any) -> Any:
        """Like 2021-02-20T03:15:00.123456Z. For an array of seconds, an array of such texts."""
        import numpy as np  # which `rfireplay --help` does without

        if self.unix_ns is None:
            return None
        texts = np.datetime_as_string(self.datetime64(seconds), timezone="UTC")
        return texts if texts.ndim else str(texts)

    def datetime64(self, seconds: "ArrayLike") -> "NDArray[np.datetime64]":
        """UTC to the microsecond, and NaT where there is none."""
        import numpy as np

        nanoseconds = np.rint(np.asarray(seconds, np.float64) * 1e9)
        known = np.isfinite(nanoseconds) & (self.unix_ns is not None)
        # In two parts, since nanoseconds overflow 64 bits in the year 2262, and a header may claim any date.
        whole_us, rest_ns = divmod(self.unix_ns or 0, 1000)
        later_us = (np.where(known, nanoseconds, 0).astype(np.int64) + rest_ns + 500) // 1000
        return np.where(known, np.asarray(whole_us + later_us).astype("M8[us]"), np.datetime64("NaT", "us"))

    def mjd(self, seconds: float) -> float | None:
        return None if self.unix_ns is None else UNIX_EPOCH_MJD + (self.unix_ns / 1e9 + seconds) / DAY_S

    def fpga(self, seconds: float) -> int | None:
        return None if self.first_fpga is None else self.first_fpga + round(seconds / FPGA_COUNT_S)

    def seconds(self, when: Time, length_s: float = math.inf) -> float:
        """Seconds from the first sample of a beam that lasts `length_s`."""
        when = as_time(when) if not isinstance(when, int | float) else when
        if not isinstance(when, datetime):
            if not self._is_mjd(when, length_s):
                return when
            when = _utc_of_mjd(when)
        if self.unix_ns is None:
            raise InputError(f"{when.isoformat()}: this data has no UTC; give seconds from its first sample")
        since_epoch = (when if when.tzinfo else when.replace(tzinfo=UTC)) - _UNIX_EPOCH
        return (since_epoch // timedelta(microseconds=1) * 1000 - self.unix_ns) / 1e9

    def _is_mjd(self, number: float, length_s: float) -> bool:
        """As seconds, a number such as 59265.1 is 16 hours. So in all but very long beams it is an MJD."""
        if not _MJD_LIMITS[0] <= number < _MJD_LIMITS[1]:
            return False
        first = self.mjd(0)
        days = length_s / DAY_S if math.isfinite(length_s) else 1
        is_near = first is not None and first - 1 <= number <= first + days + 1
        if is_near and number <= length_s < math.inf:
            utc = self.iso(number)
            raise InputError(f"{number} could be seconds or an MJD in this data; write MJD{number} or {utc}")
        # A round number, such as 86400, is rather someone's way to say "the end".
        return is_near or (number > length_s and number % 100 != 0)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Clock":
        return cls(**stored)


def common_origins_s(clocks: Sequence[Clock]) -> list[float]:
    """When each clock's first sample began, in seconds after the earliest of them.

    That is by UTC if all have it, or else by FPGA count. With no scale in common, all begin at 0.
    """
    for starts, unit_ns in ([c.unix_ns for c in clocks], 1), ([c.first_fpga for c in clocks], FPGA_COUNT_NS):
        known = [start for start in starts if start is not None]
        if len(known) == len(clocks):
            earliest = min(known, default=0)
            return [(start - earliest) * unit_ns / 1e9 for start in known]
    return [0.0] * len(clocks)
