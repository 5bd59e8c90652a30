"""Turning the segments that are still to do into tasks, and running those with progress and warnings."""

import logging
import secrets
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rfireplay.acquisition import Beam
from rfireplay.errors import InputError
from rfireplay.formats import remove_partials
from rfireplay.options import Shard
from rfireplay.products import BeamEntry, Manifest, RunDirectory, Segment, read_bursts
from rfireplay.progress import Progress
from rfireplay.replay.mending.revision import RunPlan
from rfireplay.replay.planning.job import Job
from rfireplay.replay.stream import MARGIN
from rfireplay.replay.task import Target, Task, depended_on
from rfireplay.replay.workers.graph import COMPILING, Outcome, Workers
from rfireplay.spans import clipped, length


@dataclass(frozen=True)
class Pending:
    """A segment that a variant lacks."""

    variant: int
    directory: RunDirectory
    beam: BeamEntry
    source: Beam  # as the run records it, with any files that are away
    segment: Segment


def share_of(manifest: Manifest, shard: Shard | None) -> list[int]:
    """The positions of the manifest's segments that are this process's to do."""
    if shard is None:
        return list(range(len(manifest.segments())))
    return [i for i, number in enumerate(manifest.shard_numbers(shard.count)) if number == shard.number]


def find_pending(
    variant: int, directory: RunDirectory, plan: RunPlan, share: Sequence[int], fresh: bool = False
) -> list[Pending]:
    """The segments of `share` that have no file that stays, or all of them if the run is to start afresh."""
    segments = plan.manifest.segments()
    outdated = {path.absolute() for path in plan.outdated}
    return [
        Pending(variant, directory, beam, plan.beams[beam.label], segment)
        for beam, segment in (segments[position] for position in share)
        if fresh
        or not (path := directory.segment(beam.label, segment)).exists()
        or path.absolute() in outdated
    ]


def make_tasks(job: Job, pending: Sequence[Pending]) -> list[Task]:
    """The largest tasks come first, so that the last ones finish together."""
    command = secrets.token_hex(6)  # names its scratch folders
    # Variants share a task only if they agree on the files and the bursts, which an outage can upset.
    inputs = {(p.variant, p.beam.label): p for p in pending}
    keys = {
        key: (p.source.files, p.source.nt, *read_bursts(p.directory, p.beam.label))
        for key, p in inputs.items()
    }
    numbers: dict[object, int] = {}
    kinds = {key: numbers.setdefault((key[1], content), len(numbers)) for key, content in keys.items()}
    by_beam: dict[int, dict[tuple[int, int], list[Pending]]] = defaultdict(lambda: defaultdict(list))
    for each in pending:
        by_beam[kinds[each.variant, each.beam.label]][each.segment.start, each.segment.stop].append(each)
    ranked = [pair for own in by_beam.values() for pair in _beam_tasks(job, list(own.values()), command)]
    return [task for _, task in sorted(ranked, key=lambda pair: -pair[0])]


def _beam_tasks(job: Job, segments: list[list[Pending]], command: str) -> list[tuple[int, Task]]:
    first = segments[0][0]
    options = job.options
    beam = first.source
    bursts = read_bursts(first.directory, first.beam.label)
    chains, search = job.plans.of(beam)
    fixed, per_variant = job.plans.memory(beam)
    together = max(1, (job.capacity.memory - fixed) // per_variant)
    margin = MARGIN + max(chain.window + chain.margin for chain in chains)
    # L1's mask filler carries its state on from one segment to the next, so those go in order of time.
    in_order = search is not None and search.search.running_variance is not None
    tasks = []
    for wanted in segments:
        segment = wanted[0].segment
        own = max(segment.start, 0), min(segment.stop, beam.nt)
        start, stop = depended_on(own, beam.axes, search, options.cell())
        part = beam.part(start - margin, stop + margin)
        count = -(-len(wanted) // together)
        for group in (wanted[i::count] for i in range(count)):
            targets = [
                Target(
                    chains[p.variant],
                    p.directory,
                    p.beam,
                    segment,
                    p.directory.scratch / command / beam.label,
                )
                for p in group
            ]
            task = Task(part, own, targets, search, bursts, options.cell(), options.triggers, options.strict)
            tasks.append((-own[0] if in_order else segment.work * len(group), task))
    return tasks


log = logging.getLogger(__name__)
_MOST_WARNINGS = 10  # a disk that goes away takes thousands of files with it


def execute(tasks: Sequence[Task], job: Job, workers: Workers) -> dict[tuple[Path, str], str]:
    """Run the tasks, and return why beams failed, by run directory and label."""
    samples = [length(clipped(task.beam.spans(), *task.own)) for task in tasks]
    seconds = [n * task.beam.axes.dt_s * len(task.targets) for n, task in zip(samples, tasks, strict=True)]
    total = sum(seconds)
    failures = {}
    reported = set(job.faults)
    progress = Progress("replaying", "s of data", show=job.options.progress)

    def on_tick(position: int, share: float) -> None:
        if share == COMPILING:
            progress.compiling(position)
        else:
            progress.update(share * seconds[position], total, position)

    def on_outcome(position: int, outcome: Outcome) -> None:
        task = tasks[position]
        if outcome.fatal:
            raise InputError(outcome.error)
        for path in (new := sorted(outcome.faults.keys() - reported))[:_MOST_WARNINGS]:
            log.warning("%s: %s; it is left as a gap", path, outcome.faults[path])
        if len(new) > _MOST_WARNINGS:
            log.warning("%s: %d more files are left as gaps", task, len(new) - _MOST_WARNINGS)
        reported.update(new)
        if outcome.error:
            log.warning("%s failed: %s", task, outcome.error)
            failures.update(
                {(target.directory.path, task.beam.label): outcome.error for target in task.targets}
            )
        on_tick(position, 1.0)

    _clean_up(tasks)
    try:
        with workers.session(min(job.capacity.slots, len(tasks))) as pool, progress:
            progress.update(0, total)
            pool.run(tasks, on_tick, on_outcome)
    finally:
        _clean_up(tasks)
    return failures


def _clean_up(tasks: Sequence[Task]) -> None:
    targets = [target for task in tasks for target in task.targets]
    remove_partials([target.path for target in targets])
    for folder in {target.scratch.parent for target in targets}:
        shutil.rmtree(folder, ignore_errors=True)
