"""Turning the segments that are still to do into tasks, each of as many variants as memory allows."""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from rfireplay.acquisition import Beam
from rfireplay.options import Shard
from rfireplay.products import BeamEntry, Manifest, RunDirectory, Segment, read_bursts
from rfireplay.replay.job import Job
from rfireplay.replay.reach import depended_on
from rfireplay.replay.revision import RunPlan
from rfireplay.replay.stream import MARGIN
from rfireplay.replay.task import Target, Task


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
    segments, outdated = plan.manifest.segments(), {path.absolute() for path in plan.outdated}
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
    first, options = segments[0][0], job.options
    beam, bursts = first.source, read_bursts(first.directory, first.beam.label)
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
