"""What a worker does: stream one segment, window by window, through each variant's chain and search.

A segment owns some samples, but its products also depend on those around them. The first functions say how
far that reaches, which the planning and the mending need to know too.
"""

import contextlib
import functools
import gc
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rfireplay.chain import ChainPlan
from rfireplay.errors import InputError
from rfireplay.kernels import watch_compiling
from rfireplay.products import (
    BeamEntry,
    BeamSource,
    Cell,
    InputRecord,
    RunDirectory,
    Segment,
    SegmentLayout,
    SegmentWriter,
    raw_cell,
    read_source,
    writing_segment,
)
from rfireplay.replay.first_pass import FirstPass, depends_on
from rfireplay.replay.stream import MARGIN, BeamFeed, ChainStream, WindowGrid
from rfireplay.replay.workers.graph import COMPILING, Outcome, Tick
from rfireplay.replay.workers.resources import cpu_time
from rfireplay.samples import Axes
from rfireplay.search import Searcher, SearchPlan, warm_ups
from rfireplay.spans import Span


def replayed(own: Span, axes: Axes, search: SearchPlan | None, waterfall: Cell | None) -> Span:
    """What goes through the chain for the sake of `own`: the search's lead-in, and cells across a cut."""
    start, stop = (own[0] - search.lead_in, own[1] + search.lead_out) if search else own
    for _, dt in [waterfall, raw_cell(axes)] if waterfall else []:
        start = min(start, own[0] - own[0] % dt)
        stop = max(stop, own[1] + -own[1] % dt)
    return start, stop


def depended_on(own: Span, axes: Axes, search: SearchPlan | None, waterfall: Cell | None) -> Span:
    """That, and what L1's mask filler remembers of the rest of the beam."""
    return depends_on(replayed(own, axes, search, waterfall), search)


def input_of(span: Span, plan: ChainPlan, phase: int, injected: bool) -> Span:
    """All the input that decides what the chain makes of `span`."""
    start, stop = WindowGrid(plan.window, phase).widen(*span)
    span = start - plan.margin, stop + plan.margin
    return WindowGrid(MARGIN, 0).widen(*span) if injected else span


@dataclass(frozen=True)
class Target:
    """One variant's part in a task."""

    plan: ChainPlan
    directory: RunDirectory
    beam: BeamEntry
    segment: Segment

    @property
    def path(self) -> Path:
        return self.directory.segment(self.beam.label, self.segment)


@dataclass(frozen=True)
class Task:
    """It holds nothing that grows with the data. The worker gets the files and bursts from the run."""

    own: Span
    samples: int  # of them that hold data
    targets: list[Target]
    search: SearchPlan | None
    waterfall: Cell | None
    triggers: bool
    strict: bool

    @property
    def beam(self) -> BeamEntry:
        return self.targets[0].beam

    def __str__(self) -> str:
        start, stop = (sample * self.beam.axes.dt_s for sample in self.own)
        return f"beam {self.beam.label}, {start:.0f} to {stop:.0f} s"

    def perform(self, tick: Tick) -> Outcome:
        return replay_task(self, tick)


def replay_task(task: Task, tick: Tick) -> Outcome:
    """Write the task's segment files. `tick` is told the share that is done, and may raise to stop it."""
    gc.collect()  # the buffers of this worker's last task may be gigabytes
    faults: dict[str, str] = {}
    try:
        # The search's kernels can be compiled while another worker has the chain's in hand.
        meanwhile = warm_ups(task.search) if task.search else []
        with watch_compiling(lambda began: tick(COMPILING) if began else None, meanwhile):
            _replay(task, faults, tick)
    except InputError as error:
        return Outcome(faults, str(error), fatal=task.strict)
    except OSError as error:  # readers turn their own into faults, so this comes from writing
        remedy = "make room or mend the folder, then repeat the command to resume"
        return Outcome(
            faults, f"{task.targets[0].directory.path}: {error.strerror or error}; {remedy}", fatal=True
        )
    except MemoryError:
        return Outcome(faults, "memory ran out; use fewer workers or give them more")
    except Exception as error:  # a bug that one beam meets must not stop the others
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Outcome(faults, f"{error!r} at {place.filename}:{place.lineno}; please report this bug")
    return Outcome(faults)


def _replay(task: Task, faults: dict[str, str], tick: Tick) -> None:
    began = cpu_time()
    source = read_source(task.targets[0].directory, task.beam.label)
    start, stop = depended_on(task.own, task.beam.axes, task.search, task.waterfall)
    margin = MARGIN + max(target.plan.window + target.plan.margin for target in task.targets)
    part = source.beam.part(start - margin, stop + margin)
    feed = BeamFeed(part, source.bursts, None if task.strict else faults)
    with contextlib.ExitStack() as files:
        variants = []
        for target in task.targets:
            layout = SegmentLayout(
                target.beam, task.own, target.plan.piece, task.waterfall, task.search, task.triggers
            )
            writer = files.enter_context(writing_segment(target.path, layout))
            start_search = functools.partial(_searcher, task, target, source, writer, faults, tick)
            variants.append(_VariantReplay(task, target, feed, writer, start_search))
        # The variants take turns in order of time, so that the feed never has to go back.
        turns = sorted(
            (start - variant.stream.plan.margin, i, start)
            for i, variant in enumerate(variants)
            for start in variant.window_starts
        )
        for done, (_, i, start) in enumerate(turns, 1):
            variants[i].replay(start)
            tick(done / len(turns))
        # Each variant is charged for all the reading, so that its cost is that of a run of its own.
        shared = cpu_time() - began - sum(variant.cpu_seconds for variant in variants)
        unread = [(file.start, file.stop) for file in part.files if file.path in faults]
        for variant in variants:
            variant.finish(InputRecord(feed.checksums, faults, unread), shared)


class _VariantReplay:
    """One variant on its way from blocks to a file."""

    def __init__(
        self,
        task: Task,
        target: Target,
        feed: BeamFeed,
        writer: SegmentWriter,
        start_search: Callable[[], Searcher | None],
    ) -> None:
        began = cpu_time()
        self._writer = writer
        self._searcher = start_search()
        self.stream = ChainStream(
            feed,
            target.plan,
            target.beam.phase,
            intensity=task.search is not None,
            waterfall=task.waterfall,
            raw=task.waterfall and raw_cell(task.beam.axes),
        )
        self.window_starts = self.stream.window_starts(
            *replayed(task.own, task.beam.axes, task.search, task.waterfall)
        )
        self.cpu_seconds = cpu_time() - began

    def replay(self, start: int) -> None:
        """The window that begins at `start`."""
        pieces = self.stream.window(start)
        began = cpu_time()  # after the reading, which all variants share
        for piece in pieces:
            self._writer.add(piece.clean)
            if self._searcher:
                self._searcher.feed(piece.clean)
        cleaner = self.stream.cleaner
        self._writer.add_window(start, start + cleaner.plan.window, cleaner.present, cleaner.masked)
        self.cpu_seconds += cpu_time() - began

    def finish(self, read: InputRecord, shared_seconds: float) -> None:
        began = cpu_time()
        result = self._searcher.finish() if self._searcher else None
        self._writer.finish(read, result, shared_seconds + self.cpu_seconds + cpu_time() - began)


def _searcher(
    task: Task, target: Target, source: BeamSource, writer: SegmentWriter, faults: dict[str, str], tick: Tick
) -> Searcher | None:
    if (search := task.search) is None:
        return None
    filler = None
    if writer.weights:
        first_pass = FirstPass(
            source,
            target.beam,
            target.plan,
            search,
            scratch=target.directory.scratch,
            faults=None if task.strict else faults,
            tick=lambda: tick(0.0),
        )
        filler = first_pass.filler(task.own[0] - search.lead_in, writer.weights.add)
    return Searcher(
        search,
        own=task.own,
        extent=(0, task.beam.nt),
        on_triggers=writer.triggers.add if writer.triggers else None,
        filler=filler,
    )
