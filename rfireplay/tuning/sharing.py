"""Many chains on the same data, with the work that they have in common done once.

The opening steps of a chain only mask. They are run as a tree, which forks where two chains first differ,
and each chain's mask is kept as bits. Its closing steps can then be run on any piece, in any order.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rfireplay.array_types import Words
from rfireplay.chain import (
    ChainPlan,
    Cleaner,
    Derippler,
    InputWindow,
    Plane,
    Resolution,
    Scratch,
    Subpipeline,
    Transform,
)
from rfireplay.kernels import LANES
from rfireplay.samples import Block, CleanBlock

WindowBlocks = Iterable[tuple[int, list[Block]]]  # the start and the blocks of each window
Branches = dict[int, tuple[Transform, ...]]  # the steps that are left, by the position of their chain


def cleaners(
    plans: Sequence[ChainPlan], window: int, windows: WindowBlocks
) -> Iterator["Finisher | Unshared"]:
    """For each plan in turn, what cleans `windows` with it, as often as is wanted."""
    if any(plan.guard for plan in plans):  # it sets bursts aside before the first step, and adds them last
        yield from (Unshared(plan, window) for plan in plans)
    elif plans:
        masks = _opening_masks(plans, window, windows)
        yield from (Finisher(plan, masks.pop(0)) for plan in plans)


def _opening_masks(plans: Sequence[ChainPlan], window: int, windows: WindowBlocks) -> list[dict[int, Words]]:
    """For each plan, and by the start of each window, the samples that its head masks or that are missing."""
    piece = math.lcm(*(plan.piece for plan in plans))
    frame = InputWindow(Resolution(plans[0].axes), window, piece, Scratch(), None)
    masks: list[dict[int, Words]] = [{} for _ in plans]
    for start, blocks in windows:
        frame.open(blocks, start)
        for each in frame.pieces:
            frame.scan(each)
        for ended in _walk(frame, {i: plan.head for i, plan in enumerate(plans)}, 0):
            flagged = ~np.hstack([each.kept for each in frame.pieces])
            for i in ended:
                masks[i][start] = flagged
    return masks


def _walk(frame: InputWindow | Plane, branches: Branches, depth: int) -> Iterator[list[int]]:
    """Run every branch. Whenever `frame` is as some of them leave it, give their positions."""
    first, shared = next(iter(branches.values())), 0
    while all(shared < len(steps) and steps[shared] == first[shared] for steps in branches.values()):
        first[shared].apply(frame, True)
        shared += 1
    forks: dict[Transform, Branches] = {}
    for i, steps in branches.items():
        if shared < len(steps):
            step = steps[shared]
            opening = step.with_steps(()) if isinstance(step, Subpipeline) else step
            forks.setdefault(opening, {})[i] = steps[shared:]
    if ended := [i for i, steps in branches.items() if shared == len(steps)]:
        yield ended
    for step, fork in _each_from_here(frame, list(forks.items()), depth):
        if isinstance(step, Subpipeline):
            yield from _walk_subpipelines(frame, step, fork, depth + 1)
        else:
            yield from _walk(frame, fork, depth + 1)


def _walk_subpipelines(
    frame: InputWindow | Plane, shape: Subpipeline, branches: Branches, depth: int
) -> Iterator[list[int]]:
    """Branches that begin with subpipelines of one resolution share its downsampled copy."""
    df, dt = shape.factors(frame.resolution)
    copy = frame.downsampled(df, dt)
    inner = {i: getattr(steps[0], "steps", ()) for i, steps in branches.items()}
    results = [(ended, shape.flagged_in(copy).copy()) for ended in _walk(copy, inner, depth + 1)]
    for ended, flagged in _each_from_here(frame, results, depth):
        frame.mask(flagged, df, dt)
        yield from _walk(frame, {i: branches[i][1:] for i in ended}, depth + 1)


def _each_from_here(frame: InputWindow | Plane, items: list[Any], depth: int) -> Iterator[Any]:
    """The items, with `frame` put back as it is now before each."""
    restore = _snapshot(frame, depth) if len(items) > 1 else None
    for position, item in enumerate(items):
        if position and restore:
            restore()
        yield item


def _snapshot(frame: InputWindow | Plane, depth: int) -> Callable[[], None]:
    gains, arrays = None, list[np.ndarray]()
    if isinstance(frame, Plane):
        arrays += [frame.intensity, frame.weights]
    else:
        gains, arrays = frame.gains, [piece.kept for piece in frame.pieces]
    name = "snapshot", depth, type(frame)
    saved = frame.scratch.array(name, (len(arrays), *arrays[0].shape), arrays[0].dtype)
    np.stack(arrays, out=saved)

    def restore() -> None:
        for array, before in zip(arrays, saved, strict=True):
            np.copyto(array, before)
        if isinstance(frame, Plane):
            frame.invalidate()
        else:
            frame.gains = gains

    return restore


class _KnownMask(Transform):
    """Stands in for a head whose mask is already known."""

    kind = "known_mask"
    needs_plane = False

    flagged: Any

    def apply(self, frame: InputWindow, intensity_needed: bool) -> list[float]:
        return [frame.mask(self.flagged)]


class Finisher:
    """Runs the closing steps of a plan under its `masks`, by the start of each window."""

    def __init__(self, plan: ChainPlan, masks: dict[int, Words]) -> None:
        self._masks, self._piece = masks, plan.piece
        self._flagged = np.zeros((plan.axes.nfreq, plan.piece // LANES), np.uint16)
        head = _KnownMask(flagged=self._flagged), *(step for step in plan.head if isinstance(step, Derippler))
        self._cleaner = Cleaner(replace(plan, head=head, window=plan.piece), intensity=True)

    def clean(self, windows: WindowBlocks, sample: bool = False) -> Iterator[CleanBlock]:
        """Every piece of the windows or, with `sample`, one of each."""
        words = self._flagged.shape[1]
        for number, (start, blocks) in enumerate(windows):
            count = self._masks[start].shape[1] // words
            for k in [number % count] if sample else range(count):
                self._flagged[:] = self._masks[start][:, k * words : (k + 1) * words]
                yield from self._cleaner.clean(blocks, start + k * self._piece)


class Unshared:
    """Runs the whole of a plan, whose own window divides `window`."""

    def __init__(self, plan: ChainPlan, window: int) -> None:
        self._cleaner, self._starts = Cleaner(plan, intensity=True), range(0, window, plan.window)

    def clean(self, windows: WindowBlocks, sample: bool = False) -> Iterator[CleanBlock]:
        """Every piece of the windows or, with `sample`, of every fourth."""
        for start, blocks in itertools.islice(windows, 0, None, 4 if sample else 1):
            for offset in self._starts:
                yield from self._cleaner.clean(blocks, start + offset)
