"""Watching a chain at work, step by step. It is slow, and meant for a few windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rfireplay.array_types import Floats
from rfireplay.chain.burst_guard import PulseTaker
from rfireplay.chain.frame import Scratch
from rfireplay.chain.input_window import InputWindow
from rfireplay.chain.plan import ChainPlan
from rfireplay.chain.plane import Plane
from rfireplay.chain.resolution import Resolution
from rfireplay.chain.subpipeline import Subpipeline
from rfireplay.chain.transform import Transform
from rfireplay.samples import Block


@dataclass(frozen=True)
class StepView:
    """The data after a step. The arrays are the chain's own, and hold until the next view is taken."""

    name: str
    path: tuple[int, ...]  # (1, 37) is step 37 inside step 1, not counting taps. () is the input.
    df: int  # the input's channels in one channel here
    dt: int  # the input's samples in one sample here
    intensity: Floats
    weights: Floats
    step: Transform | None = None


def watch_window(plan: ChainPlan, blocks: Sequence[Block], start: int) -> Iterator[StepView]:
    """The window that begins at `start`: as it came in, and then after each step.

    Within a subpipeline the views are of its copy, beginning with the fresh copy as its step 0. The view
    of the subpipeline itself follows, and shows the data outside with the copy's mask applied. Pulses
    that a burst guard has set aside are shown in every view, though the steps do not see them.
    """
    window = InputWindow(Resolution(plan.axes), plan.window, plan.piece, Scratch(), None)
    window.open(blocks, start)
    plane = window.downsampled(1, 1)
    yield _view("input", (), plane)
    aside = plan.guard and PulseTaker(plan.guard, window.resolution).set_aside(blocks, start, plan.window)
    if aside:
        aside.add_to(plane, -1)
    for view in _watch(plan.head + plan.tail, plane, ()):
        yield replace(view, intensity=view.intensity + aside.in_cells(view.df, view.dt)) if aside else view


def _watch(steps: Sequence[Transform], plane: Plane, path: tuple[int, ...]) -> Iterator[StepView]:
    for number, step in enumerate(steps, 1):
        if isinstance(step, Subpipeline):
            copy = plane.downsampled(*step.factors(plane.resolution))
            yield _view("downsample", (*path, number, 0), copy)
            yield from _watch(step.steps, copy, (*path, number))
            plane.mask(step.flagged_in(copy), *step.factors(plane.resolution))
        else:
            step.apply(plane, intensity_needed=True)
        yield _view(step.title(), (*path, number), plane, step)


def _view(name: str, path: tuple[int, ...], plane: Plane, step: Transform | None = None) -> StepView:
    intensity, weights = (array[:, : plane.nt] for array in plane.arrays)
    return StepView(name, path, plane.resolution.df, plane.resolution.dt, intensity, weights, step)
