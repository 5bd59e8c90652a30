"""Replaying a job: claim its directories, run what they lack, and finish them."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rfireplay.errors import InputError
from rfireplay.formats.writing import remove_partials
from rfireplay.products.directory import Locks, RunDirectory
from rfireplay.products.manifest import Manifest
from rfireplay.products.run import Run
from rfireplay.products.segment import clipped
from rfireplay.products.sources import write_source
from rfireplay.replay.finish import finish_run, record_failures
from rfireplay.replay.graph import COMPILING, Outcome, Workers
from rfireplay.replay.job import Job, plan_job
from rfireplay.replay.local import LocalWorkers
from rfireplay.replay.options import Inputs as Inputs
from rfireplay.replay.options import Options, Variant
from rfireplay.replay.progress import Progress
from rfireplay.replay.resume import earlier_run
from rfireplay.replay.schedule import Pending, find_pending, make_tasks, share_of
from rfireplay.replay.sizing import describe_job, shortages
from rfireplay.replay.task import Task

log = logging.getLogger(__name__)


def dry_run(inputs: Inputs, variants: Sequence[Variant], options: Options) -> str:
    """The plan in words. Nothing is written."""
    job = _plan(inputs, variants, options, choose_workers(options))
    manifests = [_stored(job, i) or job.manifests[i] for i in range(len(variants))]
    return describe_job(job, manifests, _pending(job, manifests, fresh=options.overwrite))


def replay(inputs: Inputs, variants: Sequence[Variant], options: Options) -> list[Run]:
    """Replay the same data through each variant's chain, sharing the reads, and skipping what is done."""
    workers = choose_workers(options)
    job = _plan(inputs, variants, options, workers)
    directories = [_directory(variant) for variant in variants]
    with contextlib.ExitStack() as stack:
        for directory in directories:
            directory.check_free()
        locks = [stack.enter_context(directory.locks()) for directory in directories]
        manifests = [_begin(job, i, lock) for i, lock in enumerate(locks)]
        pending = _pending(job, manifests)
        for shortage in shortages(job, pending):
            log.warning(shortage)
        failures = _execute(make_tasks(job, pending), job, workers) if pending else {}
        runs = []
        for variant, directory, wanted, lock in zip(variants, directories, job.manifests, locks, strict=True):
            own = {label: cause for (out, label), cause in failures.items() if out == directory.path}
            with lock.manifest():
                manifest = record_failures(directory, own)
                if options.shard:  # a shard answers for its own failures only
                    manifest = replace(manifest, failures=wanted.failures | own)
                else:
                    manifest = finish_run(directory, manifest)
            runs.append(Run(RunDirectory(Path(variant.out)), manifest))
        return runs


def _plan(inputs: Inputs, variants: Sequence[Variant], options: Options, workers: Workers) -> Job:
    if len({_directory(variant) for variant in variants}) < len(variants):
        raise InputError("two variants have the same run directory; give each its own")
    return plan_job(inputs, variants, options, workers)


def choose_workers(options: Options) -> Workers:
    if options.scheduler is not None:
        from rfireplay.replay.cluster import RunningCluster

        return RunningCluster(options.scheduler)
    if options.cluster is not None:
        from rfireplay.replay.cluster import QueuedJobs

        return QueuedJobs(options.cluster)
    return LocalWorkers(options.workers)


def _directory(variant: Variant) -> RunDirectory:
    return RunDirectory(Path(variant.out).absolute())  # a worker may have another working directory


def _stored(job: Job, variant: int) -> Manifest | None:
    if job.options.overwrite:
        return None
    return earlier_run(RunDirectory(Path(job.variants[variant].out)), job.manifests[variant], job.beams)


def _begin(job: Job, variant: int, locks: Locks) -> Manifest:
    """Create the run, or join the one that is there, and claim this process's share of it."""
    directory, shard = _directory(job.variants[variant]), job.options.own_shard()
    with locks.manifest():
        stored = _stored(job, variant)
        if job.options.overwrite:
            locks.claim()
            directory.clear()
        if stored is None:
            for beam in job.beams:
                write_source(directory, beam, job.bursts[beam.label])
        manifest = stored or job.manifests[variant]
        if share := share_of(manifest, shard):
            locks.claim(share.start, len(share))
        left = len(find_pending(variant, directory, manifest, share))
        if left or stored is None:
            # Faults that were met in reading come back from the segments, unless those are now redone.
            sound = {path for beam in job.beams for path in beam.sizes} - job.manifests[variant].faults.keys()
            faults = {path: cause for path, cause in manifest.faults.items() if path not in sound}
            manifest = replace(
                manifest, state="unfinished", shards=shard.count if shard else None, faults=faults
            )
            directory.write_manifest(manifest)
    name = job.variants[variant].out
    if manifest.state == "finished":
        log.warning("%s is already finished, and is left as it is; --overwrite replays it afresh", name)
    elif left < len(share):
        log.warning("%s: resuming, with %d of %d segments done", name, len(share) - left, len(share))
    return manifest


def _pending(job: Job, manifests: Sequence[Manifest], fresh: bool = False) -> list[Pending]:
    shard = job.options.own_shard()
    return [
        each
        for i, (variant, manifest) in enumerate(zip(job.variants, manifests, strict=True))
        for each in find_pending(i, _directory(variant), manifest, share_of(manifest, shard), fresh)
    ]


def _execute(tasks: list[Task], job: Job, workers: Workers) -> dict[tuple[Path, str], str]:
    """Run the tasks, and return why beams failed, by run directory and label."""
    samples = [sum(b - a for a, b in clipped(task.beam.spans(), *task.own)) for task in tasks]
    seconds = [n * task.beam.axes.dt_s * len(task.targets) for n, task in zip(samples, tasks, strict=True)]
    total, failures, reported = sum(seconds), {}, set(job.manifests[0].faults)
    progress = Progress("replaying", "s of data", show=job.options.progress)

    def on_tick(position: int, share: float) -> None:
        if share == COMPILING:
            progress.compiling(position)
        else:
            progress.update(share * seconds[position], total, position)

    def on_outcome(position: int, outcome: Outcome) -> None:
        task = tasks[position]
        if outcome.fatal:
            raise InputError(outcome.error)
        for path in sorted(outcome.faults.keys() - reported):
            log.warning("%s: %s; it is masked as a gap", path, outcome.faults[path])
        reported.update(outcome.faults)
        if outcome.error:
            log.warning("%s failed: %s", task, outcome.error)
            failures.update(
                {(target.directory.path, task.beam.label): outcome.error for target in task.targets}
            )
        on_tick(position, 1.0)

    _remove_partials(tasks)
    try:
        with progress:
            progress.update(0, total)
            workers.run(tasks, job.capacity.slots, on_tick, on_outcome)
    finally:
        _remove_partials(tasks)
    return failures


def _remove_partials(tasks: Sequence[Task]) -> None:
    remove_partials([target.path for task in tasks for target in task.targets])


def __getattr__(name: str) -> object:
    if name != "run":  # until the package's list of names points to its new home
        raise AttributeError(name)
    return __import__("rfireplay.replay.api", fromlist=["run"]).run
