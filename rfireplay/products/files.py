"""Writing and opening the single files of a run."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py

from rfireplay.errors import InputError
from rfireplay.formats import whole_file

Stored = TypeVar("Stored")


def write_bytes(path: Path, content: bytes) -> None:
    with whole_file(path) as sink:
        sink.write(content)


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_bytes(path, json.dumps(content, indent=indent).encode() + b"\n")


def read_json(path: Path, build: Callable[[Any], Stored]) -> Stored:
    try:
        return build(json.loads(path.read_bytes()))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: is damaged; restore it, or replay again with --overwrite") from None


def open_hdf5(path: Path) -> h5py.File:
    # Some cluster file systems have no locks, but HDF5 wants the usual setting if the user has the file open.
    for locking in (None, False):
        with contextlib.suppress(OSError):
            return h5py.File(path, locking=locking)
    raise InputError(f"{path}: cannot be read; delete it, and repeat the run to make it again")
