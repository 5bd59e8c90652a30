"""Planning a job from headers alone: which beams, through which chains, needing how much memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rfireplay.acquisition import L1_ALIGN, Beam, Survey, is_searched
from rfireplay.bursts import Burst, Injections
from rfireplay.chain import Chain, ChainPlan
from rfireplay.errors import InputError
from rfireplay.options import Inputs, Options, Variant
from rfireplay.products import Recipe
from rfireplay.replay.first_pass import caveats
from rfireplay.replay.planning.recipes import make_recipe
from rfireplay.replay.planning.selection import (
    injections_of,
    input_names,
    phase_of,
    search_of,
    survey_input,
    unreadable_beams,
)
from rfireplay.replay.workers.dispatch import PROCESS_BYTES
from rfireplay.replay.workers.graph import Capacity, Workers
from rfireplay.search import Search, SearchPlan


class Plans:
    """The job's chains and search, fitted once to each kind of beam."""

    def __init__(self, chains: Sequence[Chain], search: Search | None, cell: tuple[int, int] | None) -> None:
        self._chains = chains
        self._search = search
        self._cell = cell
        self._fitted: dict[str, tuple[list[ChainPlan], SearchPlan | None]] = {}

    def of(self, beam: Beam) -> tuple[list[ChainPlan], SearchPlan | None]:
        key = repr((beam.axes, beam.prelude))
        if key not in self._fitted:
            chains = [chain.plan(beam.axes, prelude=beam.prelude) for chain in self._chains]
            self._fitted[key] = chains, self._search.plan(beam.axes) if self._search else None
        return self._fitted[key]

    def caveats(self) -> list[str]:
        """What the search leaves out of this data, or gets wrong behind these chains."""
        found = []
        for chains, search in self._fitted.values():
            if search:
                found += [*search.omissions(), *(each for chain in chains for each in caveats(chain, search))]
        return list(dict.fromkeys(found))

    def memory(self, beam: Beam) -> tuple[int, int]:
        """The bytes that a task on this beam needs for itself, and for each variant in it."""
        chains, search = self.of(beam)
        nfreq = beam.axes.nfreq
        floats = 0 if beam.is_packed else 8 * nfreq * max(chain.window + 2 * chain.margin for chain in chains)
        per_value = 16 / math.prod(self._cell) if self._cell else 0
        variant = max(chain.memory_bytes + int(per_value * nfreq * chain.piece) for chain in chains)
        return PROCESS_BYTES + floats, variant + (search.memory_for(beam.nt) if search else 0)


@dataclass(frozen=True)
class Job:
    """What one command is asked to do, on the input as it is now."""

    options: Options
    variants: Sequence[Variant]
    recipes: list[Recipe]  # one for each variant
    inputs: list[str]
    beams: list[Beam]  # those of --beams that the chains fit
    faults: dict[str, str]  # path: why it is a gap
    failures: dict[str, str]  # beam label: why it cannot be replayed
    injections: Injections | None
    plans: Plans
    capacity: Capacity
    task_bytes: int  # the most that a task of one variant needs
    trusted: frozenset[int]  # the beams of other shards, whose files were not checked one by one

    def caveats(self) -> list[str]:
        windows = {chain.window for beam in self.beams for chain in self.plans.of(beam)[0]}
        odd = sorted(window for window in windows if L1_ALIGN % window) if self.options.phase == "l1" else []
        note = "--phase l1 can place only windows that divide {} samples as L1 did, and this chain has {}"
        return [note.format(L1_ALIGN, window) for window in odd] + self.plans.caveats()

    def bursts(self, beam: Beam) -> list[Burst]:
        return self.injections.bursts(beam) if self.injections else []


def plan_job(
    inputs: Inputs,
    variants: Sequence[Variant],
    options: Options,
    workers: Workers,
    trusted: Mapping[int, list[Beam]],
) -> Job:
    search = search_of(options)
    injections = injections_of(options)
    names = input_names(inputs, options)
    survey = survey_input(names, options, trusted)
    for variant in variants:
        _check_apart(Path(variant.out), names, survey)
    plans = Plans([variant.chain for variant in variants], search, options.cell())
    beams, failures = _fitting(survey.beams, plans, options)
    task_bytes = max(sum(plans.memory(beam)) for beam in beams)
    return Job(
        options=options,
        variants=variants,
        recipes=[make_recipe(variant.chain, options, search, injections) for variant in variants],
        inputs=[str(Path(name).absolute()) for name in names],
        beams=beams,
        faults={fault.path: fault.cause for fault in survey.faults},
        failures=failures | unreadable_beams(survey, options),
        injections=injections,
        plans=plans,
        capacity=workers.capacity(task_bytes),
        task_bytes=task_bytes,
        trusted=frozenset(trusted),
    )


def _check_apart(out: Path, inputs: Sequence[str | Path], survey: Survey) -> None:
    """Run directories are not searched for data, so this one would hide its input from later commands."""
    if out.is_dir() and is_searched(out, inputs):
        real = out.resolve()
        folders = (Path(folder) for folder, numbers in survey.folders.items() if numbers)
        if any(folder.resolve().is_relative_to(real) for folder in folders):
            raise InputError(f"{out}: holds input data; give --out a folder of its own, as in {out / 'run'}")


def _fitting(beams: list[Beam], plans: Plans, options: Options) -> tuple[list[Beam], dict[str, str]]:
    """The beams that the chains and the search fit, and why they do not fit the others."""
    failures = {}
    for beam in beams:
        try:
            plans.of(beam)
            phase_of(beam, options.phase)
        except InputError as error:
            failures[beam.label] = str(error)
    if len(failures) == len(beams):
        raise InputError(failures[beams[0].label])
    return [beam for beam in beams if beam.label not in failures], failures
