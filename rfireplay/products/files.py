"""Writing and opening the single files of a run, and what all writers of products have in common."""

import contextlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import h5py

from rfireplay.errors import InputError
from rfireplay.formats import whole_file

Stored = TypeVar("Stored")
Item = TypeVar("Item")


class ProductWriter(ABC, Generic[Item]):
    """Stores one product in a segment's file.

    It is given what the whole task makes, lead-in included and in order of time, and keeps the part that
    belongs to the segment. Most take the chain's `CleanBlock`s. The others take what the search gives.
    """

    @abstractmethod
    def add(self, item: Item) -> None: ...

    def finish(self) -> None:
        """Write what is still held back."""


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
