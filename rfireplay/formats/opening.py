"""The list of formats, and telling which of them a file has."""

import os
import stat
from pathlib import Path
from typing import IO

from rfireplay.formats import base
from rfireplay.formats.chime_hdf5 import Hdf5Chunk, IntensityHdf5
from rfireplay.formats.chime_msgpack import MsgpackChunk
from rfireplay.formats.filterbank import Filterbank, ListenHdf5
from rfireplay.formats.psrfits import Psrfits

FORMATS: tuple[type[base.InputFile], ...] = (
    MsgpackChunk,
    Hdf5Chunk,
    IntensityHdf5,
    ListenHdf5,
    Filterbank,
    Psrfits,
)
SUFFIXES = {suffix for format in FORMATS for suffix in format.suffixes}
# How each kind of packed file begins, what it is, and the command that unpacks it.
_PACKERS = {
    b"\x1f\x8b": ("compressed with gzip", "gunzip"),
    b"\x1f\x9d": ("compressed with compress", "uncompress"),
    b"BZh": ("compressed with bzip2", "bunzip2"),
    b"\xfd7zXZ\0": ("compressed with xz", "unxz"),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", "unzstd"),
    b"\x04\x22\x4d\x18": ("compressed with lz4", "unlz4"),
    b"PK\x03\x04": ("a compressed zip archive", "unzip"),
    b"7z\xbc\xaf": ("a compressed 7z archive", "7z x"),
}
_TAR_MAGIC = slice(257, 262)


def open_source(path: str | Path) -> base.InputFile:
    """Recognise a file by its content and read its header. Raises `BadFile`."""
    path = str(path)
    with base.blaming(path), _open_regular(path) as file:
        head = os.pread(file.fileno(), base.HEAD_BYTES, 0)
        errors: list[base.BadFile] = []
        for format in FORMATS:  # layouts of HDF5 share their magic, so each is tried
            if format.magic in head[: format.magic_within]:
                try:
                    return format(path, file)
                except base.LostSamples:
                    raise
                except base.BadFile as error:
                    errors.append(error)
        damage = [error for error in errors if not isinstance(error, base.OtherContent)]
        raise (damage or errors or [_unrecognised(path, head)])[-1]


def _unrecognised(path: str, head: bytes) -> base.UnknownFormat:
    for magic, (kind, command) in _PACKERS.items():
        if head.startswith(magic):
            command = "tar xf" if ".tar." in path or path.endswith(".tgz") else command
            return base.CompressedFile(path, f"it is {kind}; unpack it first, with `{command}`")
    if head[_TAR_MAGIC] == b"ustar":
        return base.CompressedFile(path, "it is a tar archive; unpack it first, with `tar xf`")
    cause = "it is not CHIME msgpack, HDF5, SIGPROC filterbank or PSRFITS"
    return base.UnknownFormat(path, cause if head else "it is empty")


def _open_regular(path: str) -> IO[bytes]:
    """A pipe would wait for ever. A stray that is gone or private is no more than a stray."""
    try:
        if stat.S_ISREG(os.stat(path).st_mode):  # noqa: PTH116  (Path would double the cost of a header)
            return open(path, "rb", buffering=0)  # noqa: PTH123
    except FileNotFoundError:
        raise base.UnknownFormat(path, "there is no such file") from None
    except PermissionError:
        raise base.UnknownFormat(path, "permission to read it is denied") from None
    raise base.UnknownFormat(path, "it is not a regular file")
