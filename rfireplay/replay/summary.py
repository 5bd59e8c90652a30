"""The few lines that end a run."""

from dask.utils import format_bytes

from rfireplay import __version__
from rfireplay.acquisition import L1_ALIGN
from rfireplay.phrases import counted, duration
from rfireplay.products import BeamRun, Run

STRONG_SNR = 10.0
_MOST_FAULTS = 5
_MOST_BEAMS = 5
_NEARLY_ALL = 0.85  # CHIME's chain masks about 45% of real data, and under 70% in a storm


def summarise(run: Run, elapsed_s: float | None = None) -> str:
    lines = _results(run, elapsed_s) if run.state != "unfinished" else []
    if run.faults:
        lines.append(("faults", f"{counted(len(run.faults), 'file')} left as gaps, listed in manifest.json"))
        lines += [("", str(fault)) for fault in run.faults[:_MOST_FAULTS]]
    lines += [
        ("note", note) for note in (cautions(run) + _off_grid(run) if run.state != "unfinished" else [])
    ]
    lines += [("failed", f"beam {label}: {cause}") for label, cause in run.failures.items()]
    if run.state == "unfinished":
        done, total = run.segments_done()
        lines.append(("state", f"unfinished, with {done} of {total} segments; `rfireplay merge` finishes it"))
    lines.append(("output", str(run.path)))
    return "\n".join(f"{name:<8}{text}" for name, text in lines)


def cautions(run: Run) -> list[str]:
    """Why few events, or none, may not mean a quiet sky."""
    beams, found = list(run.beams.values()), []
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
        if (live := beam.source.l1_phase) is not None and (live - beam.phase) % L1_ALIGN
    ]
    if not beams or run.phase:  # whoever gives a phase has chosen the grid
        return []
    return [f"the windows of {_named(beams)} are off L1's grid, so masks may not be L1's; add --phase l1"]


def _named(beams: list[BeamRun]) -> str:
    labels = ", ".join(beam.label for beam in beams[:_MOST_BEAMS])
    more = f" and {len(beams) - _MOST_BEAMS} more" * (len(beams) > _MOST_BEAMS)
    return f"beam{'s' * (len(beams) > 1)} {labels}{more}"


def _results(run: Run, elapsed_s: float | None) -> list[tuple[str, str]]:
    beams = [beam for beam in run.beams.values() if beam.samples]
    if not beams:
        return []
    seconds = sum(beam.seconds for beam in beams)
    parts = [beam.source.part(*span) for beam in beams for span in beam.spans]
    sizes = {path: size for part in parts for path, size in part.sizes.items()}
    files, size = counted(len(sizes), "file"), format_bytes(sum(sizes.values()))
    masked = sum(beam.masked_fraction * beam.seconds for beam in beams) / seconds
    took = "" if elapsed_s is None else f"; this command took {duration(elapsed_s)}"
    return [
        ("data", f"{duration(seconds)} in {counted(len(beams), 'beam')}, from {files} ({size})"),
        ("masked", f"{masked:.1%}, by chain {run.chain.name}"),
        *_searched(run, beams),
        ("events", _events(run)),
        *_labels(run),
        *_top_event(run),
        ("speed", f"{seconds / max(run.cpu_seconds, 1e-3):.1f}x real time on each core{took}"),
    ]


def _searched(run: Run, beams: list[BeamRun]) -> list[tuple[str, str]]:
    # The plan is made anew, so it would not be that of another release's search.
    if run.search is None or run.record.program_version != __version__:
        return []
    plans = {axes: run.search.plan(axes) for axes in {beam.axes for beam in beams}}
    texts = dict.fromkeys(plans[beam.axes].describe(beam.source.nt) for beam in beams)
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
    from rfireplay.sky import LABELS  # a run with no search ends sooner without it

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
