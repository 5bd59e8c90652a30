"""The few lines that end a run."""

from dask.utils import format_bytes

from rfireplay.phrases import counted, duration
from rfireplay.products.run import Run

_STRONG_SNR = 10.0
_MOST_FAULTS = 5


def summarise(run: Run, elapsed_s: float | None = None) -> str:
    lines = _results(run, elapsed_s) if run.state != "unfinished" else []
    if run.faults:
        lines.append(
            ("faults", f"{counted(len(run.faults), 'file')} masked as gaps, listed in manifest.json")
        )
        lines += [("", str(fault)) for fault in run.faults[:_MOST_FAULTS]]
    lines += [("failed", f"beam {label}: {cause}") for label, cause in run.failures.items()]
    if run.state == "unfinished":
        done, total = run.segments_done()
        lines.append(("state", f"unfinished, with {done} of {total} segments; `rfireplay merge` finishes it"))
    lines.append(("output", str(run.path)))
    return "\n".join(f"{name:<8}{text}" for name, text in lines)


def _results(run: Run, elapsed_s: float | None) -> list[tuple[str, str]]:
    beams = [beam for beam in run.beams.values() if beam.samples]
    if not beams:
        return []
    seconds = sum(beam.seconds for beam in beams)
    parts = [beam.source.part(beam.start, beam.stop) for beam in beams]
    files = f"{counted(sum(len(part.sizes) for part in parts), 'file')}"
    size = format_bytes(sum(part.nbytes for part in parts))
    masked = sum(beam.masked_fraction * beam.seconds for beam in beams) / seconds
    took = "" if elapsed_s is None else f"; this command took {duration(elapsed_s)}"
    return [
        ("data", f"{duration(seconds)} in {counted(len(beams), 'beam')}, from {files} ({size})"),
        ("masked", f"{masked:.1%}, by chain {run.chain.name}"),
        ("events", _events(run)),
        *_top_event(run),
        ("speed", f"{seconds / max(run.cpu_seconds, 1e-3):.1f}x real time on each core{took}"),
    ]


def _events(run: Run) -> str:
    if run.search is None:
        return "not searched"
    events = run.events
    text = f"{len(events)} at S/N {run.search.threshold:g} or more"
    if run.search.threshold < _STRONG_SNR:
        text += f", {(events['snr'] >= _STRONG_SNR).sum()} at {_STRONG_SNR:g} or more"
    if run.injections is not None:
        text += f", from {events['injection'].nunique()} of {len(run.injections)} injected bursts"
    return text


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
