"""Planning a run directory: a new one, or the one that is there, brought up to date with the input."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from rfireplay import __version__
from rfireplay.acquisition import Beam
from rfireplay.errors import InputError
from rfireplay.options import Shard
from rfireplay.products import BeamSource, DamagedProduct, Manifest, RunDirectory, read_source, write_source
from rfireplay.replay.mending.revision import START_AFRESH, Revision, RunPlan
from rfireplay.replay.planning.job import Job
from rfireplay.replay.planning.layout import plan_entries
from rfireplay.replay.planning.recipes import recipe_changes
from rfireplay.replay.planning.selection import nothing_between


def new_run(job: Job, variant: int) -> RunPlan:
    if not (entries := plan_entries(job, variant, job.beams, {})):
        raise nothing_between(job.beams[0])
    labels = {entry.label for entry in entries}
    beams = {beam.label: beam for beam in job.beams if beam.label in labels}
    manifest = Manifest(job.inputs, job.recipes[variant], entries, faults=job.faults, failures=job.failures)
    return RunPlan(manifest, beams, {label: job.bursts(beam) for label, beam in beams.items()})


def earlier_run(directory: RunDirectory, job: Job, variant: int) -> Manifest | None:
    """The manifest of the run that is already there, if any. It must have the same recipe."""
    directory.check_free()
    if not directory.has_manifest():
        if directory.has_segments():
            raise InputError(f"{directory.path}: holds a run that has lost its manifest.json; {START_AFRESH}")
        return None
    stored = directory.read_manifest(or_spare=True)
    for change in recipe_changes(stored.recipe, job.recipes[variant], stored.program_version != __version__):
        raise InputError(f"{directory.path}: holds a run {change}; {START_AFRESH}")
    return stored


def as_stored(directory: RunDirectory, stored: Manifest) -> RunPlan:
    return RunPlan(stored, {entry.label: read_source(directory, entry.label).beam for entry in stored.beams})


def beams_of_other_shards(directories: Sequence[RunDirectory], shard: Shard) -> dict[int, list[Beam]]:
    """As the run records them, by number. A shard need not check their files one by one."""
    if not all(directory.has_manifest() for directory in directories):
        return {}
    manifests = [directory.read_manifest(or_spare=True) for directory in directories]
    own = {
        entry.number
        for manifest in manifests
        for (entry, _), number in zip(manifest.segments(), manifest.shard_numbers(shard.count), strict=True)
        if number == shard.number
    }
    beams = defaultdict(list)
    for entry in manifests[0].beams:
        if entry.number not in own:
            with contextlib.suppress(DamagedProduct):
                beams[entry.number].append(read_source(directories[0], entry.label).beam)
    return dict(beams)


def resumed_run(directory: RunDirectory, stored: Manifest, job: Job, variant: int) -> RunPlan:
    """The run as one command on the present input would make it, with every segment that is still right."""
    plan = Revision(directory, stored, job, variant).plan()
    if stored.program_version == __version__:
        return plan
    paths = [directory.segment(entry.label, segment) for entry, segment in plan.manifest.segments()]
    older = f"rfireplay {stored.program_version}"
    # The chain's results are the same in every release. Those of the search and of injection are not.
    differs = stored.recipe.search is not None or stored.recipe.inject is not None
    if not plan.outdated and all(path.exists() for path in paths):
        note = f"was made by {older}, so its events are not those that {__version__} would find"
        return replace(plan, notes=[*plan.notes, note]) if stored.recipe.search else plan
    recipe = replace(job.recipes[variant], chain=stored.recipe.chain)
    if differs:
        plan = Revision(directory, stored, job, variant, keep=False).plan()
        for cause in plan.blocked.values():
            raise InputError(
                f"{directory.path}: was begun by {older}, so all of it must be replayed, but {cause}"
            )
        note = f"was begun by {older}, whose search and injections differ, so all of it is replayed again"
        plan = replace(plan, notes=[note] if plan.outdated else [])
    return replace(plan, manifest=replace(plan.manifest, recipe=recipe, program_version=__version__))


def store_plan(directory: RunDirectory, stored: Manifest | None, plan: RunPlan) -> None:
    """The order lets the run resume rightly wherever this is killed. Needs the manifest's lock."""
    if stored and (plan.outdated or stored.beams != plan.manifest.beams):
        if plan.manifest.state == "unfinished":
            directory.write_manifest(replace(stored, state="unfinished"))
        for path in plan.outdated:
            path.with_name(directory.index("").name).unlink(missing_ok=True)  # it would have dead links
            path.unlink(missing_ok=True)
    # A segment is written only after both of these, so it never disagrees with either.
    for label, bursts in plan.bursts.items():
        write_source(directory, BeamSource(plan.beams[label], bursts))
    if plan.manifest != stored:
        directory.write_manifest(plan.manifest)
    for entry in stored.beams if stored else []:
        if entry.label not in plan.beams:
            directory.clear_beam(entry.label)
