"""Hotfixes, tried from the smallest up on the events that they are to remove."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rfireplay.chain import Chain, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.samples import Axes
from rfireplay.studies.culprits import MOST, bands_in, gone
from rfireplay.studies.tracing import Traces

# In order of preference: the auxiliary clippers mask a quarter of a second at once, which costs bursts.
MORE_ROUNDS = {"group": "round", "repeat": 6}
MORE_CLIPPERS: dict[str, list[Any]] = {
    "six more rounds": [MORE_ROUNDS],
    "the auxiliary clippers": ["auxiliary"],
    "six more rounds and the auxiliary clippers": [MORE_ROUNDS, "auxiliary"],
}
CURED, WORTHWHILE = 0.9, 0.5  # shares of the events: enough to stop looking, and enough to offer a hotfix
BETTER = 0.1  # a larger hotfix that does not cure must remove this much more


@dataclass(frozen=True)
class Remedy:
    """A hotfix, and what it did to the traced events and their data."""

    name: str
    text: str
    masks: bool  # whether it adds static ranges
    clips: bool  # whether it adds clippers
    removed: float  # share of the events that were blamed on RFI
    cost: float  # share of all samples that it masks and the run's chain did not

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
        same = _loaded(hotfix_text(chain)).steps == chain.steps
    except InputError:
        same = False
    if not same:
        raise InputError(
            f"{chain.source}: it has changed or gone since the run; put it back, or replay again"
        )


def try_remedies(
    chain: Chain,
    axes: Axes,
    fixed: pd.DataFrame,
    traces: Traces,
    retrace: Callable[[Chain], Traces],
    min_snr: float,
) -> Iterator[Remedy]:
    """The `fixed` ranges, then more clippers without and with them, until one cures."""
    mask = sorted(zip(fixed["low_mhz"].tolist(), fixed["high_mhz"].tolist(), strict=True))
    ranges = counted(len(mask), "static range")
    if mask:
        after = traces.without(bands_in(fixed, traces))
        remedy = Remedy(ranges, hotfix_text(chain, mask=mask), True, False, *_effect(traces, after, min_snr))
        yield remedy
        if remedy.cures:
            return
    before = retrace(chain)  # `traces` has read more samples, and a cost must compare the same ones
    for name, steps in MORE_CLIPPERS.items():
        for added in [[], mask] if mask else [[]]:
            text = hotfix_text(chain, mask=added, append=steps)
            if fixed_chain := _fitting(text, axes):
                effect = _effect(before, retrace(fixed_chain), min_snr)
                remedy = Remedy(f"{ranges} and {name}" if added else name, text, bool(added), True, *effect)
                yield remedy
                if remedy.cures:
                    return


def best_remedy(tried: Sequence[Remedy]) -> Remedy | None:
    """The one that cures, or else the smallest that is about as good as any."""
    if not tried or tried[-1].cures:
        return tried[-1] if tried else None
    most = max(remedy.removed for remedy in tried)
    return next(remedy for remedy in tried if remedy.removed > most - BETTER)


def _effect(before: Traces, after: Traces, min_snr: float) -> tuple[float, float]:
    return float(gone(before, after, min_snr).mean()), float(before.kept.sum() - after.kept.sum())


def _loaded(text: str) -> Chain:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hotfix.yaml"
        path.write_text(text, encoding="utf-8")
        return load_chain(path)


def _fitting(text: str, axes: Axes) -> Chain | None:
    """The chain of a hotfix, unless its clippers do not fit the data."""
    chain = _loaded(text)
    try:
        chain.plan(axes)
    except InputError:
        return None
    return chain
