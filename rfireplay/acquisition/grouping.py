"""Decides from their headers which files are one acquisition."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.streams import Stream
from rfireplay.formats.base import Header, InputFile

# A filterbank's start is an MJD in a double, which is good to about a microsecond.
TIME_SLACK_S = 2e-6

Item = TypeVar("Item")


@dataclass(frozen=True, slots=True)
class DataFile:
    path: str
    size: int
    mtime_ns: int
    format: type[InputFile]
    header: Header
    stream: Stream | None

    @property
    def origin(self) -> str:
        return self.stream.name if self.stream else os.path.dirname(self.path)  # noqa: PTH120  (Path is slow)


class Acquisition:
    """Files that share a time line, by their start and binning."""

    __slots__ = ("duplicates", "files", "first", "longest_gap_s", "stop_s")

    def __init__(self, file: DataFile) -> None:
        self.first = file
        self.files = {(file.header.start_s, file.header.binning): file}
        self.duplicates: list[Fault] = []
        self.stop_s = file.header.stop_s
        self.longest_gap_s = file.format.longest_gap_s(file.header)

    def reaches(self, later: "Acquisition", *, across_gaps: bool) -> bool:
        slack_s = self.longest_gap_s if across_gaps else self.first.header.axes.dt_s + TIME_SLACK_S
        return later.first.header.start_s <= self.stop_s + slack_s

    def agrees_with(self, other: "Acquisition") -> bool:
        """Whether they have one resolution, and the same samples wherever both have a file."""
        shared = (key for key in other.files if key in self.files)
        return _same_resolution(self.first.header, other.first.header) and all(
            self.files[key].header.fingerprint == other.files[key].header.fingerprint for key in shared
        )

    def absorb(self, other: "Acquisition") -> None:
        self.duplicates += other.duplicates
        for key, file in other.files.items():
            if key in self.files:
                file, copy = sorted([self.files[key], file], key=_precedence)
                self.duplicates.append(Fault(copy.path, f"it is a copy of {file.path}"))
            self.files[key] = file
        self.stop_s = max(self.stop_s, other.stop_s)
        self.longest_gap_s = max(self.longest_gap_s, other.longest_gap_s)


def group_files(files: Iterable[DataFile]) -> list[Acquisition]:
    """Gaps are bridged inside a folder or a stream. Folders join only where their data meet."""
    acquisitions = []
    for related in _grouped(sorted(files, key=_precedence), _kinship):
        parts = [
            part
            for neighbours in _grouped(related, lambda file: file.origin)
            for part in _joined(map(Acquisition, neighbours), across_gaps=True)
        ]
        acquisitions += _joined(sorted(parts, key=lambda part: _precedence(part.first)), across_gaps=False)
    return acquisitions


def _joined(parts: Iterable[Acquisition], *, across_gaps: bool) -> list[Acquisition]:
    """Join each part, in order of time, to the first earlier one that it continues."""
    joined: list[Acquisition] = []
    within_reach: list[Acquisition] = []
    for part in parts:
        within_reach = [earlier for earlier in within_reach if earlier.reaches(part, across_gaps=across_gaps)]
        if earlier := next((earlier for earlier in within_reach if earlier.agrees_with(part)), None):
            earlier.absorb(part)
        else:
            joined.append(part)
            within_reach.append(part)
    return joined


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> Iterable[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups.values()


def _kinship(file: DataFile) -> Hashable:
    return file.stream, file.format, file.header.beam, file.header.session, file.header.axes.nfreq


def _precedence(file: DataFile) -> tuple[float, float, int, str]:
    """By time. Among copies, the longest, then the one whose name has nothing added."""
    return file.header.start_s, -file.header.stop_s, len(file.path), file.path


def _same_resolution(one: Header, other: Header) -> bool:
    slack_mhz = one.axes.channel_mhz / 100
    return (
        abs(one.axes.freq_lo_mhz - other.axes.freq_lo_mhz) < slack_mhz
        and abs(one.axes.freq_hi_mhz - other.axes.freq_hi_mhz) < slack_mhz
        and math.isclose(one.axes.dt_s / one.binning, other.axes.dt_s / other.binning, rel_tol=1e-5)
    )
