"""What several runs have in common: the beams and the time that all of them read, and their settings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.acquisition import FileSpan
from rfireplay.chain import Chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration
from rfireplay.products import BeamRun, Run
from rfireplay.spans import Span, clipped, common, joined, length, without


@dataclass(frozen=True)
class SharedBeam:
    """One beam in each of the runs, by the name of the variant."""

    beams: dict[str, BeamRun]
    spans: list[Span]  # what every run read
    interval: Span  # what every run was asked to replay
    unread: dict[str, list[Span]]  # what each run lost, in all or part of the band, though another read it

    @classmethod
    def of(cls, beams: dict[str, BeamRun]) -> "SharedBeam":
        read = joined(span for beam in beams.values() for span in beam.spans)
        subbands = {name: _read_by_subband(beam) for name, beam in beams.items()}
        unread, spans = {}, read
        for name, beam in beams.items():
            lacking = without(read, beam.spans)
            for other in subbands.values():
                for channel, theirs in other.items():
                    lacking += without(theirs, subbands[name].get(channel, []))
            unread[name] = clipped(joined(lacking), beam.start, beam.stop)
            spans = without(spans, lacking)
        interval = max(beam.start for beam in beams.values()), min(beam.stop for beam in beams.values())
        return cls(beams, spans, interval, unread)

    @property
    def baseline(self) -> BeamRun:
        return next(iter(self.beams.values()))

    @property
    def seconds(self) -> float:
        return length(self.spans) * self.baseline.axes.dt_s

    def is_fair(self, pulses: pd.DataFrame) -> NDArray[np.bool_]:
        """Which events or bursts every run had the same data for.

        A storm's event can owe all its S/N to one second of its sweep, so no part of that may be lost.
        """
        axes, (start, stop) = self.baseline.axes, self.interval
        arrival, dm = (pulses[name].to_numpy(float) for name in ("time_s", "dm"))
        top, bottom = (arrival - axes.sweep_s(1) * (dm - axes.ref_dm)) / axes.dt_s, arrival / axes.dt_s
        # An arrival time can lie outside the data, if only a part of the sweep is in it.
        whole = all(beam.nt == stop for beam in self.beams.values())
        inside = ((bottom >= start) | (start <= 0)) & ((bottom <= stop) | whole)
        starts, stops = np.reshape(joined(span for each in self.unread.values() for span in each), (-1, 2)).T
        first, last = np.minimum(top, bottom), np.maximum(top, bottom)
        touches_lost = np.searchsorted(starts, last, "right") > np.searchsorted(stops, first, "right")
        return inside & ~touches_lost & bool(self.spans)


def _files_read(beam: BeamRun) -> list[FileSpan]:
    faults = {fault.path for fault in beam.run.faults}
    return [file for file in beam.source.files if file.path not in faults]


def _read_by_subband(beam: BeamRun) -> dict[int, list[Span]]:
    """By first channel. It is empty unless the band is split among files."""
    spans: dict[int, list[Span]] = {}
    for file in _files_read(beam):
        if file.nfreq:
            spans.setdefault(file.channel, []).append((file.start, file.stop))
    return {channel: common(joined(own), beam.spans) for channel, own in spans.items()}


def _same_time_line(old: BeamRun, new: BeamRun) -> bool:
    """A run of release 0.1 knows neither the DMs in a header, nor the UTC of a dump's binned chunks."""
    axes, other_axes = (replace(beam.axes, coherent_dm=0, ref_dm=0) for beam in (old, new))
    known = old.clock.unix_ns is not None and new.clock.unix_ns is not None
    same_start = old.clock == new.clock or (
        not known and old.clock.first_fpga == new.clock.first_fpga is not None
    )
    return axes == other_axes and same_start


def shared_beams(runs: Mapping[str, Run]) -> list[SharedBeam]:
    """The beams that are in every run. Raises `InputError` if they are not the same data."""
    baseline, *others = runs.values()
    keys = [key for key in baseline.beams if all(key in run.beams for run in others)]
    for run in others:
        mine = [(baseline.beams[key], run.beams[key]) for key in baseline.beams if key in run.beams]
        if not mine or not all(_same_time_line(*pair) for pair in mine):
            raise InputError(
                f"{run.path}: its beams, channels or first sample are not those of {baseline.path}; "
                "replay the same data"
            )
    shared = [SharedBeam.of({name: run.beams[key] for name, run in runs.items()}) for key in keys]
    if not any(beam.spans for beam in shared):
        raise InputError(
            f"{others[-1].path}: it shares no time with {baseline.path} in which both read the whole band; "
            "replay the same interval, with all of its files"
        )
    return shared


def left_out(runs: Mapping[str, Run], shared: list[SharedBeam], min_snr: float) -> Iterator[str]:
    """Sentences on the time and the events that are not compared."""
    compared = sum(beam.seconds for beam in shared)
    for name, run in runs.items():
        unread = sum(length(beam.unread[name]) * beam.baseline.axes.dt_s for beam in shared)
        if unread:
            files = f" ({counted(len(run.faults), 'bad file')})" * bool(run.faults)
            yield f"{name} did not read {duration(unread)} of data that another run read{files}"
    for name, run in runs.items():
        own = [(beam, beam.beams[name]) for beam in shared]
        if len(run.beams) > len(shared) or any(mine.spans != beam.spans for beam, mine in own):
            bright = int((run.events["snr"] >= min_snr).sum())
            fair = sum(
                (beam.is_fair(mine.events) & (mine.events["snr"] >= min_snr)).sum() for beam, mine in own
            )
            extra = sum(beam.seconds for beam in run.beams.values()) - compared
            events = f" and {counted(bright - int(fair), 'event')}" * bool(run.search)
            yield (
                f"only the {duration(compared)} that every run read is compared, "
                f"which leaves out {duration(extra)}{events} of {name}"
            )


def other_data(shared: list[SharedBeam]) -> Iterator[str]:
    """A sentence on each run whose files hold other samples than the baseline's files of the same time."""
    first, *others = shared[0].beams
    for name in others:
        for beam in shared:
            before = {(file.start, file.channel): file.fingerprint for file in _files_read(beam.baseline)}
            files = _files_read(beam.beams[name])
            if odd := [f for f in files if before.get((f.start, f.channel), f.fingerprint) != f.fingerprint]:
                yield f"{name} read other data than {first}, such as {odd[0].path}"
                break


def other_settings(runs: Mapping[str, Run]) -> Iterator[str]:
    """Sentences on all that differs between the runs, apart from the chain, and could change the result."""
    (first, baseline), *others = ((name, _settings(run)) for name, run in runs.items())
    for name, settings in others:
        searched = settings["search"][0] and baseline["search"][0]
        for what, (value, shown) in settings.items():
            if value != baseline[what][0] and (searched or what != "threshold"):
                both = f" ({shown} against {baseline[what][1]})" * (shown != baseline[what][1])
                yield f"{name} differs from {first} in its {what}{both}, so not every change is the chain's"
    unlabelled = [name for name, run in runs.items() if (run.events["label"] == "").any()]
    if 0 < len(unlabelled) < len(runs):
        yield f"{unlabelled[0]} has no labels, so its real bursts and pulsars count as false positives"


def _settings(run: Run) -> dict[str, tuple[Any, str]]:
    """Each setting's value, and a few words for it."""
    search, version = run.search, run.record.program_version
    trials = search and search.model_dump(exclude={"name", "description", "threshold"})
    phases = sorted({beam.phase for beam in run.beams.values()})
    ifs = sorted({beam.source.ifs for beam in run.beams.values()})
    return {
        "search": (trials, search.name if search else "none"),
        "threshold": (search and search.threshold, f"{search.threshold:g}" if search else "none"),
        "phase": (phases, ", ".join(map(str, phases))),
        "injections": (run.recipe.inject, "some" if run.recipe.inject else "none"),
        "way of adding IFs": (ifs, ", ".join(ifs)),
        "version of rfireplay": (version, version),
    }


def same_chains(chains: Mapping[str, Chain]) -> Iterator[str]:
    """Sentences on the variants that repeat an earlier one."""
    named = list(chains.items())
    for position, (name, chain) in enumerate(named):
        if twin := next((other for other, each in named[:position] if each.steps == chain.steps), None):
            yield f"{name} is the same chain as {twin}, step for step"
