"""From what the user named to the files that may hold data."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.streams import Stream, looks_like_json, read_streams
from rfireplay.errors import InputError
from rfireplay.formats import SUFFIXES
from rfireplay.remap import Moves

RUN_MARKER = ".rfireplay-run"  # a folder that holds this file is our own output


class FoundPath(NamedTuple):
    path: str
    named: bool = False  # by the user, who should hear if it is not data
    stream: Stream | None = None


def discover(inputs: Sequence[str | Path], remap: Moves) -> tuple[list[FoundPath], list[Fault]]:
    """Each file once, and the folders and streams that could not be read."""
    loose: dict[str, FoundPath] = {}
    streams: dict[str, Stream] = {}
    faults: list[Fault] = []
    for given in inputs:
        for item in _expand(str(given), remap):
            if isinstance(item, Fault):
                faults.append(item)
            elif isinstance(item, FoundPath):
                loose.setdefault(item.path, item)
            elif any(map(os.path.lexists, item.files)):
                streams.setdefault(item.path, item)
            else:
                cause = f"none of the {len(item.files)} files that it lists is there, such as {item.files[0]}"
                faults.append(Fault(item.path, f"{cause}; say where they are with --remap OLD=NEW"))
    listed = [FoundPath(path, True, stream) for stream in streams.values() for path in set(stream.files)]
    for found in listed:
        loose.pop(found.path, None)
    return sorted([*listed, *loose.values()], key=lambda found: found.path), faults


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


def _expand(given: str, remap: Moves) -> Iterator[FoundPath | Stream | Fault]:
    matches, literal = _matches(given)
    if not matches:
        raise InputError(f"{given}: there is no such file or folder, and it matches none; check the path")
    visited: set[Path] = set()
    for match in matches:
        path = _absolute(match)
        if path.is_dir():
            yield from _walk(path, visited)
            continue
        # The content decides, but a data suffix goes first: a shell may hand us 100,000 such names.
        may_list = path.suffix.lower() not in SUFFIXES and path.is_file() and looks_like_json(str(path))
        streams = read_streams(str(path), remap) if may_list else None
        yield from [FoundPath(str(path), literal)] if streams is None else streams


def _absolute(name: str) -> Path:
    """Links keep their names, except before `..`, where only the file system knows what is meant."""
    path = Path(name).absolute()
    return path.parent.resolve() / path.name if ".." in path.parent.parts else path


def _walk(folder: Path, visited: set[Path]) -> Iterator[FoundPath | Fault]:
    """Everything below a folder that is not hidden. Links are followed, once."""
    if (real := folder.resolve()) in visited or os.path.lexists(folder / RUN_MARKER):
        return
    visited.add(real)
    try:
        with os.scandir(folder) as scan:
            entries = sorted((entry.path, entry.is_dir()) for entry in scan if not entry.name.startswith("."))
    except OSError as error:
        if folder.name != "lost+found":
            yield Fault(str(folder), str(error.strerror))
        return
    for path, is_folder in entries:
        yield from _walk(Path(path), visited) if is_folder else [FoundPath(path)]
