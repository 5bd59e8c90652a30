"""The pairs of folders that `--remap OLD=NEW` gives."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from rfireplay.arguments import listed
from rfireplay.errors import InputError

Moves = tuple[tuple[str, str], ...]
Place = str | Path
RemapLike = str | Mapping[str, Place] | Mapping[Path, Place] | Sequence[Place | tuple[Place, Place]] | None


def as_moves(remap: RemapLike) -> Moves:
    """(old, new) pairs from `"OLD=NEW"`, a dict, one pair, or a list of such texts or pairs."""
    items = list(remap.items()) if isinstance(remap, Mapping) else listed(remap)
    if len(items) == 2 and all(_is_place(each) and "=" not in str(each) for each in items):
        items = [items]
    moves = []
    for item in items:
        pair = item.split("=", 1) if isinstance(item, str) else listed(item)
        if len(pair) != 2 or not all(map(_is_place, pair)):
            raise InputError(f"--remap {item}: give two folders, as in /frb-archiver-1=/data/chime")
        moves.append((str(pair[0]), str(pair[1])))
    return tuple(moves)


def _is_place(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and bool(str(value)) and "\0" not in str(value)


def moved(path: str, moves: Moves) -> str:
    """`path` under its new folder. The longest old folder that holds it decides."""
    new = move_all([_absolute(path)], moves)[0]
    return path if new == _absolute(path) else new


def move_all(paths: Sequence[str], moves: Moves) -> list[str]:
    folders = [(_absolute(old).rstrip("/"), _absolute(new).rstrip("/")) for old, new in moves]
    folders.sort(key=lambda pair: -len(pair[0]))
    return [
        next((new + path[len(old) :] for old, new in folders if f"{path}/".startswith(f"{old}/")), path)
        for path in paths
    ]


def _absolute(folder: str) -> str:
    return os.path.normpath(Path(os.path.expanduser(folder)).absolute())  # noqa: PTH111  (it never raises)
