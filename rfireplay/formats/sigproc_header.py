"""The keywords at the front of a SIGPROC file.

Every format gives its source, position and telescope under these names, so PSRFITS cards are translated here.
"""

import math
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

CHIME_TELESCOPE_ID = 20
# SIGPROC's numbers as PRESTO reads them.
TELESCOPES = {
    1: "Arecibo",
    2: "Ooty",
    3: "Nancay",
    4: "Parkes",
    5: "Jodrell",
    6: "GBT",
    7: "GMRT",
    8: "Effelsberg",
    9: "ATA",
    10: "SRT",
    11: "LOFAR",
    12: "VLA",
    CHIME_TELESCOPE_ID: "CHIME",
    21: "FAST",
    30: "MWA",
    64: "MeerKAT",
    65: "KAT-7",
}
_OTHER_NAMES = {
    "PKS": 4,
    "MURRIYANG": 4,
    "AO": 1,
    "GREENBANK": 6,
    "LOVELL": 5,
    "NRT": 3,
    "UGMRT": 7,
    "EVLA": 12,
}
_TELESCOPE_IDS = {name.upper().replace("-", ""): number for number, name in TELESCOPES.items()} | _OTHER_NAMES
# What describes the observation. The rest describes the stored samples, and so not a cleaned copy.
_TYPES: dict[str, type[Keyword]] = {
    **dict.fromkeys(["source_name", "rawdatafile", "telescope"], str),
    **dict.fromkeys(["telescope_id", "machine_id", "barycentric", "pulsarcentric", "nbeams", "ibeam"], int),
    **dict.fromkeys(["src_raj", "src_dej", "az_start", "za_start", "tstart", "fch1", "foff"], float),
}
_SEXAGESIMAL = re.compile(r"\s*([-+]?)(\d{1,3})[: ](\d\d?)(?:[: ](\d\d?(?:\.\d*)?))?\s*")

Keywords = tuple[tuple[str, Keyword], ...]


class SigprocHeader(NamedTuple):
    keys: dict[str, Any]
    frequencies: list[float]  # the table of channels, if there is one
    unknown: list[str]  # keywords that were skipped
    size: int  # in bytes


class _Cursor:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._data = b""
        self.position = 0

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


def keywords_of_sigproc(keys: Mapping[str, Any]) -> Keywords:
    """Those that a cleaned copy should keep. One whose value makes no sense is left out."""
    return tuple(
        (key, kind(keys[key]))
        for key, kind in _TYPES.items()
        if isinstance(keys.get(key), str if kind is str else int | float)
        and (kind is str or abs(keys[key]) < 2**31)
    )


def keywords_of_psrfits(primary: Mapping[str, Any]) -> Keywords:
    names = {"source_name": "SRC_NAME", "telescope": "TELESCOP", "backend": "BACKEND", "observer": "OBSERVER"}
    found: dict[str, Keyword] = {key: str(primary[card]) for key, card in names.items() if primary.get(card)}
    if number := _TELESCOPE_IDS.get(re.sub(r"[\W_]", "", str(found.get("telescope"))).upper()):
        found["telescope_id"] = number
    for key, card in (("src_raj", "RA"), ("src_dej", "DEC")):
        if parts := _SEXAGESIMAL.fullmatch(str(primary.get(card))):
            packed = int(parts[2]) * 10000 + int(parts[3]) * 100 + float(parts[4] or 0)
            found[key] = -packed if parts[1] == "-" else packed
    return tuple(found.items())


def packed_angle(angle: float) -> float:
    """Hours or degrees as SIGPROC writes them: 5.5 is 53000.0, for 05:30:00.0."""
    minutes, seconds = divmod(round(abs(angle) * 3600, 6), 60)
    return math.copysign(round(minutes // 60 * 10000 + minutes % 60 * 100 + seconds, 6), angle)


def sexagesimal(packed: float) -> str:
    """SIGPROC's -53000.0 is -05:30:00.0000."""
    digits = f"{abs(packed):011.4f}"
    return f"{'-' if packed < 0 else ''}{digits[:-9]}:{digits[-9:-7]}:{digits[-7:]}"
