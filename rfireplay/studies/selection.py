"""The beam, interval or event of a run that a user names."""

from dataclasses import dataclass, fields
from typing import Any, Self

from rfireplay.errors import InputError
from rfireplay.products.beam import BeamRun
from rfireplay.products.manifest import Span
from rfireplay.products.run import BeamKey, Run
from rfireplay.times import Time


@dataclass(frozen=True)
class Event:
    """A row of events.csv, with its beam."""

    beam: BeamRun
    id: int
    time_s: float
    dm: float
    snr: float
    width_s: float
    concentration: float

    @classmethod
    def of(cls, run: Run, row: dict[Any, Any]) -> Self:
        return cls(run.beams[row["beam"], row["acquisition"]], *(row[each.name] for each in fields(cls)[1:]))

    def extent_s(self, margin_s: float) -> tuple[float, float]:
        """The whole sweep, and this much more at either end."""
        margin_s += self.width_s
        return self.time_s - self.beam.axes.sweep_s(self.dm) - margin_s, self.time_s + margin_s


def choose_event(run: Run, event: int) -> Event:
    found = run.events[run.events["id"] == event].to_dict("records")
    if not found:
        raise InputError(f"{run.path}: it has no event {event}; see the column id of events.csv")
    return Event.of(run, found[0])


def choose_beam(run: Run, name: BeamKey | str | None) -> BeamRun:
    """By its key in `run.beams`, or by its label, as in 72 or 72-1. A run of one beam needs no name."""
    label = "-".join(map(str, name)) if isinstance(name, tuple) else str(name)
    label = label.strip().removesuffix("-0").lstrip("0")
    beams = [beam for beam in run.beams.values() if name is None or beam.label.lstrip("0") == label]
    if len(beams) != 1:
        labels = ", ".join(beam.label for beam in run.beams.values())
        raise InputError(f"{run.path}: it has the beams {labels}; choose one with --beam")
    return beams[0]


def choose_interval(beam: BeamRun, start: Time | None, stop: Time | None) -> Span:
    """In samples, cut to what was replayed."""
    dt_s = beam.axes.dt_s
    first, last = (
        end if time is None else round(min(max(beam.clock.seconds(time) / dt_s, beam.start), beam.stop))
        for time, end in ((start, beam.start), (stop, beam.stop))
    )
    if first >= last:
        replayed = f"{beam.start * dt_s:.3f} to {beam.stop * dt_s:.3f} s"
        raise InputError(f"beam {beam.label}: that interval holds no samples; choose one within {replayed}")
    return first, last
