"""Intervals of a beam, and streams of them through many chains with the common work done once.

An `IntervalFeed` reads the data once for all the trials of a task. `chain_streams` then shares the cleaning.
The opening steps of a chain only mask, so they are run as a tree, which forks where two chains first differ,
and each chain's mask is kept as bits. Its closing steps can then be run on any piece, in any order.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rfireplay.acquisition import Beam
from rfireplay.bursts import Burst
from rfireplay.chain import ChainPlan, Derippler, InputWindow, Plane, Subpipeline, Transform
from rfireplay.replay import MARGIN, BeamFeed, ChainStream, Feed
from rfireplay.samples import Block
from rfireplay.spans import Span, clipped
from rfireplay.tuning import thresholds

Branches = dict[int, tuple[Transform, ...]]  # the steps that are left, by the position of their chain
Item = TypeVar("Item")


@dataclass(frozen=True)
class TrialInterval:
    """Samples `start` to `stop` of `beam`, which trials replay as if they were a whole acquisition."""

    beam: Beam
    start: int
    stop: int
    window: int  # which the windows of all the chains on trial divide
    margin: int = 0  # that the chain reads on each side of a window

    def __str__(self) -> str:
        first, last = (max(sample, 0) * self.beam.axes.dt_s for sample in (self.start, self.stop))
        return f"beam {self.beam.label}, {first:.0f} to {last:.0f} s"

    @property
    def nt(self) -> int:
        return self.stop - self.start

    @property
    def origin_s(self) -> float:
        """On the beam's clock. Trials count their time from here."""
        return self.start * self.beam.axes.dt_s

    @property
    def bytes_per_sample(self) -> int:
        """In memory: CHIME's chunks stay packed, and all else becomes floats with weights."""
        return self.beam.axes.nfreq * (1 if self.beam.is_packed else 8)

    def spans_s(self) -> list[tuple[float, float]]:
        """The data, in seconds on the beam's clock."""
        dt_s = self.beam.axes.dt_s
        return [(a * dt_s, b * dt_s) for a, b in clipped(self.beam.spans(), self.start, self.stop)]

    @property
    def seconds(self) -> float:
        return sum(stop - start for start, stop in self.spans_s())

    def between(self, start: int, stop: int) -> "TrialInterval":
        """Those samples, widened to whole windows."""
        start -= (start - self.start) % self.window
        stop = min(stop + (self.start - stop) % self.window, self.stop)
        more = MARGIN + self.margin
        return replace(self, beam=self.beam.part(start - more, stop + more), start=start, stop=stop)

    def probed(self, samples: int) -> "TrialInterval":
        """The part that gets bursts: about that many samples if memory allows, up to the last with data."""
        samples = min(samples, thresholds.MOST_PROBED_BYTES // self.bytes_per_sample)
        stop = min(self.stop, self.beam.part(self.start, self.stop).files[-1].stop)
        return self.between(max(stop - samples, self.start), stop)


def masked_share(kept: int, intervals: Sequence[TrialInterval]) -> float:
    """Of the samples that the intervals' files hold, those that are not among the `kept`."""
    samples = sum(each.seconds / each.beam.axes.dt_s * each.beam.axes.nfreq for each in intervals)
    return 1 - kept / max(samples, 1)


class IntervalFeed:
    """A feed that can be read again and again. Its samples count from the start of the interval.

    Files that fail go into `faults` or, if that is None, are errors.
    """

    def __init__(
        self, interval: TrialInterval, faults: dict[str, str] | None, bursts: Sequence[Burst] = ()
    ) -> None:
        self._interval = interval
        self._open = lambda: BeamFeed(interval.beam, bursts, faults)
        self._files = self._open()
        self._latest = 0
        self._held: dict[int, list[Block]] = {}
        if interval.nt * interval.bytes_per_sample <= thresholds.MOST_HELD_BYTES:
            self._held = {start: self._window(start) for start in range(0, interval.nt, interval.window)}

    def spans(self) -> list[Span]:
        """Gaps are cleaned too, so that all trials can be compared window by window."""
        return [(0, self._interval.nt + -self._interval.nt % self._interval.window)]

    def read(self, start: int, stop: int) -> list[Block]:
        middle = (start + stop) // 2
        window_start = middle - middle % self._interval.window
        return self._held[window_start] if self._held else self._window(window_start)

    def _window(self, start: int) -> list[Block]:
        if start < self._latest:  # a new pass
            self._files = self._open()
        self._latest = start
        interval = self._interval
        first = interval.start + start
        blocks = self._files.read(first - interval.margin, first + interval.window + interval.margin)
        return [replace(block, start=block.start - interval.start) for block in blocks]


def chain_streams(feed: Feed, plans: Sequence[ChainPlan], window: int) -> Iterator[ChainStream]:
    """A stream for each plan in turn. The windows of the plans must all divide `window`."""
    # A burst guard sets bursts aside before the first step and adds them back last, so it cannot share.
    if plans and not any(plan.guard for plan in plans):
        masks: list[dict[int, Any]] = [{} for _ in plans]
        heads = _AllHeads(branches=dict(enumerate(plan.head for plan in plans)), flagged=masks)
        piece = math.lcm(*(plan.piece for plan in plans))
        stream = ChainStream(feed, ChainPlan(plans[0].axes, (heads,), (), window, piece), phase=0)
        for start in stream.window_starts(*feed.spans()[0]):
            next(stream.window(start))  # the head has run once there is a first piece
        del stream  # and its buffers
        plans = [_with_known_mask(plan, own, window) for plan, own in zip(plans, masks, strict=True)]
    for plan in plans:
        yield ChainStream(feed, plan, phase=0, intensity=True)


def _with_known_mask(plan: ChainPlan, masks: dict[int, Any], window: int) -> ChainPlan:
    """A deripple changes the intensity, and so must be run again."""
    deripplers = (step for step in plan.head if isinstance(step, Derippler))
    return replace(plan, head=(_KnownMask(flagged=masks, samples=window), *deripplers), window=plan.piece)


class _AllHeads(Transform):
    """Runs the heads of many chains, and notes what each one has `flagged`, by the window's start."""

    kind = "all_heads"
    needs_plane = False

    branches: Any
    flagged: Any

    def apply(self, frame: InputWindow, intensity_needed: bool) -> list[float]:
        for piece in frame.pieces:
            frame.scan(piece)
        for ended in _walk(frame, self.branches, 0):
            flagged = ~np.hstack([piece.kept for piece in frame.pieces])
            for position in ended:
                self.flagged[position][frame.pieces[0].start] = flagged
        return [0]


class _KnownMask(Transform):
    """Stands in for a head, in a plan of one piece. `flagged` has its masks of that many `samples`."""

    kind = "known_mask"
    needs_plane = False

    flagged: Any
    samples: int

    def apply(self, frame: InputWindow, intensity_needed: bool) -> list[float]:
        (piece,) = frame.pieces
        offset = piece.start % self.samples
        pieces = np.hsplit(self.flagged[piece.start - offset], self.samples // frame.nt)
        return [frame.mask(pieces[offset // frame.nt].copy())]


def _walk(frame: InputWindow | Plane, branches: Branches, depth: int) -> Iterator[list[int]]:
    """Run every branch. Whenever `frame` is as some of them leave it, give their positions."""
    first = next(iter(branches.values()))
    shared = 0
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


def _each_from_here(frame: InputWindow | Plane, items: list[Item], depth: int) -> Iterator[Item]:
    """The items, with `frame` put back as it is now before each."""
    if len(items) < 2:
        yield from items
        return
    gains = None
    if isinstance(frame, Plane):
        arrays: list[np.ndarray] = [frame.intensity, frame.weights]
    else:
        arrays = [piece.kept for piece in frame.pieces]
        gains = frame.gains
    saved = frame.scratch.array(
        ("snapshot", depth, type(frame)), (len(arrays), *arrays[0].shape), arrays[0].dtype
    )
    np.stack(arrays, out=saved)
    yield items[0]
    for item in items[1:]:
        for array, before in zip(arrays, saved, strict=True):
            np.copyto(array, before)
        if isinstance(frame, Plane):
            frame.invalidate()
        else:
            frame.gains = gains
        yield item
