"""Bitshuffle with LZ4, through HDF5's filter. The filter trusts the sizes in a stream, so we check them."""

import contextlib
import io
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from rfireplay.array_types import Bytes
from rfireplay.formats.base import require

FILTER_ID = 32008
LZ4 = 2
_BLOCK = 8192
_PREFIX = struct.Struct(">QI")  # unpacked bytes, and bytes in a block
_CORRUPT = "its compressed samples are corrupt"


def check_chunk(chunk: bytes, count: int, itemsize: int) -> None:
    """Require that the blocks of a chunk of `count` elements lie inside it."""
    require(len(chunk) >= _PREFIX.size, _CORRUPT)
    unpacked, block_bytes = _PREFIX.unpack_from(chunk)
    require(unpacked == count * itemsize, _CORRUPT)
    require(0 < block_bytes <= 2**26 and block_bytes % (8 * itemsize) == 0, _CORRUPT)
    loose_bytes = count % 8 * itemsize
    position = _PREFIX.size
    for _ in range(0, unpacked - loose_bytes, block_bytes):
        position += 4 + int.from_bytes(chunk[position : position + 4], "big")
        require(position <= len(chunk), _CORRUPT)
    require(position + loose_bytes == len(chunk), _CORRUPT)


def unpack(stream: bytes, count: int) -> Bytes:
    chunk = _PREFIX.pack(count, _BLOCK) + stream
    check_chunk(chunk, count, 1)
    with _filtered_dataset(count) as dataset:
        dataset.id.write_direct_chunk((0,), chunk)
        try:
            return dataset[:]
        except OSError:
            raise ValueError(_CORRUPT) from None


def pack(data: Bytes) -> bytes:
    with _filtered_dataset(data.size) as dataset:
        dataset[:] = data.ravel()
        return dataset.id.read_direct_chunk((0,))[1][_PREFIX.size :]


@contextlib.contextmanager
def _filtered_dataset(count: int) -> Iterator[Any]:
    import h5py
    import hdf5plugin

    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as file:
        options = hdf5plugin.Bitshuffle(nelems=_BLOCK, cname="lz4")
        file.create_dataset("data", (count,), np.uint8, chunks=(count,), **options)
        yield file["data"]
