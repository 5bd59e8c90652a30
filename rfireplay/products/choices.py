"""The beam, interval or event of a run that a user names."""

import math
import re
from dataclasses import dataclass, fields
from typing import Any, Self

from rfireplay import arguments
from rfireplay.array_types import Doubles
from rfireplay.errors import InputError
from rfireplay.products.beam import BeamRun
from rfireplay.products.run import Run
from rfireplay.products.stored import BeamKey
from rfireplay.spans import Span
from rfireplay.sweeps import extent_s, passing_s
from rfireplay.times import Time, as_time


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
    label: str

    @classmethod
    def of(cls, run: Run, row: dict[Any, Any]) -> Self:
        return cls(run.beams[row["beam"], row["acquisition"]], *(row[each.name] for each in fields(cls)[1:]))

    def passing_s(self, freq_mhz: Doubles | float) -> Doubles:
        """When its sweep passes these frequencies."""
        return passing_s(self.beam.axes, self.time_s, self.dm, freq_mhz)

    def extent_s(self, margin_s: float) -> tuple[float, float]:
        """The whole sweep, and this much more at either end."""
        margin_s += self.width_s
        first_s, last_s = extent_s(self.beam.axes, self.time_s, self.dm)
        return float(first_s) - margin_s, float(last_s) + margin_s


def choose_event(run: Run, event: int) -> Event:
    event = arguments.whole("event", event)
    found = run.events[run.events["id"] == event].to_dict("records")
    if not found:
        raise InputError(f"{run.path}: it has no event {event}; see the column id of events.csv")
    return Event.of(run, found[0])


def choose_beam(run: Run, name: BeamRun | BeamKey | str | None) -> BeamRun:
    """By its key in `run.beams`, or by its label, as in 72 or 72-1. A run of one beam needs no name."""
    name = name.label if isinstance(name, BeamRun) else name
    label = "-".join(map(str, name)) if isinstance(name, tuple) else str(name)
    label = label.strip().removesuffix(".0").removesuffix("-0").lstrip("0")
    beams = [beam for beam in run.beams.values() if name is None or beam.label.lstrip("0") == label]
    if len(beams) != 1:
        labels = ", ".join(beam.label for beam in run.beams.values())
        raise InputError(f"{run.path}: it has the beams {labels}; choose one with --beam")
    return beams[0]


def choose_beams(run: Run, names: Any) -> list[BeamRun]:
    """One beam, a list, text such as "72,1072", or "all". A tuple that is a beam's key is that beam."""
    listed = [names] if isinstance(names, tuple) and names in list(run.beams) else arguments.listed(names)
    split = [
        part
        for name in listed
        for part in (name.replace(",", " ").split() if isinstance(name, str) else [name])
    ]
    if not split:
        raise InputError(f"beam={names!r}: give a beam, several, or all")
    every = list(run.beams.values())
    chosen = (every if str(name).lower() == "all" else [choose_beam(run, name)] for name in split)
    return list(dict.fromkeys(beam for beams in chosen for beam in beams))


def choose_time(beam: BeamRun, name: str, time: Any) -> float:
    """Seconds from the beam's first sample, from those, from UTC or from an MJD."""
    if isinstance(time, float) and math.isinf(time):  # as an end of an interval
        return time
    try:
        return beam.clock.seconds(as_time(time), beam.nt * beam.axes.dt_s)
    except InputError as error:
        raise InputError(f"{name}={error}") from None


def as_band(band: Any) -> tuple[float, float] | None:
    """Low and high MHz, from two numbers in either order or from text such as "420 440" or "420-440"."""
    if band is None:
        return None
    ends = re.split(r"[\s,:-]+", band.strip()) if isinstance(band, str) else arguments.listed(band)
    if len(ends) != 2:
        raise InputError(f"band={band!r:.80}: give its two ends in MHz, as in (420, 440)")
    low, high = sorted(arguments.real("band", end) for end in ends)
    return low, high


def as_min_snr(min_snr: Any) -> float:
    return arguments.real("min_snr", min_snr, above=0)


def choose_interval(beam: BeamRun, start: Time | None, stop: Time | None) -> Span:
    """In samples, cut to what was replayed."""
    dt_s = beam.axes.dt_s
    first, last = (
        end if time is None else round(min(max(choose_time(beam, name, time) / dt_s, beam.start), beam.stop))
        for name, time, end in (("start", start, beam.start), ("stop", stop, beam.stop))
    )
    if first >= last:
        replayed = f"{beam.start * dt_s:.3f} to {beam.stop * dt_s:.3f} s"
        raise InputError(f"beam {beam.label}: that interval holds no samples; choose one within {replayed}")
    return first, last
