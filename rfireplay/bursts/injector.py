"""Adds bursts to data on its way to the chain.

A burst's S/N is defined against the noise, so each channel's noise is measured where the burst passes.
CHIME's 8-bit packets are packed again, so that the chain meets what the telescope would have sent.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rfireplay.acquisition import Beam
from rfireplay.array_types import Floats
from rfireplay.bursts.model import Burst, Pulse, PulseTrain
from rfireplay.chain import without_dropouts
from rfireplay.kernels.bursts import add_to_packets
from rfireplay.samples import Block, FloatBlock, PackedBlock, present_samples

NOISE_WINDOW = 1024  # samples over which noise is measured, counted from the beam's first
SUBBANDS = 32  # a sweep is in few of these at once, and the rest are left alone
SUMMED = 8  # samples in the sums on which noise is also measured
_AGREEING = 1.2  # white noise gives two estimates this far apart in one row of a hundred
LOUDEST = 2.0  # times the median noise of its subband: a burst is no brighter where there is RFI


class Injector:
    """Each burst is scaled, channel by channel, by the noise that the data has where it passes."""

    def __init__(self, bursts: Sequence[Burst], beam: Beam) -> None:
        self._train = PulseTrain(bursts, beam.axes)
        self._reader = beam.reader(lambda fault: None)  # the caller's own reader reports faults
        self._number = beam.number
        nfreq = beam.axes.nfreq
        height = max(16, -(-nfreq // SUBBANDS))
        self._subbands = [slice(top, min(top + height, nfreq)) for top in range(0, nfreq, height)]

    def apply(self, blocks: Sequence[Block]) -> list[Block]:
        """The blocks with the bursts added. Those that change are copies, of the same type."""
        return [self._injected(block) for block in blocks]

    def _injected(self, block: Block) -> Block:
        stop = block.start + block.nt
        pulses = self._train.between(block.start, stop)
        subbands = [
            rows for rows in self._subbands if any(p.touches(rows, block.start, stop) for p in pulses)
        ]
        if not subbands:
            return block
        signals = self._signals(block, pulses, subbands)
        if isinstance(block, FloatBlock):
            intensity = block.intensity.copy()
            for subband, signal in signals:
                intensity[subband] += signal
            return FloatBlock(block.start, intensity, block.weights)
        block = PackedBlock(block.start, block.data.copy(), block.scales.copy(), block.offsets.copy())
        for subband, signal in signals:
            part = _rows(block, subband)
            assert isinstance(part, PackedBlock)
            key = np.random.default_rng([self._number, subband.start, block.start]).integers(2**63)
            add_to_packets(signal, int(key), part.data, part.scales, part.offsets)
        return block

    def _signals(
        self, block: Block, pulses: list[Pulse], subbands: list[slice]
    ) -> Iterator[tuple[slice, Floats]]:
        """What to add to each subband of the block."""
        start = block.start
        stop = block.start + block.nt
        windows = {
            first: [block]
            if start <= first <= stop - NOISE_WINDOW
            else self._reader.read(first, first + NOISE_WINDOW)
            for first in range(start - start % NOISE_WINDOW, stop, NOISE_WINDOW)
        }
        for subband in subbands:
            signal = np.zeros((subband.stop - subband.start, block.nt), np.float32)
            for pulse in pulses:
                pulse.add_to(signal, start, subband.start)
            for first, blocks in windows.items():
                part = signal[:, max(first - start, 0) : first + NOISE_WINDOW - start]
                if part.any():
                    rows = (_rows(each, subband) for each in blocks)
                    samples = present_samples(rows, len(signal), first, first + NOISE_WINDOW)
                    if isinstance(block, FloatBlock):
                        # A burst in a dropout would make it look like data.
                        samples = without_dropouts(samples)
                        skipped = max(start - first, 0)
                        part *= np.isfinite(samples[:, skipped : skipped + part.shape[1]])
                    part *= local_noise(samples)[:, None]
            yield subband, signal


def local_noise(samples: Floats) -> Floats:
    """The noise per sample of each row of a window, in which NaN is a missing sample. A dead row has 0.

    Sums show the noise of samples that were binned or smoothed, but they cancel in data that was already
    detrended, where single samples show it. So this is the larger of the two.
    """
    sums = sum(
        (samples[:, k::SUMMED] for k in range(SUMMED)), np.zeros((len(samples), NOISE_WINDOW // SUMMED))
    )
    slow = _noise_of_steps(np.diff(sums), 0) / np.sqrt(SUMMED)
    # Neighbours are anticorrelated after detrending. Every third step is enough, and cheaper.
    fast = _noise_of_steps(samples[:, SUMMED::3] - samples[:, :-SUMMED:3], slow[:, None])
    # The estimate from sums is rough, and the larger of two that agree would be biased.
    noise = np.where(slow > _AGREEING * fast, slow, fast)
    if noise.any():
        noise = np.minimum(noise, LOUDEST * np.median(noise[noise > 0]))
    return noise.astype(np.float32)


def _noise_of_steps(steps: Floats, least_median: Floats | float) -> Floats:
    """Differences have no baseline, and those far beyond their median are left out as RFI or pulses.

    With few bits the median can be 0, and `least_median` then stands in for it.
    """
    steps = np.abs(steps)
    counts = np.isfinite(steps).sum(axis=1, keepdims=True)
    medians = np.take_along_axis(np.sort(steps), counts // 2, axis=1)  # NaN sorts last
    usual = steps <= 6 * np.where(medians > 0, medians, least_median)  # 4 standard deviations
    squares = np.sum(np.square(steps, dtype=np.float64), axis=1, where=usual)
    return np.sqrt(squares / np.maximum(usual.sum(axis=1), 1) / 2)


def _rows(block: Block, subband: slice) -> Block:
    """A view of some of its channels."""
    if isinstance(block, FloatBlock):
        return FloatBlock(block.start, block.intensity[subband], block.weights[subband])
    coarse = slice(subband.start // block.nupfreq, subband.stop // block.nupfreq)
    return PackedBlock(block.start, block.data[subband], block.scales[coarse], block.offsets[coarse])
