"""What a job will need, in words."""

import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from dask.utils import format_bytes

from rfireplay.acquisition import Beam
from rfireplay.phrases import counted, duration
from rfireplay.products import raw_cell
from rfireplay.replay.job import Job
from rfireplay.replay.revision import RunPlan
from rfireplay.replay.schedule import Pending
from rfireplay.spans import length, within

_MASK_BYTES = 16  # for each time sample, in a storm; it hardly depends on the number of channels
_FILE_BYTES = 50_000


def describe_job(job: Job, plans: Sequence[RunPlan], pending: Sequence[Pending]) -> str:
    manifests, beams = [plan.manifest for plan in plans], plans[0].beams
    lines = [
        f"{'beam':<8}{'channels':>9}{'files':>8}{'size':>13}{'from (s)':>11}{'to (s)':>11}{'segments':>10}"
    ]
    for entry in manifests[0].beams:
        part, dt = beams[entry.label].part(entry.start, entry.stop), entry.axes.dt_s
        lines.append(
            f"{entry.label:<8}{entry.axes.nfreq:>9}{len(part.sizes):>8}{format_bytes(part.nbytes):>13}"
            f"{entry.start * dt:>11.1f}{entry.stop * dt:>11.1f}{len(entry.segments):>10}"
        )
    shard, searches = job.options.own_shard(), [(job.plans.of(beam)[1], beam.nt) for beam in beams.values()]
    ranges = dict.fromkeys(f"{plan.search.name}: {plan.describe(nt)}" for plan, nt in searches if plan)
    samples = _samples(pending)
    seconds = [n * each.beam.axes.dt_s for n, each in zip(samples, pending, strict=True)]
    own = sum(n * each.beam.axes.nfreq for n, each in zip(samples, pending, strict=True))
    todo = f"{len(pending)} to do{f' in shard {shard}' if shard else ''}"
    if own:
        extra = sum(each.segment.work for each in pending) / own - 1
        todo += f", with up to {duration(max(seconds))} of data each; lead-ins and start-up add {extra:.0%}"
    slots, memory = min(job.capacity.slots, max(1, len(pending))), job.task_bytes
    facts = {
        "chain": ", ".join(variant.chain.name for variant in job.variants),
        "search": ("\n" + " " * 10).join(ranges) or "none",
        "segments": f"{sum(len(manifest.segments()) for manifest in manifests)}, {todo}",
        "workers": f"{slots} {job.capacity.description}",
        "memory": f"{format_bytes(memory)} for each worker, {format_bytes(slots * memory)} in all",
        "disk": f"about {format_bytes(_disk_bytes(job, pending))}, of {format_bytes(_free_bytes(job))} free",
    }
    if manifests[0].faults:
        facts["faults"] = f"{counted(len(manifests[0].faults), 'file')} will be left as gaps"
    lines += ["", *(f"{name:<10}{fact}" for name, fact in facts.items())]
    lines += [
        f"{'failed':<10}beam {label}: {cause}" for label, cause in (job.failures | plans[0].blocked).items()
    ]
    notes = dict.fromkeys(note for plan in plans for note in plan.notes)
    warnings = [*notes, *job.caveats(), *shortages(job, pending)]
    return "\n".join(lines + [f"{'warning':<10}{warning}" for warning in warnings])


def shortages(job: Job, pending: Sequence[Pending]) -> Iterator[str]:
    """The estimates are rough, so what seems not to fit is a warning and not a refusal."""
    capacity = job.capacity
    if pending and job.task_bytes > capacity.memory * max(1, capacity.slots // len(pending)):
        need, have = format_bytes(job.task_bytes), format_bytes(capacity.memory)
        yield f"a worker may need {need} of memory and has {have}; use fewer workers, or give them more"
    if (needed := _disk_bytes(job, pending)) > (free := _free_bytes(job)):
        need, have = format_bytes(needed), format_bytes(free)
        yield f"the products may need {need} and the disk has {have}; make room, or use a coarser --waterfall"


def _samples(pending: Sequence[Pending]) -> list[int]:
    spans = {
        key: beam.spans() for key, beam in {(p.variant, p.beam.label): p.source for p in pending}.items()
    }
    return [length(within(spans[p.variant, p.beam.label], p.segment.start, p.segment.stop)) for p in pending]


def _disk_bytes(job: Job, pending: Sequence[Pending]) -> int:
    beams = {each.beam.label: each.source for each in pending}
    rates = {label: _bytes_per_sample(job, beam) for label, beam in beams.items()}
    return round(
        sum(_FILE_BYTES + n * rates[p.beam.label] for n, p in zip(_samples(pending), pending, strict=True))
    )


def _bytes_per_sample(job: Job, beam: Beam) -> float:
    cell, search = job.options.cell(), job.plans.of(beam)[1]
    values = (
        sum(math.ceil(beam.axes.nfreq / df) / dt for df, dt in (cell, raw_cell(beam.axes))) if cell else 0
    )
    if search:
        values += len(search.dm_edges) / search.image_dt
        for axes in map(search.trigger_axes, range(len(search.trees) * job.options.triggers)):
            values += len(axes.dm) * len(axes.scattering_ms) * len(axes.spectral_index) / axes.dt
    return _MASK_BYTES + 4 * values


def _free_bytes(job: Job) -> int:
    out = Path(job.variants[0].out).absolute()
    return shutil.disk_usage(next(path for path in (out, *out.parents) if path.exists())).free
