"""CHIME/FRB's assembled chunks in their older HDF5 layout."""

from pathlib import Path
from typing import Any

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.formats.base import Header, OtherContent, require
from rfireplay.formats.chime import COARSE_CHANNELS, COUNTS_PER_SAMPLE, NT_CHUNK, check_packets, chunk_header
from rfireplay.formats.hdf5 import Hdf5File, numbers, read_slab
from rfireplay.formats.writing import whole_file
from rfireplay.samples import PackedBlock

_GROUP = "assembled-chunk-"


class Hdf5Chunk(Hdf5File):
    name = "CHIME chunk HDF5"

    def read_header(self, root: Any, fingerprint: int) -> Header:
        names = [name for name in root if str(name).startswith(_GROUP)]
        if not names:
            raise OtherContent(self.path, "it is HDF5, but holds no CHIME chunk")
        require(len(names) == 1, f"it holds {len(names)} chunks, not one")
        self._group = names[0]
        group = root[self._group]
        self._nupfreq, self._nt_per_packet = _integer(group, "nupfreq"), _integer(group, "nt_per_packet")
        check_packets(self._nupfreq, self._nt_per_packet)
        counts = _integer(group, "fpga_counts_per_sample")
        header = chunk_header(
            beam=_integer(group, "beam_id"),
            nupfreq=self._nupfreq,
            counts_per_sample=counts,
            fpga=_integer(group, "isample") * counts,
            fingerprint=fingerprint,
        )
        with self.keeping_place(header):
            self._data(group)
        return header

    def read(self, start: int, stop: int) -> PackedBlock:
        with self.open() as root:
            group = root[self._group]
            data = read_slab(self._data(group)).astype(np.uint8, copy=False).reshape(-1, NT_CHUNK)
            scales, offsets = (self._packet_values(group, name) for name in ("scales", "offsets"))
        return PackedBlock(0, data, scales, offsets)

    def _data(self, group: Any) -> Any:
        return numbers(group, "data", (COARSE_CHANNELS, self._nupfreq, NT_CHUNK))

    def _packet_values(self, group: Any, name: str) -> Floats:
        dataset = numbers(group, name, (COARSE_CHANNELS, NT_CHUNK // self._nt_per_packet))
        return read_slab(dataset).astype(np.float32, copy=False)


def _integer(group: Any, name: str) -> int:
    require(name in group.attrs, f"it has no attribute {name}")
    return int(np.asarray(group.attrs[name]).item())


def write_chunk_hdf5(
    path: str | Path, block: PackedBlock, *, beam: int, fpga: int, counts_per_sample: int = COUNTS_PER_SAMPLE
) -> None:
    """Write one chunk that starts at FPGA count `fpga`. This layout has no UTC."""
    import h5py

    isample = fpga // counts_per_sample
    ichunk = isample // NT_CHUNK
    sizes = {
        "beam_id": beam,
        "nupfreq": block.nupfreq,
        "nt_per_packet": block.nt_per_packet,
        "fpga_counts_per_sample": counts_per_sample,
        "nt_coarse": block.scales.shape[1],
        "nscales": block.scales.size,
        "ndata": block.data.size,
    }
    with whole_file(path) as sink, h5py.File(sink, "w") as root:
        group = root.create_group(f"{_GROUP}beam{beam}-ichunk{ichunk}")
        group.attrs.update({name: np.int32(value) for name, value in sizes.items()})
        group.attrs.update(isample=np.uint64(isample), ichunk=np.uint64(ichunk))
        group["scales"], group["offsets"] = block.scales, block.offsets
        group["data"] = block.data.reshape(COARSE_CHANNELS, block.nupfreq, NT_CHUNK)
