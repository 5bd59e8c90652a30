"""CHIME's chunks lie on a grid of FPGA counts, which shows a corrupt header and places a lost file."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.grouping import DataFile, grouped, kinship
from rfireplay.formats import NT_CHUNK, Header
from rfireplay.times import FPGA_COUNT_NS, FPGA_COUNT_S, Clock

_DIGITS = re.compile(r"\d+")
_LEAST_NUMBER = 100  # a smaller number in a name may only count the files


def check_chunks(
    files: Sequence[DataFile], unreadable: Collection[str]
) -> tuple[list[DataFile], list[Fault]]:
    """The files, less the chunks that their neighbours contradict, and a fault for each of those.

    Such a chunk, or one of the `unreadable` paths, comes back as a lost file where its place is clear.
    """
    kept = [file for file in files if file.header.clock.first_fpga is None]
    faults: list[Fault] = []
    chunks = (file for file in files if file.header.clock.first_fpga is not None)
    for neighbours in grouped(chunks, lambda file: (kinship(file), file.origin, _step(file.header))):
        causes = (
            dict(_misnumbered(neighbours)) | dict(_off_grid(neighbours)) | dict(_lone_restarts(neighbours))
        )
        faults += [Fault(path, cause) for path, cause in causes.items()]
        sound = [file for file in neighbours if file.path not in causes]
        kept += sound
        if sound and (causes or unreadable):
            misplaced = [file for file in neighbours if file.path in causes]
            for direction, end in ((-1, min(sound, key=_fpga)), (1, max(sound, key=_fpga))):
                kept += _lost_beyond(end, direction, misplaced, unreadable)
    return kept, faults


def _fpga(file: DataFile) -> int:
    return file.header.clock.first_fpga or 0


def _step(header: Header) -> int:
    """The FPGA counts in an unbinned chunk."""
    return NT_CHUNK * round(header.axes.dt_s / header.binning / FPGA_COUNT_S)


def _off_grid(files: Sequence[DataFile]) -> Iterator[tuple[str, str]]:
    """The grid is that of most chunks. In a tie it is the telescope's, which starts at count 0."""
    step = _step(files[0].header)
    votes: dict[object, Counter[int]] = defaultdict(Counter)
    for file in files:
        votes[file.header.observation][_fpga(file) % step] += 1
    everyone = sum(votes.values(), Counter[int]())
    if len(everyone) == 1:
        return
    for file in files:
        observation = file.header.observation
        own = _fpga(file) % step
        voters = everyone if observation is None else votes[observation] + votes[None]
        usual = max(voters, key=lambda offset: (voters[offset], offset == 0, offset == own))
        if own != usual:
            off = min((own - usual) % step, (usual - own) % step)
            yield file.path, f"its FPGA count, {_fpga(file)}, is {off} off the grid of its neighbours"


def _misnumbered(files: Sequence[DataFile]) -> Iterator[tuple[str, str]]:
    """A count can also be wrong by whole chunks. Files may be renamed, so a name alone does not show it.

    It does if the header puts the chunk on top of another or far from all, and the name puts it in a free
    place beside one whose name is right.
    """
    step = _step(files[0].header)
    starts = Counter(_fpga(file) for file in files)
    stops = {_fpga(file) + step * file.header.binning for file in files}
    odd = {
        file.path: file
        for file in files
        if starts[at := _fpga(file)] > 1 or not (at in stops or at + step * file.header.binning in starts)
    }
    for file in files if odd else ():
        for chunks_later in (-file.header.binning, file.header.binning):
            at = _fpga(file) + chunks_later * step
            if (
                at >= _LEAST_NUMBER * step
                and at not in starts
                and (path := _named(file, chunks_later)) in odd
            ):
                count = _fpga(odd[path])
                yield path, f"its FPGA count is {count}, but its name and its neighbours place it at {at}"


def _lone_restarts(files: Sequence[DataFile]) -> Iterator[tuple[str, str]]:
    """A correlator does not restart for one chunk and then take up its old count."""
    if len({file.header.observation for file in files} - {None}) < 2:
        return
    present = {(file.header.observation, _fpga(file)) for file in files}
    counts = Counter(file.header.observation for file in files)
    step = _step(files[0].header)
    for file in files:
        own = file.header.observation
        at = _fpga(file)
        if own is not None and counts[own] == 1:
            for other in counts.keys() - {own, None}:
                if [(other, at + k * step) in present for k in (-1, 0, 1)] == [True, False, True]:
                    yield file.path, "its UTC contradicts that of the chunks on both sides of it"


def _lost_beyond(
    end: DataFile, direction: int, misplaced: Sequence[DataFile], unreadable: Collection[str]
) -> Iterator[DataFile]:
    """The bad files that go on from one end of the data, by their names or by their nearly right counts."""
    step = _step(end.header)
    by_path = {file.path: file for file in misplaced}
    while True:
        after = _fpga(end) + step * end.header.binning
        named = _named(end, direction * end.header.binning)
        binning = end.header.binning
        path = named if named in by_path or named in unreadable else None
        for file in by_path.values() if path is None else ():
            slot = after if direction > 0 else _fpga(end) - step * file.header.binning
            if 2 * abs(_fpga(file) - slot) <= step:
                path = file.path
                binning = file.header.binning
        fpga = after if direction > 0 else _fpga(end) - step * binning
        if path is None or fpga < 0:
            return
        header = by_path.pop(path, end).header
        header = replace(
            header, start_s=fpga * FPGA_COUNT_NS / 1e9, clock=Clock(None, fpga), observation=None
        )
        end = replace(end, path=path, header=header, lost=True)
        yield end


def _named(file: DataFile, chunks_later: int) -> str | None:
    """The path of a neighbour, if this file's name holds its chunk number, as `chunk_00682430.msg` does."""
    number = _fpga(file) // _step(file.header)
    folder, name = os.path.split(file.path)
    stem = name.rpartition(".")[0] or name
    for digits in sorted(_DIGITS.finditer(stem), key=lambda match: -len(match[0])):
        if int(digits[0]) == number:
            other = (
                f"{name[: digits.start()]}{number + chunks_later:0{len(digits[0])}d}{name[digits.end() :]}"
            )
            return os.path.join(folder, other)  # noqa: PTH118  (paths are kept as text)
    return None
