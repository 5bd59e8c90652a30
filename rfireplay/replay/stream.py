"""The one loop that reads a beam window by window, and passes each window through a chain.

    files -> `BeamFeed` (reads, and injects bursts) -> `ChainStream` (cleans) -> `CleanedPiece`s

The replay, L1's first pass, `read_interval`, `clean`, `verify`, `tune`, `explain` and the exports all get
their cleaned samples here, so they agree on where windows lie and on what a gap is.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rfireplay.acquisition import Beam, Fault
from rfireplay.array_types import Floats
from rfireplay.bursts import Burst, Injector
from rfireplay.chain import ChainPlan, Cleaner
from rfireplay.products import Cell
from rfireplay.samples import Block, CleanBlock, present_samples
from rfireplay.spans import Span, within

MARGIN = 1024  # the injector measures noise over whole cells of this many samples
# A bad copy spoils whole sectors of 512 bytes, so one value in each is enough to tell. All of them would
# add a tenth to the cost of the chain.
_CHECKED_EVERY = 509  # bytes; a prime, so that it does not keep to the same samples in each channel


@dataclass(frozen=True)
class WindowGrid:
    """Windows of `window` samples, the first of which begins `phase` samples before the data."""

    window: int
    phase: int

    def index(self, sample: int) -> int:
        return (sample + self.phase) // self.window

    def start(self, index: int) -> int:
        return int(index) * self.window - self.phase

    def touching(self, start: int, stop: int) -> range:
        return range(self.index(start), self.index(stop - 1) + 1) if start < stop else range(0)

    def widen(self, start: int, stop: int) -> Span:
        windows = self.touching(start, stop)
        return self.start(windows.start), self.start(windows.stop)

    def occupied(self, spans: Sequence[Span], start: int, stop: int) -> list[int]:
        """The windows that touch `start` to `stop` and hold data."""
        start, stop = self.widen(start, stop)
        return sorted({index for span in within(spans, start, stop) for index in self.touching(*span)})


class Feed(Protocol):
    """Where a stream gets its samples."""

    def spans(self) -> list[Span]:
        """The samples that hold data, in order."""

    def read(self, start: int, stop: int) -> list[Block]:
        """The blocks that touch `start` to `stop`. No call may start earlier than the one before."""


class BeamFeed:
    """A beam's files, each read and injected once, even for several chains whose windows differ.

    A file that cannot be read becomes a gap, and its cause is put in `faults` under its path. Without
    `faults` it is an error. `checksums` has the start, stop and checksum of each block before injection.
    """

    def __init__(
        self, beam: Beam, bursts: Sequence[Burst] = (), faults: dict[str, str] | None = None
    ) -> None:
        self.spans = beam.spans
        self.checksums: list[tuple[int, int, int]] = []
        # A method in its place would make a circle, in which the blocks would wait for the garbage collector.
        self._reader = beam.reader(None if faults is None else partial(_note, faults))
        self._injector = Injector(bursts, beam) if bursts else None
        self._held: list[Block] = []
        self._reached = 0

    def read(self, start: int, stop: int) -> list[Block]:
        self._held = [block for block in self._held if block.start + block.nt > start]
        first_unread = max(start, self._reached)
        if first_unread < stop:
            blocks = self._reader.read(first_unread, stop)
            self.checksums += [(block.start, block.start + block.nt, checksum(block)) for block in blocks]
            if self._injector:
                blocks = self._injector.apply(blocks)
            self._held += blocks
            self._reached = max([stop, *(block.start + block.nt for block in blocks)])
        return [block for block in self._held if block.start < stop]


def _note(faults: dict[str, str], fault: Fault) -> None:
    faults[fault.path] = fault.cause


def checksum(block: Block) -> int:
    """Tells whether a file with a new modification time still holds the samples that were read."""
    arrays = [value for value in vars(block).values() if isinstance(value, np.ndarray)]
    return zlib.crc32(
        b"".join(each.reshape(-1)[:: _CHECKED_EVERY // each.itemsize].tobytes() for each in arrays)
    )


@dataclass(frozen=True)
class CleanedPiece:
    """What the chain made of some samples, and the input of their window.

    The arrays of `clean` are the chain's own buffers, and the next piece replaces them.
    """

    clean: CleanBlock
    blocks: list[Block]

    def raw(self) -> Floats:
        """The input, with any injected bursts, and NaN where it is missing."""
        return present_samples(self.blocks, len(self.clean.mask), *self.clean.span)


class ChainStream:
    """A feed on its way through one chain, whose windows begin `phase` samples before the first sample.

    The mask is always made. The keywords ask for the other fields of a `CleanBlock`. `cleaner` counts what
    the latest window held and what each step masked of it.
    """

    def __init__(
        self,
        feed: Feed,
        plan: ChainPlan,
        phase: int,
        *,
        intensity: bool = False,
        waterfall: Cell | None = None,
        raw: Cell | None = None,
    ) -> None:
        self.plan = plan
        self.cleaner = Cleaner(plan, intensity=intensity, waterfall=waterfall, raw=raw)
        self._feed = feed
        self._grid = WindowGrid(plan.window, phase)

    def window_starts(self, start: int, stop: int) -> list[int]:
        """The first sample of each window that touches `start` to `stop` and holds data."""
        return [self._grid.start(index) for index in self._grid.occupied(self._feed.spans(), start, stop)]

    def window(self, start: int) -> Iterator[CleanedPiece]:
        """Read the window that begins at `start`. Its pieces are cleaned as they are taken."""
        blocks = self._feed.read(start - self.plan.margin, start + self.plan.window + self.plan.margin)
        return (CleanedPiece(clean, blocks) for clean in self.cleaner.clean(blocks, start))

    def pieces(self, start: int, stop: int) -> Iterator[CleanedPiece]:
        """The pieces that touch `start` to `stop`. Windows with no data are left out."""
        for window_start in self.window_starts(start, stop):
            for piece in self.window(window_start):
                if piece.clean.start >= stop:
                    return
                if piece.clean.start + piece.clean.nt > start:
                    yield piece

    def blocks(self, start: int, stop: int) -> Iterator[CleanBlock]:
        """All the cleaned samples of the windows that touch `start` to `stop`."""
        for window_start in self.window_starts(start, stop):
            for piece in self.window(window_start):
                yield piece.clean
