"""A chain: its steps, and where it came from."""

import functools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rfireplay.errors import InputError
from rfireplay.samples import Axes

from .edits import flatten
from .masks import Ranges, StaticMask
from .plan import ChainPlan, plan_chain
from .resolution import Misfit
from .rf_pipelines import from_rf_pipelines
from .steps import FORMAT_VERSION, ChainSpec, as_items, check_version, expand
from .transform import Transform

log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=64)  # once, and not for every beam
def _warn_if_outside(name: str, ranges: Ranges, bottom: float, top: float) -> None:
    if outside := [(low, high) for low, high in ranges if high < bottom or low > top]:
        message = "%s: the range %g to %g masks nothing, as the band is %g to %g MHz; give ranges in MHz"
        log.warning(message, name, *outside[0], bottom, top)


@dataclass(frozen=True)
class Chain:
    name: str
    steps: tuple[Transform, ...] = field(repr=False)
    description: str = ""
    # What `load_chain` was given, so that a hotfix can extend the very same chain.
    source: str = ""
    settings: tuple[str, ...] = ()
    mask_file: str = ""
    mask_counters: bool = True  # whether exporting may add the counters that L1 needs

    def plan(self, axes: Axes, prelude: Sequence[Mapping[str, Any]] = ()) -> ChainPlan:
        """Check the chain against the data. `prelude` holds the transforms of a stream file, as JSON."""
        origin = "the stream file"
        before = expand(ChainSpec(from_rf_pipelines(list(prelude), origin), origin))
        for step in flatten(before):
            if isinstance(step, StaticMask) and step.file:
                remedy = "put it beside the stream file, or say where it is with --remap OLD=NEW"
                raise InputError(f"{step.file}: this mask file of {origin} is not there; {remedy}")
        ranges = [
            pair for step in flatten(self.steps) if isinstance(step, StaticMask) for pair in step.ranges
        ]
        _warn_if_outside(self.source or self.name, tuple(ranges), axes.freq_lo_mhz, axes.freq_hi_mhz)
        try:
            return plan_chain(before + self.steps, axes)
        except Misfit as misfit:
            raise InputError(f"chain {self.source or self.name} does not fit the data: {misfit}") from None

    def to_dict(self) -> dict[str, Any]:
        """Every step with every value, as plain data."""
        origin = {"source": self.source, "settings": list(self.settings), "mask_file": self.mask_file}
        return {"version": FORMAT_VERSION, "name": self.name, **origin, "steps": as_items(self.steps)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Chain":
        name = stored["name"]
        check_version(stored, f"the stored chain {name}")
        steps = expand(ChainSpec(stored["steps"], name))
        return cls(name, steps, "", stored["source"], tuple(stored["settings"]), stored["mask_file"])
