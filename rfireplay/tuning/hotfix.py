"""A hotfix: the moves that it is made of, the moves next to each, and the chain that it makes.

Cells are in the data's own channels and samples. A move that does not fit the chain is harmless: it is
found out, and left out, when its chain is built.
"""

import itertools
import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from rfireplay.acquisition import Beam
from rfireplay.chain import Chain, ChainPlan, Resolution, Subpipeline, flatten, l1_cost, l1_refusals
from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.samples import Axes
from rfireplay.studies import RangeSet

log = logging.getLogger(__name__)

SIGMAS = 8.0, 6.0, 5.0, 4.0, 3.5, 3.0, 2.5, 2.0  # at 2, a clipper already takes 5% of pure noise
ITER_SIGMA = 2.5  # low enough to find the noise under frequent RFI; with less, the estimate collapses
REPEATS = 1, 2, 3, 5, 8  # of a clipper. Each measures its noise again, without what the last one masked
COPY_DF = 4  # the coarsest copy on which production's detrenders still have enough points
COPY_DT = 16
SPLINE_BINS = 8, 12, 16, 24, 32, 48, 64  # rf_pipelines allows 64 bins on as few as 1024 channels
# From the gentlest to the one that removes the fastest changes: the degree, and the window in samples.
# The window is shortened first, since the time in L1 grows as the cube of the degree.
POLYNOMIALS = (6, 1024), (8, 1024), (6, 512), (4, 256), (6, 256), (4, 128)
WINDOW = 4096  # of an added clipper, as of production's
_SIGMA_NAMES = {"std_dev_clipper": "std_sigma", "intensity_clipper": "intensity_sigma"}


@dataclass(frozen=True)
class ChainShape:
    """What a move must know of the chain that it changes."""

    axes: Axes
    df: int  # the channels and samples of a cell in the chain's last subpipeline, or 1 if it has none
    dt: int
    window: int  # for an added clipper: a length that lines up with the chain's windows
    closing: tuple[dict[str, Any], ...]  # the detrenders that end it, as a config has them

    @classmethod
    def of(cls, plan: ChainPlan) -> Self:
        steps = plan.steps
        copies = [step.factors(Resolution(plan.axes)) for step in steps if isinstance(step, Subpipeline)]
        fitting = (
            w for w in (WINDOW, WINDOW // 2, WINDOW // 4) if not max(w, plan.window) % min(w, plan.window)
        )
        masking = [i for i, step in enumerate(steps) if not step.kind.endswith("detrender")]
        last = steps[max(masking, default=-1) + 1 :]
        closing = tuple({step.kind: step.model_dump(mode="json", exclude_defaults=True)} for step in last)
        return cls(plan.axes, *(copies[-1] if copies else (1, 1)), next(fitting, plan.window), closing)


class Move(ABC):
    """One change to a chain."""

    size = 1.0  # how large a change it is, in added clippers

    @property
    def family(self) -> str:
        """A hotfix has one move of each family."""
        return type(self).__name__

    @abstractmethod
    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        """Add the move to the keys of a hotfix."""

    @abstractmethod
    def describe(self, axes: Axes) -> str: ...

    @abstractmethod
    def shifted(self, by: int) -> list["Move"]:
        """The moves that are one step stronger (`by` = 1) or weaker (-1)."""

    def sideways(self) -> list["Move"]:
        """The moves that differ in one step, and are about as strong."""
        return []


def _next(ladder: tuple[Any, ...], value: Any, by: int) -> list[Any]:
    position = ladder.index(value) + by
    return [ladder[position]] if 0 <= position < len(ladder) else []


@dataclass(frozen=True)
class MaskRanges(Move):
    """`choices` are sets of ranges that cover more and more of a culprit."""

    ranges: RangeSet
    choices: tuple[RangeSet, ...]

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        keys["mask"] += [list(pair) for pair in self.ranges]

    def describe(self, axes: Axes) -> str:
        low = self.ranges[0][0]
        high = self.ranges[-1][1]
        if len(self.ranges) == 1:
            return f"mask {low:g} to {high:g} MHz"
        total = sum(top - bottom for bottom, top in self.ranges)
        return f"mask {len(self.ranges)} ranges from {low:g} to {high:g} MHz, {total:.3g} MHz in all"

    def shifted(self, by: int) -> list[Move]:
        return [replace(self, ranges=ranges) for ranges in _next(self.choices, self.ranges, by)]


@dataclass(frozen=True)
class Threshold(Move):
    """A lower threshold for the chain's own clippers. `key` is as for `--set`."""

    key: str
    value: float
    usual: float

    @property
    def family(self) -> str:
        return self.key

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        keys["settings"][self.key] = self.value

    def describe(self, axes: Axes) -> str:
        return f"lower {self.key} from {self.usual:g} to {self.value:g}"

    def shifted(self, by: int) -> list[Move]:
        value = round(self.value - by * self.usual / 12, 2)
        return [replace(self, value=value)] if SIGMAS[-1] <= value < 0.99 * self.usual else []


@dataclass(frozen=True)
class MoreRounds(Move):
    count: int

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        keys["append"].append({"group": "round", "repeat": self.count})

    def describe(self, axes: Axes) -> str:
        return f"add {counted(self.count, 'round')} of the usual clippers"

    def shifted(self, by: int) -> list[Move]:
        return [MoreRounds(count) for count in _next((1, 3, 6, 12), self.count, by)]


@dataclass(frozen=True)
class Clip(Move):
    """A clipper on cells of `df` by `dt`.

    With `refit`, or on cells finer than those of the chain's subpipeline, it gets a subpipeline of its own,
    and detrenders before it. Those then fit only what the clippers before them have kept.
    """

    kind: Literal["std_dev", "intensity"]
    axis: Literal["time", "freq", "all"]
    df: int
    dt: int
    sigma: float = 3.0
    repeat: int = 1
    refit: bool = False

    @property
    def family(self) -> str:
        return f"{self.kind} {self.axis} {self.df}x{self.dt}"

    @property
    def size(self) -> float:  # type: ignore[override]
        return (1.5 if self.refit else 1) + 0.1 * (self.repeat - 1)

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        is_finer = self.df < shape.df or self.dt < shape.dt
        if not (is_finer or self.refit):
            keys["append"].append(self._repeated(self._step(shape.df, shape.dt, shape)))
            return
        df = self.df if is_finer else min(self.df, COPY_DF * shape.df)
        dt = min(self.dt, max(COPY_DT, shape.dt))
        step = self._step(df, dt, shape)
        both = [self._repeated({"steps": ["detrenders", step]})] if self.repeat > 1 else ["detrenders", step]
        # By its channels and not by a factor, so that it means the same on L1's 16384.
        copy = {"channels": shape.axes.nfreq // df, "dt": dt if is_finer else dt // shape.dt}
        steps = both if self.refit else ["detrenders", self._repeated(step)]
        place = keys["after" if is_finer else "append"]
        if is_finer and place and place[-1]["subpipeline"].items() >= copy.items():
            place[-1]["subpipeline"]["steps"] += steps  # each copy at full resolution is dear in L1
        else:
            place.append({"subpipeline": copy | {"steps": steps}})

    def _step(self, df: int, dt: int, shape: ChainShape) -> dict[str, Any]:
        cell = {key: size for key, size in (("df", self.df // df), ("dt", self.dt // dt)) if size > 1}
        keys: dict[str, Any] = {"axis": self.axis, **cell, "sigma": self.sigma}
        if self.kind == "intensity":
            keys |= {"iter_sigma": ITER_SIGMA, "niter": 9}
        return {f"{self.kind}_clipper": keys | ({} if shape.window == WINDOW else {"window": shape.window})}

    def _repeated(self, step: dict[str, Any]) -> dict[str, Any]:
        return step | ({"repeat": self.repeat} if self.repeat > 1 else {})

    def describe(self, axes: Axes) -> str:
        what = f"{'intensity' if self.kind == 'intensity' else 'variance'} (axis {self.axis})"
        text = f"clip the {what} at {self.sigma:g} sigma in {cell_in_words(self.df, self.dt, axes)}"
        if self.repeat > 1:
            text += f", {self.repeat} times"
        return f"{text}, detrending again first" if self.refit else text

    def shifted(self, by: int) -> list[Move]:
        moves: list[Move] = [replace(self, sigma=sigma) for sigma in _next(SIGMAS, self.sigma, by)]
        moves += [replace(self, repeat=repeat) for repeat in _next(REPEATS, self.repeat, by)]
        return moves + [replace(self, refit=refit) for refit in _next((False, True), self.refit, by)]

    def sideways(self) -> list[Move]:
        factors = (1, 2), (0.5, 1), (2, 1), (1, 0.5), (2, 2), (0.5, 0.5), (0.5, 2), (2, 0.5)
        cells = [(int(self.df * f), int(self.dt * t)) for f, t in factors]
        moves: list[Move] = [replace(self, df=df, dt=dt) for df, dt in cells if df and dt]
        if self.kind == "intensity":
            moves[4:4] = [replace(self, axis=axis) for axis in ("all", "freq", "time") if axis != self.axis]
        return moves


def cell_in_words(df: int, dt: int, axes: Axes) -> str:
    return f"cells of {df * axes.channel_mhz:.2g} MHz by {1000 * dt * axes.dt_s:.3g} ms"


def _change_closing(keys: dict[str, Any], shape: ChainShape, kind: str, changes: dict[str, Any]) -> None:
    """Change the closing detrender of that kind, or add one. The polynomial goes before the spline."""
    steps = keys["closing"]
    if not steps:
        steps += deepcopy(shape.closing)
    if not any(kind in step for step in steps):
        steps.insert(len(steps) if kind == "spline_detrender" else 0, {kind: {}})
    [step for step in steps if kind in step][-1][kind].update(changes)


@dataclass(frozen=True)
class SplineBins(Move):
    bins: int

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        _change_closing(keys, shape, "spline_detrender", {"bins": self.bins})

    def describe(self, axes: Axes) -> str:
        return f"give the closing spline {self.bins} bins"

    def shifted(self, by: int) -> list[Move]:
        return [SplineBins(bins) for bins in _next(SPLINE_BINS, self.bins, by)]


@dataclass(frozen=True)
class Polynomial(Move):
    degree: int
    window: int

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        _change_closing(keys, shape, "polynomial_detrender", {"degree": self.degree, "window": self.window})

    def describe(self, axes: Axes) -> str:
        return f"give the closing polynomial degree {self.degree} over {self.window} samples"

    def shifted(self, by: int) -> list[Move]:
        return [Polynomial(*pair) for pair in _next(POLYNOMIALS, (self.degree, self.window), by)]


@dataclass(frozen=True)
class Grow(Move):
    """A margin around all that is masked, for the faint edges of RFI. rf_pipelines cannot do this."""

    samples: int

    def write(self, keys: dict[str, Any], shape: ChainShape) -> None:
        keys["append"].append({"grow_mask": {"samples": self.samples, "window": shape.window}})

    def describe(self, axes: Axes) -> str:
        return f"grow the mask by {counted(self.samples, 'sample')}"

    def shifted(self, by: int) -> list[Move]:
        return [Grow(samples) for samples in [int(self.samples * 2.0**by)] if 1 <= samples <= 256]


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
        return Hotfix(tuple(sorted([*kept, new] if new else kept, key=_order)))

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
class TrialChain:
    """A hotfix that fits the data. `cost` is its time in L1 over that of the unchanged chain, if known."""

    hotfix: Hotfix
    key: str  # the same for hotfixes that are written alike
    chain: Chain
    cost: float | None

    def plan(self, beam: Beam) -> ChainPlan:
        return self.chain.plan(beam.axes, prelude=beam.prelude)


class HotfixBuilder:
    """Builds hotfixes of `chain` for a beam. Their windows all divide `window`, so that they share reads."""

    def __init__(self, chain: Chain, beam: Beam, offline: bool) -> None:
        self.chain = chain
        self.axes = beam.axes
        self.refusals = l1_refusals(chain)  # why the chain cannot go to L1, if it cannot
        self.for_l1 = not (offline or self.refusals)
        self._cost = None if self.refusals else l1_cost(chain)
        self.unchanged = TrialChain(Hotfix(), "{}", chain, 1.0 if self._cost else None)
        plan = self.unchanged.plan(beam)
        self.shape = ChainShape.of(plan)
        self.window = max(plan.window, self.shape.window)
        self.margin = plan.margin
        self._beam = beam
        self._built: dict[Hotfix, TrialChain | None] = {Hotfix(): self.unchanged}

    def general_moves(self, margin: int) -> Iterator[Move]:
        """The first moves that suit any culprit. `margin` is the samples by which to grow the mask."""
        yield from (SplineBins(12), SplineBins(32), Polynomial(*POLYNOMIALS[1]), MoreRounds(3))
        for kind, name in _SIGMA_NAMES.items():  # by the chain's own name for each, if it has one
            sigmas = [getattr(step, "sigma", 0.0) for step in flatten(self.chain.steps) if step.kind == kind]
            if usual := max(sigmas, default=0.0):
                moves = [Threshold(key, round(usual * 5 / 6, 2), usual) for key in (name, f"{kind}.sigma")]
                yield from itertools.islice((m for m in moves if any(self.fitting([Hotfix((m,))]))), 1)
        if not self.for_l1:
            yield Grow(margin)

    def fitting(self, hotfixes: Iterable[Hotfix]) -> Iterator[TrialChain]:
        """Without those that change nothing, do not fit the data, or are meant for L1 and cannot go there."""
        for hotfix in hotfixes:
            if hotfix not in self._built:
                try:
                    self._built[hotfix] = self._build(hotfix)
                except InputError as error:
                    log.debug("%s is left out: %s", hotfix, error)
                    self._built[hotfix] = None
            if built := self._built[hotfix]:
                yield built

    def _build(self, hotfix: Hotfix) -> TrialChain | None:
        keys = hotfix.keys(self.shape)
        chain = self.chain.extended(**keys)
        built = TrialChain(hotfix, json.dumps(keys, sort_keys=True), chain, None)
        if chain.steps == self.chain.steps or self.window % built.plan(self._beam).window:
            return None
        if self.refusals or l1_refusals(chain):
            return None if self.for_l1 else built
        return replace(built, cost=l1_cost(chain) / self._cost) if self._cost else built
