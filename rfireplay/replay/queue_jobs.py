"""The jobs that we keep in a Slurm or PBS queue.

dask-jobqueue writes their scripts, but we submit and watch them ourselves: its `scale` hides a refusal and
does not notice a job that has ended, and either would leave a run waiting for ever.
"""

import contextlib
import logging
import re
import secrets
import time
from collections.abc import Callable
from pathlib import Path

from rfireplay.errors import InputError
from rfireplay.replay.queue_commands import JobId, QueueError, QueueKind, cancel, still_queued, submit

log = logging.getLogger(__name__)
LIST_EVERY_S = 15.0  # sites ask that the queue is not polled more often
FIRST_RETRY_S, LONGEST_RETRY_S = 2.0, 300.0
MOST_REFUSALS = 8  # in a row, with no job alive. The waits between them add up to four minutes
# How Slurm and PBS say that the controller is busy or away, or that the user has too many jobs for now.
_PASSING = re.compile(
    r"time[d -]*out|temporar|try again|retry|unable to contact|connect|communicat|zero bytes|standby|busy"
    r"|unexpected message|I/O error|MaxSubmit|job submit limit|would exceed",
    re.IGNORECASE,
)


class Jobs:
    """Keeps `count` jobs in the queue.

    `script` gives the job script for a job's name, with which the names of its workers begin.
    `on_ended` is told the name of each job that has left the queue.
    """

    def __init__(
        self,
        kind: QueueKind,
        count: int,
        path: Path,
        script: Callable[[str], str],
        on_ended: Callable[[str], None],
    ) -> None:
        self._kind, self._count, self._path = kind, count, path
        self._script, self._on_ended = script, on_ended
        self._names: dict[JobId, str] = {}
        self._ever_accepted = False
        self._done = self._ended_in_vain = self._refusals = 0
        self._submit_at, self._list_at = 0.0, time.monotonic() + LIST_EVERY_S

    def tend(self, done: int) -> None:
        """Submit the jobs that are missing. `done` counts the tasks that are finished. Call it often."""
        if done > self._done:
            self._done, self._ended_in_vain = done, 0
        if time.monotonic() >= self._list_at:
            self._drop_ended()
            self._list_at = time.monotonic() + LIST_EVERY_S
        while len(self._names) < self._count and time.monotonic() >= self._submit_at:
            self._submit()

    def close(self) -> None:
        for job in self._names:
            try:
                cancel(self._kind, job)
            except QueueError as error:
                log.warning(
                    "job %s was not cancelled (%s); cancel it if it is still queued", job.number, error
                )

    def _submit(self) -> None:
        name = f"job-{secrets.token_hex(4)}"
        try:
            self._names[submit(self._kind, self._script(name))] = name
        except QueueError as error:
            self._back_off(error)
        else:
            self._ever_accepted, self._refusals = True, 0

    def _back_off(self, error: QueueError) -> None:
        if not self._ever_accepted and not _PASSING.search(str(error)):
            raise InputError(f"{self._path}: the queue refused a job ({error}); correct the file")
        self._refusals += 1
        if not self._names and self._refusals >= MOST_REFUSALS:
            raise InputError(
                f"{self._path}: the queue refused a job {self._refusals} times ({error}); "
                "repeat the command to resume once it takes jobs again"
            )
        wait = min(FIRST_RETRY_S * 2 ** min(self._refusals - 1, MOST_REFUSALS), LONGEST_RETRY_S)
        self._submit_at = time.monotonic() + wait
        log.warning("the queue did not take a job (%s); trying again in %g s", error, wait)

    def _drop_ended(self) -> None:
        try:
            alive = still_queued(self._kind, list(self._names))
        except QueueError:
            return  # a queue that does not answer has not lost its jobs
        for job in [job for job in self._names if job not in alive]:
            with contextlib.suppress(QueueError):
                cancel(self._kind, job)  # in case it was only out of sight
            self._on_ended(self._names.pop(job))
            self._ended_in_vain += 1
            if self._ended_in_vain >= 2 * self._count and not alive:
                raise InputError(
                    f"{self._path}: jobs keep ending with no segment done; read the log of job {job.number}, "
                    "check `interface`, `memory` and `walltime`, and repeat the command to resume"
                )
            log.warning("job %s ended, perhaps at its wall time; submitting another", job.number)
