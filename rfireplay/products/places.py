"""Where input is now, if it has moved: the pairs of `--remap OLD=NEW`."""

import os
from collections.abc import Sequence
from pathlib import Path

from rfireplay.acquisition.remap import Moves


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
