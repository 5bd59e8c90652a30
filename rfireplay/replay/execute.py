"""Running a job's tasks, with progress and warnings as they go."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

from rfireplay.errors import InputError
from rfireplay.formats import remove_partials
from rfireplay.progress import Progress
from rfireplay.replay.graph import COMPILING, Outcome, Workers
from rfireplay.replay.job import Job
from rfireplay.replay.task import Task
from rfireplay.spans import clipped, length

log = logging.getLogger(__name__)
_MOST_WARNINGS = 10  # a disk that goes away takes thousands of files with it


def execute(tasks: Sequence[Task], job: Job, workers: Workers) -> dict[tuple[Path, str], str]:
    """Run the tasks, and return why beams failed, by run directory and label."""
    samples = [length(clipped(task.beam.spans(), *task.own)) for task in tasks]
    seconds = [n * task.beam.axes.dt_s * len(task.targets) for n, task in zip(samples, tasks, strict=True)]
    total, failures, reported = sum(seconds), {}, set(job.faults)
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
        for path in (new := sorted(outcome.faults.keys() - reported))[:_MOST_WARNINGS]:
            log.warning("%s: %s; it is left as a gap", path, outcome.faults[path])
        if len(new) > _MOST_WARNINGS:
            log.warning("%s: %d more files are left as gaps", task, len(new) - _MOST_WARNINGS)
        reported.update(new)
        if outcome.error:
            log.warning("%s failed: %s", task, outcome.error)
            failures.update(
                {(target.directory.path, task.beam.label): outcome.error for target in task.targets}
            )
        on_tick(position, 1.0)

    _clean_up(tasks)
    try:
        with progress:
            progress.update(0, total)
            workers.run(tasks, job.capacity.slots, on_tick, on_outcome)
    finally:
        _clean_up(tasks)
    return failures


def _clean_up(tasks: Sequence[Task]) -> None:
    targets = [target for task in tasks for target in task.targets]
    remove_partials([target.path for target in targets])
    for folder in {target.scratch.parent for target in targets}:
        shutil.rmtree(folder, ignore_errors=True)
