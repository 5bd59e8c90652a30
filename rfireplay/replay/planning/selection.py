"""What the options select from the input: beams, an interval of each, its window grid, and a search."""

import contextlib
import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from rfireplay import arguments
from rfireplay.acquisition import Beam, Fault, Survey, Surveyor
from rfireplay.bursts import Injections, load_injections
from rfireplay.errors import InputError
from rfireplay.options import SEARCH_FLAGS, Inputs, Options, as_inputs, as_phase
from rfireplay.progress import Progress
from rfireplay.remap import moved
from rfireplay.replay.workers.dispatch import Dispatcher, choose_workers
from rfireplay.replay.workers.graph import Needs
from rfireplay.search import Search, load_search
from rfireplay.spans import Span, within

log = logging.getLogger(__name__)


def input_names(inputs: Inputs, options: Options) -> list[str]:
    """The inputs, each in its new place if it is not there and `--remap` gives it one."""
    return [name if os.path.lexists(name) else moved(name, options.moves()) for name in as_inputs(inputs)]


def survey_input(inputs: Inputs, options: Options, trusted: Mapping[int, list[Beam]] | None = None) -> Survey:
    """The beams of `--beams`, from their headers. `Surveyor.survey` says what `trusted` is."""
    with surveyor_of(inputs, options) as surveyor:
        survey = surveyor.survey(options.beam_numbers(), trusted, options.strict)
    others = [
        number for numbers in survey.folders.values() for number in numbers if not is_chosen(number, options)
    ]
    check_beams([*others, *(beam.number for beam in survey.beams)], options)
    return survey


@contextlib.contextmanager
def surveyor_of(inputs: Inputs, options: Options) -> Iterator[Surveyor]:
    """One that has the workers read the headers."""
    with (
        Dispatcher(choose_workers(options).for_planning(), Needs()) as dispatcher,
        Progress("reading headers", "files", show=options.progress, quiet_start=True) as progress,
    ):
        names = input_names(inputs, options)
        surveyor = Surveyor(names, options.moves(), options.ifs, dispatcher.spread, progress.update)
        dispatcher.needs = Needs([folder.path for folder in surveyor.folders])
        yield surveyor


def select_beams(inputs: Inputs, options: Options) -> Survey:
    """The beams of `--beams` that have data from `--start` to `--stop`. Nothing is written."""
    survey = survey_input(inputs, options)
    if not (inside := [beam for beam in survey.beams if within(beam.spans(), *interval_of(beam, options))]):
        raise nothing_between(survey.beams[0])
    return replace(survey, beams=[beam.expanded() for beam in inside])


def check_beams(present: list[int], options: Options) -> None:
    if absent := sorted(set(options.beam_numbers()) - set(present)):
        choices = str(sorted(set(present)))[1:-1]
        raise InputError(f"--beams: the input has no beam {absent[0]}; choose from {choices:.300}")


def is_chosen(number: int, options: Options) -> bool:
    return not options.beams or number in arguments.listed(options.beams)


def interval_of(beam: Beam, options: Options) -> Span:
    """The samples from `--start` to `--stop`, or (0, 0) if the beam has none."""
    first, last = (
        default
        if time is None
        else min(max(beam.clock.seconds(time, beam.duration_s) / beam.axes.dt_s, 0), beam.nt)
        for time, default in ((options.start, 0), (options.stop, beam.nt))
    )
    # A time that was worked out from a window's edge should not miss it by rounding.
    return (math.floor(first + 0.01), math.ceil(last - 0.01)) if first < last else (0, 0)


def phase_of(beam: Beam, phase: int | str) -> int:
    """How many samples before the beam's first the window grid begins, for `--phase N` or `--phase l1`."""
    if (given := as_phase(phase)) != "l1":
        return given
    if beam.l1_phase is None:
        raise InputError(
            f"--phase l1: beam {beam.label} has no FPGA count in its {beam.format} headers; "
            "give the phase in samples, or leave it out"
        )
    return beam.l1_phase


def search_of(options: Options) -> Search | None:
    """The search, with the flags that change it."""
    changed = {name: value for name in SEARCH_FLAGS if (value := getattr(options, name)) is not None}
    if options.search is None or (
        isinstance(options.search, str) and options.search.strip().lower() == "none"
    ):
        if "threshold" in changed:  # scripts give it whatever the search, so it is not refused
            log.warning("--threshold does nothing with --search none")
        idle = [SEARCH_FLAGS[name] for name in changed if name != "threshold"]
        if options.triggers:
            idle.append("--triggers")
        if idle:
            raise InputError(f"{idle[0]} needs a search; leave it out, or give --search default")
        return None

    if not isinstance(options.search, Search | Mapping):
        arguments.path("search", options.search)
    return load_search(options.search, **changed)


def injections_of(options: Options) -> Injections | None:
    if options.inject is None:
        return None

    return load_injections(options.inject)


def nothing_between(beam: Beam) -> InputError:
    began = f" from {beam.clock.iso(0)}" if beam.clock.utc(0) else ""
    return InputError(
        f"there is no data from --start to --stop; beam {beam.label} runs for {beam.duration_s:.1f} s{began}"
    )


def unreadable_beams(survey: Survey, options: Options) -> dict[str, str]:
    """Why each failed, by its label, or by the name of its folder or stream if that has no number."""
    if not survey.faults:
        return {}
    found = {beam.number for beam in survey.beams}
    failures: dict[str, str] = {}
    labels = defaultdict(set)
    for folder, numbers in survey.folders.items():
        for number in (number for number in numbers if not is_chosen(number, options)):
            labels[Path(folder)].add(str(number))
    for beam in survey.beams:
        for folder in beam.outline.folders:
            labels[Path(folder)].add(beam.label)
    for place, fault in {_place(fault): fault for fault in reversed(survey.faults)}.items():
        if place in labels:
            continue
        if named := re.findall(r"beam[_-]?(\d{1,6})(?!\d)", f"{place.name}/{Path(fault.path).name}".lower()):
            if (number := int(named[-1])) not in found and is_chosen(number, options):
                failures[f"{number:04d}"] = unread_cause(fault)
        elif not options.beams and (place.suffix.lower() == ".json" or _holds_a_beam(place, labels)):
            failures[place.name] = unread_cause(fault)
    return failures


def unread_cause(fault: Fault) -> str:
    return f"none of its files could be read ({fault}); put them back, and repeat the command"


def _place(fault: Fault) -> Path:
    """A fault names a stream file, a folder that could not be listed, or a data file in its folder."""
    path = Path(fault.path)
    return path if path.suffix.lower() == ".json" or os.path.isdir(path) else path.parent  # noqa: PTH112


def _holds_a_beam(folder: Path, labels: dict[Path, set[str]]) -> bool:
    """Whether the folders beside it hold a beam each. If they hold the hours of one, it is only a gap."""
    beside = [label for other, own in labels.items() if other.parent == folder.parent for label in own]
    return 0 < len(beside) == len(set(beside))
