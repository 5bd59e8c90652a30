"""SIGPROC filterbank, and Breakthrough Listen's form of it in HDF5."""

import contextlib
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.formats import base, spectra
from rfireplay.formats.base import Header, Keyword, LostSamples, OtherContent, SampleSpan, require
from rfireplay.formats.hdf5 import Hdf5File, numbers, read_slab
from rfireplay.formats.sigproc_header import keywords_of_sigproc, packed_angle, packed_header, read_header
from rfireplay.formats.spectra import Raw, SpectraFile
from rfireplay.formats.writing import whole_file
from rfireplay.samples import Axes
from rfireplay.times import Clock

_TIME_SERIES = 2
_FEWEST_FOR_SIGN = 256  # bytes of samples, below which their spread says nothing
# Reading only these of Breakthrough Listen's spares us whatever else a writer has attached.
_ATTRIBUTES = (
    "fch1 foff tsamp tstart refdm ibeam nbeams source_name rawdatafile telescope_id machine_id "
    "barycentric pulsarcentric src_raj src_dej az_start za_start"
)
_LARGEST_ANGLE = {"src_raj": 24, "src_dej": 90}  # in hours and degrees


class Filterbank(SpectraFile):
    name = "SIGPROC filterbank"
    suffixes = (".fil",)
    magic = b"\x0c\0\0\0HEADER_START"
    magic_within = 16

    def __init__(self, path: str, file: IO[bytes]) -> None:
        self.path = path
        keys, frequencies, unknown, self._offset = read_header(file)
        if keys.get("data_type", 1) not in (0, 1):
            content = "a time series" if keys["data_type"] == _TIME_SERIES else f"of type {keys['data_type']}"
            raise OtherContent(path, f"it is SIGPROC data, but {content} and not a filterbank")
        for keyword in ("nchans", "nbits"):
            require(keyword in keys, f"its header has no {keyword}")
        self._nifs = keys.get("nifs", 1)
        self.bits = keys["nbits"]
        spectra.check_spectrum(keys["nchans"], self._nifs, self.bits)
        self._spectrum_bits = keys["nchans"] * self._nifs * self.bits
        nt, spare_bits = divmod((base.size_of(file) - self._offset) * 8, self._spectrum_bits)
        first_bytes = os.pread(file.fileno(), spectra.FINGERPRINT_BYTES, self._offset)
        self._kind = _number_kind(self.bits, keys.get("signed", 0), first_bytes)
        self.header, self.rows = header_of(keys, max(nt, 1), zlib.crc32(first_bytes), frequencies)
        if unknown:
            note = f"its header has unknown keywords, which are skipped: {', '.join(unknown):.200}"
            self.header = replace(self.header, notes=(*self.header.notes, note))
        if spare_bits >= 8 or not nt:
            damage = f"it is cut short in spectrum {nt + 1}"
            self.header = replace(self.header, damage=damage, claimed_nt=keys.get("nsamples", 0))
        if not nt:
            raise LostSamples(path, "it holds no samples", self.header, type(self))

    def raw(self, file: IO[bytes], start: int, stop: int) -> Raw:
        # Tiles start on whole bytes, even where spectra do not.
        size = -(-(stop - start) * self._spectrum_bits // 8)
        data = base.read_at(file, self._offset + start * self._spectrum_bits // 8, size)
        shape = stop - start, self._nifs, len(self.rows)
        return spectra.unpack_numbers(data, self.bits, self._kind, "little")[: np.prod(shape)].reshape(shape)


def header_of(
    keys: Mapping[str, Any], nt: int, fingerprint: int, frequencies: Sequence[float] = ()
) -> tuple[Header, NDArray[np.int64]]:
    """The header that SIGPROC's keywords describe, and the row of each stored channel."""
    for keyword in ("tsamp", *(() if frequencies else ("fch1", "foff"))):
        require(keyword in keys, f"its header has no {keyword}")
    nchan = keys["nchans"]
    require(len(frequencies) in (0, nchan), f"it lists {len(frequencies)} frequencies for {nchan} channels")
    with np.errstate(all="ignore"):
        centres = np.array(frequencies) if frequencies else keys["fch1"] + keys["foff"] * np.arange(nchan)
    width = abs(keys.get("foff", 0.0)) if nchan == 1 else 0.0
    grid = spectra.channel_grid(centres, float(keys["tsamp"]), width)
    unix_ns = spectra.start_ns(keys.get("tstart", 0.0))
    header = Header(
        axes=replace(grid.axes, ref_dm=spectra.header_dm(keys.get("refdm", 0.0))),
        start_s=(unix_ns or 0) / 1e9,
        spans=(SampleSpan(0, 0, nt),),
        fingerprint=fingerprint,
        clock=Clock(unix_ns),
        beam=max(int(keys.get("ibeam", 0)), 0),
        observation=str(keys.get("source_name", "")),
        unnamed_ifs=keys.get("nifs") == 4,
        keywords=keywords_of_sigproc(keys),
        notes=grid.notes,
    )
    return header, grid.rows


def _number_kind(bits: int, signed: int, first_bytes: bytes) -> str:
    if bits == 32:
        return "f"
    if bits < 8 or not signed:
        return "u"
    # Writers disagree on whether `signed` = 1 means signed.
    values = spectra.unpack_numbers(first_bytes[: len(first_bytes) // 2 * 2], bits, "i", "little")
    return "u" if values.nbytes >= _FEWEST_FOR_SIGN and spectra.wraps_less(values, "u") else "i"


def write_filterbank(
    path: str | Path,
    blocks: Iterable[NDArray[np.uint8] | NDArray[np.float32]],
    axes: Axes,
    keywords: Mapping[str, Keyword] | None = None,
) -> None:
    """Write consecutive (channel, time) arrays of one type, highest frequency first, as PRESTO needs.

    `keywords` are added to the header, or replace what it would have held.
    """
    keys: dict[str, Keyword] = {
        "source_name": "unknown",
        "telescope_id": 0,
        "machine_id": 0,
        "data_type": 1,
        "barycentric": 0,
        "src_raj": 0.0,
        "src_dej": 0.0,
        "fch1": axes.centres_mhz()[0],
        "foff": -axes.channel_mhz,
        "nchans": axes.nfreq,
        "tstart": 0.0,
        "tsamp": axes.dt_s,
        "nifs": 1,
    }
    if axes.ref_dm:
        keys["refdm"] = axes.ref_dm
    with whole_file(path) as file:
        for block in blocks:
            if not file.tell():
                file.write(packed_header({**keys, **(keywords or {}), "nbits": 8 * block.itemsize}))
            file.write(spectra.transposed(block))
            file.check()


class ListenHdf5(Hdf5File, SpectraFile):
    """SIGPROC's keywords as attributes of (time, IF, channel) data."""

    name = "Breakthrough Listen HDF5"

    def read_header(self, root: Any, fingerprint: int) -> Header:
        if "data" not in root or not ("CLASS" in root.attrs or "fch1" in root["data"].attrs):
            raise OtherContent(self.path, "it is HDF5, but not in a layout of CHIME or Breakthrough Listen")
        data = numbers(root, "data", (None, None, None))
        self._shape = nt, nifs, nchan = data.shape
        self.bits = min(8 * data.dtype.itemsize, 32)
        spectra.check_spectrum(nchan, nifs, self.bits)
        keys = {key: _plain(data.attrs[key]) for key in _ATTRIBUTES.split() if key in data.attrs}
        for key, largest in _LARGEST_ANGLE.items():
            if isinstance(keys.get(key), float) and abs(keys[key]) <= largest:
                keys[key] = packed_angle(keys[key])
        require(nt < 2**48, f"it claims {nt} spectra")
        header, self.rows = header_of(keys | {"nchans": nchan, "nifs": nifs}, nt, fingerprint)
        return header

    @contextlib.contextmanager
    def opened(self, start: int, stop: int) -> Iterator[tuple[int, Raw]]:
        """All the spectra at once, since a compressed HDF5 chunk holds thousands of them."""
        with self.open() as root:
            data = numbers(root, "data", self._shape)
            slab = read_slab(data, start, stop, axis=0)
            # Older versions of blimpy copied unsigned bytes into signed ones.
            if data.dtype == np.int8:
                first = read_slab(data, 0, min(16, len(data)), axis=0)
                slab = slab.view(np.uint8) if spectra.wraps_less(first, "u") else slab
        yield start, slab

    def raw(self, file: tuple[int, Raw], start: int, stop: int) -> Raw:
        first, slab = file
        return slab[start - first : stop - first]


def _plain(attribute: Any) -> Any:
    value = np.asarray(attribute).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
