"""Turning the segments that are still to do into tasks, and running those with progress and warnings."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rfireplay.acquisition import Beam, FileList
from rfireplay.errors import InputError
from rfireplay.formats import remove_partials
from rfireplay.options import Shard
from rfireplay.products import BeamEntry, Logbook, Manifest, RunDirectory, Segment, read_source
from rfireplay.progress import Progress
from rfireplay.replay.mending.revision import RunPlan
from rfireplay.replay.planning.job import Job
from rfireplay.replay.task import Target, Task
from rfireplay.replay.workers.dispatch import Dispatcher
from rfireplay.replay.workers.graph import COMPILING, Outcome
from rfireplay.spans import length, within

log = logging.getLogger(__name__)
_MOST_WARNINGS = 10  # a disk that goes away takes thousands of files with it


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
    own = [segments[position] for position in share]
    beams = [] if fresh else {beam.label: beam for beam, _ in own}.values()
    done = {(beam.label, segment) for beam in beams for segment in directory.finished_segments(beam)}
    if outdated := {path.absolute() for path in plan.outdated}:
        done = {key for key in done if directory.segment(*key).absolute() not in outdated}
    return [
        Pending(variant, directory, beam, plan.beams[beam.label], segment)
        for beam, segment in own
        if (beam.label, segment) not in done
    ]


def make_tasks(job: Job, pending: Sequence[Pending]) -> list[Task]:
    """The largest tasks come first, so that the last ones finish together."""
    # Variants share a task only if they agree on the files and the bursts, which an outage can upset.
    numbers: dict[object, int] = {}
    kinds = {}
    for key, each in {(p.variant, p.beam.label): p for p in pending}.items():
        bursts = read_source(each.directory, each.beam.label).bursts if len(job.variants) > 1 else []
        content = each.beam.label, FileList.of(each.source.files), each.source.nt, *bursts
        kinds[key] = numbers.setdefault(content, len(numbers))
    by_beam: dict[int, dict[tuple[int, int], list[Pending]]] = defaultdict(lambda: defaultdict(list))
    for each in pending:
        by_beam[kinds[each.variant, each.beam.label]][each.segment.start, each.segment.stop].append(each)
    ranked = [pair for own in by_beam.values() for pair in _beam_tasks(job, list(own.values()))]
    return [task for _, task in sorted(ranked, key=lambda pair: -pair[0])]


def _beam_tasks(job: Job, segments: list[list[Pending]]) -> list[tuple[int, Task]]:
    options = job.options
    beam = segments[0][0].source
    spans = beam.spans()
    chains, search = job.plans.of(beam)
    fixed, per_variant = job.plans.memory(beam)
    together = max(1, (job.capacity.memory - fixed) // per_variant)
    # L1's mask filler carries its state on from one segment to the next, so those go in order of time.
    in_order = search is not None and search.search.running_variance is not None
    tasks = []
    for wanted in segments:
        segment = wanted[0].segment
        own = max(segment.start, 0), min(segment.stop, beam.nt)
        samples = length(within(spans, *own))
        count = -(-len(wanted) // together)
        for group in (wanted[i::count] for i in range(count)):
            # Only the first pass needs to know of the other segments, of which there may be thousands.
            entries = [p.beam if in_order else replace(p.beam, segments=[]) for p in group]
            targets = [
                Target(chains[p.variant], p.directory, entry, segment)
                for p, entry in zip(group, entries, strict=True)
            ]
            task = Task(own, samples, targets, search, options.cell(), options.triggers, options.strict)
            tasks.append((-own[0] if in_order else segment.work * len(group), task))
    return tasks


def execute(
    tasks: Sequence[Task], job: Job, dispatcher: Dispatcher, logbook: Logbook
) -> dict[tuple[Path, str], str]:
    """Run the tasks, and return why beams failed, by run directory and label."""
    seconds = [task.samples * task.beam.axes.dt_s * len(task.targets) for task in tasks]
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
        else:
            logbook.note(f"{task}: done on {outcome.host}")
        if outcome.host not in logbook.record.worker_hosts:
            logbook.record.worker_hosts.append(outcome.host)
        on_tick(position, 1.0)

    paths = [target.path for task in tasks for target in task.targets]
    remove_partials(paths)
    dispatcher.callback(remove_partials, paths)  # once the workers have stopped
    with progress:
        progress.update(0, total)
        dispatcher.run(tasks, on_tick, on_outcome)
    return failures
