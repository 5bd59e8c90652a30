"""A beam's samples, read and injected once, for chains whose windows may differ."""

from collections.abc import Callable, Sequence

from rfireplay.acquisition import Beam, Fault
from rfireplay.bursts.model import Burst
from rfireplay.samples import Block

MARGIN = 1024  # the injector measures noise over whole cells of this many samples


class BlockFeed:
    def __init__(self, beam: Beam, bursts: Sequence[Burst], on_fault: Callable[[Fault], None] | None) -> None:
        self._reader = beam.reader(on_fault)
        self._inject: Callable[[list[Block]], list[Block]] = list
        if bursts:
            from rfireplay.bursts.injector import Injector

            self._inject = Injector(bursts, beam).apply
        self._held: list[Block] = []
        self._reached = 0

    def read(self, start: int, stop: int) -> list[Block]:
        """The blocks that touch `start` to `stop`. No call may start earlier than the one before."""
        self._held = [block for block in self._held if block.start + block.nt > start]
        if (first := max(start, self._reached)) < stop:
            fresh = self._inject(self._reader.read(first, stop))
            self._held += fresh
            self._reached = max([stop, *(block.start + block.nt for block in fresh)])
        return [block for block in self._held if block.start < stop]
