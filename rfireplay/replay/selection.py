"""What the options select from the input: beams, an interval of each, its window grid, and a search."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from rfireplay import arguments
from rfireplay.acquisition import Beam, Survey, find_beams
from rfireplay.errors import InputError
from rfireplay.options import SEARCH_FLAGS, Inputs, Options, as_inputs, as_phase
from rfireplay.progress import Progress
from rfireplay.remap import moved
from rfireplay.spans import Span

if TYPE_CHECKING:
    from rfireplay.bursts import Injections
    from rfireplay.search import Search

log = logging.getLogger(__name__)


def input_names(inputs: Inputs, options: Options) -> list[str]:
    """The inputs, each in its new place if it is not there and `--remap` gives it one."""
    return [name if os.path.lexists(name) else moved(name, options.moves()) for name in as_inputs(inputs)]


def survey_input(inputs: Inputs, options: Options) -> Survey:
    """Every beam of the input, from its headers."""
    names = input_names(inputs, options)
    with Progress("reading headers", "files", show=options.progress, quiet_start=True) as progress:
        return find_beams(
            names, remap=options.moves(), strict=options.strict, ifs=options.ifs, progress=progress.update
        )


def select_beams(inputs: Inputs, options: Options) -> Survey:
    """The beams of `--beams` that have data from `--start` to `--stop`. Nothing is written."""
    survey = survey_input(inputs, options)
    check_beams([beam.number for beam in survey.beams], options)
    beams = [beam for beam in survey.beams if is_chosen(beam.number, options)]
    if not (inside := [beam for beam in beams if beam.part(*interval_of(beam, options)).files]):
        raise nothing_between(beams[0])
    return replace(survey, beams=inside)


def check_beams(present: list[int], options: Options) -> None:
    if absent := sorted(set(options.beam_numbers()) - set(present)):
        choices = str(sorted(set(present)))[1:-1]
        raise InputError(f"--beams: the input has no beam {absent[0]}; choose from {choices:.300}")


def is_chosen(number: int, options: Options) -> bool:
    return not options.beams or number in options.beam_numbers()


def interval_of(beam: Beam, options: Options) -> Span:
    """The samples from `--start` to `--stop`, or (0, 0) if the beam has none."""
    first, last = (
        default if time is None else min(max(beam.clock.seconds(time) / beam.axes.dt_s, 0), beam.nt)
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
        for flag in [SEARCH_FLAGS[name] for name in changed if name != "threshold"] + [
            "--triggers"
        ] * options.triggers:
            raise InputError(f"{flag} needs a search; leave it out, or give --search default")
        return None
    from rfireplay.search import Search, load_search  # a run with no search starts sooner without it

    if not isinstance(options.search, Search | Mapping):
        arguments.path("search", options.search)
    return load_search(options.search, **changed)


def injections_of(options: Options) -> Injections | None:
    if options.inject is None:
        return None
    from rfireplay.bursts import load_injections

    return load_injections(options.inject)


def nothing_between(beam: Beam) -> InputError:
    began = f" from {beam.clock.iso(0)}" if beam.clock.utc(0) else ""
    return InputError(
        f"there is no data from --start to --stop; beam {beam.label} runs for {beam.duration_s:.1f} s{began}"
    )
