"""What a hotfix may cost, and the classes of burst for which the cost is measured.

The bursts that are injected to measure it are called *probes*.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rfireplay import arguments
from rfireplay.bursts import Burst, Population
from rfireplay.errors import InputError, suggest
from rfireplay.samples import Axes
from rfireplay.tuning import thresholds

ALL = "all"
_POOL = 600  # bursts, among which those of each class are sought


def _length_s(burst: Burst, axes: Axes) -> float:
    return burst.width_s + float(burst.tail_s(axes.centres_mhz()[axes.nfreq // 2]))


def _upper_share(burst: Burst, axes: Axes) -> float:
    power = burst.spectrum(axes.centres_mhz()) ** 2
    return float(power[: axes.nfreq // 2].sum() / (power.sum() or 1))


# Each is about the outer seventh to quarter of CHIME/FRB's first catalog.
CLASSES: dict[str, Callable[[Burst, Axes], bool]] = {
    "wide": lambda burst, axes: _length_s(burst, axes) >= 0.008,
    "narrow": lambda burst, axes: _length_s(burst, axes) < 0.001,
    "low-dm": lambda burst, axes: burst.dm < 250,
    "high-dm": lambda burst, axes: burst.dm >= 650,
    "band-limited": lambda burst, axes: bool((burst.spectrum(axes.centres_mhz()) > 0).mean() < 0.5),
    "high-frequency": lambda burst, axes: _upper_share(burst, axes) >= 0.5,
    "bright": lambda burst, axes: burst.snr >= 50,
}
# These are always measured. Coarse clippers and detrenders take the first two, and a hotfix at the top of
# the band takes the third, while the usual burst loses little.
FRAGILE = "wide", "low-dm", "high-frequency"


@dataclass(frozen=True)
class Probes:
    """Bursts with times on the beam's clock. The first `drawn` are a fair sample of the population."""

    bursts: tuple[Burst, ...]
    drawn: int

    def members(self, name: str, axes: Axes) -> list[bool]:
        return [i < self.drawn if name == ALL else CLASSES[name](b, axes) for i, b in enumerate(self.bursts)]


def draw_probes(
    population: Population, classes: Sequence[str], axes: Axes, spans_s: list[tuple[float, float]], key: int
) -> Probes:
    """A fair sample of the population, and then a few more of each class. Each `key` gives others."""
    seconds = sum(stop - start for start, stop in spans_s)
    count = max(thresholds.FEWEST_PROBES, round(seconds / thresholds.PROBE_EVERY_S))
    counted = population if population.n or population.every_s else population.model_copy(update={"n": count})
    bursts = counted.draw(axes, spans_s, (key, 0))
    drawn = len(bursts)
    pool = population.model_copy(update={"n": _POOL, "every_s": None}).draw(axes, spans_s, (key, 1))
    for name in classes:
        members = [burst for burst in pool if CLASSES[name](burst, axes) and burst not in bursts]
        wanted = min(thresholds.PROBES_OF_A_CLASS, len(members), drawn // 4 + 1)
        bursts += [members[(2 * i + 1) * len(members) // (2 * wanted)] for i in range(wanted)]
    return Probes(tuple(bursts), drawn)


@dataclass(frozen=True)
class TuningLimits:
    """`loss` is by class, with `all` among them. `cost` is a multiple of the unchanged chain's time in L1."""

    loss: dict[str, float]
    masked: float | None
    cost: float | None  # None is the default, which holds only for a chain that can go to L1

    @property
    def classes(self) -> list[str]:
        return [name for name in CLASSES if name in FRAGILE or name in self.loss]

    def excesses(self, losses: Mapping[str, float], masked: float, cost: float | None) -> dict[str, float]:
        """By how much each limit is passed, under the flag that sets it."""
        over = {}
        for name, limit in self.loss.items():
            if name in losses:
                flag = f"--max-loss {limit:g}" if name == ALL else f"--max-loss {name}={limit:g}"
                over[flag] = losses[name] - limit
        if self.masked is not None:
            over[f"--max-masked {self.masked:g}"] = masked - self.masked
        if cost is not None:
            most = self.cost or thresholds.DEFAULT_COST
            over[f"--max-cost {most:g}"] = cost - most
        return {flag: excess for flag, excess in over.items() if excess > 0}


def as_limits(max_loss: Any, max_masked: Any, max_cost: Any) -> TuningLimits:
    loss: dict[str, float] = {}
    for name, value in _pairs(max_loss):
        name = re.sub(r"[_ ]", "-", str(name).strip().lower()) or ALL
        if name not in (ALL, *CLASSES):
            raise InputError(f"--max-loss: there is no class {name!r}; {suggest(name, [ALL, *CLASSES])}")
        if name in loss:
            raise InputError(f"--max-loss: the limit for {name} bursts is given twice; remove one")
        loss[name] = _share("--max-loss", value)
    cost = None if max_cost is None else arguments.real("max_cost", max_cost)
    if cost is not None and cost < 1:
        raise InputError(f"--max-cost {cost:g}: give a multiple of the chain's present cost, from 1 up")
    masked = None if max_masked is None else _share("--max-masked", max_masked)
    return TuningLimits({ALL: thresholds.DEFAULT_LOSS} | loss, masked, cost)


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        return list(given.items())
    items = [part for item in arguments.listed(given) for part in re.split(r",(?=\s*[A-Za-z])", str(item))]
    return [item.rpartition("=")[::2] for item in items]


def _share(flag: str, given: Any) -> float:
    text = str(arguments.plain(given)).strip()
    try:
        if 0 <= (share := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) <= 1:
            return share
    except ValueError:
        pass
    raise InputError(f"{flag} {text:.40}: give a share from 0 to 1, or a percentage, as in 0.1 or 10%")


def as_seconds(budget: Any) -> float:
    """From a number of seconds, a timedelta, or text such as `90s`, `20m` or `1.5h`."""
    text = str(budget.total_seconds() if hasattr(budget, "total_seconds") else arguments.plain(budget))
    match = re.fullmatch(r"(\d{1,9}\.?\d*|\.\d+) ?(s|sec|m|min|h|)", text.strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"--budget {text:.40}: give a time above 0, as in 90s, 20m or 1.5h")
    return float(match[1]) * {"m": 60, "h": 3600}.get(match[2][:1], 1)
