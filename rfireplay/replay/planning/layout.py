"""The entries of a manifest: each beam's interval, its segments, and the shard that does each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rfireplay.acquisition import Beam
from rfireplay.options import Shard
from rfireplay.products import BeamEntry, Manifest, Segment, spread_over_shards
from rfireplay.replay.planning.job import Job
from rfireplay.replay.planning.segments import Scan, choose_length, find_scans
from rfireplay.replay.planning.selection import interval_of, phase_of
from rfireplay.replay.stream import WindowGrid
from rfireplay.spans import Span, clipped, joined, within, without


def plan_entries(
    job: Job, variant: int, beams: Sequence[Beam], kept: Mapping[str, Sequence[Segment]]
) -> list[BeamEntry]:
    """Add segments to those that each label has `kept`. A beam with nothing to replay gets no entry."""
    scans = {beam.label: _scans(job, beam) for beam in beams}
    free = {label: _left_over(own, kept.get(label, [])) for label, own in scans.items()}
    seconds = job.options.segment_s
    shard = job.options.own_shard()
    if not seconds and (parts := [scan for own in free.values() for scan, _ in own]):
        seconds = choose_length(parts, job.capacity.slots * (shard.count if shard else 1))
    entries = []
    for beam in (beam for beam in beams if scans[beam.label]):
        segments = list(kept.get(beam.label, []))
        for scan, span in free[beam.label]:
            # Variants share a grid, which may be coarser than the one on which `kept` was cut.
            for segment in scan.cut(seconds or 0):
                segments += [
                    Segment(a, b, segment.work) for a, b in clipped([span], segment.start, segment.stop)
                ]
        grid = scans[beam.label][0].grid
        start, stop = grid.widen(*interval_of(beam, job.options))
        entries.append(
            BeamEntry(
                number=beam.number,
                acquisition=beam.acquisition,
                label=beam.label,
                axes=beam.axes,
                clock=beam.clock,
                nt=beam.nt,
                start=max(start, 0),
                stop=min(stop, beam.nt),
                steps=job.plans.of(beam)[0][variant].step_names,
                segments=sorted(segments, key=lambda segment: segment.start),
                phase=grid.phase,
            )
        )
    return entries


def _scans(job: Job, beam: Beam) -> list[Scan]:
    chains, search = job.plans.of(beam)
    grid = WindowGrid(math.lcm(*(chain.window for chain in chains)), phase_of(beam, job.options.phase))
    leads = (search.lead_in, search.lead_out) if search else (0, 0)
    return find_scans(beam.spans(), interval_of(beam, job.options), grid, leads, beam.axes)


def _left_over(scans: Sequence[Scan], kept: Sequence[Segment]) -> list[tuple[Scan, Span]]:
    taken = joined((segment.start, segment.stop) for segment in kept)
    parts = []
    for scan in scans:
        whole = scan.grid.start(scan.windows.start), scan.grid.start(scan.windows.stop)
        for span in without([whole], within(taken, *whole)):
            parts.append((replace(scan, windows=scan.grid.touching(*span)), span))
    return parts


def share_out(
    manifest: Manifest, stored: Manifest, kept: set[tuple[str, Segment]], shard: Shard | None
) -> Manifest:
    """Give new segments to shards, and leave the old ones with theirs."""
    if shard is None:
        return replace(manifest, shards=None, shard_plan=None)
    keys = [(entry.label, segment) for entry, segment in manifest.segments()]
    before = zip(stored.segments(), stored.shard_numbers(shard.count), strict=True)
    numbers = {(entry.label, segment): number for (entry, segment), number in before}
    new = [key for key in keys if key not in kept]
    # In an array that is under way, this is the only shard that is sure to run yet.
    if stored.state == "unfinished" and stored.shards == shard.count:
        numbers |= dict.fromkeys(new, shard.number)
    else:
        numbers |= zip(
            new, spread_over_shards([segment.work for _, segment in new], shard.count), strict=True
        )
    return replace(manifest, shards=shard.count, shard_plan=[numbers[key] for key in keys])
