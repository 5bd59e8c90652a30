"""Turning the segments that are still to do into tasks, each of as many variants as memory allows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from rfireplay.products.directory import RunDirectory
from rfireplay.products.manifest import BeamEntry, Manifest, Segment
from rfireplay.products.sources import read_bursts, read_source
from rfireplay.replay.feed import MARGIN
from rfireplay.replay.job import Job
from rfireplay.replay.options import Shard
from rfireplay.replay.task import Target, Task, reach


@dataclass(frozen=True)
class Pending:
    """A segment that a variant lacks."""

    variant: int
    directory: RunDirectory
    beam: BeamEntry
    segment: Segment


def share_of(manifest: Manifest, shard: Shard | None) -> range:
    """Which of the manifest's segments are this process's to do."""
    if shard is None:
        return range(len(manifest.segments()))
    own = [i for i, number in enumerate(manifest.shard_numbers(shard.count)) if number == shard.number]
    return range(own[0], own[-1] + 1) if own else range(0)


def find_pending(
    variant: int, directory: RunDirectory, manifest: Manifest, share: range, fresh: bool = False
) -> list[Pending]:
    """The segments of `share` that have no file, or all of them if the run is to start afresh."""
    return [
        Pending(variant, directory, beam, segment)
        for beam, segment in manifest.segments()[share.start : share.stop]
        if fresh or not directory.segment(beam.label, segment).exists()
    ]


def make_tasks(job: Job, pending: Sequence[Pending]) -> list[Task]:
    """The largest tasks come first, so that the last ones finish together."""
    by_beam: dict[object, dict[tuple[int, int], list[Pending]]] = defaultdict(lambda: defaultdict(list))
    for each in pending:
        timeline = each.beam.label, each.beam.clock, each.beam.nt
        by_beam[timeline][each.segment.start, each.segment.stop].append(each)
    ranked = [pair for segments in by_beam.values() for pair in _beam_tasks(job, list(segments.values()))]
    return [task for _, task in sorted(ranked, key=lambda pair: -pair[0])]


def _beam_tasks(job: Job, segments: list[list[Pending]]) -> list[tuple[int, Task]]:
    # The run's own record of the beam is used, which still stands if a file has vanished since.
    first, options = segments[0][0], job.options
    beam, bursts = (
        read_source(first.directory, first.beam.label),
        read_bursts(first.directory, first.beam.label),
    )
    chains, search = job.plans.of(beam)
    fixed, per_variant = job.plans.memory(beam)
    together = max(1, (job.capacity.memory - fixed) // per_variant)
    margin = MARGIN + max(chain.window for chain in chains)
    tasks = []
    for wanted in segments:
        segment = wanted[0].segment
        own = max(segment.start, 0), min(segment.stop, beam.nt)
        start, stop = reach(own, beam.axes, search, options.cell())
        part = beam.part(start - margin, stop + margin)
        count = -(-len(wanted) // together)
        for group in (wanted[i::count] for i in range(count)):
            targets = [Target(chains[p.variant], p.directory, p.beam, segment) for p in group]
            settings = options.cell(), options.triggers, options.strict
            tasks.append((segment.work * len(group), Task(part, own, targets, search, bursts, *settings)))
    return tasks
