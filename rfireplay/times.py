"""Times as people give them, and a beam's clock."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from rfireplay.errors import InputError

FPGA_COUNT_NS = 2560
FPGA_COUNT_S = 2.56e-6
DAY_S = 86400
UNIX_EPOCH_MJD = 40587
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Time = float | str | datetime  # seconds from a beam's first sample, or UTC; a string may be either


def parse_time(text: str) -> float | datetime:
    """Seconds from a beam's first sample, or an ISO time, which is UTC unless it names a zone."""
    plain = text.strip().upper()
    try:
        if re.match(r"\d{4}-\d\d|\d{8}T", plain):
            moment = datetime.fromisoformat(re.sub(r" *(UTC|GMT)$| +(?=Z$|[-+]\d)", "", plain))
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        if re.fullmatch(r"[1-9]\d?,\d{3}", plain):
            raise InputError(
                f"{text} is ambiguous; write {plain.replace(',', '')} or {plain.replace(',', '.')}"
            )
        if math.isfinite(seconds := float(plain.removesuffix("S").replace(",", "."))):
            return seconds
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{text!r} is not a time; give seconds (12.5) or an ISO time (2021-02-20T03:15:00)")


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

    def iso(self, seconds: float) -> str | None:
        """Like 2021-02-20T03:15:00.123456Z."""
        moment = self.utc(seconds)
        return None if moment is None else moment.isoformat(timespec="microseconds").replace("+00:00", "Z")

    def mjd(self, seconds: float) -> float | None:
        return None if self.unix_ns is None else UNIX_EPOCH_MJD + (self.unix_ns / 1e9 + seconds) / DAY_S

    def fpga(self, seconds: float) -> int | None:
        return None if self.first_fpga is None else self.first_fpga + round(seconds / FPGA_COUNT_S)

    def seconds(self, when: Time) -> float:
        """Seconds from the first sample."""
        when = parse_time(when) if isinstance(when, str) else when
        if not isinstance(when, datetime):
            return when
        if self.unix_ns is None:
            raise InputError(f"{when.isoformat()}: this data has no UTC; give seconds from its first sample")
        since_epoch = (when if when.tzinfo else when.replace(tzinfo=UTC)) - _UNIX_EPOCH
        return (since_epoch // timedelta(microseconds=1) * 1000 - self.unix_ns) / 1e9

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
