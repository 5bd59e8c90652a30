"""Turns cleaned samples into weighted channels, one block at a time, and says how noisy they are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfireplay.kernels.rings import Ints
from rfireplay.kernels.triggers import CELL
from rfireplay.kernels.weighting import weigh_channels
from rfireplay.samples import Bytes, CleanBlock, Floats

from .dedisperser import Dedisperser
from .mask_filler import MaskFiller
from .plan import SearchPlan

_NONE = np.empty(0, np.float32)


@dataclass(frozen=True)
class NoiseBlock:
    """Samples from `index * plan.block`, with the mask packed as in a CleanBlock."""

    index: int
    intensity: Floats
    mask: Bytes


@dataclass(frozen=True)
class Noise:
    """Sums over the cells (band, CELL samples) of a block: of usable samples, and of weighted variance."""

    kept: Floats
    variance: Floats


class Reblocker:
    """Recuts the chain's blocks on the search's own grid, which counts from the beam's first sample."""

    def __init__(self, plan: SearchPlan) -> None:
        self.shape = plan.axes.nfreq, plan.block
        self.pending: tuple[int, Floats, np.ndarray[tuple[int, int], np.dtype[np.bool_]]] | None = None

    def add(self, block: CleanBlock) -> Iterator[NoiseBlock]:
        """The blocks that are complete once this one is added. One that fits the grid is not copied."""
        assert block.intensity is not None
        nt, stop = self.shape[1], block.start + block.nt
        if block.nt == nt and block.start % nt == 0:
            yield from self.flush()
            yield NoiseBlock(block.start // nt, block.intensity, block.mask)
            return
        kept = block.kept()
        for index in range(block.start // nt, -(-stop // nt)):
            if self.pending and self.pending[0] != index:
                yield from self.flush()
            if not self.pending:
                self.pending = index, np.zeros(self.shape, np.float32), np.zeros(self.shape, np.bool_)
            first, last = max(block.start, index * nt), min(stop, (index + 1) * nt)
            ours, theirs = (
                np.s_[:, first - index * nt : last - index * nt],
                np.s_[:, first - block.start : last - block.start],
            )
            self.pending[1][ours], self.pending[2][ours] = block.intensity[theirs], kept[theirs]

    def flush(self) -> Iterator[NoiseBlock]:
        if self.pending:
            (index, intensity, kept), self.pending = self.pending, None
            yield NoiseBlock(index, intensity, np.packbits(kept, axis=1, bitorder="little"))


class Weigher:
    """Writes blocks into a dedisperser's channels. `bands` has the channel bounds of the rows of Noise."""

    def __init__(
        self, plan: SearchPlan, dedisperser: Dedisperser, bands: Ints, filler: MaskFiller | None
    ) -> None:
        self.nt, self.dedisperser, self.bands, self.filler = plan.block, dedisperser, bands, filler
        self.band_of_channel = np.repeat(np.arange(len(bands) - 1), np.diff(bands))
        self.row = np.zeros(plan.block, np.float32)

    def write(self, block: NoiseBlock) -> Noise:
        if not self.filler:
            kept = self._weigh(block, _NONE, _NONE)
            return Noise(kept, kept)
        filled, power = self.filler.fill(block.index * self.nt, block.intensity, block.mask)
        whole = NoiseBlock(block.index, filled, np.full_like(block.mask, 255))
        self._weigh(whole, np.ones_like(power), np.zeros_like(power))
        kept = np.add.reduceat(np.bitwise_count(block.mask.view(np.uint16)), self.bands[:-1], dtype="f4")
        by_band = np.add.reduceat(power, self.bands[:-1]) * np.float32(CELL)
        return Noise(kept, np.broadcast_to(by_band[:, None], kept.shape))

    def write_gap(self, index: int, idle: int) -> None:
        """Write a block with no data, after `idle` others. Rings that are already empty are left alone."""
        if idle * self.nt < self.dedisperser.channel_memory:
            shape = len(self.band_of_channel), self.nt
            nothing = NoiseBlock(
                index, np.zeros(shape, np.float32), np.zeros((shape[0], self.nt // 8), np.uint8)
            )
            self._weigh(nothing, _NONE, _NONE)

    def _weigh(self, block: NoiseBlock, gains: Floats, fills: Floats) -> Floats:
        target, start = self.dedisperser, block.index * self.nt
        for binning in target.binnings:
            target.seek(target.channels(binning), start // binning)
        samples = np.arange(start, start + self.nt).astype(np.uint32)
        kept = np.zeros((len(self.bands) - 1, self.nt // CELL), np.float32)
        weigh_channels(
            block.intensity, block.mask.view(np.uint16), gains, fills, 0, samples,
            target.arena, target.rings, target.binnings, self.band_of_channel, kept, self.row,
        )  # fmt: skip
        return kept
