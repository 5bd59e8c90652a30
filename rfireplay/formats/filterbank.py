"""SIGPROC filterbank."""

import io
import os
import struct
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.formats.base import (
    MAX_CHANNELS,
    Header,
    OtherContent,
    SampleRun,
    read_at,
    require,
    size_of,
)
from rfireplay.formats.spectra import (
    FINGERPRINT_BYTES,
    Raw,
    SpectraFile,
    channel_grid,
    check_spectrum,
    header_dm,
    start_ns,
    unpack_numbers,
)
from rfireplay.formats.writing import whole_file
from rfireplay.samples import Axes
from rfireplay.times import Clock

MAX_STRING = 4096
_TIME_SERIES = 2
# The struct code of each keyword's value. "s" is a string, and "" is no value.
_KEYWORDS = {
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


class Filterbank(SpectraFile):
    name = "SIGPROC filterbank"
    suffixes = (".fil",)
    magic, magic_within = b"\x0c\0\0\0HEADER_START", 16

    def __init__(self, path: str, file: IO[bytes]) -> None:
        self.path = path
        keys, table, self._offset = _read_keywords(file)
        if keys.get("data_type", 1) not in (0, 1):
            content = "a time series" if keys["data_type"] == _TIME_SERIES else f"of type {keys['data_type']}"
            raise OtherContent(path, f"it is SIGPROC data, but {content} and not a filterbank")
        for keyword in ("nchans", "nbits", "tsamp", *(() if table else ("fch1", "foff"))):
            require(keyword in keys, f"its header has no {keyword}")
        nchan, self._nifs, self.bits = keys["nchans"], keys.get("nifs", 1), keys["nbits"]
        check_spectrum(nchan, self._nifs, self.bits)
        require(len(table) in (0, nchan), f"it lists {len(table)} frequencies for {nchan} channels")
        with np.errstate(all="ignore"):
            centres = np.array(table) if table else keys["fch1"] + keys["foff"] * np.arange(nchan)
        axes, self.rows = channel_grid(centres, keys["tsamp"])
        axes = replace(axes, ref_dm=header_dm(keys.get("refdm", 0.0)))
        self._spectrum_bits = nchan * self._nifs * self.bits
        nt, spare_bits = divmod((size_of(file) - self._offset) * 8, self._spectrum_bits)
        first_bytes = os.pread(file.fileno(), FINGERPRINT_BYTES, self._offset)
        self._kind = _number_kind(self.bits, keys.get("signed", 0), first_bytes)
        unix_ns = start_ns(keys.get("tstart", 0.0))
        self.header = Header(
            axes=axes,
            start_s=(unix_ns or 0) / 1e9,
            runs=(SampleRun(0, 0, nt),),
            fingerprint=zlib.crc32(first_bytes),
            clock=Clock(unix_ns),
            beam=max(keys.get("ibeam", 0), 0),
            session=keys.get("source_name", ""),
            damage=f"it is cut short in spectrum {nt + 1}" if spare_bits >= 8 else "",
        )

    def raw(self, file: IO[bytes], start: int, stop: int) -> Raw:
        # Tiles start on whole bytes, even where spectra do not.
        size = -(-(stop - start) * self._spectrum_bits // 8)
        data = read_at(file, self._offset + start * self._spectrum_bits // 8, size)
        shape = stop - start, self._nifs, len(self.rows)
        values = unpack_numbers(data, self.bits, self._kind, "little")
        # The format does not name its IFs. Most writers put the two powers first, then the cross terms.
        return values[: np.prod(shape)].reshape(shape)[:, :2]


def _number_kind(bits: int, signed: int, first_bytes: bytes) -> str:
    if bits == 32:
        return "f"
    if bits < 8 or not signed:
        return "u"
    # Writers disagree on whether `signed` = 1 means signed. Samples that are read wrongly wrap around.
    data = first_bytes[: len(first_bytes) // 2 * 2]
    if len(data) < 256:
        return "i"
    as_signed, as_unsigned = (unpack_numbers(data, bits, kind, "little").std() for kind in "iu")
    return "u" if as_signed > 2 * as_unsigned else "i"


def _read_keywords(file: IO[bytes]) -> tuple[dict[str, Any], list[float], int]:
    """The keywords, the table of channel frequencies if there is one, and the size of the header."""
    keys: dict[str, Any] = {}
    table: list[float] = []
    with open(file.fileno(), "rb", closefd=False) as stream:  # a buffer on the same file
        stream.seek(0)
        for _ in range(MAX_CHANNELS + 2 * len(_KEYWORDS)):
            keyword = _read_value(stream, "s")
            require(keyword in _KEYWORDS, f"its header has the unknown keyword {keyword[:30]!r}")
            if keyword == "HEADER_END":
                return keys, table, stream.tell()
            if keyword == "fchannel":
                table.append(_read_value(stream, "d"))
            elif _KEYWORDS[keyword]:
                keys[keyword] = _read_value(stream, _KEYWORDS[keyword])
    raise ValueError("its header has no end")


def _read_value(stream: io.BufferedReader, code: str) -> Any:
    size = _read_value(stream, "i") if code == "s" else struct.calcsize(f"<{code}")
    require(0 <= size <= MAX_STRING, "its header is corrupt")
    data = stream.read(size)
    require(len(data) == size, "it is cut short in its header")
    return data.decode(errors="replace") if code == "s" else struct.unpack(f"<{code}", data)[0]


def _pack_value(code: str, value: Any) -> bytes:
    if code == "s":
        text = value.encode("ascii", errors="replace")[:79]  # SIGPROC's readers have 80 bytes for it
        return struct.pack("<i", len(text)) + text
    return struct.pack(f"<{code}", value) if code else b""


def write_filterbank(
    path: str | Path,
    blocks: Iterable[NDArray[np.uint8] | NDArray[np.float32]],
    axes: Axes,
    *,
    mjd: float | None = None,
    source: str = "",
    beam: int = 0,
) -> None:
    """Write consecutive (channel, time) arrays of one type, highest frequency first, as PRESTO needs."""
    with whole_file(path) as file:
        for block in blocks:
            if not file.tell():
                keys = _keywords_of(axes, 8 * block.itemsize, mjd, source, beam)
                file.writelines(
                    _pack_value("s", key) + _pack_value(_KEYWORDS[key], keys[key]) for key in keys
                )
            file.write(block.T.tobytes())
            file.check()


def _keywords_of(axes: Axes, bits: int, mjd: float | None, source: str, beam: int) -> dict[str, Any]:
    return {
        "HEADER_START": None,
        "source_name": source or "unknown",
        "telescope_id": 0,
        "machine_id": 0,
        "data_type": 1,
        "barycentric": 0,
        "src_raj": 0.0,
        "src_dej": 0.0,
        "fch1": axes.centres_mhz()[0],
        "foff": -axes.channel_mhz,
        "nchans": axes.nfreq,
        "nbeams": 1,
        "ibeam": beam,
        "nbits": bits,
        "tstart": mjd or 0.0,
        "tsamp": axes.dt_s,
        "nifs": 1,
        "HEADER_END": None,
    }
