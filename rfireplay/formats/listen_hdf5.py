"""Breakthrough Listen's HDF5 filterbank: SIGPROC's keywords as attributes of (time, IF, channel) data."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from rfireplay.formats.base import Header, OtherContent, require
from rfireplay.formats.filterbank import header_of
from rfireplay.formats.hdf5 import Hdf5File, numbers, read_slab
from rfireplay.formats.keywords import packed_angle
from rfireplay.formats.spectra import Raw, SpectraFile, check_spectrum, wraps_less

# Reading only these spares us whatever else a writer has attached.
_ATTRIBUTES = (
    "fch1 foff tsamp tstart refdm ibeam nbeams source_name rawdatafile telescope_id machine_id "
    "barycentric pulsarcentric src_raj src_dej az_start za_start"
)
_LARGEST_ANGLE = {"src_raj": 24, "src_dej": 90}  # in hours and degrees


class ListenHdf5(Hdf5File, SpectraFile):
    name = "Breakthrough Listen HDF5"

    def read_header(self, root: Any, fingerprint: int) -> Header:
        if "data" not in root or not ("CLASS" in root.attrs or "fch1" in root["data"].attrs):
            raise OtherContent(self.path, "it is HDF5, but not in a layout of CHIME or Breakthrough Listen")
        data = numbers(root, "data", (None, None, None))
        self._shape = nt, nifs, nchan = data.shape
        self.bits = min(8 * data.dtype.itemsize, 32)
        check_spectrum(nchan, nifs, self.bits)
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
            spectra = read_slab(data, start, stop, axis=0)
            # Older versions of blimpy copied unsigned bytes into signed ones.
            if data.dtype == np.int8 and wraps_less(read_slab(data, 0, min(16, len(data)), axis=0), "u"):
                spectra = spectra.view(np.uint8)
        yield start, spectra

    def raw(self, file: tuple[int, Raw], start: int, stop: int) -> Raw:
        first, spectra = file
        return spectra[start - first : stop - first]


def _plain(attribute: Any) -> Any:
    value = np.asarray(attribute).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
