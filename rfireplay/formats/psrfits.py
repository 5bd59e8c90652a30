"""PSRFITS in search mode, and the binary table of FITS that holds it.

Astropy parses the cards, and cells are read in place, by offset. Astropy's own table access refuses a wrong
TDIM and a truncated file, and reads or maps whole rows.
"""

import io
import os
import re
import threading
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.formats import base, spectra
from rfireplay.formats.base import CompressedFile, Header, LostSamples, OtherContent, SampleSpan, require
from rfireplay.formats.sigproc_header import keywords_of_psrfits
from rfireplay.formats.spectra import ByteOrder, Raw, SpectraFile
from rfireplay.times import Clock

MAX_HDUS = 64
_BLOCK = 2880
_MAX_HEADER_BLOCKS = 200
_END = re.compile(rb"(?:.{80})*?END {77}", re.DOTALL)
_TFORM = re.compile(r"(\d*)([A-Z]).*")
_BITS = {"X": 1, "L": 8, "B": 8, "A": 8, "I": 16, "J": 32, "E": 32, "K": 64, "D": 64, "C": 64, "P": 64}
_BITS |= {"M": 128, "Q": 128}
_DTYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_WARNINGS_LOCK = threading.Lock()  # headers are read on threads, and warning filters are global

Cards = dict[str, Any]


@dataclass(frozen=True)
class Column:
    offset: int
    size: int
    code: str
    zero: float


class BinaryTable:
    def __init__(self, cards: Cards, offset: int, file_size: int) -> None:
        self.cards = cards
        self._offset = offset
        self.columns: dict[str, Column] = {}
        self._row_bytes = 0
        for index in range(1, min(integer(cards, "TFIELDS"), 999) + 1):
            form = _TFORM.fullmatch(str(cards.get(f"TFORM{index}")).strip())
            if not form or form[2] not in _BITS:
                raise ValueError(f"its TFORM{index} is corrupt")
            size = -(-int(form[1] or 1) * _BITS[form[2]] // 8)
            name = str(cards.get(f"TTYPE{index}")).upper()
            self.columns[name] = Column(self._row_bytes, size, form[2], number(cards, f"TZERO{index}", 0.0))
            self._row_bytes += size
        require(0 < self._row_bytes == integer(cards, "NAXIS1"), "its columns do not add up to NAXIS1")
        self.claimed_rows = integer(cards, "NAXIS2")
        self._present_bytes = file_size - offset
        self.rows = min(self.claimed_rows, self._present_bytes // self._row_bytes)

    def starts_with(self, name: str) -> bool:
        """Whether the file is long enough to hold this cell of the first row."""
        return self.columns[name].offset + self.columns[name].size <= self._present_bytes

    def read(self, file: IO[bytes], row: int, name: str, skip: int, size: int) -> bytes:
        cell = self._offset + row * self._row_bytes + self.columns[name].offset
        return base.read_at(file, cell + skip, size)

    def count(self, name: str) -> int:
        """How many numbers a cell holds. 0 if there is no such column of numbers."""
        column = self.columns.get(name)
        return column.size * 8 // _BITS[column.code] if column and column.code in _DTYPES else 0

    def numbers(self, file: IO[bytes], row: int, name: str, count: int) -> NDArray[np.float64]:
        """The first `count` numbers of a cell."""
        require(self.count(name) >= count, f"its {name} holds {self.count(name)} values, not {count}")
        dtype = np.dtype(_DTYPES[self.columns[name].code])
        with np.errstate(all="ignore"):
            return np.frombuffer(self.read(file, row, name, 0, count * dtype.itemsize), dtype).astype(float)


def find_table(file: IO[bytes], name: str) -> tuple[Cards, BinaryTable | None]:
    """The primary header, and the table called `name` if there is one."""
    file_size = base.size_of(file)
    primary, offset = _read_cards(file, 0)
    cards = primary
    for _ in range(MAX_HDUS):
        offset += _data_bytes(cards)
        if offset >= file_size:
            break
        cards, offset = _read_cards(file, offset)
        if cards.get("EXTNAME") == name:
            return primary, BinaryTable(cards, offset, file_size)
    return primary, None


def number(cards: Cards, key: str, default: float | None = None) -> float:
    """PSRFITS writers leave `*`, or nothing, where they have no value."""
    try:
        return float(cards[key])
    except (KeyError, ValueError, TypeError):
        if default is None:
            raise ValueError(f"its header has no {key}") from None
        return default


def integer(cards: Cards, key: str, default: int | None = None) -> int:
    value = number(cards, key, default)
    require(0 <= value < 2**53 and value % 1 == 0, f"it claims {key} = {value:g}")
    return int(value)


def _data_bytes(cards: Cards) -> int:
    lengths = [integer(cards, f"NAXIS{axis + 1}") for axis in range(min(integer(cards, "NAXIS"), 9))]
    elements = (np.prod(lengths, dtype=object) if lengths else 0) + integer(cards, "PCOUNT", 0)
    return -(-elements * abs(int(number(cards, "BITPIX"))) // (8 * _BLOCK)) * _BLOCK


def _read_cards(file: IO[bytes], offset: int) -> tuple[Cards, int]:
    """The cards that can be parsed, and where their data starts."""
    from astropy.io import fits

    text = block = b""
    while not _END.match(block):
        block = os.pread(file.fileno(), _BLOCK, offset + len(text))
        require(len(block) == _BLOCK, "it is cut short in a header")
        text += block
        require(len(text) <= _MAX_HEADER_BLOCKS * _BLOCK, "one of its headers has no end")
    cards = {}
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        for card in fits.Header.fromfile(io.BytesIO(text)).cards:
            try:
                cards[card.keyword] = card.value
            except fits.VerifyError:
                continue
    return cards, offset + len(text)


MAX_ROWS = 2**22
_INTENSITY_FIRST = ("I", "AA+BB", "STOKE")  # how POL_TYPE starts; otherwise two powers come first


class Psrfits(SpectraFile):
    name = "PSRFITS"
    suffixes = (".fits", ".sf")
    magic = b"SIMPLE  ="
    magic_within = 9

    def __init__(self, path: str, file: IO[bytes]) -> None:
        self.path = path
        primary, table = find_table(file, "SUBINT")
        if table is None:
            require(primary.get("FITSTYPE") != "PSRFITS", "it is cut short before its SUBINT table")
            raise OtherContent(path, "it is FITS, but not PSRFITS")
        if integer(table.cards, "NBIN", 1) > 1 or primary.get("OBS_MODE") in ("PSR", "CAL"):
            raise OtherContent(path, "it is folded PSRFITS, not search mode")
        if table.cards.get("ZTABLE"):
            raise CompressedFile(path, "its table is compressed; unpack it first, with `funpack`")
        self._table = table
        self._read_layout(table)
        dt_s = number(table.cards, "TBIN")
        base.check_sample_time(dt_s)
        grid = spectra.channel_grid(self._centres_mhz(file, primary), dt_s)
        self.rows = grid.rows
        positions = self._row_positions(file, self._nsblk * dt_s)
        seconds = number(primary, "STT_SMJD", 0.0) + number(primary, "STT_OFFS", 0.0)
        seconds += self._rows_before(int(positions[0])) * self._nsblk * dt_s
        unix_ns = spectra.start_ns(number(primary, "STT_IMJD", 0.0), seconds)
        size = min(table.columns["DATA"].size, spectra.FINGERPRINT_BYTES)
        missing_rows = table.claimed_rows - len(positions)
        self.header = Header(
            axes=replace(grid.axes, coherent_dm=spectra.header_dm(number(primary, "CHAN_DM", 0.0))),
            start_s=seconds if unix_ns is None else unix_ns / 1e9,
            spans=self._without_padding(base.spans_of(positions, self._nsblk)),
            fingerprint=zlib.crc32(table.read(file, 0, "DATA", 0, size)) if table.rows else 0,
            clock=Clock(unix_ns),
            beam=max(int(number(primary, "IBEAM", 0.0)), 0),
            observation=str(primary.get("SRC_NAME", "")),
            damage=f"it is cut short in row {table.rows + 1}" if table.rows < table.claimed_rows else "",
            claimed_nt=(int(positions[-1] - positions[0]) + 1 + missing_rows) * self._nsblk,
            keywords=(*keywords_of_psrfits(primary), ("nsblk", self._nsblk)),
            notes=grid.notes,
        )
        if not table.rows:
            raise LostSamples(path, self.header.damage, self.header, type(self))

    def _read_layout(self, table: BinaryTable) -> None:
        """TDIM is often wrong, so the shape of a row comes from the keywords alone."""
        cards = table.cards
        self._nchan, self._npol, self.bits = (integer(cards, key) for key in ("NCHAN", "NPOL", "NBITS"))
        spectra.check_spectrum(self._nchan, self._npol, self.bits)
        require("DATA" in table.columns, "its SUBINT table has no DATA")
        require(table.claimed_rows > 0, "it holds no samples")
        require(table.rows <= MAX_ROWS, f"it has {table.rows} rows, and the limit is {MAX_ROWS}")
        data = table.columns["DATA"]
        self._spectrum_bits = self._nchan * self._npol * self.bits
        self._nsblk = integer(cards, "NSBLK", data.size * 8 // self._spectrum_bits)
        fits = self._nsblk > 0 and self._nsblk * self._spectrum_bits == data.size * 8
        require(fits, "the size of its DATA is not NCHAN x NPOL x NSBLK x NBITS")
        signed = number(cards, "SIGNINT", 0.0) == 1 or data.code in "IJ"
        self._kind = "f" if self.bits == 32 and data.code != "J" else "i" if signed else "u"
        self._zero = number(cards, "ZERO_OFF", 0.0) - data.zero
        intensity_first = str(cards.get("POL_TYPE", "")).upper().startswith(_INTENSITY_FIRST)
        self._summed = 1 if intensity_first else min(self._npol, 2)

    def summed(self) -> int:
        return self._summed

    @cached_property
    def _number_type(self) -> tuple[str, ByteOrder]:
        """The kind and byte order of the samples.

        FITS gives no order to 16-bit samples in a column of bytes. Most writers copy them from memory, low
        byte first, and some swap them. In the right order, a sample is close to the one before it.
        """
        if self.bits != 16 or self._table.columns["DATA"].code != "B":
            return self._kind, "big"
        spectrum = self._spectrum_bits // 8
        size = min(max(4 * spectrum, 4 * spectra.FINGERPRINT_BYTES), self._table.columns["DATA"].size)
        lag = spectrum // 2 if size > spectrum else 1
        with self.opened(0, 1) as file:
            rows = (self._table.read(file, row, "DATA", 0, size) for row in range(self._table.rows))
            data = next((data for data in rows if len(set(data)) > 2), bytes(size))  # not padding

        def roughness(order: ByteOrder) -> int:
            values = spectra.unpack_numbers(data, 16, "i", order)
            return int(np.abs((values[lag:] - values[:-lag]).astype(np.int64)).sum())

        order: ByteOrder = "big" if 2 * roughness("big") < roughness("little") else "little"
        signed = self._kind == "i" or spectra.wraps_less(spectra.unpack_numbers(data, 16, "u", order), "i")
        return "i" if signed else "u", order

    def _rows_before(self, by_time: int) -> int:
        """Rows of the observation before this file, given those that its first OFFS_SUB implies.

        NSUBOFFS counts only the rows that were written, so OFFS_SUB is better, unless it restarts in each
        file. It then implies far fewer rows than NSUBOFFS.
        """
        counted = number(self._table.cards, "NSUBOFFS", 0.0)
        written = int(counted) if 0 < counted < 2**53 else 0
        return written + by_time if 2 * by_time < written else max(written, by_time)

    def _centres_mhz(self, file: IO[bytes], primary: Cards) -> NDArray[np.float64]:
        """OBSBW may be 0, so it is the last resort."""
        if self._table.count("DAT_FREQ") and self._table.starts_with("DAT_FREQ"):
            centres = self._table.numbers(file, 0, "DAT_FREQ", self._nchan)
            if centres.any():
                return centres
        width = number(self._table.cards, "CHAN_BW", 0.0) or number(primary, "OBSBW") / self._nchan
        return number(primary, "OBSFREQ") + width * (np.arange(self._nchan) - (self._nchan - 1) / 2)

    def _row_positions(self, file: IO[bytes], row_s: float) -> NDArray[np.int64]:
        """Each row's place after the start of the observation. OFFS_SUB shows rows that were dropped."""
        table = self._table
        consecutive = np.arange(max(table.rows, 1))
        if not (table.count("OFFS_SUB") and table.starts_with("OFFS_SUB")):
            return consecutive

        def places(rows: list[int]) -> NDArray[np.int64]:
            times = np.concatenate([table.numbers(file, row, "OFFS_SUB", 1) for row in rows])
            times = np.where(np.abs(times) < 1e8, times, 0.0)
            # It should be the centre of the row, but some writers give the start.
            return np.floor(times / row_s + 0.25).astype(np.int64)

        first, last = places([0, len(consecutive) - 1])
        if last - first >= len(consecutive):
            positions = places(consecutive.tolist())
            if np.all(np.diff(positions) > 0):
                return positions - min(first, 0)
        return max(first, 0) + consecutive

    def _without_padding(self, spans: tuple[SampleSpan, ...]) -> tuple[SampleSpan, ...]:
        """NSTOT says where the last row ends. Without it, padding is recognised when it is read."""
        padding = self._table.rows * self._nsblk - int(number(self._table.cards, "NSTOT", 0.0))
        if not 0 < padding < self._nsblk:
            return spans
        return (*spans[:-1], spans[-1]._replace(nt=spans[-1].nt - padding))

    def _parts(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Each row that holds some of the samples, and its first and last-plus-one of them."""
        for row in range(start // self._nsblk, (stop - 1) // self._nsblk + 1):
            yield row, max(start - row * self._nsblk, 0), min(stop - row * self._nsblk, self._nsblk)

    def raw(self, file: IO[bytes], start: int, stop: int) -> Raw:
        kind, order = self._number_type
        parts = []
        for row, first, last in self._parts(start, stop):
            skip, spare_bits = divmod(first * self._spectrum_bits, 8)
            data = self._table.read(file, row, "DATA", skip, -(-last * self._spectrum_bits // 8) - skip)
            values = spectra.unpack_numbers(data, self.bits, kind, order)[spare_bits // self.bits :]
            shape = last - first, self._npol, self._nchan
            parts.append(values[: np.prod(shape)].reshape(shape))
        return np.concatenate(parts)

    def calibrated(self, file: IO[bytes], start: int, raw: Raw) -> tuple[Floats, Floats]:
        intensity = np.empty(raw.shape[1:], np.float32)
        weights = np.empty_like(intensity)
        for row, first, last in self._parts(start, start + raw.shape[2]):
            times = np.s_[..., row * self._nsblk + first - start : row * self._nsblk + last - start]
            scales = self._by_channel(file, row, "DAT_SCL", 1.0)
            offsets = self._by_channel(file, row, "DAT_OFFS", 0.0)
            intensity[times] = ((raw[times] - np.float32(self._zero)) * scales + offsets).sum(axis=0)
            # A scale of 0 makes a channel constant, whatever its stored numbers.
            weights[times] = self._by_channel(file, row, "DAT_WTS", 1.0)[0] * scales.any(axis=0)
        return intensity, weights

    def _by_channel(self, file: IO[bytes], row: int, name: str, default: float) -> Floats:
        """(polarisation, channel, 1). Some writers give one value a channel for all polarisations."""
        stored = self._table.count(name)
        if not stored:
            return np.full((1, 1, 1), default, np.float32)
        npol = self._summed if stored >= self._npol * self._nchan else 1
        values = self._table.numbers(file, row, name, npol * self._nchan)
        return values.reshape(npol, -1, 1).astype(np.float32)
