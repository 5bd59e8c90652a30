"""The keywords at the front of a SIGPROC file."""

import os
import re
import struct
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

from rfireplay.formats.base import MAX_CHANNELS, Keyword, require

MAX_STRING = 4096
_MAX_UNKNOWN = 256
# The struct code of each keyword's value. "s" is a string, and "" is no value.
_CODES = {
    keyword: code
    for code, keywords in {
        "": "HEADER_START HEADER_END FREQUENCY_START FREQUENCY_END",
        "s": "source_name rawdatafile filename telescope",
        "b": "signed",
        "i": "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans nifs "
        "nbeams ibeam nbins",
        "q": "npuls",
        "d": "az_start za_start src_raj src_dej tstart tsamp fch1 foff fchannel refdm period",
    }.items()
    for keyword in keywords.split()
}
_NAME = re.compile(r"[A-Za-z_][ -~]{0,79}")
_LENGTH = re.compile(rb"[\x01-\x50]\0\0\0")


class SigprocHeader(NamedTuple):
    keys: dict[str, Any]
    frequencies: list[float]  # the table of channels, if there is one
    unknown: list[str]  # keywords that were skipped
    size: int  # in bytes


class _Cursor:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._data, self.position = file, b"", 0

    def peek(self, size: int) -> bytes:
        if len(self._data) < self.position + size:
            self._data += os.pread(self._file.fileno(), max(size, len(self._data), 1024), len(self._data))
        return self._data[self.position : self.position + size]

    def value(self, code: str) -> Any:
        size = self.value("i") if code == "s" else struct.calcsize(f"<{code}")
        require(0 <= size <= MAX_STRING, "its header is corrupt")
        data = self.peek(size)
        require(len(data) == size, "it is cut short in its header")
        self.position += size
        return data.decode(errors="replace") if code == "s" else struct.unpack(f"<{code}", data)[0]

    def skip_value(self) -> None:
        """The format does not say how long an unknown keyword's value is, so go to the next keyword."""
        ahead = self.peek(MAX_STRING + 256)
        names = {
            match.start(): name
            for match in _LENGTH.finditer(ahead)
            if _NAME.fullmatch(name := ahead[match.end() :][: ahead[match.start()]].decode("latin-1"))
        }
        if names.get(0, "HEADER_END") not in _CODES and 4 + len(names[0]) in names:
            del names[0]  # no keyword but a string, since another keyword follows it directly
        require(bool(names), "its header is corrupt")
        self.position += min(names)


def read_header(file: IO[bytes]) -> SigprocHeader:
    keys: dict[str, Any] = {}
    frequencies: list[float] = []
    unknown: list[str] = []
    cursor = _Cursor(file)
    for _ in range(MAX_CHANNELS + 2 * len(_CODES) + _MAX_UNKNOWN):
        keyword = cursor.value("s")
        if keyword == "HEADER_END":
            return SigprocHeader(keys, frequencies, unknown, cursor.position)
        if keyword not in _CODES:
            require(bool(_NAME.fullmatch(keyword)) and len(unknown) < _MAX_UNKNOWN, "its header is corrupt")
            unknown.append(keyword)
            cursor.skip_value()
        elif keyword == "fchannel":
            frequencies.append(cursor.value("d"))
        elif _CODES[keyword]:
            keys[keyword] = cursor.value(_CODES[keyword])
    raise ValueError("its header has no end")


def packed_header(keys: Mapping[str, Keyword]) -> bytes:
    items = (_packed("s", key) + _packed(_CODES[key], value) for key, value in keys.items())
    return _packed("s", "HEADER_START") + b"".join(items) + _packed("s", "HEADER_END")


def _packed(code: str, value: Keyword) -> bytes:
    if code != "s":
        return struct.pack(f"<{code}", value)
    text = str(value).encode("ascii", errors="replace")[:79]  # SIGPROC's readers have 80 bytes for it
    return struct.pack("<i", len(text)) + text
