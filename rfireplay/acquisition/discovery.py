"""From what the user named to the folders and files that may hold data."""

import glob
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.index import Stamp, entry_name, is_settled, recall, remember, stamp_of
from rfireplay.acquisition.streams import Stream, looks_like_json, read_streams
from rfireplay.errors import InputError
from rfireplay.formats import SUFFIXES
from rfireplay.remap import Moves

RUN_MARKER = ".rfireplay-run"  # a folder that holds this file is our own output
_LONG_LISTING = 100  # a shorter one is quicker to make than to look up


class FoundPath(NamedTuple):
    path: str
    named: bool = False  # by the user, who should hear if it is not data
    stream: Stream | None = None


class Folder(NamedTuple):
    """The part of the input that lies in one folder. It is the unit in which headers are read and indexed."""

    path: str
    searched: bool  # whether all its files are wanted
    given: tuple[FoundPath, ...]  # those that an argument or a stream file names
    size: int  # about how many files there are

    def names(self) -> list[str]:
        """Of its files, in order. Raises `OSError`."""
        names = {found.path.rpartition("/")[2] for found in self.given}
        if self.searched:
            names.update(entry.name for entry in _entries(self.path) if not entry.is_dir())
        return sorted(names)

    def files(self, names: Iterable[str]) -> Iterator[tuple[str, FoundPath]]:
        """How each of these was found. A file comes once, unless several streams list it."""
        given = defaultdict(list)
        for found in self.given:
            given[found.path.rpartition("/")[2]].append(found)
        for name in names:
            for found in given.get(name) or [FoundPath(f"{self.path.rstrip('/')}/{name}")]:
                yield name, found


def discover(inputs: Sequence[str | Path], remap: Moves) -> tuple[list[Folder], list[Fault]]:
    """The folders of the input, and the folders and streams that could not be read.

    This is not left to the workers. To one that lacks a disk, its folder would just look empty.
    """
    roots: list[str] = []
    loose: dict[str, FoundPath] = {}
    streams: dict[str, Stream] = {}
    faults: list[Fault] = []
    for item in (item for given in inputs for item in _expand(str(given), remap)):
        if isinstance(item, Path):
            roots.append(str(item))
        elif isinstance(item, Fault):
            faults.append(item)
        elif isinstance(item, FoundPath):
            loose.setdefault(item.path, item)
        elif any(map(os.path.lexists, item.files)):
            streams.setdefault(item.path, item)
        else:
            cause = f"none of the {len(item.files)} files that it lists is there, such as {item.files[0]}"
            faults.append(
                Fault(item.path, f"{cause}; say where they are with --remap OLD=NEW", has_remedy=True)
            )

    listed = []
    for stream in streams.values():
        without_list = replace(stream, files=())  # each of its files will carry this to a worker
        listed += [FoundPath(path, True, without_list) for path in sorted(set(stream.files))]
    for found in listed:
        loose.pop(found.path, None)
    given = defaultdict(list)
    for found in [*listed, *loose.values()]:
        given[os.path.dirname(found.path)].append(found)  # noqa: PTH120  (Path is slow)
    sizes = _walk(roots, faults)
    folders = [
        Folder(path, bool(sizes.get(path)), tuple(given[path]), max(sizes.get(path, 0), len(given[path])))
        for path in sorted({*sizes, *given})
    ]
    return [folder for folder in folders if folder.size], faults


def is_searched(folder: Path, inputs: Sequence[str | Path]) -> bool:
    """Whether `folder` is one of the input folders, or lies below one."""
    real = folder.resolve()
    matches = (Path(match) for given in inputs for match in _matches(str(given))[0])
    return any(match.is_dir() and real.is_relative_to(match.resolve()) for match in matches)


def _matches(given: str) -> tuple[list[str], bool]:
    """The paths that an input stands for, and whether it is a path itself and not a glob."""
    given = os.path.expanduser(given)  # noqa: PTH111  (Path would drop a trailing slash of a glob)
    literal = os.path.lexists(given)
    return [given] if literal else sorted(glob.glob(given, recursive=True)), literal  # noqa: PTH207


def _expand(given: str, remap: Moves) -> Iterator[Path | FoundPath | Stream | Fault]:
    """What one argument stands for. A `Path` is a folder to search."""
    matches, literal = _matches(given)
    if not matches:
        raise InputError(f"{given}: there is no such file or folder, and it matches none; check the path")
    for match in matches:
        path = _absolute(match)
        if path.is_dir():
            yield path
            continue
        # The content decides, but a data suffix goes first: a shell may hand us 100,000 such names.
        may_list = path.suffix.lower() not in SUFFIXES and path.is_file() and looks_like_json(str(path))
        streams = read_streams(str(path), remap) if may_list else None
        yield from [FoundPath(str(path), literal)] if streams is None else streams


def _absolute(name: str) -> Path:
    """Links keep their names, except before `..`, where only the file system knows what is meant."""
    path = Path(name).absolute()
    return path.parent.resolve() / path.name if ".." in path.parent.parts else path


class _Contents(NamedTuple):
    stamp: Stamp | None
    subfolders: list[tuple[str, bool]]  # the path of each, and whether it is a link
    files: int


def _walk(roots: Sequence[str], faults: list[Fault]) -> dict[str, int]:
    """How many files each folder at or below `roots` holds. Links are followed, once."""
    sizes: dict[str, int] = {}
    visited: set[str] = set()
    waiting = [(root, os.path.realpath(root)) for root in reversed(roots)]
    while waiting:
        path, real = waiting.pop()
        if real in visited:
            continue
        visited.add(real)
        if isinstance(contents := _list(path), Fault):
            faults.append(contents)
            continue
        sizes[path] = contents.files
        for below, is_link in reversed(contents.subfolders):
            waiting.append((below, os.path.realpath(below) if is_link else f"{real}/{Path(below).name}"))
    return sizes


def _list(folder: str) -> _Contents | Fault:
    if os.path.lexists(f"{folder}/{RUN_MARKER}"):
        return _Contents(None, [], 0)
    name = entry_name("contents", folder)
    now_ns = time.time_ns()
    stamp = stamp_of(folder)
    known: _Contents | None = recall(name)
    if known and known.stamp == stamp:
        return known
    try:
        entries = _entries(folder)
        subfolders = sorted((each.path, each.is_symlink()) for each in entries if each.is_dir())
        # A link to a disk that is away may become a folder, with no change to this one.
        is_certain = all(each.is_dir() or each.is_file() for each in entries)
    except OSError as error:
        return (
            _Contents(None, [], 0) if folder.endswith("/lost+found") else Fault(folder, str(error.strerror))
        )
    contents = _Contents(stamp, subfolders, len(entries) - len(subfolders))
    if len(entries) >= _LONG_LISTING and is_certain and stamp and is_settled(stamp, now_ns):
        remember(name, contents)
    return contents


def _entries(folder: str) -> list[os.DirEntry[str]]:
    """All that is not hidden."""
    with os.scandir(folder) as scan:
        return [entry for entry in scan if not entry.name.startswith(".")]
