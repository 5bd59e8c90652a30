"""CHIME's two layouts of HDF5.

`Hdf5Chunk` is the older form of CHIME/FRB's assembled chunks. `IntensityHdf5` holds intensity and weights
from the Pathfinder, the 26 m telescope and rf_pipelines' writer.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.formats.base import MAX_CHANNELS, Header, OtherContent, on_grid, require, spans_of
from rfireplay.formats.chime_msgpack import COARSE_CHANNELS, COUNTS_PER_SAMPLE, NT_CHUNK, ChunkFields
from rfireplay.formats.hdf5 import Hdf5File, numbers, read_slab
from rfireplay.formats.writing import whole_file
from rfireplay.samples import Axes, FloatBlock, PackedBlock
from rfireplay.times import Clock

_GROUP = "assembled-chunk-"
# The names that this layout has for items 4 to 10 of a chunk in msgpack.
_ATTRIBUTES = "beam_id", "nupfreq", "nt_per_packet", "fpga_counts_per_sample", "nt_coarse", "nscales", "ndata"
MAX_SAMPLES = 2**22
_SLAB = 128  # samples read at once, to bound the memory of the polarisations


class Hdf5Chunk(Hdf5File):
    name = "CHIME chunk HDF5"

    def read_header(self, root: Any, fingerprint: int) -> Header:
        names = [name for name in root if str(name).startswith(_GROUP)]
        if not names:
            raise OtherContent(self.path, "it is HDF5, but holds no CHIME chunk")
        require(len(names) == 1, f"it holds {len(names)} chunks, not one")
        self._group = names[0]
        group = root[self._group]
        beam, nupfreq, nt_per_packet, counts = (_integer(group, name) for name in _ATTRIBUTES[:4])
        self._fields = ChunkFields.of(
            beam, nupfreq, nt_per_packet, counts, _integer(group, "isample") * counts
        )
        header = self._fields.header(fingerprint)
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
        return numbers(group, "data", (COARSE_CHANNELS, self._fields.nupfreq, NT_CHUNK))

    def _packet_values(self, group: Any, name: str) -> Floats:
        dataset = numbers(group, name, (COARSE_CHANNELS, self._fields.nt_coarse))
        return read_slab(dataset).astype(np.float32, copy=False)


def _integer(group: Any, name: str) -> int:
    require(name in group.attrs, f"it has no attribute {name}")
    return int(np.asarray(group.attrs[name]).item())


def write_chunk_hdf5(path: str | Path, block: PackedBlock, *, beam: int, fpga: int) -> None:
    """Write one chunk that starts at FPGA count `fpga`. This layout has no UTC."""
    import h5py

    isample = fpga // COUNTS_PER_SAMPLE
    ichunk = isample // NT_CHUNK
    sizes = ChunkFields.of(beam, block.nupfreq, block.nt_per_packet, COUNTS_PER_SAMPLE, fpga)[3:10]
    with whole_file(path) as sink, h5py.File(sink, "w") as root:
        group = root.create_group(f"{_GROUP}beam{beam}-ichunk{ichunk}")
        group.attrs.update(zip(_ATTRIBUTES, map(np.int32, sizes), strict=True))
        group.attrs.update(isample=np.uint64(isample), ichunk=np.uint64(ichunk))
        group["scales"] = block.scales
        group["offsets"] = block.offsets
        group["data"] = block.data.reshape(COARSE_CHANNELS, block.nupfreq, NT_CHUNK)


class IntensityHdf5(Hdf5File):
    name = "CHIME intensity HDF5"

    def read_header(self, root: Any, fingerprint: int) -> Header:
        if "intensity" not in root and "index_map" not in root:
            raise OtherContent(self.path, "it is HDF5, but holds no CHIME intensity")
        edges_mhz = _axis(root, "index_map/freq", MAX_CHANNELS) / 1e6
        times = _axis(root, "index_map/time", MAX_SAMPLES)
        self._ascending = bool(edges_mhz[0] < edges_mhz[-1])
        width, channels = on_grid(edges_mhz if self._ascending else edges_mhz[::-1], "frequencies")
        require(channels[-1] + 1 == len(channels), "its frequencies are unevenly spaced")
        # Each entry is the edge at which its channel starts, so the band ends one step past the last.
        low, high = sorted([edges_mhz[0], edges_mhz[-1] + (width if self._ascending else -width)])
        dt_s, positions = on_grid(times, "times")
        header = Header(
            axes=Axes(len(channels), round(float(low), 9), round(float(high), 9), float(f"{dt_s:.10g}")),
            start_s=float(times[0]),
            spans=spans_of(positions),
            fingerprint=fingerprint,
            clock=Clock(),
        )
        with self.keeping_place(header):
            self._shape = numbers(root, "intensity", (len(edges_mhz), None, len(times))).shape
            numbers(root, "weight", self._shape)
            require(self._shape[1] in (1, 2), f"it has {self._shape[1]} polarisations, not XX, YY or both")
        return header

    def read(self, start: int, stop: int) -> FloatBlock:
        intensity = np.empty((self._shape[0], stop - start), np.float32)
        weights = np.empty_like(intensity)
        rows = slice(None, None, -1 if self._ascending else 1)
        with self.open() as root:
            datasets = [numbers(root, name, self._shape) for name in ("intensity", "weight")]
            stored = (datasets[0].chunks or (1,))[-1]
            slab = -(-_SLAB // stored) * stored  # so that no HDF5 chunk is unpacked twice
            for edge in range(start - start % slab, stop, slab):
                first = max(edge, start)
                last = min(edge + slab, stop)
                place = rows, slice(first - start, last - start)
                intensity[place], weights[place] = _combine(*(read_slab(d, first, last) for d in datasets))
        return FloatBlock(start, intensity, weights)


def _axis(root: Any, name: str, limit: int) -> NDArray[np.float64]:
    dataset = numbers(root, name, (None,))
    require(0 < len(dataset) <= limit, f"its {name} claims {len(dataset)} entries, and the limit is {limit}")
    with np.errstate(all="ignore"):
        return read_slab(dataset).astype(np.float64)


def _combine(intensity: NDArray[np.number], weight: NDArray[np.number]) -> tuple[Floats, Floats]:
    """The weighted mean of the polarisations. One that is missing does not spoil the other."""
    with np.errstate(all="ignore"):
        weight = weight.astype(np.float32, copy=False)
        weighted = weight * intensity.astype(np.float32, copy=False)
        present = (weight > 0) & np.isfinite(weighted)
        total = np.where(present, weight, np.float32(0)).sum(axis=1)
        mean = np.where(present, weighted, np.float32(0)).sum(axis=1) / total
    return np.where(total > 0, mean, np.float32(0)), total
