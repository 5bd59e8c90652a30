"""One reader per file format: the header first, and samples on demand."""

import contextlib
import os
import stat
from pathlib import Path
from typing import IO

from rfireplay.formats.base import HEAD_BYTES, InputFile, OtherContent, UnknownFormat, blaming
from rfireplay.formats.chime_msgpack import MsgpackChunk
from rfireplay.formats.chunk_hdf5 import Hdf5Chunk
from rfireplay.formats.filterbank import Filterbank
from rfireplay.formats.intensity_hdf5 import IntensityHdf5
from rfireplay.formats.psrfits import Psrfits

FORMATS: tuple[type[InputFile], ...] = (MsgpackChunk, Hdf5Chunk, IntensityHdf5, Filterbank, Psrfits)
SUFFIXES = {suffix for format in FORMATS for suffix in format.suffixes}


def open_source(path: str | Path) -> InputFile:
    """Recognise a file by its content and read its header. Raises `BadFile`."""
    path = str(path)
    with blaming(path), _open_regular(path) as file:
        head = os.pread(file.fileno(), HEAD_BYTES, 0)
        formats = [format for format in FORMATS if format.magic in head[: format.magic_within]]
        if not formats:
            cause = "it is not CHIME msgpack or HDF5, SIGPROC filterbank or PSRFITS"
            raise UnknownFormat(path, cause if head else "it is empty")
        for format in formats[:-1]:  # layouts of HDF5 share their magic
            with contextlib.suppress(OtherContent):
                return format(path, file)
        return formats[-1](path, file)


def _open_regular(path: str) -> IO[bytes]:
    """A pipe would wait for ever. A stray that is gone or private is no more than a stray."""
    try:
        if stat.S_ISREG(os.stat(path).st_mode):  # noqa: PTH116  (Path would double the cost of a header)
            return open(path, "rb", buffering=0)  # noqa: PTH123
    except FileNotFoundError:
        raise UnknownFormat(path, "there is no such file") from None
    except PermissionError:
        raise UnknownFormat(path, "permission to read it is denied") from None
    raise UnknownFormat(path, "it is not a regular file")
