"""Hotfixes, tried from the smallest up on the events that they are to remove."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from rfireplay.chain import Chain, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.samples import Axes
from rfireplay.studies.diagnosis.culprits import MOST, bands_in, gone
from rfireplay.studies.diagnosis.tracing import Traces

# In order of preference: the auxiliary clippers mask a quarter of a second at once, which costs bursts.
MORE_ROUNDS = {"group": "round", "repeat": 6}
MORE_CLIPPERS: dict[str, list[Any]] = {
    "six more rounds": [MORE_ROUNDS],
    "the auxiliary clippers": ["auxiliary"],
    "six more rounds and the auxiliary clippers": [MORE_ROUNDS, "auxiliary"],
}
CURED = 0.9  # of the events. Some of the rest are always chance, which no hotfix removes
WORTHWHILE = 0.5  # of the events; a hotfix that removes fewer is not worth a restart of L1
BETTER = 0.1  # of the events, that a larger hotfix must remove in addition: the scatter of 25 of them


@dataclass(frozen=True)
class Remedy:
    """A hotfix, and what it did to the traced events and their data."""

    name: str
    text: str
    masks: bool  # whether it adds static ranges
    clips: bool  # whether it adds clippers
    removed: float  # share of the events that were blamed on RFI
    cost: float  # share of all samples that it masks and the run's chain did not
    lasts: bool = True  # False for ranges that the culprit does not keep to

    @property
    def cures(self) -> bool:
        return self.removed >= CURED

    @property
    def verdict(self) -> Literal["fixed", "dynamic", "mixed"]:
        """What the culprit is, if this is the best hotfix."""
        if not self.masks:
            return "dynamic"
        return "fixed" if self.removed >= MOST and not self.clips else "mixed"


def check_extendable(chain: Chain) -> None:
    """A hotfix names the file of the chain that it extends, so that must still be the same chain."""
    try:
        same = load_chain(hotfix_text(chain)).steps == chain.steps
    except InputError:
        same = False
    if not same:
        raise InputError(
            f"{chain.source}: it has changed or gone since the run; put it back, or replay again"
        )


def try_remedies(
    chain: Chain,
    axes: Axes,
    ranges: pd.DataFrame,
    stays: bool,
    traces: Traces,
    retrace: Callable[[Chain], Traces],
    min_snr: float,
) -> Iterator[Remedy]:
    """The fixed `ranges`, then all of them, then more clippers without and with the fixed, until one cures.

    `stays` says whether the culprit keeps to the same frequencies.
    """

    def masking(chosen: pd.DataFrame, lasts: bool) -> Remedy:
        effect = _effect(traces, traces.without(bands_in(chosen, traces)), min_snr)
        text = hotfix_text(chain, mask=_pairs(chosen))
        return Remedy(counted(len(chosen), "static range"), text, True, False, *effect, lasts)

    fixed = ranges[ranges["fixed"].astype(bool)]
    narrow = [masking(fixed, True)] if len(fixed) else []
    yield from narrow
    if len(ranges) > len(fixed):
        yield masking(ranges, stays)
    if any(remedy.cures for remedy in narrow):
        return
    mask, named = _pairs(fixed), counted(len(fixed), "static range")
    before = retrace(chain)  # `traces` has read more samples, and a cost must compare the same ones
    for name, steps in MORE_CLIPPERS.items():
        for added in [[], mask] if mask else [[]]:
            text = hotfix_text(chain, mask=added, append=steps)
            if fixed_chain := _fitting(text, axes):
                effect = _effect(before, retrace(fixed_chain), min_snr)
                remedy = Remedy(f"{named} and {name}" if added else name, text, bool(added), True, *effect)
                yield remedy
                if remedy.cures:
                    return


def best_remedy(tried: Sequence[Remedy]) -> Remedy | None:
    """The cure that masks least, or else the first that is about as good as any."""
    lasting = [remedy for remedy in tried if remedy.lasts]
    if cures := [remedy for remedy in lasting if remedy.cures]:
        return min(cures, key=lambda remedy: remedy.cost)
    most = max((remedy.removed for remedy in lasting), default=0)
    return next((remedy for remedy in lasting if remedy.removed > most - BETTER), None)


def _pairs(ranges: pd.DataFrame) -> list[tuple[float, float]]:
    return sorted(zip(ranges["low_mhz"].tolist(), ranges["high_mhz"].tolist(), strict=True))


def _effect(before: Traces, after: Traces, min_snr: float) -> tuple[float, float]:
    return float(gone(before, after, min_snr).mean()), float(before.kept.sum() - after.kept.sum())


def _fitting(text: str, axes: Axes) -> Chain | None:
    """The chain of a hotfix, unless its clippers do not fit the data."""
    chain = load_chain(text)
    try:
        chain.plan(axes)
    except InputError:
        return None
    return chain
