"""What is to be tuned: the beams, the chain and the search, from input files or from a run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rfireplay import arguments, replay
from rfireplay.acquisition import RUN_MARKER, Beam
from rfireplay.chain import DEFAULT_CHAIN, Chain, load_chain
from rfireplay.errors import InputError
from rfireplay.options import Options
from rfireplay.products import Run, as_run
from rfireplay.replay import WindowGrid
from rfireplay.search import Search
from rfireplay.spans import Span
from rfireplay.studies import storms_and_sources
from rfireplay.tuning.streams import TrialInterval

L1_BAND_MHZ = 400, 800


@dataclass(frozen=True)
class BeamSpan:
    """The samples of a beam that the user chose, and the events of its storms if a run has found those."""

    beam: Beam
    phase: int
    span: Span
    events: pd.DataFrame | None = None

    def interval(self, window: int, margin: int) -> TrialInterval:
        start, stop = WindowGrid(window, self.phase).widen(*self.span)
        return TrialInterval(self.beam, start, min(stop, self.beam.nt), window, margin)


@dataclass(frozen=True)
class TuningInput:
    parts: list[BeamSpan]  # all with the same axes
    chain: Chain
    search: Search
    notes: list[str]


def tuning_input(
    source: Any,
    chain: Any,
    changes: dict[str, Any],
    options: Options,
    phase: int | str | None,
    min_snr: float,
) -> TuningInput:
    """`options.search`, `chain` and `phase` are None where the user left them to the run or the default."""
    run = _run_in(source, options)
    notes = []
    if run:
        parts = _parts_of_run(run, options, phase, min_snr)
    else:
        survey = replay.select_beams(source, options)
        parts = [
            BeamSpan(beam, replay.phase_of(beam, phase or 0), replay.interval_of(beam, options))
            for beam in survey.beams
        ]
        if survey.faults:
            notes.append(f"{len(survey.faults)} of the input's files could not be read, and are gaps.")
    parts = _alike(parts, notes)
    axes = parts[0].beam.axes
    usual = "chime-l1" if (round(axes.freq_lo_mhz), round(axes.freq_hi_mhz)) == L1_BAND_MHZ else "default"
    named = options.search if options.search is not None else (run and run.search) or usual
    if (search := replay.search_of(replace(options, search=named))) is None:
        raise InputError("--search none: a tuning needs triggers to count; give chime-l1, default or a file")
    if min_snr < search.threshold:
        raise InputError(
            f"--min-snr {min_snr:g}: the search keeps events from S/N {search.threshold:g}; raise it to that"
        )
    if chain is None:
        chain = run.chain if run else DEFAULT_CHAIN
    loaded = load_chain(chain, **changes)
    if run and (run.search != search or run.chain.steps != loaded.steps):
        parts = [replace(part, events=None) for part in parts]  # its catalog is of something else
    return TuningInput(parts, loaded, search, notes)


def _run_in(source: Any, options: Options) -> Run | None:
    given = [source] if isinstance(source, Run) else arguments.listed(source)
    runs = [
        each
        for each in given
        if isinstance(each, Run) or (arguments.path("source", each) / RUN_MARKER).exists()
    ]
    if runs and len(given) > 1:
        name = runs[0].path if isinstance(runs[0], Run) else Path(runs[0])
        raise InputError(f"{name}: this is a run; give it alone, or give only data")
    return as_run(runs[0], remap=options.moves()) if runs else None


def _parts_of_run(run: Run, options: Options, phase: int | str | None, min_snr: float) -> list[BeamSpan]:
    replay.check_beams([beam.number for beam in run.beams.values()], options)
    beams = [beam for beam in run.beams.values() if replay.is_chosen(beam.number, options)]
    storms = storms_and_sources(run, min_snr).storms if run.search else []
    storm_events = pd.concat(storms) if storms else run.events[:0]
    parts = []
    for beam in beams:
        source = beam.source
        start, stop = replay.interval_of(source, options)
        span = max(start, beam.start), min(stop, beam.stop)
        if span[0] < span[1] and source.part(*span).files:
            own = (storm_events["beam"] == beam.number) & (storm_events["acquisition"] == beam.acquisition)
            events = storm_events[own & (storm_events["time_s"] / beam.axes.dt_s).between(*span)]
            own_phase = beam.phase if phase is None else replay.phase_of(source, phase)
            parts.append(BeamSpan(source, own_phase, span, events if run.search else None))
    if not parts:
        raise replay.nothing_between(beams[0].source)
    first = parts[0].beam.part(*parts[0].span).files
    if not any(Path(file.path).exists() for file in first):
        raise InputError(
            f"{first[0].path}: the run's input has gone; put it back, or say where it is with --remap OLD=NEW"
        )
    return parts


def _alike(parts: Sequence[BeamSpan], notes: list[str]) -> list[BeamSpan]:
    """One chain is tuned at one resolution: that with the most false events, or else the most data."""
    weights: Counter[str] = Counter()
    kinds = [repr((part.beam.axes, part.beam.prelude)) for part in parts]
    for kind, part in zip(kinds, parts, strict=True):
        weights[kind] += part.span[1] - part.span[0] if part.events is None else len(part.events)
    chosen = weights.most_common(1)[0][0]
    if others := [part.beam.label for kind, part in zip(kinds, parts, strict=True) if kind != chosen]:
        notes.append(f"Beams of another band or resolution were left out: {', '.join(others):.200}.")
    return [part for kind, part in zip(kinds, parts, strict=True) if kind == chosen]
