"""Laying the input as it is now over the input as a run recorded it.

Files are known by their place in time and by their content, never by their path, so data may move. A file
that is away keeps its place, so that time zero and the window grid stay where the run has them.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

from rfireplay.acquisition import Beam, FileSpan
from rfireplay.products.spans import Span, clipped, common, joined, within, without
from rfireplay.times import FPGA_COUNT_S

Offsets = dict[tuple[int, int], int]  # by (recorded beam, present beam): where the present one begins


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
    offsets, away, same = _offsets(recorded, present), {}, {}
    for i, old in enumerate(recorded):
        files = [
            file
            for j, new in enumerate(present)
            if (i, j) in offsets
            for file in _shifted(new, offsets[i, j])
        ]
        away[old.label] = _uncovered(old.files, files)
        same[old.label] = without(old.spans(), differences(old.files, files))
    for old in recorded:
        # Without its finest files, or without a subband, the same data has another resolution.
        if others := [
            new for new in present if _kind(new) != _kind(old) and _shared_offset(old, new) is not None
        ]:
            names = {_identity(file) for new in others for file in new.files}
            away[old.label] = [file for file in old.files if _identity(file) not in names]
            same[old.label] = spans_of(file for file in old.files if _identity(file) in names)
            if away[old.label]:
                return Timelines(list(recorded), set(away), away, same)
    beams, origins = _united(recorded, present, offsets, away)
    aligned = {beam.label for beam, labels in zip(beams, origins, strict=True) if beam.label in labels}
    return Timelines(beams, aligned, away, same)


def differences(before: Sequence[FileSpan], after: Sequence[FileSpan]) -> list[Span]:
    """The samples that only one of them has, or that come from files with different headers."""
    old, new = _by_content(before), _by_content(after)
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


def spans_of(files: Iterable[FileSpan]) -> list[Span]:
    return joined((file.start, file.stop) for file in files)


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


def _offsets(recorded: Sequence[Beam], present: Sequence[Beam]) -> Offsets:
    """Shared files tie two beams together. One whose files were all renamed or changed goes by its clock."""
    offsets: Offsets = {}
    for find in _shared_offset, _clock_offset:
        tied_old, tied_new = {i for i, _ in offsets}, {j for _, j in offsets}
        for i, old in enumerate(recorded):
            for j, new in enumerate(present):
                free = i not in tied_old and j not in tied_new and _kind(old) == _kind(new)
                if free and (offset := find(old, new)) is not None:
                    offsets[i, j] = offset
    return offsets


def _shared_offset(old: Beam, new: Beam) -> int | None:
    origins = {_identity(file): file.start - file.skip for file in reversed(old.files)}
    shared = (file for file in new.files if _identity(file) in origins)
    return next((origins[_identity(file)] - (file.start - file.skip) for file in shared), None)


def _clock_offset(old: Beam, new: Beam) -> int | None:
    """None unless they overlap in time."""
    if old.clock.unix_ns is not None and new.clock.unix_ns is not None:
        seconds = (new.clock.unix_ns - old.clock.unix_ns) / 1e9
    else:
        seconds = ((new.clock.first_fpga or 0) - (old.clock.first_fpga or 0)) * FPGA_COUNT_S
    offset = round(seconds / old.axes.dt_s)
    return offset if clipped([(0, old.nt)], offset, offset + new.nt) else None


def _uncovered(
    files: Sequence[FileSpan], others: Sequence[FileSpan], finer_only: bool = False
) -> list[FileSpan]:
    """The parts of `files` for which `others` have no samples of the same channels that are as fine."""
    left = []
    for channel, stretch in {(file.channel, file.stretch) for file in files}:
        own = [file for file in files if (file.channel, file.stretch) == (channel, stretch)]
        cover = (f for f in others if f.channel == channel and f.stretch + finer_only <= stretch)
        holes = without(spans_of(own), spans_of(cover))
        left += [file.cut(*part) for file in own for part in within(holes, file.start, file.stop)]
    return sorted(left, key=lambda file: file.start)


def _united(
    recorded: Sequence[Beam], present: Sequence[Beam], offsets: Offsets, away: dict[str, list[FileSpan]]
) -> tuple[list[Beam], list[set[str]]]:
    """The present beams, joined by the files that are away, and the run's labels that begin with each."""
    # A group has the places on one time line of present beams, by index, and of recorded ones, by label.
    groups: list[dict[int | str, int]] = [{j: 0} for j in range(len(present))]
    for i, old in enumerate(recorded):
        if away[old.label]:
            whole: dict[int | str, int] = {old.label: 0}
            for group in list(groups):
                if ties := [
                    offsets[i, j] - at for j, at in group.items() if isinstance(j, int) and (i, j) in offsets
                ]:
                    groups.remove(group)
                    whole |= {member: at + ties[0] for member, at in group.items()}
            groups.append(whole)
    members: dict[int | str, Beam] = dict(enumerate(present))
    members |= {old.label: replace(old, files=tuple(away[old.label])) for old in recorded}
    united = []
    for group in groups:
        origin = min(group.values())
        places = {member: at - origin for member, at in group.items()}
        labels = {member for member, at in places.items() if isinstance(member, str) and at == 0}
        labels |= {recorded[i].label for (i, j), at in offsets.items() if places.get(j) == at}
        united.append((_one_beam(places, members), labels))
    if any(away.values()):
        united.sort(
            key=lambda pair: (pair[0].clock.unix_ns or 0, pair[0].clock.first_fpga or 0, pair[0].acquisition)
        )
    beams = [replace(beam, acquisition=index) for index, (beam, _) in enumerate(united)]
    return beams, [labels for _, labels in united]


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
