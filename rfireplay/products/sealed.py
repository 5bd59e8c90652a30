"""The HDF5 files of a run, each with a seal by which damage is noticed.

A seal is some JSON after the end of the HDF5 data, where HDF5 never looks, followed by its length and a
mark. It has the file's checksum and the modification time that we gave it. While that time stands, nobody has
written to the file. Only when it differs, as in a copy, is the checksum worked out again.

The seal also holds a few facts about the file, since reading them there is 50 times as quick as opening it.
"""

import contextlib
import functools
import json
import os
import struct
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from rfireplay.formats import Sink, whole_file
from rfireplay.products.files import DamagedProduct

_END = struct.Struct("<II8s")  # the length of the JSON, its CRC-32, and the mark
_MARK = b"rfi-seal"
_FIRST_SEALED_VERSION = 3
_BACKDATED_NS = 2 * 10**9  # so that a write gives another time, even on a disk that keeps whole seconds
_READ_BYTES = 2**22


class Seal(NamedTuple):
    size: int  # of the HDF5 data
    crc32: int
    facts: dict[str, Any]
    is_untouched: bool


class NewFile(NamedTuple):
    hdf5: h5py.File
    sink: Sink
    facts: dict[str, Any]  # for the writer to fill in


@contextlib.contextmanager
def writing_hdf5(path: Path) -> Iterator[NewFile]:
    facts: dict[str, Any] = {}
    with whole_file(path) as sink:
        with h5py.File(sink, "w") as file:
            yield NewFile(file, sink, facts)
        sink.check()
        size = sink.seek(0, os.SEEK_END)
        mtime_ns = time.time_ns() - _BACKDATED_NS
        text = json.dumps([size, _crc32(sink.fileno(), size), mtime_ns // 10**9, facts]).encode()
        sink.write(text + _END.pack(len(text), zlib.crc32(text), _MARK))
        os.fsync(sink.fileno())  # a network disk sets the time when the data reaches it
        with contextlib.suppress(OSError):
            os.utime(sink.fileno(), ns=(mtime_ns, mtime_ns))


def read_seal(path: Path) -> Seal | None:
    """None if there is no sound one. Releases 0.1 and 0.2 made none."""
    try:
        with path.open("rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            end = status.st_size - _END.size
            if end < 0:
                return None
            length, crc32, mark = _END.unpack(os.pread(file.fileno(), _END.size, end))
            if mark != _MARK or length > end:
                return None
            text = os.pread(file.fileno(), length, end - length)
    except FileNotFoundError:
        raise DamagedProduct(path, "is missing") from None
    if zlib.crc32(text) != crc32:
        return None
    size, crc32, mtime_s, facts = json.loads(text)
    return Seal(size, crc32, facts, (size, mtime_s) == (end - length, status.st_mtime_ns // 10**9))


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Raises `DamagedProduct`, also for what goes wrong as the file is read."""
    seal = read_seal(path)
    if seal and not seal.is_untouched and _checksum(path, seal.size, path.stat().st_ctime_ns) != seal.crc32:
        raise DamagedProduct(path)
    try:
        with _open(path) as file:
            if seal is None and file.attrs["version"] >= _FIRST_SEALED_VERSION:
                raise DamagedProduct(path)
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:  # the system's fault, which may pass
            raise
        raise DamagedProduct(path) from None


def is_untouched(path: Path) -> bool:
    """A quick look. If it says no, `is_sound` has the answer."""
    with contextlib.suppress(DamagedProduct):
        return bool((seal := read_seal(path)) and seal.is_untouched)
    return False


def is_sound(path: Path) -> bool:
    """With no checksum, damage shows only in a file's structure and in its compressed datasets."""

    def read(_: str, item: h5py.HLObject) -> None:
        dict(item.attrs)
        if isinstance(item, h5py.Dataset) and item.compression and item.size:
            for chunk in item.iter_chunks():
                item[chunk]

    try:
        with open_hdf5(path) as file:
            if read_seal(path) is None:
                file.visititems(read)
    except DamagedProduct:
        return False
    return True


def _open(path: Path) -> h5py.File:
    # Some cluster file systems have no locks, but HDF5 wants the usual setting if the user has the file open.
    try:
        return h5py.File(path)
    except OSError:
        return h5py.File(path, locking=False)


@functools.lru_cache(maxsize=2**14)
def _checksum(path: Path, size: int, ctime_ns: int) -> int:
    """`ctime_ns` only keeps a remembered result from outliving a change of the file."""
    with path.open("rb", buffering=0) as file:
        return _crc32(file.fileno(), size)


def _crc32(descriptor: int, size: int) -> int:
    crc32 = 0
    for offset in range(0, size, _READ_BYTES):
        crc32 = zlib.crc32(os.pread(descriptor, min(_READ_BYTES, size - offset), offset), crc32)
    return crc32
