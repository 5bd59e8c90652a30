"""Replaying a job: claim its directories, run what they lack, and finish them."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from rfireplay import __version__
from rfireplay.acquisition import digest_of
from rfireplay.caching import turn_to_make
from rfireplay.errors import InputError
from rfireplay.options import Inputs as Inputs
from rfireplay.options import Options, Variant
from rfireplay.products import Locks, Logbook, Manifest, Run, RunDirectory
from rfireplay.replay.finish import finish_run, record_failures
from rfireplay.replay.mending.resume import (
    as_stored,
    beams_of_other_shards,
    earlier_run,
    new_run,
    resumed_run,
    store_plan,
)
from rfireplay.replay.mending.revision import RunPlan
from rfireplay.replay.planning.job import Job, plan_job
from rfireplay.replay.planning.recipes import with_its_own_chain
from rfireplay.replay.planning.selection import surveyor_of
from rfireplay.replay.schedule import Pending, execute, find_pending, make_tasks, share_of
from rfireplay.replay.summary import cautions, describe_job, shortages
from rfireplay.replay.workers.dispatch import Dispatcher, choose_workers
from rfireplay.replay.workers.graph import Needs, Workers

log = logging.getLogger(__name__)


def plan_in_words(inputs: Inputs, variants: Sequence[Variant], options: Options) -> str:
    """The plan in words. Nothing is written."""
    job = _plan(inputs, variants, options, choose_workers(options))
    plans = []
    for i, variant in enumerate(job.variants):
        directory = RunDirectory(Path(variant.out))
        stored = None if options.overwrite else earlier_run(directory, job, i)
        plans.append(resumed_run(directory, stored, job, i) if stored else new_run(job, i))
    return describe_job(job, plans, _pending(job, plans, stored=False))


def replay(inputs: Inputs, variants: Sequence[Variant], options: Options) -> list[Run]:
    """Replay the same data through each variant's chain, sharing the reads, and skipping what is done."""
    workers = choose_workers(options)
    directories = [_directory(variant) for variant in variants]
    with Logbook("run", options.own_shard()) as logbook, contextlib.ExitStack() as stack:
        with _turn_to_plan(inputs, directories[0], options):
            job = _plan(inputs, variants, options, workers)
            fresh = {}  # planned before anything is written, since planning may still refuse
            for i, directory in enumerate(directories):
                directory.check_free()
                if options.overwrite or not directory.has_manifest():
                    fresh[i] = new_run(job, i)
            locks = [stack.enter_context(directory.locks()) for directory in directories]
            plans = [_begin(job, i, lock, fresh.get(i)) for i, lock in enumerate(locks)]
        for directory, plan in zip(directories, plans, strict=True):
            if options.shard or plan.manifest.state != "finished":
                logbook.keep_in(directory)
        pending = _pending(job, plans)
        for warning in [*job.caveats(), *shortages(job, pending)]:
            log.warning("%s", warning)

        dispatcher = stack.enter_context(_dispatcher(job, workers, pending, directories))
        failures = execute(make_tasks(job, pending), job, dispatcher, logbook) if pending else {}
        runs = []
        for variant, directory, plan, lock in zip(variants, directories, plans, locks, strict=True):
            own = {label: cause for (out, label), cause in failures.items() if out == directory.path}
            runs.append(
                Run(RunDirectory(Path(variant.out)), _end(job, directory, plan, lock, own, dispatcher))
            )
        for label, cause in (failure for run in runs for failure in run.failures.items()):
            logbook.record.error = f"beam {label} failed: {cause}"
    for run in runs:
        for caution in cautions(run) if run.state != "unfinished" else []:
            log.warning("%s: %s", run.path, caution)
    return runs


@contextlib.contextmanager
def _turn_to_plan(inputs: Inputs, directory: RunDirectory, options: Options) -> Iterator[None]:
    """The shards of a new array read the headers together. Then one checks every file, and plans for all."""
    with contextlib.ExitStack() as turn:
        if options.shard and not directory.has_manifest():
            with surveyor_of(inputs, options) as surveyor:
                surveyor.fill_index()
            turn.enter_context(turn_to_make(f"plan-{digest_of(directory.path)}"))
            if directory.has_manifest():
                turn.close()
        yield


def _dispatcher(
    job: Job, workers: Workers, pending: Sequence[Pending], directories: Sequence[RunDirectory]
) -> Dispatcher:
    """With no more workers than there are segments to replay or beams to finish."""
    slots = min(job.capacity.slots, max(len(pending), 1 if job.options.shard else len(job.beams)))
    sources = {each.beam.label: each.source for each in pending}
    folders = {folder for source in sources.values() for folder in source.outline.folders}
    return Dispatcher(workers, Needs(folders, [directory.path for directory in directories]), slots)


def _plan(inputs: Inputs, variants: Sequence[Variant], options: Options, workers: Workers) -> Job:
    if len({_directory(variant) for variant in variants}) < len(variants):
        raise InputError("two variants have the same run directory; give each its own")
    if not options.overwrite:
        variants = [with_its_own_chain(variant) for variant in variants]
    shard = options.own_shard()
    trusted = beams_of_other_shards(list(map(_directory, variants)), shard) if shard else {}
    return plan_job(inputs, variants, options, workers, trusted)


def _directory(variant: Variant) -> RunDirectory:
    return RunDirectory(Path(variant.out).absolute())  # a worker may have another working directory


def _begin(job: Job, variant: int, locks: Locks, fresh: RunPlan | None) -> RunPlan:
    """Create the run, or join the one that is there, and claim this process's share of it."""
    directory = RunDirectory(Path(job.variants[variant].out))
    shard = job.options.own_shard()
    with locks.manifest():
        if not shard:
            locks.claim_all()
            directory.clear_tokens()
        if job.options.overwrite:
            directory.clear()
        if stored := earlier_run(directory, job, variant):
            if directory.restore_manifest():
                log.warning("%s: was missing or damaged, and has been made again", directory.manifest)
            plan = _unless_busy(resumed_run(directory, stored, job, variant), stored, directory, job, locks)
        else:
            plan = fresh or new_run(job, variant)
        share = share_of(plan.manifest, shard)
        locks.claim(share)
        left = len(find_pending(variant, directory, plan, share))
        if left or stored is None:
            plan = replace(plan, manifest=plan.manifest.under_way(shard.count if shard else None))
        store_plan(directory, stored, plan)
    for note in plan.notes:
        log.warning("%s: %s", directory.path, note)
    if plan.manifest.state == "finished":
        log.warning(
            "%s is already finished, so nothing is replayed; --overwrite replays it afresh", directory.path
        )
    elif left < len(share):
        log.warning(
            "%s: resuming, with %d of %d segments done", directory.path, len(share) - left, len(share)
        )
    return replace(plan, outdated=frozenset())


def _unless_busy(plan: RunPlan, stored: Manifest, directory: RunDirectory, job: Job, locks: Locks) -> RunPlan:
    """Segments are replaced only while no other shard is at work on them. Until then the old plan stands."""
    replaces = plan.outdated - plan.damaged  # nobody can be using a damaged segment
    if not job.options.shard or not (replaces or plan.manifest.beams != stored.beams or plan.new_data):
        return plan
    alone = locks.is_alone()
    if alone or (alone is None and stored.state != "unfinished"):
        return plan
    if stored.program_version != __version__:
        raise InputError(
            f"{directory.path}: rfireplay {stored.program_version} may still be replaying it; once it has "
            "stopped, repeat the command without --shard"
        )
    note = (
        "the input has changed, but other shards may be at work, so this one keeps to their plan; "
        "repeat the command once they are done, to take in the change"
    )
    return replace(as_stored(directory, stored), notes=[note])


def _end(
    job: Job,
    directory: RunDirectory,
    plan: RunPlan,
    locks: Locks,
    failures: dict[str, str],
    dispatcher: Dispatcher,
) -> Manifest:
    """The manifest, as this command answers for it."""
    with locks.manifest():
        manifest = record_failures(directory, failures)
        if job.options.shard:  # a shard answers for its own failures only
            manifest = replace(manifest, failures=job.failures | failures)
        else:
            manifest = finish_run(directory, manifest, dispatcher)
    if not plan.blocked:
        return manifest
    # What is stored is as sound as it was. It is this command that has failed.
    state = "failed" if manifest.state == "finished" else manifest.state
    return replace(manifest, state=state, failures=manifest.failures | plan.blocked)


def _pending(job: Job, plans: Sequence[RunPlan], stored: bool = True) -> list[Pending]:
    shard = job.options.own_shard()
    fresh = job.options.overwrite and not stored
    return [
        each
        for i, (variant, plan) in enumerate(zip(job.variants, plans, strict=True))
        for each in find_pending(i, _directory(variant), plan, share_of(plan.manifest, shard), fresh)
    ]
