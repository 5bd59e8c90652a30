"""What several runs have in common: the beams and the time that all of them read, and their settings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.chain import Chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration
from rfireplay.products.beam import BeamRun
from rfireplay.products.run import Run
from rfireplay.products.spans import Span, clipped, common, joined, length, without


@dataclass(frozen=True)
class SharedBeam:
    """One beam in each of the runs, by the name of the variant."""

    beams: dict[str, BeamRun]
    spans: list[Span]  # what every run read
    interval: Span  # what every run was asked to replay
    lost: list[Span]  # what one run read, and another should have read but could not

    @classmethod
    def of(cls, beams: dict[str, BeamRun]) -> "SharedBeam":
        read = joined(span for beam in beams.values() for span in beam.spans)
        spans = read
        for beam in beams.values():
            spans = common(spans, beam.spans)
        lost = [
            span
            for beam in beams.values()
            for span in without(clipped(read, beam.start, beam.stop), beam.spans)
        ]
        interval = max(beam.start for beam in beams.values()), min(beam.stop for beam in beams.values())
        return cls(beams, spans, interval, joined(lost))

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
        top, bottom = (arrival - axes.sweep_s(1) * dm) / axes.dt_s, arrival / axes.dt_s
        # An arrival time can lie outside the data, if only a part of the sweep is in it.
        whole = all(beam.nt == stop for beam in self.beams.values())
        inside = ((bottom >= start) | (start <= 0)) & ((bottom <= stop) | whole)
        starts, stops = np.reshape(self.lost, (-1, 2)).T
        first, last = np.minimum(top, bottom), np.maximum(top, bottom)
        touches_lost = np.searchsorted(starts, last, "right") > np.searchsorted(stops, first, "right")
        return inside & ~touches_lost & bool(self.spans)


def shared_beams(runs: Mapping[str, Run]) -> list[SharedBeam]:
    """The beams that are in every run. Raises `InputError` if they are not the same data."""
    baseline, *others = runs.values()
    keys = [key for key in baseline.beams if all(key in run.beams for run in others)]
    for run in others:
        mine = [(baseline.beams[key], run.beams[key]) for key in baseline.beams if key in run.beams]
        if not mine or any((old.axes, old.clock) != (new.axes, new.clock) for old, new in mine):
            raise InputError(
                f"{run.path}: its beams, channels or first sample are not those of {baseline.path}; "
                "replay the same data"
            )
    shared = [SharedBeam.of({name: run.beams[key] for name, run in runs.items()}) for key in keys]
    if not any(beam.spans for beam in shared):
        raise InputError(
            f"{others[-1].path}: it shares no time with {baseline.path}; replay the same interval"
        )
    return shared


def left_out(runs: Mapping[str, Run], shared: list[SharedBeam], min_snr: float) -> Iterator[str]:
    """Sentences on the time and the events that are not compared."""
    compared = sum(beam.seconds for beam in shared)
    for name, run in runs.items():
        own = [(beam, beam.beams[name]) for beam in shared]
        unread = sum(
            length(without(clipped(beam.lost, mine.start, mine.stop), mine.spans)) * mine.axes.dt_s
            for beam, mine in own
        )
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
    return {
        "search": (trials, search.name if search else "none"),
        "threshold": (search and search.threshold, f"{search.threshold:g}" if search else "none"),
        "phase": (phases, ", ".join(map(str, phases))),
        "injections": (run.recipe.inject, "some" if run.recipe.inject else "none"),
        "version of rfireplay": (version, version),
    }


def same_chains(chains: Mapping[str, Chain]) -> Iterator[str]:
    """Sentences on the variants that repeat an earlier one."""
    named = list(chains.items())
    for position, (name, chain) in enumerate(named):
        if twin := next((other for other, each in named[:position] if each.steps == chain.steps), None):
            yield f"{name} is the same chain as {twin}, step for step"
