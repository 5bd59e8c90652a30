"""Turns cleaned samples into weighted channels, one block at a time, and says how noisy they are.

A kept sample becomes (I - level) / sigma, and a masked one 0. That weighting gives the highest S/N to a pulse
that is the same share of the noise in every channel. Sigma is measured in each block, without outliers beyond
5 sigma. The level is the mean of the last LEVEL_BLOCKS blocks, or of this one alone while it drifts. A search
with a running variance uses L1's mask filler in place of all this.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Bytes, Floats, Words
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.search.mask_filler import fill_channels
from rfireplay.kernels.search.weighting import STEP_SIGMA, Levels, Totals, count_kept, weigh_channels
from rfireplay.samples import CleanBlock
from rfireplay.search.dedisperser import Dedisperser
from rfireplay.search.mask_filler import MaskFiller
from rfireplay.search.plan import LEVEL_BLOCKS, RISING_BLOCKS, SearchPlan

_CACHED_VALUES = 2**16  # of weighted channels, on their way to the rings
_DRIFT_SIGMA = 3.5  # how surely the channels must depart from their longer levels for those to be set aside


@dataclass(frozen=True)
class SearchBlock:
    """Samples from `index * plan.block`, with the mask packed as in a CleanBlock."""

    index: int
    intensity: Floats
    mask: Bytes


@dataclass(frozen=True)
class BlockNoise:
    """By subband of the mask: a running total of usable samples, and the variance of a filled sample."""

    totals: Totals
    power: Floats | None


class Reblocker:
    """Recuts the chain's blocks on the search's own grid. A block is valid until the next is asked for."""

    def __init__(self, plan: SearchPlan) -> None:
        self._shape = plan.axes.nfreq, plan.block
        self._intensity = aligned_zeros(self._shape)
        self._pending: SearchBlock | None = None

    def add(self, block: CleanBlock) -> Iterator[SearchBlock]:
        """The blocks that are complete once this one is added. One that fits the grid is not copied."""
        assert block.intensity is not None
        nfreq, nt = self._shape
        stop = block.start + block.nt
        if block.nt == nt and block.start % nt == 0:
            yield from self.flush()
            yield SearchBlock(block.start // nt, block.intensity, block.mask)
            return
        # Bits are moved so that the mask's bytes lie on the search's grid.
        skew = block.start % 8
        mask = block.mask
        if skew:
            mask = np.packbits(np.pad(block.kept(), ((0, 0), (skew, 0))), axis=1, bitorder="little")
        for index in range(block.start // nt, -(-stop // nt)):
            if self._pending and self._pending.index != index:
                yield from self.flush()
            if not self._pending:
                self._pending = SearchBlock(index, self._intensity, np.zeros((nfreq, nt // 8), np.uint8))
            first = max(block.start, index * nt)
            last = min(stop, (index + 1) * nt)
            ours = first - index * nt
            theirs = first - block.start
            self._intensity[:, ours : last - index * nt] = block.intensity[:, theirs : last - block.start]
            count = -(-last // 8) - first // 8
            ours = ours // 8
            theirs = (theirs + skew) // 8
            self._pending.mask[:, ours : ours + count] |= mask[:, theirs : theirs + count]

    def flush(self) -> Iterator[SearchBlock]:
        if self._pending:
            block = self._pending
            self._pending = None
            yield block


class ChannelWeighting:
    """Passes blocks to a dedisperser, with each channel divided by its noise or put through L1's filler."""

    def __init__(self, plan: SearchPlan, dedisperser: Dedisperser, filler: MaskFiller | None) -> None:
        self._plan = plan
        self._dedisperser = dedisperser
        self._filler = filler
        nfreq = plan.axes.nfreq
        rows = min(max(_CACHED_VALUES // plan.block // LANES, 1) * LANES, nfreq)
        self._rows = aligned_zeros((rows, plan.block))
        self._totals = np.zeros((len(plan.layout.mask), plan.block + 1), np.uint32)
        self._usable = np.full(nfreq, 0xFFFF, np.uint16)
        self._sums, self._counts = np.zeros((2, nfreq, LEVEL_BLOCKS))
        self._departures = np.zeros(nfreq)
        self._latest = -2
        self._scattered = True
        self._rising = 0

    def write(self, block: SearchBlock) -> BlockNoise:
        words = block.mask.view(np.uint16)
        bounds = self._plan.layout.mask.bounds
        power = None
        if self._filler:
            power = np.add.reduceat(self._fill(self._filler, block, words), bounds[:-1])
        else:
            self._weigh(block, words)
        count_kept(words, self._usable, bounds, self._totals)
        return BlockNoise(self._totals, power)

    def write_zeros(self) -> None:
        for first, rows in self._runs():
            rows[:] = 0
            self._dedisperser.add(rows, first)

    def _runs(self) -> Iterator[tuple[int, Floats]]:
        nfreq = self._plan.axes.nfreq
        return ((first, self._rows[: nfreq - first]) for first in range(0, nfreq, len(self._rows)))

    def _fill(self, filler: MaskFiller, block: SearchBlock, words: Words) -> Floats:
        arrays = filler.begin(block.index * self._plan.block, self._plan.block)
        for first, rows in self._runs():
            for row in range(0, len(rows), LANES):
                fill_channels(arrays, block.intensity, words, first + row, rows[row : row + LANES])
            self._dedisperser.add(rows, first)
        return filler.end()

    def _weigh(self, block: SearchBlock, words: Words) -> None:
        for index in range(max(self._latest + 1, block.index - LEVEL_BLOCKS), block.index):
            self._sums[:, index % LEVEL_BLOCKS] = self._counts[:, index % LEVEL_BLOCKS] = 0
        if self._latest < block.index - 1:
            self._scattered = True
            self._rising = 0
        steady = not self._scattered and self._rising < RISING_BLOCKS
        slot = block.index % LEVEL_BLOCKS
        levels = Levels(self._sums, self._counts, slot, steady, self._departures, self._usable)
        for first, rows in self._runs():
            weigh_channels(block.intensity, words, levels, first, rows)
            self._dedisperser.add(rows, first)
        self._latest = block.index
        self._judge_levels()

    def _judge_levels(self) -> None:
        """Note whether the block's levels agree with the longer ones, in all channels taken together.

        A drift that is too small to see in one channel would still add up along a sweep. A slow rise shows
        only in the sum of the departures, as a wide pulse does, but it lasts longer.
        """
        departures = self._departures[np.isfinite(self._departures)].clip(-STEP_SIGMA, STEP_SIGMA)
        count = len(departures)
        # For steady levels, the sum of squares is chi-squared: its mean is count and its variance 2 count.
        self._scattered = bool(departures @ departures > count + _DRIFT_SIGMA * np.sqrt(2 * count))
        self._rising = self._rising + 1 if departures.sum() > _DRIFT_SIGMA * np.sqrt(count) else 0
