"""Adds bursts to data on its way to the chain."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rfireplay.bursts.model import Burst
from rfireplay.bursts.pulses import Pulse, PulseTrain
from rfireplay.kernels.packets import add_to_packets
from rfireplay.samples import Block, FloatBlock, Floats, PackedBlock

if TYPE_CHECKING:
    from rfireplay.acquisition import Beam

CELL = 1024  # samples over which noise is measured, counted from the beam's first
BANDS = 32  # a sweep is in few of these at once, and the rest are left alone
SUMMED = 8  # noise is measured on sums of samples, which holds for binned and few-bit data too
LOUDEST = 2.0  # times the median noise of its band: a burst is no brighter where there is RFI


class Injector:
    """Each burst is scaled, channel by channel, by the noise that the data has where it passes."""

    def __init__(self, bursts: Sequence[Burst], beam: "Beam") -> None:
        self._train = PulseTrain(bursts, beam.axes)
        self._reader = beam.reader(lambda fault: None)  # the caller's own reader reports faults
        self._number = beam.number
        nfreq = beam.axes.nfreq
        height = max(16, -(-nfreq // BANDS))
        self._bands = [slice(top, min(top + height, nfreq)) for top in range(0, nfreq, height)]

    def apply(self, blocks: Sequence[Block]) -> list[Block]:
        """The blocks with the bursts added. Those that change are copies, of the same type."""
        return [self._injected(block) for block in blocks]

    def _injected(self, block: Block) -> Block:
        stop = block.start + block.nt
        pulses = self._train.between(block.start, stop)
        bands = [band for band in self._bands if any(p.touches(band, block.start, stop) for p in pulses)]
        if not bands:
            return block
        signals = self._signals(block, pulses, bands)
        if isinstance(block, FloatBlock):
            intensity = block.intensity.copy()
            for band, signal in signals:
                intensity[band] += signal
            return FloatBlock(block.start, intensity, block.weights)
        block = PackedBlock(block.start, block.data.copy(), block.scales.copy(), block.offsets.copy())
        for band, signal in signals:
            part = _packed_rows(block, band)
            key = np.random.default_rng([self._number, band.start, block.start]).integers(2**63)
            add_to_packets(signal, int(key), part.data, part.scales, part.offsets)
        return block

    def _signals(
        self, block: Block, pulses: list[Pulse], bands: list[slice]
    ) -> Iterator[tuple[slice, Floats]]:
        """What to add to each band of the block."""
        start, stop = block.start, block.start + block.nt
        cells = {
            first: [block] if start <= first <= stop - CELL else self._reader.read(first, first + CELL)
            for first in range(start - start % CELL, stop, CELL)
        }
        for band in bands:
            signal = np.zeros((band.stop - band.start, block.nt), np.float32)
            for pulse in pulses:
                pulse.add_to(signal, start, band.start)
            for first, blocks in cells.items():
                part = signal[:, max(first - start, 0) : first + CELL - start]
                if part.any():
                    part *= local_noise(_cell(blocks, band, first))[:, None]
            yield band, signal


def local_noise(samples: Floats) -> Floats:
    """The noise per sample of each row of a cell, in which NaN is a missing sample. A dead row has 0.

    Differences remove the baseline, and those far beyond their median are left out as RFI or pulses.
    """
    sums = sum((samples[:, k::SUMMED] for k in range(SUMMED)), np.zeros((len(samples), CELL // SUMMED)))
    steps = np.abs(np.diff(sums))
    counts = np.isfinite(steps).sum(axis=1, keepdims=True)
    medians = np.take_along_axis(np.sort(steps), counts // 2, axis=1)  # NaN sorts last
    usual = steps <= 6 * medians  # 4 standard deviations
    noise = np.sqrt(np.sum(steps**2, axis=1, where=usual) / np.maximum(usual.sum(axis=1), 1) / (2 * SUMMED))
    if noise.any():
        noise = np.minimum(noise, LOUDEST * np.median(noise[noise > 0]))
    return noise.astype(np.float32)


def _packed_rows(block: PackedBlock, band: slice) -> PackedBlock:
    coarse = slice(band.start // block.nupfreq, band.stop // block.nupfreq)
    return PackedBlock(block.start, block.data[band], block.scales[coarse], block.offsets[coarse])


def _cell(blocks: Sequence[Block], band: slice, first: int) -> Floats:
    """The samples of a band in the cell that starts at `first`, with NaN where they are missing."""
    samples = np.full((band.stop - band.start, CELL), np.nan, np.float32)
    for block in blocks:
        if isinstance(block, PackedBlock):
            rows = _packed_rows(block, band).decoded()
        else:
            rows = FloatBlock(block.start, block.intensity[band], block.weights[band])
        start, stop = max(first, block.start), min(first + CELL, block.start + block.nt)
        inside = slice(start - block.start, stop - block.start)
        intensity, weights = rows.intensity[:, inside], rows.weights[:, inside]
        present = (weights > 0) & np.isfinite(weights) & np.isfinite(intensity)
        np.copyto(samples[:, start - first : stop - first], intensity, where=present)
    return samples
