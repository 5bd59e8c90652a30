"""Planning a job from headers alone: which beams, cut where, needing how much memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from rfireplay.acquisition import Beam
from rfireplay.acquisition.discovery import is_searched
from rfireplay.bursts.model import Burst
from rfireplay.chain import Chain, ChainPlan
from rfireplay.errors import InputError
from rfireplay.formats.chime import NT_CHUNK
from rfireplay.products.manifest import BeamEntry, Manifest
from rfireplay.replay.graph import Capacity, Workers
from rfireplay.replay.options import Inputs, Options, Variant
from rfireplay.replay.recipes import make_recipe
from rfireplay.replay.segments import Stretch, WindowGrid, choose_length, find_stretches
from rfireplay.replay.selection import (
    check_beams,
    injections_of,
    input_names,
    interval_of,
    is_chosen,
    nothing_between,
    phase_of,
    search_of,
    survey_input,
)

if TYPE_CHECKING:
    from rfireplay.search import Search, SearchPlan

PROCESS_BYTES = 300 * 2**20  # Python, numba and HDF5


class Plans:
    """The job's chains and search, fitted once to each kind of beam."""

    def __init__(self, chains: Sequence[Chain], search: Search | None, cell: tuple[int, int] | None) -> None:
        self._chains, self._search, self._cell = chains, search, cell
        self._fitted: dict[str, tuple[list[ChainPlan], SearchPlan | None]] = {}

    def of(self, beam: Beam) -> tuple[list[ChainPlan], SearchPlan | None]:
        key = repr((beam.axes, beam.prelude))
        if key not in self._fitted:
            chains = [chain.plan(beam.axes, prelude=beam.prelude) for chain in self._chains]
            self._fitted[key] = chains, self._search.plan(beam.axes) if self._search else None
        return self._fitted[key]

    def memory(self, beam: Beam) -> tuple[int, int]:
        """The bytes that a task on this beam needs for itself, and for each variant in it."""
        chains, search = self.of(beam)
        nfreq = beam.axes.nfreq
        packed = all(file.nt == NT_CHUNK and file.stretch == 1 for file in beam.files)
        floats = 0 if packed else 8 * nfreq * max(chain.window for chain in chains)
        per_value = 16 / math.prod(self._cell) if self._cell else 0
        variant = max(chain.memory_bytes + int(per_value * nfreq * chain.piece) for chain in chains)
        return PROCESS_BYTES + floats, variant + (search.memory_for(beam.nt) if search else 0)


@dataclass(frozen=True)
class Job:
    options: Options
    variants: Sequence[Variant]
    manifests: list[Manifest]  # one for each variant, as if none had been begun
    beams: list[Beam]
    bursts: dict[str, list[Burst]]  # by beam label
    plans: Plans
    capacity: Capacity
    task_bytes: int  # the most that a task of one variant needs


def plan_job(inputs: Inputs, variants: Sequence[Variant], options: Options, workers: Workers) -> Job:
    search, injections, inputs = search_of(options), injections_of(options), input_names(inputs, options)
    survey = survey_input(inputs, options)
    check_beams([beam.number for beam in survey.beams], options)
    for variant in variants:
        _check_apart(Path(variant.out), inputs, survey.beams)
    plans = Plans([variant.chain for variant in variants], search, options.cell())
    beams, failures = _fitting([beam for beam in survey.beams if is_chosen(beam.number, options)], plans)
    stretches = {beam.label: _stretches(beam, plans, options) for beam in beams}
    if not any(stretches.values()):
        raise nothing_between(beams[0])
    beams = [beam for beam in beams if stretches[beam.label]]

    task_bytes = max(sum(plans.memory(beam)) for beam in beams)
    capacity, shard = workers.capacity(task_bytes), options.own_shard()
    slots = capacity.slots * (shard.count if shard else 1)
    seconds = options.segment_s or choose_length([each for own in stretches.values() for each in own], slots)
    entries = [_entry(beam, stretches[beam.label], seconds, options) for beam in beams]

    manifests = []
    for i, variant in enumerate(variants):
        recipe = make_recipe(variant.chain, options, search, injections)
        own = [
            replace(e, steps=plans.of(beam)[0][i].step_names) for e, beam in zip(entries, beams, strict=True)
        ]
        faults = {fault.path: fault.cause for fault in survey.faults}
        named = [str(Path(each).absolute()) for each in inputs]
        manifests.append(Manifest(named, recipe, own, faults=faults, failures=failures))
    bursts = {beam.label: injections.bursts(beam) if injections else [] for beam in beams}
    return Job(options, variants, manifests, beams, bursts, plans, capacity, task_bytes)


def _check_apart(out: Path, inputs: Sequence[str | Path], beams: Sequence[Beam]) -> None:
    """Run directories are not searched for data, so this one would hide its input from later commands."""
    if out.is_dir() and is_searched(out, inputs):
        real, folders = out.resolve(), {Path(path).parent for beam in beams for path in beam.sizes}
        if any(folder.resolve().is_relative_to(real) for folder in folders):
            raise InputError(f"{out}: holds input data; give --out a folder of its own, as in {out / 'run'}")


def _fitting(beams: list[Beam], plans: Plans) -> tuple[list[Beam], dict[str, str]]:
    """The beams that the chains and the search fit, and why they do not fit the others."""
    failures = {}
    for beam in beams:
        try:
            plans.of(beam)
        except InputError as error:
            failures[beam.label] = str(error)
    if len(failures) == len(beams):
        raise InputError(failures[beams[0].label])
    return [beam for beam in beams if beam.label not in failures], failures


def _stretches(beam: Beam, plans: Plans, options: Options) -> list[Stretch]:
    chains, search = plans.of(beam)
    grid = WindowGrid(math.lcm(*(chain.window for chain in chains)), phase_of(beam, options.phase))
    leads = (search.lead_in, search.lead_out) if search else (0, 0)
    return find_stretches(beam.spans(), interval_of(beam, options), grid, leads, beam.axes)


def _entry(beam: Beam, stretches: list[Stretch], seconds: float, options: Options) -> BeamEntry:
    first, last = stretches[0].grid.widen(*interval_of(beam, options))
    segments = [segment for stretch in stretches for segment in stretch.cut(seconds)]
    identity = beam.number, beam.acquisition, beam.label, beam.axes, beam.clock, beam.nt
    return BeamEntry(*identity, max(first, 0), min(last, beam.nt), [], segments, stretches[0].grid.phase)
