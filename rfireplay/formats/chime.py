"""What CHIME/FRB's chunks have in common, in msgpack or in HDF5."""

import functools

from rfireplay.formats.base import Header, SampleSpan, require
from rfireplay.samples import Axes
from rfireplay.times import FPGA_COUNT_NS, Clock

NT_CHUNK = 1024
COARSE_CHANNELS = 1024
COUNTS_PER_SAMPLE = 384
MAX_NUPFREQ = 64
MAX_BINNING = 1024
# The correlator's channels are centred on 800 MHz and down, where the chain takes 800 MHz as the band's edge.
PHYSICAL_OFFSET_MHZ = 400 / COARSE_CHANNELS / 2

_WHOLE_CHUNK = (SampleSpan(0, 0, NT_CHUNK),)


@functools.lru_cache(maxsize=64)  # one object for the 100,000 headers of a campaign
def chime_axes(nupfreq: int, counts_per_sample: int = COUNTS_PER_SAMPLE) -> Axes:
    """The band is the one that production's chain assumes. The physical one is a little higher."""
    return Axes(COARSE_CHANNELS * nupfreq, 400.0, 800.0, counts_per_sample * FPGA_COUNT_NS / 1e9)


def check_packets(nupfreq: int, nt_per_packet: int) -> None:
    require(0 < nupfreq <= MAX_NUPFREQ, f"it claims nupfreq {nupfreq}, and the limit is {MAX_NUPFREQ}")
    require(nt_per_packet > 0 and NT_CHUNK % nt_per_packet == 0, f"it claims packets of {nt_per_packet}")


def chunk_header(
    *,
    beam: int,
    nupfreq: int,
    counts_per_sample: int,
    fpga: int,
    fingerprint: int,
    binning: int = 1,
    epoch_ns: int = 0,
    has_realtime_mask: bool = False,
) -> Header:
    require(0 < binning <= MAX_BINNING and binning.bit_count() == 1, f"it claims a binning of {binning}")
    require(0 <= fpga < 2**52, f"it claims to start at FPGA count {fpga}")
    return Header(
        axes=chime_axes(nupfreq, counts_per_sample * binning),
        start_s=fpga * FPGA_COUNT_NS / 1e9,
        spans=_WHOLE_CHUNK,
        fingerprint=fingerprint,
        clock=Clock(epoch_ns + fpga * FPGA_COUNT_NS if epoch_ns else None, fpga),
        beam=beam,
        observation=epoch_ns or None,  # binned chunks, and those that got no packet, store 0
        binning=binning,
        has_realtime_mask=has_realtime_mask,
    )
