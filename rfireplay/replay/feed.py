"""A beam's samples, read and injected once, for chains whose windows may differ."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from rfireplay.acquisition import Beam, Fault
from rfireplay.bursts.model import Burst
from rfireplay.chain import ChainPlan
from rfireplay.samples import Block

MARGIN = 1024  # the injector measures noise over whole cells of this many samples
# A bad copy spoils whole sectors of 512 bytes, so one value in each is enough to tell. All of them would
# add a tenth to the cost of the chain.
_CHECKED_EVERY = 509  # bytes; a prime, so that it does not keep to the same samples in each channel


def checksum(block: Block) -> int:
    """Tells whether a file with a new modification time still holds the samples that were read."""
    arrays = [value for value in vars(block).values() if isinstance(value, np.ndarray)]
    return zlib.crc32(
        b"".join(each.reshape(-1)[:: _CHECKED_EVERY // each.itemsize].tobytes() for each in arrays)
    )


class BlockFeed:
    """`checksums` has the start, stop and checksum of each block that was read, before any injection."""

    def __init__(self, beam: Beam, bursts: Sequence[Burst], on_fault: Callable[[Fault], None] | None) -> None:
        self._reader = beam.reader(on_fault)
        self._inject: Callable[[list[Block]], list[Block]] = list
        if bursts:
            from rfireplay.bursts.injector import Injector

            self._inject = Injector(bursts, beam).apply
        self._held: list[Block] = []
        self._reached = 0
        self.checksums: list[tuple[int, int, int]] = []

    def around(self, plan: ChainPlan, start: int) -> list[Block]:
        """What the chain needs for the window that begins at `start`."""
        return self.read(start - plan.margin, start + plan.window + plan.margin)

    def read(self, start: int, stop: int) -> list[Block]:
        """The blocks that touch `start` to `stop`. No call may start earlier than the one before."""
        self._held = [block for block in self._held if block.start + block.nt > start]
        if (first := max(start, self._reached)) < stop:
            blocks = self._reader.read(first, stop)
            self.checksums += [(block.start, block.start + block.nt, checksum(block)) for block in blocks]
            fresh = self._inject(blocks)
            self._held += fresh
            self._reached = max([stop, *(block.start + block.nt for block in fresh)])
        return [block for block in self._held if block.start < stop]
