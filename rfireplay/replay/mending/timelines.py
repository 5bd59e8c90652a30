"""Laying the input as it is now over the input as a run recorded it.

Files are known by their place in time and by their content, never by their path, so data may move. A file
that is away keeps its place, so that time zero and the window grid stay where the run has them.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

from rfireplay.acquisition import Beam, FileSpan, spans_of
from rfireplay.spans import Span, common, joined, within, without
from rfireplay.times import common_origins_s

_CLOCK_SLACK_S = 0.5  # files are laid end to end, so a long beam drifts from its headers' times
# For each recorded beam, by label: the present beams that hold its data, by index, and where each begins.
Ties = dict[str, dict[int, int]]


@dataclass(frozen=True)
class Timelines:
    """The acquisitions of one beam number."""

    beams: list[Beam]  # the present input, with the files that are away
    aligned: set[str]  # the labels whose samples are counted as the run counted them
    away: dict[str, list[FileSpan]]  # by the run's label, and on its time line
    same: dict[str, list[Span]]  # likewise: where the headers are those that the run read


def overlay(recorded: Sequence[Beam], present: Sequence[Beam]) -> Timelines:
    if list(recorded) == list(present):
        spans = {beam.label: beam.spans() for beam in recorded}
        return Timelines(list(present), set(spans), {label: [] for label in spans}, spans)
    ties = _ties(recorded, present)
    away = {}
    same = {}
    resized = set()
    for old in recorded:
        tied = ties[old.label]
        files = [file for index, offset in tied.items() for file in _shifted(present[index], offset)]
        if all(_kind(present[index]) == _kind(old) for index in tied):
            away[old.label] = _uncovered(old.files, files)
            same[old.label] = without(old.spans(), differences(old.files, files))
        else:  # with or without its finest files, or an outer subband, the same data has other axes
            known = set(map(_identity, files))
            away[old.label] = [file for file in old.files if _identity(file) not in known]
            same[old.label] = spans_of(file for file in old.files if _identity(file) in known)
            resized.add(old.label)
            ties[old.label] = {}
    if any(away[label] for label in resized):
        return Timelines(list(recorded), set(away), away, same)
    beams, aligned = _united(recorded, present, ties, away)
    return Timelines(beams, aligned, away, same)


def differences(before: Sequence[FileSpan], after: Sequence[FileSpan]) -> list[Span]:
    """The samples that only one of them has, or that come from files with different headers."""
    old = _by_content(before)
    new = _by_content(after)
    return joined(
        span
        for key in old | new
        if old[key] != new[key]
        for span in without(old[key], new[key]) + without(new[key], old[key])
    )


def rewritten(before: Sequence[FileSpan], after: Sequence[FileSpan]) -> list[Span]:
    """The samples that both have, but from a file with another size, modification time or fingerprint."""
    stamps = {(_content(file), file.size, file.mtime_ns) for file in before}
    others = (file for file in after if (_content(file), file.size, file.mtime_ns) not in stamps)
    return common(spans_of(others), spans_of(before))


def _content(file: FileSpan) -> FileSpan:
    """What a span has in common with every cut of every copy of its file."""
    return file._replace(path="", size=0, mtime_ns=0, start=file.start - file.skip, nt=0, skip=0)


def _by_content(files: Iterable[FileSpan]) -> dict[FileSpan, list[Span]]:
    groups = defaultdict(list)
    for file in files:
        groups[_content(file)].append((file.start, file.stop))
    return groups


def _identity(file: FileSpan) -> Hashable:
    return file.path.rpartition("/")[2], file.fingerprint


def _kind(beam: Beam) -> Hashable:
    axes = beam.axes
    return axes.nfreq, axes.freq_lo_mhz, axes.freq_hi_mhz, axes.dt_s, beam.ifs == "stokes"


def _shifted(beam: Beam, offset: int) -> Sequence[FileSpan]:
    return [file._replace(start=file.start + offset) for file in beam.files] if offset else beam.files


def _ties(recorded: Sequence[Beam], present: Sequence[Beam]) -> Ties:
    """Shared files tie two beams together. One whose files were all renamed or changed goes by its clock."""
    ties: Ties = {old.label: {} for old in recorded}
    places = defaultdict(list)
    for old in recorded:
        for key, file in {_identity(file): file for file in old.files}.items():
            places[key].append((old, file.start - file.skip))
    for index, new in enumerate(present):
        for file in new.files:
            for old, origin in places.get(_identity(file), ()):
                offset = origin - (file.start - file.skip)
                if index not in ties[old.label] and _may_be(old, new, offset):
                    ties[old.label][index] = offset
    loose = set(range(len(present))).difference(*ties.values())
    for old in [old for old in recorded if not ties[old.label]]:
        for index in sorted(loose):
            offset = round(_seconds_later(old, present[index]) / old.axes.dt_s)
            if _kind(old) == _kind(present[index]) and -present[index].nt < offset < old.nt:
                ties[old.label][index] = offset
    return ties


def _may_be(old: Beam, new: Beam, offset: int) -> bool:
    """Whether the clocks agree. Two observations can have files with the same name and first bytes."""
    return _kind(old) != _kind(new) or abs(_seconds_later(old, new) - offset * old.axes.dt_s) < _CLOCK_SLACK_S


def _seconds_later(old: Beam, new: Beam) -> float:
    old_s, new_s = common_origins_s([old.clock, new.clock])
    return new_s - old_s


def _uncovered(
    files: Sequence[FileSpan], others: Sequence[FileSpan], finer_only: bool = False
) -> list[FileSpan]:
    """The parts of `files` for which `others` have no samples of the same channels that are as fine."""
    left = []
    for channel, binning in {(file.channel, file.binning) for file in files}:
        own = [file for file in files if (file.channel, file.binning) == (channel, binning)]
        cover = (f for f in others if f.channel == channel and f.binning + finer_only <= binning)
        holes = without(spans_of(own), spans_of(cover))
        left += [file.cut(*part) for file in own for part in within(holes, file.start, file.stop)]
    return sorted(left, key=lambda file: file.start)


def _united(
    recorded: Sequence[Beam], present: Sequence[Beam], ties: Ties, away: dict[str, list[FileSpan]]
) -> tuple[list[Beam], set[str]]:
    """The present beams, joined by the files that are away, and the labels that keep their time zero."""
    # A group has the places on one time line of present beams, by index, and of recorded ones, by label.
    group_of: dict[int | str, dict[int | str, int]] = {index: {index: 0} for index in range(len(present))}
    for label in (label for label, files in away.items() if files):
        whole: dict[int | str, int] = {label: 0}
        for index, offset in ties[label].items():
            if index not in whole:
                whole |= {
                    member: at + offset - group_of[index][index] for member, at in group_of[index].items()
                }
        origin = min(whole.values())
        places = {member: at - origin for member, at in whole.items()}
        group_of |= dict.fromkeys(whole, places)
    members: dict[int | str, Beam] = dict(enumerate(present))
    members |= {old.label: replace(old, files=tuple(away[old.label])) for old in recorded}
    groups = {id(group): group for group in group_of.values()}.values()
    united = [(_one_beam(group, members), group) for group in groups]
    if any(away.values()):
        united.sort(
            key=lambda pair: (pair[0].clock.unix_ns or 0, pair[0].clock.first_fpga or 0, pair[0].acquisition)
        )
    beams = []
    aligned = set()
    for acquisition, (beam, group) in enumerate(united):
        beams.append(replace(beam, acquisition=acquisition))
        label = beams[-1].label
        if group.get(label) == 0 or any(group.get(index) == at for index, at in ties.get(label, {}).items()):
            aligned.add(label)
    return beams, aligned


def _one_beam(places: dict[int | str, int], members: dict[int | str, Beam]) -> Beam:
    first = members[min(places, key=lambda member: (places[member], isinstance(member, str)))]
    if len(places) == 1:
        return first
    here, away = (
        [
            file
            for member, at in places.items()
            if isinstance(member, kind)
            for file in _shifted(members[member], at)
        ]
        for kind in (int, str)
    )
    files = sorted(_uncovered(here, away, finer_only=True) + away, key=lambda f: (f.start, f.channel))
    return replace(
        first, nt=max(at + members[member].nt for member, at in places.items()), files=tuple(files)
    )
