"""Guarded access to HDF5 files that we did not write, and bitshuffle with LZ4 through HDF5's filter.

That filter trusts the sizes in a stream, so we check them first. CHIME's msgpack chunks use it too.
"""

import contextlib
import io
import itertools
import math
import os
import struct
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Bytes
from rfireplay.formats.base import BadFile, Header, InputFile, LostSamples, blaming, require, size_of

MAX_HDF5_CHUNK_BYTES = 2**31
_HARMLESS_BYTES = 2**26
_USUAL_COMPRESSION = 20
_BEST_COMPRESSION = 4096  # gzip shrinks a constant 1000 times
_BITSHUFFLE_FILTER = 32008
_LZ4 = 2
_BLOCK = 8192
_PREFIX = struct.Struct(">QI")  # unpacked bytes, and bytes in a block
_CORRUPT = "its compressed samples are corrupt"


class Hdf5File(InputFile):
    suffixes = (".h5", ".hdf5")
    magic = b"\x89HDF\r\n\x1a\n"
    magic_within = 8

    def __init__(self, path: str, file: IO[bytes]) -> None:
        self.path = path
        try:
            with self.open() as root:
                self.header = self.read_header(root, fingerprint(file))
        except OSError as error:
            if "truncated file" not in str(error):
                raise
            raise self._cut_short(f"it is cut short at byte {size_of(file)}") from None

    @abstractmethod
    def read_header(self, root: Any, fingerprint: int) -> Header:
        """Raises `OtherContent` if the open file `root` is in another layout."""

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        import h5py

        with contextlib.ExitStack() as stack:
            try:
                # Read-only archives and network disks often refuse locks.
                root = h5py.File(self.path, "r", locking=False)
            except OSError:
                # HDF5 refuses a file that this process, or the one it was forked from, has open in another
                # way, as a notebook may. It does not recognise the file behind a Python object.
                root = h5py.File(stack.enter_context(io.FileIO(self.path)), "r", locking=False)
            with root:
                yield root

    def _cut_short(self, cause: str) -> BadFile:
        """HDF5 will not open a truncated file, although the header at its front may be whole."""
        import h5py

        try:
            with blaming(self.path), _Endless(self.path) as file, h5py.File(file, "r") as root:
                return LostSamples(self.path, cause, self.read_header(root, 0), type(self))
        except LostSamples as lost:
            return LostSamples(self.path, cause, lost.header, type(self))
        except BadFile:
            return BadFile(self.path, cause)


class _Endless(io.FileIO):
    """A file that seems to go on for a terabyte, with zeros."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(2**40 + offset) if whence == os.SEEK_END else super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        whole = memoryview(buffer).cast("B")
        done = super().readinto(whole) or 0
        whole[done:] = bytes(len(whole) - done)
        return len(whole)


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
    _check_claim(dataset, name)
    return dataset


def _check_claim(dataset: Any, name: str) -> None:
    """HDF5 makes up the values that were never written, so a tiny file could keep a replay busy for years."""
    claimed = math.prod(dataset.shape) * dataset.dtype.itemsize
    size = dataset.file.id.get_filesize()
    if dataset.is_virtual or claimed <= max(_HARMLESS_BYTES, _USUAL_COMPRESSION * size):
        return
    chunks = math.prod(
        -(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks or (), strict=False)
    )
    is_written = dataset.chunks is not None and 2 * dataset.id.get_num_chunks() >= chunks
    require(
        is_written and claimed <= _BEST_COMPRESSION * size,
        f"its {name} claims {claimed} bytes, in a file of {size}",
    )


def read_slab(dataset: Any, start: int = 0, stop: int | None = None, axis: int = -1) -> NDArray[np.number]:
    """The part of a dataset from `start` to `stop` along one axis."""
    box = [slice(0, length) for length in dataset.shape]
    box[axis] = slice(start, dataset.shape[axis] if stop is None else stop)
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
    if filters:
        import hdf5plugin  # noqa: F401  (registers the filters)

        code, _, options, _ = filters[-1]
        if code == _BITSHUFFLE_FILTER and options[4:5] == (_LZ4,):
            require(options[2] == dataset.dtype.itemsize, "its compression options are corrupt")
            _check_bitshuffled(dataset, box)
    return dataset[tuple(box)]


def _check_bitshuffled(dataset: Any, box: list[slice]) -> None:
    sides = zip(box, dataset.chunks, strict=True)
    corners = [range(side.start - side.start % step, side.stop, step) for side, step in sides]
    for corner in itertools.product(*corners):
        try:
            skipped_filters, chunk = dataset.id.read_direct_chunk(corner)
        except RuntimeError:  # never written, so HDF5 gives the fill value
            continue
        except MemoryError:
            raise ValueError("it claims a chunk that is too large to read") from None
        if not skipped_filters:
            _check_chunk(chunk, math.prod(dataset.chunks), dataset.dtype.itemsize)


def _check_chunk(chunk: bytes, count: int, itemsize: int) -> None:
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


def unpack_bitshuffle(stream: bytes, count: int) -> Bytes:
    chunk = _PREFIX.pack(count, _BLOCK) + stream
    _check_chunk(chunk, count, 1)
    with _filtered_dataset(count) as dataset:
        dataset.id.write_direct_chunk((0,), chunk)
        try:
            return dataset[:]
        except OSError:
            raise ValueError(_CORRUPT) from None


def pack_bitshuffle(data: Bytes) -> bytes:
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
