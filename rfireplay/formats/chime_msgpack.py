"""CHIME/FRB's assembled chunks in msgpack, versions 1 and 2, and what they share with chunks in HDF5.

A chunk is 1024 samples of one beam, as bytes with a scale and an offset for each packet. It is stored as one
msgpack array: a title, the 13 `ChunkFields`, the scales, the offsets and the bytes. Version 2 adds the Unix
time of FPGA count 0 and the mask that L1 made.
"""

import functools
import mmap
import os
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import msgpack
import numpy as np

from rfireplay.array_types import Bytes, Floats
from rfireplay.formats import base
from rfireplay.formats.base import Header, InputFile, LostSamples, SampleSpan, require
from rfireplay.formats.hdf5 import pack_bitshuffle, unpack_bitshuffle
from rfireplay.formats.writing import whole_file
from rfireplay.samples import Axes, PackedBlock
from rfireplay.times import FPGA_COUNT_NS, Clock

NT_CHUNK = 1024
COARSE_CHANNELS = 1024
COUNTS_PER_SAMPLE = 384
MAX_NUPFREQ = 64
MAX_BINNING = 1024
# The correlator's channels are centred on 800 MHz and down, where the chain takes 800 MHz as the band's edge.
PHYSICAL_OFFSET_MHZ = 400 / COARSE_CHANNELS / 2

_WHOLE_CHUNK = (SampleSpan(0, 0, NT_CHUNK),)

TITLE = "assembled_chunk in msgpack format"
_ITEMS = {1: 17, 2: 21}
_FINGERPRINT_BYTES = 256  # of scales, which a compressed copy shares
_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4}  # of msgpack's three binary types
# Mapping all pages in one call is cheaper than a fault for every few.
_MAP_FLAGS = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)


@functools.lru_cache(maxsize=64)  # one object for the 100,000 headers of a campaign
def chime_axes(nupfreq: int, counts_per_sample: int = COUNTS_PER_SAMPLE) -> Axes:
    """The band is the one that production's chain assumes. The physical one is a little higher."""
    return Axes(COARSE_CHANNELS * nupfreq, 400.0, 800.0, counts_per_sample * FPGA_COUNT_NS / 1e9)


class ChunkFields(NamedTuple):
    """Items 1 to 13."""

    version: int
    compression: int
    stored_bytes: int
    beam: int
    nupfreq: int
    nt_per_packet: int
    counts_per_sample: int
    nt_coarse: int
    nscales: int
    unpacked_bytes: int
    fpga: int
    fpga_span: int
    binning: int

    @classmethod
    def of(
        cls, beam: int, nupfreq: int, nt_per_packet: int, counts: int, fpga: int, binning: int = 1
    ) -> Self:
        """With the sizes that follow from these, for a chunk of version 2 that is not compressed."""
        require(0 < nupfreq <= MAX_NUPFREQ, f"it claims nupfreq {nupfreq}, and the limit is {MAX_NUPFREQ}")
        require(nt_per_packet > 0 and NT_CHUNK % nt_per_packet == 0, f"it claims packets of {nt_per_packet}")
        size = COARSE_CHANNELS * nupfreq * NT_CHUNK
        nt_coarse = NT_CHUNK // nt_per_packet
        sizes = nt_coarse, COARSE_CHANNELS * nt_coarse, size
        span = NT_CHUNK * counts * binning
        return cls(2, 0, size, beam, nupfreq, nt_per_packet, counts, *sizes, fpga, span, binning)

    def header(self, fingerprint: int = 0, epoch_ns: int = 0, has_realtime_mask: bool = False) -> Header:
        binning = self.binning
        require(0 < binning <= MAX_BINNING and binning.bit_count() == 1, f"it claims a binning of {binning}")
        require(0 <= self.fpga < 2**52, f"it claims to start at FPGA count {self.fpga}")
        return Header(
            axes=chime_axes(self.nupfreq, self.counts_per_sample * binning),
            start_s=self.fpga * FPGA_COUNT_NS / 1e9,
            spans=_WHOLE_CHUNK,
            fingerprint=fingerprint,
            clock=Clock(epoch_ns + self.fpga * FPGA_COUNT_NS if epoch_ns else None, self.fpga),
            beam=self.beam,
            observation=epoch_ns or None,  # binned chunks, and those that got no packet, store 0
            binning=binning,
            has_realtime_mask=has_realtime_mask,
        )


class _Extent(NamedTuple):
    offset: int
    size: int

    @property
    def end(self) -> int:
        return self.offset + self.size


class MsgpackChunk(InputFile):
    name = "CHIME msgpack"
    suffixes = (".msg", ".msgpack")
    magic = TITLE.encode()
    magic_within = 48

    def __init__(self, path: str, file: IO[bytes]) -> None:
        self.path = path
        head = os.pread(file.fileno(), base.HEAD_BYTES, 0)
        fields, position = _leading_items(head)
        self._fields = fields
        try:
            self._scales = _binary_item(file, position, 4 * fields.nscales)
            self._offsets = _binary_item(file, self._scales.end, 4 * fields.nscales)
            self._data = _binary_item(file, self._offsets.end, fields.stored_bytes)
            epoch_ns = 0
            self._mask = None
            end = self._data.end
            if fields.version == 2:
                epoch_ns, self._mask, end = _trailing_items(file, end)
            require(base.size_of(file) >= end, f"it is cut short before byte {end}")
        except ValueError as error:  # `keeping_place` would build each of a campaign's headers twice
            raise LostSamples(path, str(error), fields.header(), type(self)) from None
        fingerprint = zlib.crc32(head[self._scales.offset :][:_FINGERPRINT_BYTES])
        self.header = fields.header(fingerprint, epoch_ns, self._mask is not None)

    def read(self, start: int, stop: int) -> PackedBlock:
        fields = self._fields
        with Path(self.path).open("rb", buffering=0) as file:
            require(base.size_of(file) >= self._data.end, f"it is cut short before byte {self._data.end}")
            # The mapping goes when the last array that looks into it does.
            mapped = mmap.mmap(file.fileno(), self._data.end, _MAP_FLAGS, mmap.PROT_READ)
        if fields.compression:
            data = unpack_bitshuffle(mapped[self._data.offset :], fields.unpacked_bytes)
        else:
            data = np.frombuffer(mapped, np.uint8, self._data.size, self._data.offset)
        scales, offsets = (_packet_values(mapped, extent) for extent in (self._scales, self._offsets))
        return PackedBlock(0, data.reshape(-1, NT_CHUNK), scales, offsets)

    def realtime_mask(self) -> Bytes | None:
        if self._mask is None:
            return None
        with Path(self.path).open("rb", buffering=0) as file:
            return np.frombuffer(base.read_at(file, *self._mask), np.uint8).reshape(-1, NT_CHUNK // 8)


def _packet_values(mapped: mmap.mmap, extent: _Extent) -> Floats:
    """A copy, because floats in the file are not aligned."""
    stored = np.frombuffer(mapped, np.uint8, extent.size, extent.offset)
    return stored.copy().view("<f4").reshape(COARSE_CHANNELS, -1)


def _unpack(data: bytes, count: int, *, array: bool = False) -> tuple[list[Any], int]:
    """The first `count` values (after the length, for an array) and the bytes that they take."""
    unpacker = msgpack.Unpacker(max_buffer_size=base.HEAD_BYTES, raw=True)
    unpacker.feed(data)
    try:
        values = [unpacker.read_array_header()] if array else []
        values += [unpacker.unpack() for _ in range(count)]
    except msgpack.OutOfData:
        raise ValueError("it is cut short") from None
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ValueError("its header is corrupt") from None
    return values, unpacker.tell()


def _require_counts(values: list[Any]) -> None:
    require(all(isinstance(value, int) and value >= 0 for value in values), "its header is corrupt")


def _leading_items(head: bytes) -> tuple[ChunkFields, int]:
    (items, _, *values), size = _unpack(head, 1 + len(ChunkFields._fields), array=True)
    _require_counts(values)
    fields = ChunkFields(*values)
    require(fields.version in _ITEMS, f"it is of version {fields.version}, and only 1 and 2 are known")
    require(fields.compression in (0, 1), f"its compression, {fields.compression}, is not known")
    plain = ChunkFields.of(*fields[3:7], fields.fpga, fields.binning)
    consistent = (
        items == _ITEMS[fields.version]
        and fields[3:] == plain[3:]  # all but the version, and how the bytes are stored
        and fields.stored_bytes <= 2 * fields.unpacked_bytes
        and (fields.compression == 1 or fields.stored_bytes == fields.unpacked_bytes)
    )
    require(consistent, "the sizes in its header contradict each other")
    return fields, size


def _trailing_items(file: IO[bytes], position: int) -> tuple[int, _Extent | None, int]:
    """The Unix time of FPGA count 0, where a valid real-time mask is, and where the chunk ends."""
    values, size = _unpack(os.pread(file.fileno(), 32, position), 3)
    _require_counts(values)
    epoch_ns, channels, valid = values
    if not (valid and channels):
        return epoch_ns, None, _binary_item(file, position + size).end
    mask = _binary_item(file, position + size, channels * NT_CHUNK // 8)
    return epoch_ns, mask, mask.end


def _binary_item(file: IO[bytes], position: int, expected: int | None = None) -> _Extent:
    """Find the payload of the item at `position`. The msgpack library would read it."""
    prefix = os.pread(file.fileno(), 5, position)
    require(bool(prefix), f"it is cut short before byte {position + 1}")
    width = _LENGTH_BYTES.get(prefix[0], 0)
    size = int.from_bytes(prefix[1 : 1 + width], "big")
    require(width > 0 and expected in (None, size), f"it is corrupt at byte {position}")
    return _Extent(position + 1 + width, size)


def write_msgpack(
    path: str | Path,
    block: PackedBlock,
    *,
    beam: int,
    fpga: int,
    epoch_ns: int = 0,
    counts_per_sample: int = COUNTS_PER_SAMPLE,
    binning: int = 1,
    version: int = 2,
    compress: bool = False,
    realtime_mask: Bytes | None = None,
) -> None:
    """Write one chunk that starts at FPGA count `fpga`. `epoch_ns` is the Unix time of count 0."""
    data = pack_bitshuffle(block.data) if compress else np.ascontiguousarray(block.data).data.cast("B")
    fields = ChunkFields.of(beam, block.nupfreq, block.nt_per_packet, counts_per_sample, fpga, binning)
    fields = fields._replace(version=version, compression=int(compress), stored_bytes=len(data))
    mask = np.empty(0, np.uint8) if realtime_mask is None else realtime_mask
    items = [TITLE, *map(int, fields)]
    items += [block.scales.astype("<f4").tobytes(), block.offsets.astype("<f4").tobytes(), data]
    items += [int(epoch_ns), len(mask), mask.size > 0, mask.tobytes()]
    with whole_file(path) as sink:
        sink.write(msgpack.packb(items[: _ITEMS[version]]))
