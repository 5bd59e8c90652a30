"""Planning a job from headers alone: which beams, cut where, needing how much memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from rfireplay.acquisition import Beam, find_beams
from rfireplay.acquisition.discovery import is_searched
from rfireplay.bursts.model import Burst
from rfireplay.chain import Chain, ChainPlan
from rfireplay.errors import InputError
from rfireplay.formats.chime import NT_CHUNK
from rfireplay.products.manifest import BeamEntry, Manifest, Recipe, Span
from rfireplay.replay.graph import Capacity, Workers
from rfireplay.replay.options import Options, Variant
from rfireplay.replay.progress import Progress
from rfireplay.replay.segments import Stretch, WindowGrid, choose_length, find_stretches
from rfireplay.times import parse_time

if TYPE_CHECKING:
    from rfireplay.search import Search, SearchPlan

PROCESS_BYTES = 300 * 2**20  # Python, numba and HDF5
Time = float | datetime | None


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


def plan_job(
    inputs: Sequence[str | Path], variants: Sequence[Variant], options: Options, workers: Workers
) -> Job:
    search, injections = _load_search(options), None
    if options.inject is not None:
        from rfireplay.bursts.injections import load_injections

        injections = load_injections(options.inject)
    start, stop = _time(options.start), _time(options.stop)
    with Progress("reading headers", "files", show=options.progress, quiet_start=True) as progress:
        survey = find_beams(inputs, remap=options.remap, strict=options.strict, progress=progress.update)
    for variant in variants:
        _check_apart(Path(variant.out), inputs, survey.beams)
    plans = Plans([variant.chain for variant in variants], search, options.cell())
    beams, failures = _fitting(_selected(survey.beams, options.beams), plans)
    stretches = {beam.label: _stretches(beam, plans, options.phase, start, stop) for beam in beams}
    if not any(stretches.values()):
        raise _nothing_between(beams[0])
    beams = [beam for beam in beams if stretches[beam.label]]

    task_bytes = max(sum(plans.memory(beam)) for beam in beams)
    capacity, shard = workers.capacity(task_bytes), options.own_shard()
    slots = capacity.slots * (shard.count if shard else 1)
    seconds = options.segment_s or choose_length([each for own in stretches.values() for each in own], slots)
    entries = [_entry(beam, stretches[beam.label], seconds, start, stop) for beam in beams]

    manifests = []
    for i, variant in enumerate(variants):
        recipe = Recipe(
            chain=variant.chain.to_dict(),
            search=search.to_dict() if search else None,
            waterfall=options.cell(),
            triggers=options.triggers,
            inject=injections.to_dict() if injections else None,
            phase=options.phase,
            only_beams=sorted({int(number) for number in options.beams}),
            start=start.isoformat() if isinstance(start, datetime) else start,
            stop=stop.isoformat() if isinstance(stop, datetime) else stop,
        )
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


def _load_search(options: Options) -> Search | None:
    if options.search is None or str(options.search).strip().lower() == "none":
        if options.triggers:
            raise InputError("--triggers needs a search; leave it out, or give --search default")
        return None
    from rfireplay.search import Search, load_search  # a run with no search starts sooner without it

    if not isinstance(options.search, Search):
        return load_search(options.search, threshold=options.threshold)
    changed = {} if options.threshold is None else {"threshold": options.threshold}
    return Search.from_dict(options.search.to_dict() | changed)


def _time(given: float | str | datetime | None) -> Time:
    return None if given is None else parse_time(str(given))


def _selected(beams: list[Beam], numbers: Sequence[int]) -> list[Beam]:
    present = sorted({beam.number for beam in beams})
    if absent := sorted(set(numbers) - set(present)):
        raise InputError(f"--beams: the input has no beam {absent[0]}; choose from {str(present)[1:-1]:.300}")
    return [beam for beam in beams if not numbers or beam.number in numbers]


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


def _interval(beam: Beam, start: Time, stop: Time) -> Span:
    first, last = (
        default if time is None else min(max(beam.clock.seconds(time) / beam.axes.dt_s, 0), beam.nt)
        for time, default in ((start, 0), (stop, beam.nt))
    )
    # A time that was worked out from a window's edge should not miss it by rounding.
    return (math.floor(first + 0.01), math.ceil(last - 0.01)) if first < last else (0, 0)


def _stretches(beam: Beam, plans: Plans, phase: int, start: Time, stop: Time) -> list[Stretch]:
    chains, search = plans.of(beam)
    grid = WindowGrid(math.lcm(*(chain.window for chain in chains)), phase)
    leads = (search.lead_in, search.lead_out) if search else (0, 0)
    return find_stretches(beam.spans(), _interval(beam, start, stop), grid, leads, beam.axes)


def _entry(beam: Beam, stretches: list[Stretch], seconds: float, start: Time, stop: Time) -> BeamEntry:
    first, last = stretches[0].grid.widen(*_interval(beam, start, stop))
    segments = [segment for stretch in stretches for segment in stretch.cut(seconds)]
    identity = beam.number, beam.acquisition, beam.label, beam.axes, beam.clock, beam.nt
    return BeamEntry(*identity, max(first, 0), min(last, beam.nt), [], segments)


def _nothing_between(beam: Beam) -> InputError:
    began = f" from {beam.clock.iso(0)}" if beam.clock.utc(0) else ""
    return InputError(
        f"there is no data from --start to --stop; beam {beam.label} runs for {beam.duration_s:.1f} s{began}"
    )
