"""A chain fitted to a beam's resolution, and how its work is cut up.

Each step has windows of its own, counted from the first sample. The plan's window is the least common
multiple of them all, so each one can be cleaned alone, on any worker, with the same result.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from rfireplay.chain.edits import Steps, flatten, replace_each
from rfireplay.chain.frame import Misfit, Resolution
from rfireplay.chain.transforms.base import Subpipeline, Transform, for_each
from rfireplay.chain.transforms.burst_guard.guard import BurstGuard
from rfireplay.chain.transforms.clippers import Clipper
from rfireplay.chain.transforms.detrenders import SplineDetrender
from rfireplay.chain.transforms.taps import Tap
from rfireplay.samples import Axes

VECTOR_OF_WORDS = 256  # samples whose mask the kernels take at once
MIN_PIECE = 1024  # one CHIME chunk
MAX_COMMON_WINDOW = 2**24
MAX_MEMORY = 32 * 2**30
FEWEST_SHARE = 4  # a copy with under a quarter of the channels that were meant would mask too coarsely


@dataclass(frozen=True)
class ChainPlan:
    """The `head` steps see a whole `window` of the input as it was read, and can only mask it.

    The `tail` steps need floats at full resolution, and so get one short `piece` of the window at a time.
    """

    axes: Axes
    head: tuple[Transform, ...]
    tail: tuple[Transform, ...]
    window: int
    piece: int

    @property
    def steps(self) -> Steps:
        return self.head + self.tail

    @property
    def step_names(self) -> list[str]:
        return [label for step in self.steps for label in step.labels()]

    @property
    def guard(self) -> BurstGuard | None:
        guards = (step for step in self.steps if isinstance(step, BurstGuard) and step.margin)
        return next(guards, None)

    @property
    def margin(self) -> int:
        """The samples on each side of a window that cleaning it reads too."""
        return self.guard.margin if self.guard else 0

    @property
    def remarks(self) -> list[str]:
        """A sentence for each step that does less to this data than its name says."""
        texts = (f"{step.kind} {text}" for step in self.steps for text in step.remarks(Resolution(self.axes)))
        return list(dict.fromkeys(texts))

    @property
    def memory_bytes(self) -> int:
        """The most that cleaning needs, with the input if it is 8-bit: floats take 7 bytes more a sample."""
        resolution = Resolution(self.axes)
        window = self.window * (1.2 * resolution.nfreq + _copied_bytes(self.head, resolution))
        window += self.guard.memory_bytes if self.guard else 0
        return int(window + self.piece * (16 * resolution.nfreq + _copied_bytes(self.tail, resolution)))


def _copied_bytes(steps: Sequence[Transform], resolution: Resolution) -> float:
    """Bytes per original time sample in the subpipelines' copies, their cells, and work arrays."""
    total = max((step.work_bytes for step in steps), default=0) * resolution.nfreq / resolution.dt
    for step in steps:
        if isinstance(step, Subpipeline):
            inner = step.inner_resolution(resolution)
            total += 10 * inner.nfreq / inner.dt + _copied_bytes(step.steps, inner)
    return total


def plan_chain(steps: Sequence[Transform], axes: Axes) -> ChainPlan:
    """Raises `Misfit` if a step does not suit the data. Taps change no data, and are left out."""
    resolution = Resolution(axes)
    fitted = for_each(steps, lambda step: step.fitted(resolution))
    fitted = tuple(step for step in fitted if not isinstance(step, Tap))
    guards = [step for step in flatten(fitted) if isinstance(step, BurstGuard)]
    if len(guards) > min(1, sum(isinstance(step, BurstGuard) for step in fitted)):
        raise Misfit(
            "it has a second burst_guard, or one in a subpipeline", "list just one, as its first step"
        )
    split = next((i for i, step in enumerate(fitted) if step.needs_plane), len(fitted))
    head = fitted[:split]
    tail = fitted[split:]
    factors = (step.inner_resolution(resolution).dt for step in head if isinstance(step, Subpipeline))
    piece = math.lcm(VECTOR_OF_WORDS, *factors, *(step.span(resolution) for step in tail))
    while piece < MIN_PIECE:
        piece *= 2
    plan = ChainPlan(axes, head, tail, math.lcm(piece, *(step.span(resolution) for step in head)), piece)
    if plan.window > MAX_COMMON_WINDOW or plan.memory_bytes > MAX_MEMORY:
        raise Misfit(
            f"its windows line up only every {plan.window} samples, too many to hold for {axes.nfreq} "
            "channels",
            "use shorter windows that divide one another",
        )
    return plan


def settings_that_fit(steps: Steps, axes: Axes) -> dict[str, int]:
    """The fewest `TRANSFORM.KEY` settings after which the steps fit. Empty if none are found."""
    every = flatten(steps)
    wanted = next((step.channels for step in every if isinstance(step, Subpipeline) and step.channels), 0)
    counts = [n for n in range(1, axes.nfreq + 1) if axes.nfreq % n == 0 and wanted]
    counts = [n for n in counts if n >= min(axes.nfreq, wanted / FEWEST_SHARE)]
    counts.sort(key=lambda n: abs(math.log(n / wanted)))
    single = {
        f"{step.kind}.df": 1 for step in every if isinstance(step, Clipper) and step.df not in (1, "all")
    }
    splines = any(isinstance(step, SplineDetrender) for step in every)
    # rf_pipelines needs 16 channels in a bin.
    fewer_bins = {"spline_detrender.bins": max(1, axes.nfreq // 16)} if splines else {}
    channels = [{"subpipeline.channels": n} if n != wanted else {} for n in counts] or [{}]
    guard = {"burst_guard.channels": 0} if any(isinstance(step, BurstGuard) for step in every) else {}
    for bins, cells, copy, guarded in itertools.product(
        [{}, fewer_bins], [{}, single], channels, [{}, guard]
    ):
        settings = guarded | copy | cells | bins
        with contextlib.suppress(Misfit):
            plan_chain(replace_each(steps, functools.partial(_with_settings, settings)), axes)
            return settings
    return {}


def _with_settings(settings: dict[str, int], step: Transform) -> Transform:
    own = {key.partition(".")[2]: n for key, n in settings.items() if key.startswith(f"{step.kind}.")}
    return step.model_copy(update=own)
