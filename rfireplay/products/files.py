"""Files that appear under their final name only when they are whole."""

import contextlib
import io
import json
import os
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py

from rfireplay.errors import InputError


class Sink(io.FileIO):
    """A file that keeps a failed write to itself until `check` is called.

    HDF5 cannot close a file after a write has failed, and may crash as it tries. It must never see one.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        done = 0
        with self._deferring():
            while done < len(whole) and not self.error:
                done += super().write(whole[done:])
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self.error:
            raise OSError(self.error.errno, self.error.strerror, str(Path(self.name).parent))

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Sink]:
    """Write under a name that no other process uses, and rename when all is safely on disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")
    try:
        with Sink(partial, "x+") as sink:
            yield sink
            sink.check()
            os.fsync(sink.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(paths: Sequence[Path]) -> None:
    """Delete what killed writers of `paths` left behind."""
    wanted = set(paths)
    for folder in {path.parent for path in paths}:
        for partial in folder.glob(".*.partial"):
            if folder / partial.name[1:].rsplit(".", 2)[0] in wanted:
                partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with whole_file(path) as sink:
        sink.write(content)


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_bytes(path, json.dumps(content, indent=indent).encode() + b"\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise InputError(f"{path}: is damaged; restore it, or replay again with --overwrite") from None


def open_hdf5(path: Path) -> h5py.File:
    # Some cluster file systems have no locks, but HDF5 wants the usual setting if the user has the file open.
    for locking in (None, False):
        with contextlib.suppress(OSError):
            return h5py.File(path, locking=locking)
    raise InputError(f"{path}: cannot be read; delete it, and repeat the run to make it again")
