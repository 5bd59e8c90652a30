"""A set of moves, and the chain that it makes of the one that is tuned."""

import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from rfireplay.acquisition import Beam
from rfireplay.chain import Chain, ChainPlan, l1_cost, l1_refusals
from rfireplay.errors import InputError
from rfireplay.samples import Axes
from rfireplay.tuning.moves import ChainShape, Clip, Grow, MaskRanges, Move

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Hotfix:
    moves: tuple[Move, ...] = ()

    @property
    def size(self) -> float:
        return sum(move.size for move in self.moves)

    @property
    def has_ranges(self) -> bool:
        return any(isinstance(move, MaskRanges) for move in self.moves)

    def changed(self, old: Move | None = None, new: Move | None = None) -> "Hotfix":
        """Without `old`, and with `new` in place of any move of its family."""
        kept = [move for move in self.moves if move != old and not (new and move.family == new.family)]
        return Hotfix(tuple(sorted([*kept, *[new] * bool(new)], key=_order)))  # type: ignore[list-item]

    def describe(self, axes: Axes) -> str:
        return "; ".join(move.describe(axes) for move in self.moves) or "no change"

    def keys(self, shape: ChainShape) -> dict[str, Any]:
        """The arguments of `Chain.extended` and `hotfix_text`."""
        keys: dict[str, Any] = {"mask": [], "settings": {}, "append": [], "after": [], "closing": []}
        for move in self.moves:
            move.write(keys, shape)
        return {key: value for key, value in keys.items() if value}


def _order(move: Move) -> tuple[int, str]:
    """Variance clippers go before intensity clippers, which would hide the variance from them."""
    if isinstance(move, Clip):
        return 1 if move.kind == "std_dev" else 2, move.family
    return 3 if isinstance(move, Grow) else 0, move.family


@dataclass(frozen=True)
class Built:
    """A hotfix that fits the data. `cost` is its time in L1 over that of the unchanged chain, if known."""

    hotfix: Hotfix
    key: str  # the same for hotfixes that are written alike
    chain: Chain
    cost: float | None


class Workshop:
    """Builds hotfixes of `chain` for a beam. Their windows all divide `window`, so that they share reads."""

    def __init__(self, chain: Chain, beam: Beam, offline: bool) -> None:
        self.chain, self.axes, self._beam = chain, beam.axes, beam
        plan = self.plan(chain, beam)
        self.shape = ChainShape.of(plan)
        self.window, self.margin = max(plan.window, self.shape.window), plan.margin
        self.refusals = _refusals(chain)
        self.for_l1 = not (offline or self.refusals)
        self._cost = None if self.refusals else l1_cost(chain)
        self._built: dict[Hotfix, Built | None] = {}

    @staticmethod
    def plan(chain: Chain, beam: Beam) -> ChainPlan:
        return chain.plan(beam.axes, prelude=beam.prelude)

    def build(self, hotfix: Hotfix) -> Built | None:
        """None if it changes nothing, does not fit the data, or is meant for L1 and cannot go there."""
        if hotfix not in self._built:
            try:
                self._built[hotfix] = self._build(hotfix)
            except InputError as error:
                log.debug("%s is left out: %s", hotfix, error)
                self._built[hotfix] = None
        return self._built[hotfix]

    def fitting(self, hotfixes: Iterable[Hotfix]) -> Iterator[Built]:
        return (built for built in map(self.build, hotfixes) if built)

    def _build(self, hotfix: Hotfix) -> Built | None:
        keys = hotfix.keys(self.shape)
        chain = self.chain.extended(**keys) if keys else self.chain
        if (keys and chain.steps == self.chain.steps) or self.window % self.plan(chain, self._beam).window:
            return None
        refused = self.refusals or _refusals(chain)
        if refused and self.for_l1:
            return None
        cost = l1_cost(chain) / self._cost if self._cost and not refused else None
        return Built(hotfix, json.dumps(keys, sort_keys=True), chain, cost)


def _refusals(chain: Chain) -> list[str]:
    try:
        return l1_refusals(chain)
    except InputError as error:
        return [str(error)]
