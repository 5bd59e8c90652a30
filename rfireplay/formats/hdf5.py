"""Guarded access to HDF5 files that we did not write."""

import itertools
import math
import os
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.formats import bitshuffle
from rfireplay.formats.base import InputFile, require, size_of

MAX_HDF5_CHUNK_BYTES = 2**31


class Hdf5File(InputFile):
    suffixes = (".h5", ".hdf5")
    magic, magic_within = b"\x89HDF\r\n\x1a\n", 8

    def open(self) -> Any:
        import h5py

        # Read-only archives and network disks often refuse locks.
        return h5py.File(self.path, "r", locking=False)


def fingerprint(file: IO[bytes]) -> int:
    """Of a few bytes here and there, because even one sample costs a whole HDF5 chunk."""
    places = [size_of(file) * seventh // 7 for seventh in range(1, 7)]
    return zlib.crc32(b"".join(os.pread(file.fileno(), 64, place) for place in places))


def numbers(group: Any, name: str, shape: tuple[int | None, ...]) -> Any:
    """The dataset `name`, which must be numeric and of `shape`. None is any length."""
    dataset = group.get(name)
    found = getattr(dataset, "shape", None)
    if found is None:
        raise ValueError(f"it has no dataset {name}")
    fits = len(found) == len(shape) and all(want in (None, n) for want, n in zip(shape, found, strict=True))
    require(fits and dataset.dtype.kind in "fiu", f"its {name} is {dataset.dtype} of shape {found}")
    chunk_bytes = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    require(chunk_bytes <= MAX_HDF5_CHUNK_BYTES, f"its {name} claims chunks of {chunk_bytes} bytes")
    return dataset


def read_columns(dataset: Any, start: int = 0, stop: int | None = None) -> NDArray[np.number]:
    """`dataset[..., start:stop]`."""
    stop = dataset.shape[-1] if stop is None else stop
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
    if filters:
        import hdf5plugin  # noqa: F401  (registers the filters)

        code, _, options, _ = filters[-1]
        if code == bitshuffle.FILTER_ID and options[4:5] == (bitshuffle.LZ4,):
            require(options[2] == dataset.dtype.itemsize, "its compression options are corrupt")
            _check_bitshuffled(dataset, start, stop)
    return dataset[..., start:stop]


def _check_bitshuffled(dataset: Any, start: int, stop: int) -> None:
    *heights, width = dataset.chunks
    corners = [range(0, length, height) for length, height in zip(dataset.shape, heights, strict=False)]
    for corner in itertools.product(*corners, range(start - start % width, stop, width)):
        try:
            skipped_filters, chunk = dataset.id.read_direct_chunk(corner)
        except RuntimeError:  # never written, so HDF5 gives the fill value
            continue
        except MemoryError:
            raise ValueError("it claims a chunk that is too large to read") from None
        if not skipped_filters:
            bitshuffle.check_chunk(chunk, math.prod(dataset.chunks), dataset.dtype.itemsize)
