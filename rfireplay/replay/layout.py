"""The entries of a manifest: each beam's interval, and its segments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rfireplay.acquisition import Beam
from rfireplay.products.manifest import BeamEntry, Segment
from rfireplay.products.spans import Span, clipped, joined, within, without
from rfireplay.replay.job import Job
from rfireplay.replay.segments import Stretch, WindowGrid, choose_length, find_stretches
from rfireplay.replay.selection import interval_of, phase_of


def plan_entries(
    job: Job, variant: int, beams: Sequence[Beam], kept: Mapping[str, Sequence[Segment]]
) -> list[BeamEntry]:
    """Add segments to those that each label has `kept`. A beam with nothing to replay gets no entry."""
    stretches = {beam.label: _stretches(job, beam) for beam in beams}
    free = {label: _left_over(own, kept.get(label, [])) for label, own in stretches.items()}
    seconds, shard = job.options.segment_s, job.options.own_shard()
    if not seconds and (parts := [stretch for own in free.values() for stretch, _ in own]):
        seconds = choose_length(parts, job.capacity.slots * (shard.count if shard else 1))
    entries = []
    for beam in (beam for beam in beams if stretches[beam.label]):
        segments = list(kept.get(beam.label, []))
        for stretch, span in free[beam.label]:
            # Variants share a grid, which may be coarser than the one on which `kept` was cut.
            for segment in stretch.cut(seconds or 0):
                segments += [
                    Segment(a, b, segment.work) for a, b in clipped([span], segment.start, segment.stop)
                ]
        grid = stretches[beam.label][0].grid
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


def _stretches(job: Job, beam: Beam) -> list[Stretch]:
    chains, search = job.plans.of(beam)
    grid = WindowGrid(math.lcm(*(chain.window for chain in chains)), phase_of(beam, job.options.phase))
    leads = (search.lead_in, search.lead_out) if search else (0, 0)
    return find_stretches(beam.spans(), interval_of(beam, job.options), grid, leads, beam.axes)


def _left_over(stretches: Sequence[Stretch], kept: Sequence[Segment]) -> list[tuple[Stretch, Span]]:
    taken = joined((segment.start, segment.stop) for segment in kept)
    parts = []
    for stretch in stretches:
        whole = stretch.grid.start(stretch.windows.start), stretch.grid.start(stretch.windows.stop)
        for span in without([whole], within(taken, *whole)):
            parts.append((replace(stretch, windows=stretch.grid.touching(*span)), span))
    return parts
