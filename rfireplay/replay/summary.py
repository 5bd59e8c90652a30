"""A job in words: what it will need before it runs, and the few lines that end it."""

import math
import shlex
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dask.utils import format_bytes

from rfireplay import __version__
from rfireplay.acquisition import L1_ALIGN, Beam, Fault, l1_phase
from rfireplay.phrases import counted, duration, named
from rfireplay.products import BeamRun, Run, input_read, raw_cell
from rfireplay.replay.mending.revision import RunPlan
from rfireplay.replay.planning.job import Job
from rfireplay.replay.schedule import Pending
from rfireplay.sky import BURST, LABELS, PULSAR, RFI
from rfireplay.spans import length, within

STRONG_SNR = 10.0
_MOST_FAULTS = 5
_MOST_FOUND = 3  # bursts, and sources, that are listed
_NEARLY_ALL = 0.85  # CHIME's chain masks about 45% of real data, and under 70% in a storm


def summarise(run: Run, elapsed_s: float | None = None) -> str:
    lines = _results(run, elapsed_s) if run.state != "unfinished" else []
    # While other shards are at work, their segments are not this command's to open.
    faults = [Fault(*each) for each in sorted(run.record.faults.items())]
    if faults:
        lines.append(("faults", f"{counted(len(faults), 'file')} left as gaps, listed in manifest.json"))
        lines += [("", str(fault)) for fault in faults[:_MOST_FAULTS]]
    lines += [
        ("note", note) for note in (cautions(run) + _off_grid(run) if run.state != "unfinished" else [])
    ]
    lines += [("failed", f"beam {label}: {cause}") for label, cause in run.failures.items()]
    if run.state == "unfinished":
        done, total = run.segments_done()
        path = shlex.quote(str(run.path))
        then = (
            f"`rfireplay merge {path}` finishes it" if done == total else f"`rfireplay info {path}` says more"
        )
        lines.append(("state", f"unfinished, with {done} of {total} segments; {then}"))
    lines.append(("output", str(run.path)))
    return "\n".join(f"{name:<8}{text}" for name, text in lines)


def cautions(run: Run) -> list[str]:
    """Why few events, or none, may not mean a quiet sky."""
    beams = list(run.beams.values())
    found = []
    if masked := [beam for beam in beams if beam.masked_fraction >= _NEARLY_ALL]:
        step, share = max(masked[0].masked_by_step(), key=lambda pair: pair[1])
        cause = "missing in the input" if step == "missing" else f"by {step}"
        remedy = "check the data" if step == "missing" else "check that the chain suits this data"
        found.append(
            f"nearly everything is masked in {_named(masked)}: {masked[0].masked_fraction:.1%}, of which "
            f"{share:.1%} is {cause}; few bursts can be found, so {remedy}"
        )
    lost = (beam for beam in beams if run.faults and beam.samples)
    if holed := [beam for beam in lost if beam.samples < (1 - _NEARLY_ALL) * (beam.stop - beam.start)]:
        found.append(
            f"nearly all of {_named(holed)} is gaps, which read as masked: only {duration(holed[0].seconds)} "
            "was read; see the faults"
        )
    return found


def _off_grid(run: Run) -> list[str]:
    beams = [
        beam
        for beam in run.beams.values()
        if (live := l1_phase(beam.clock, beam.axes)) is not None and (live - beam.phase) % L1_ALIGN
    ]
    if not beams or run.phase:  # whoever gives a phase has chosen the grid
        return []
    return [f"the windows of {_named(beams)} are off L1's grid, so masks may not be L1's; add --phase l1"]


def _named(beams: list[BeamRun]) -> str:
    return named("beam", [beam.label for beam in beams])


def _results(run: Run, elapsed_s: float | None) -> list[tuple[str, str]]:
    beams = [beam for beam in run.beams.values() if beam.samples]
    if not beams:
        return []
    seconds = sum(beam.seconds for beam in beams)
    counts, sizes = zip(*map(input_read, beams), strict=True)
    files = counted(sum(counts), "file")
    size = format_bytes(sum(sizes))
    masked = sum(beam.masked_fraction * beam.seconds for beam in beams) / seconds
    took = "" if elapsed_s is None else f"; this command took {duration(elapsed_s)}"
    return [
        *(_findings(run) if run.search else ()),
        ("data", f"{duration(seconds)} in {counted(len(beams), 'beam')}, from {files} ({size})"),
        ("masked", f"{masked:.1%}, by chain {run.chain.name}"),
        *_searched(run, beams),
        ("events", _events(run)),
        *_labels(run),
        *_top_event(run),
        ("speed", f"{seconds / max(run.cpu_seconds, 1e-3):.1f}x real time on each core{took}"),
    ]


def _findings(run: Run) -> list[tuple[str, str]]:
    """Bursts, then the sources that repeat, and then the interference."""
    groups = run.groups[~run.groups["injected"]].sort_values("snr", ascending=False, kind="stable")
    lines = []
    bursts = groups[(groups["label"] == BURST) & groups["source"].isna()]
    if len(bursts):
        lines.append(("bursts", f"{len(bursts)} in groups.csv; the brightest:"))
        lines += [("", f"group {each.group}: {_where(each)}") for each in bursts[:_MOST_FOUND].itertuples()]
    sources = groups.dropna(subset="source").drop_duplicates("source")
    pulses = groups["source"].value_counts().to_dict()
    for number, each in enumerate(sources[:_MOST_FOUND].itertuples()):
        kind = "pulsar" if each.label == PULSAR else "repeater"
        text = f"{kind} of {pulses[each.source]} pulses, up to {_where(each)}"
        lines.append(("" if number else "sources", text))
    if len(sources) > _MOST_FOUND:
        lines.append(("", f"and {len(sources) - _MOST_FOUND} more"))
    rfi = groups[(groups["label"] == RFI) & (groups["snr"] >= STRONG_SNR)]
    if len(rfi):
        beams = counted(len(set(" ".join(rfi["beams"]).split())), "beam")
        lines.append(("rfi", f"{counted(len(rfi), 'group')} at S/N {STRONG_SNR:g} or more, in {beams}"))
    return lines


def _where(group: Any) -> str:
    text = f"S/N {group.snr:.1f}, DM {group.dm:.1f}, at {group.time_s:.3f} s in beam {group.beam}"
    if group.n_beams > 1:
        text += f" and {group.n_beams - 1} more"
    return text if math.isnan(group.ra_deg) else f"{text}; RA {group.ra_deg:.2f}, Dec {group.dec_deg:+.2f}"


def _searched(run: Run, beams: list[BeamRun]) -> list[tuple[str, str]]:
    # The plan is made anew, so it would not be that of another release's search.
    if run.search is None or run.record.program_version != __version__:
        return []
    plans = {axes: run.search.plan(axes) for axes in {beam.axes for beam in beams}}
    shapes = dict.fromkeys((beam.axes, beam.nt) for beam in beams)
    texts = dict.fromkeys(plans[axes].describe(nt) for axes, nt in shapes)
    return [("search", f"{run.search.name}: {text}") for text in texts]


def _events(run: Run) -> str:
    if run.search is None:
        return "not searched"
    events = run.events
    text = f"{len(events)} at S/N {run.search.threshold:g} or more"
    if run.search.threshold < STRONG_SNR:
        text += f", {(events['snr'] >= STRONG_SNR).sum()} at {STRONG_SNR:g} or more"
    if run.injections is not None:
        text += f", from {events['injection'].nunique()} of {len(run.injections)} injected bursts"
    return text


def _labels(run: Run) -> list[tuple[str, str]]:
    if run.search is None:
        return []

    counts = run.events["label"].value_counts()
    text = ", ".join(f"{counts[label]} {label}" for label in LABELS if counts.get(label))
    return [("labels", text)] if text else []


def _top_event(run: Run) -> list[tuple[str, str]]:
    if run.search is None or not len(run.events):
        return []
    top = run.events.iloc[run.events["snr"].argmax()]
    return [
        (
            "top",
            f"event {top.id}: S/N {top.snr:.1f}, DM {top.dm:.1f}, at {top.time_s:.3f} s in beam {top.beam}",
        )
    ]


_MASK_BYTES = 16  # for each time sample, in a storm; it hardly depends on the number of channels
_FILE_BYTES = 50_000


def describe_job(job: Job, plans: Sequence[RunPlan], pending: Sequence[Pending]) -> str:
    manifests = [plan.manifest for plan in plans]
    beams = plans[0].beams
    lines = [
        f"{'beam':<8}{'channels':>9}{'files':>8}{'size':>13}{'from (s)':>11}{'to (s)':>11}{'segments':>10}"
    ]
    for entry in manifests[0].beams:
        beam = beams[entry.label]
        part = (
            beam if (entry.start, entry.stop) == (0, beam.nt) else beam.part(entry.start, entry.stop)
        ).outline
        dt = entry.axes.dt_s
        lines.append(
            f"{entry.label:<8}{entry.axes.nfreq:>9}{part.files:>8}{format_bytes(part.nbytes):>13}"
            f"{entry.start * dt:>11.1f}{entry.stop * dt:>11.1f}{len(entry.segments):>10}"
        )
    shard = job.options.own_shard()
    searches = [(job.plans.of(beam)[1], beam.nt) for beam in beams.values()]
    ranges = dict.fromkeys(f"{plan.search.name}: {plan.describe(nt)}" for plan, nt in searches if plan)
    samples = _samples(pending)
    seconds = [n * each.beam.axes.dt_s for n, each in zip(samples, pending, strict=True)]
    own = sum(n * each.beam.axes.nfreq for n, each in zip(samples, pending, strict=True))
    todo = f"{len(pending)} to do{f' in shard {shard}' if shard else ''}"
    if own:
        extra = sum(each.segment.work for each in pending) / own - 1
        todo += f", with up to {duration(max(seconds))} of data each; lead-ins and start-up add {extra:.0%}"
    slots = min(job.capacity.slots, max(1, len(pending)))
    memory = job.task_bytes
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
        need = format_bytes(job.task_bytes)
        have = format_bytes(capacity.memory)
        yield f"a worker may need {need} of memory and has {have}; use fewer workers, or give them more"
    if (needed := _disk_bytes(job, pending)) > (free := _free_bytes(job)):
        need = format_bytes(needed)
        have = format_bytes(free)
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
    cell = job.options.cell()
    search = job.plans.of(beam)[1]
    values = (
        sum(math.ceil(beam.axes.nfreq / df) / dt for df, dt in (cell, raw_cell(beam.axes))) if cell else 0
    )
    if search:
        values += len(search.dm_edges) / search.image_dt
    if search and job.options.triggers:
        for axes in map(search.trigger_axes, range(len(search.trees))):
            values += len(axes.dm) * len(axes.scattering_ms) * len(axes.spectral_index) / axes.dt
    return _MASK_BYTES + 4 * values


def _free_bytes(job: Job) -> int:
    out = Path(job.variants[0].out).absolute()
    return shutil.disk_usage(next(path for path in (out, *out.parents) if path.exists())).free
