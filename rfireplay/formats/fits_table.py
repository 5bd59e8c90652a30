"""Finds a binary table in a FITS file. Astropy parses the cards; cells are read in place, by offset.

Astropy's own table access refuses a wrong TDIM and a truncated file, and reads or maps whole rows.
"""

import io
import os
import re
import threading
import warnings
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.formats.base import read_at, require, size_of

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
        return read_at(file, self._offset + row * self._row_bytes + self.columns[name].offset + skip, size)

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
    file_size = size_of(file)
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
