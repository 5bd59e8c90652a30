"""Decides from their headers which files follow one another in time."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.streams import Stream
from rfireplay.formats import Header, InputFile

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
    lost: bool = False  # it cannot be read, and only holds its place on the time line

    @property
    def origin(self) -> str:
        return self.stream.name if self.stream else os.path.dirname(self.path)  # noqa: PTH120  (Path is slow)


class FileSeries:
    """Files of one band that share a time line, by their start and binning."""

    __slots__ = ("duplicates", "files", "first", "last", "longest_gap_s", "observation")

    def __init__(self, file: DataFile) -> None:
        self.first = self.last = file
        self.files = {(file.header.start_s, file.header.binning): file}
        self.duplicates: list[Fault] = []
        self.longest_gap_s = file.format.longest_gap_s(file.header)
        self.observation = file.header.observation

    @property
    def start_s(self) -> float:
        return self.first.header.start_s

    @property
    def stop_s(self) -> float:
        return self.last.header.stop_s

    def in_order(self) -> list[DataFile]:
        return [self.files[key] for key in sorted(self.files)]

    def meets(self, later: "FileSeries") -> bool:
        return later.start_s <= self.stop_s + self._slack_s

    def reaches(self, later: "FileSeries") -> bool:
        """Whether what lies between them is short enough to be a gap."""
        gap_s = later.start_s - self.stop_s
        last = self.last.header
        following = later.first.header
        # A truncated file says nothing of how long its observation's files are, so the later ones do. One
        # that was cut between two spectra looks whole, but starts one such file's length before the next.
        one_file_apart = abs(following.stop_s - 2 * following.start_s + last.start_s) <= self._slack_s
        truncated = bool(last.damage) or one_file_apart
        return gap_s <= max(self.longest_gap_s, later.longest_gap_s if truncated else 0)

    def agrees_with(self, other: "FileSeries") -> bool:
        """Whether they have one resolution, and the same samples wherever both have a file."""
        pairs = ((self.files[key], file) for key, file in other.files.items() if key in self.files)
        return (
            (self.observation == other.observation or None in (self.observation, other.observation))
            and _same_resolution(self.first.header, other.first.header)
            and all(a.lost or b.lost or a.header.fingerprint == b.header.fingerprint for a, b in pairs)
        )

    def absorb(self, other: "FileSeries") -> None:
        self.duplicates += other.duplicates
        for key, file in other.files.items():
            if key in self.files:
                file, copy = sorted([self.files[key], file], key=_precedence)
                if not copy.lost:
                    self.duplicates.append(Fault(copy.path, f"it is a copy of {file.path}"))
            self.files[key] = file
        if other.start_s <= self.start_s:
            self.first = min(self.first, other.first, key=_precedence)
        if other.stop_s > self.stop_s:
            self.last = other.last
        self.longest_gap_s = max(self.longest_gap_s, other.longest_gap_s)
        if self.observation is None:
            self.observation = other.observation

    @property
    def _slack_s(self) -> float:
        return self.first.header.axes.dt_s + TIME_SLACK_S


def group_files(files: Iterable[DataFile]) -> list[FileSeries]:
    """Gaps are bridged inside a folder or a stream. Folders join only where their data meet."""
    found = []
    for related in grouped(sorted(files, key=_precedence), kinship):
        parts = []
        for neighbours in grouped(related, lambda file: file.origin):
            unbroken = _joined(map(FileSeries, neighbours), FileSeries.meets)
            _settle_observations(unbroken)
            parts += _joined(unbroken, FileSeries.reaches)
        found += _joined(sorted(parts, key=lambda part: _precedence(part.first)), FileSeries.meets)
    return found


def _joined(parts: Iterable[FileSeries], near: Callable[[FileSeries, FileSeries], bool]) -> list[FileSeries]:
    """Join each part, in order of time, to the first earlier one that it continues."""
    joined: list[FileSeries] = []
    within_reach: list[FileSeries] = []
    for part in parts:
        within_reach = [each for each in within_reach if near(each, part) or each.last.header.damage]
        continued = (each for each in within_reach if near(each, part) and each.agrees_with(part))
        if earlier := next(continued, None):
            earlier.absorb(part)
        else:
            joined.append(part)
            within_reach.append(part)
    return joined


def _settle_observations(parts: list[FileSeries]) -> None:
    """Where a folder spans a correlator restart, chunks with no UTC go with the nearest that have one."""
    known = [part for part in parts if part.observation is not None]
    if len({part.observation for part in known}) > 1:
        for part in (part for part in parts if part.observation is None):
            gaps_s = [max(other.start_s - part.stop_s, part.start_s - other.stop_s) for other in known]
            part.observation = known[gaps_s.index(min(gaps_s))].observation


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> Iterable[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups.values()


def kinship(file: DataFile) -> Hashable:
    header = file.header
    source = header.observation if isinstance(header.observation, str) else ""
    return file.stream, file.format, header.beam, source, header.axes.nfreq


def _precedence(file: DataFile) -> tuple[float, bool, float, bool, int, str]:
    """By time. Among copies, a sound one, the longest, then the one whose name has nothing added."""
    header = file.header
    return header.start_s, file.lost, -header.stop_s, header.observation is None, len(file.path), file.path


def same_sample_time(one: Header, other: Header) -> bool:
    return math.isclose(one.axes.dt_s / one.binning, other.axes.dt_s / other.binning, rel_tol=1e-5)


def same_band(one: Header, other: Header) -> bool:
    slack_mhz = one.axes.channel_mhz / 100
    return (
        abs(one.axes.freq_lo_mhz - other.axes.freq_lo_mhz) < slack_mhz
        and abs(one.axes.freq_hi_mhz - other.axes.freq_hi_mhz) < slack_mhz
    )


def _same_resolution(one: Header, other: Header) -> bool:
    same_dms = (one.axes.coherent_dm, one.axes.ref_dm) == (other.axes.coherent_dm, other.axes.ref_dm)
    return same_band(one, other) and same_sample_time(one, other) and same_dms
