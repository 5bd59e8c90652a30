"""The arrays that pass between readers, the chain, the search and the writers.

Every array is shaped (channel, time) and C-contiguous, and channel 0 is the highest frequency.
`start` counts samples from the first sample of the beam.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Bytes, Floats

K_DM = 4148.806  # s MHz^2 / (pc cm^-3)


@dataclass(frozen=True)
class Axes:
    """The resolution of a beam, and the dedispersion that its data has already had.

    The two frequencies are the outer edges of the band. Both DMs are in pc cm^-3, and 0 if the header
    gives none.
    """

    nfreq: int
    freq_lo_mhz: float
    freq_hi_mhz: float
    dt_s: float
    coherent_dm: float = 0.0  # removed inside each channel, so smearing there follows |DM - coherent_dm|
    ref_dm: float = 0.0  # removed between the channels, so a pulse of this DM is in all of them at once

    @property
    def channel_mhz(self) -> float:
        return (self.freq_hi_mhz - self.freq_lo_mhz) / self.nfreq

    def edges_mhz(self) -> NDArray[np.float64]:
        """The `nfreq + 1` channel edges, highest first."""
        return np.linspace(self.freq_hi_mhz, self.freq_lo_mhz, self.nfreq + 1)

    def centres_mhz(self) -> NDArray[np.float64]:
        return self.edges_mhz()[:-1] - self.channel_mhz / 2

    def time_to_edge_s(self, dm: float, freq_mhz: NDArray[np.float64] | float) -> NDArray[np.float64]:
        """How long before its arrival at the lower band edge a pulse passes `freq_mhz`."""
        return K_DM * dm * (self.freq_lo_mhz**-2.0 - np.asarray(freq_mhz, np.float64) ** -2.0)

    lead_s = time_to_edge_s  # its name in release 0.1

    def sweep_s(self, dm: float) -> float:
        """How long a pulse takes to cross the band."""
        return float(self.time_to_edge_s(dm, self.freq_hi_mhz))


@dataclass(frozen=True)
class PackedBlock:
    """CHIME's 8-bit samples, as stored. The arrays may be read-only views of a mapped file.

    A packet is `nupfreq` channels by `nt_per_packet` samples, and has one scale and one offset.
    Bytes 0 and 255 are missing samples, and so is a packet whose scale or offset is not finite.
    """

    start: int
    data: Bytes
    scales: Floats
    offsets: Floats

    @property
    def nt(self) -> int:
        return self.data.shape[1]

    @property
    def nupfreq(self) -> int:
        return self.data.shape[0] // self.scales.shape[0]

    @property
    def nt_per_packet(self) -> int:
        return self.data.shape[1] // self.scales.shape[1]

    def decoded(self) -> "FloatBlock":
        packets = self.data.reshape(self.scales.shape[0], self.nupfreq, -1, self.nt_per_packet)
        with np.errstate(all="ignore"):
            values = packets * self.scales[:, None, :, None] + self.offsets[:, None, :, None]
        kept = (packets != 0) & (packets != 255) & np.isfinite(values)
        intensity = np.where(kept, values, np.float32(0)).reshape(self.data.shape)
        return FloatBlock(self.start, intensity, kept.reshape(self.data.shape).astype(np.float32))


@dataclass(frozen=True)
class FloatBlock:
    """Intensity and weights. A sample is missing if its weight is not above 0, or either is not finite."""

    start: int
    intensity: Floats
    weights: Floats

    @property
    def nt(self) -> int:
        return self.intensity.shape[1]

    def decoded(self) -> "FloatBlock":
        return self


Block = PackedBlock | FloatBlock


def present_samples(blocks: Iterable[Block], nfreq: int, start: int, stop: int) -> Floats:
    """Samples `start` to `stop` of the blocks, with NaN where they are missing."""
    samples = np.full((nfreq, stop - start), np.nan, np.float32)
    for block in blocks:
        first = max(start, block.start)
        last = min(stop, block.start + block.nt)
        if first < last:
            floats = block.decoded()
            intensity = floats.intensity[:, first - block.start : last - block.start]
            weights = floats.weights[:, first - block.start : last - block.start]
            present = (weights > 0) & np.isfinite(weights) & np.isfinite(intensity)
            np.copyto(samples[:, first - start : last - start], intensity, where=present)
    return samples


@dataclass(frozen=True)
class Binned:
    """Sums and counts of kept samples in cells of `df` channels by `dt` samples.

    Cells are counted from channel 0 and from the beam's first sample, and column 0 is cell `first`.
    The last row may hold fewer channels, and a cell that straddles two blocks has a share in each.
    """

    df: int
    dt: int
    first: int
    sums: Floats
    counts: Floats

    def means(self) -> Floats:
        """NaN where nothing was kept."""
        with np.errstate(invalid="ignore"):
            return self.sums / self.counts


@dataclass(frozen=True)
class CleanBlock:
    """What the chain made of samples `start` to `start + nt`, where `nt` is a multiple of 64.

    The arrays are the chain's own buffers: do not change them, and copy what must outlive the next
    block. The first block of a run with a window phase starts below 0, and the last block reaches
    past the end of the data. Such samples are masked. Products that were not asked for are None.
    """

    start: int
    mask: Bytes  # (channel, nt / 8), lowest bit first, 1 = kept
    intensity: Floats | None = None  # detrended, finite, and exactly 0 where masked
    waterfall: Binned | None = None  # of the detrended samples that were kept
    raw: Binned | None = None  # of the input, before any mask

    @property
    def nt(self) -> int:
        return self.mask.shape[1] * 8

    @property
    def span(self) -> tuple[int, int]:
        return self.start, self.start + self.nt

    def kept(self) -> NDArray[np.bool_]:
        return np.unpackbits(self.mask, axis=1, bitorder="little").view(np.bool_)
