"""The jobs that we keep in a Slurm or PBS queue, and the commands that submit, list and cancel them.

dask-jobqueue writes their scripts, but we submit and watch them ourselves: its `scale` hides a refusal and
does not notice a job that has ended, and either would leave a run waiting for ever.
"""

import contextlib
import getpass
import logging
import os
import re
import secrets
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from rfireplay.errors import InputError

QueueKind = Literal["slurm", "pbs"]
SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}
_TIMEOUT_S = 60
# Users set these to tidy their own listings, and they filter ours too.
_FILTER_VARIABLES = "SQUEUE_", "SCANCEL_"
_CLUSTERS_DIRECTIVE = re.compile(
    r"^#SBATCH(?:\s.*)?\s(?:-M\s*|--clusters?[=\s]+)[\"']?([\w.,-]+)", re.MULTILINE
)


class QueueError(Exception):
    """A command failed or did not answer. The message is its own, on one line."""


class JobId(NamedTuple):
    number: str
    cluster: str = ""  # Slurm's name for it, if the job was not sent to the default one


def submit(kind: QueueKind, script: str) -> JobId:
    with tempfile.NamedTemporaryFile("w", suffix=".sh", errors="surrogateescape") as file:
        file.write(script)
        file.flush()
        answer = _call([SUBMIT[kind], file.name])
    # A site's banner may come first, and may hold numbers of its own.
    match = re.search(r"Submitted batch job (\d+)(?: on cluster (\S+))?", answer) or re.search(
        r"^(\d+)(?:;(\S+)|[.\[]\S*)?\s*$", answer, re.MULTILINE
    )
    if not match:
        raise QueueError(f"{SUBMIT[kind]} gave no job number: {' '.join(answer.split()):.200}")
    asked = os.environ.get("SBATCH_CLUSTERS") or "".join(_CLUSTERS_DIRECTIVE.findall(script)[-1:])
    return JobId(match[1], (match[2] or asked) if kind == "slurm" else "")


def still_queued(kind: QueueKind, jobs: Sequence[JobId]) -> set[JobId]:
    """Those of `jobs` that are waiting or running."""
    found = set()
    for cluster in {job.cluster for job in jobs}:
        command = ["squeue", *_on(cluster), "--all", "--noheader", "--format=%A", "-u", str(os.getuid())]
        listing = _call(command if kind == "slurm" else ["qselect", "-u", getpass.getuser()])
        found |= {JobId(number, cluster) for number in re.findall(r"^\s*(\d+)", listing, re.MULTILINE)}
    return found & set(jobs)


def cancel(kind: QueueKind, job: JobId) -> None:
    _call(["scancel", *_on(job.cluster), job.number] if kind == "slurm" else ["qdel", job.number])


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _call(command: list[str]) -> str:
    env = {name: value for name, value in os.environ.items() if not name.startswith(_FILTER_VARIABLES)}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_S, env=env
        )
    except subprocess.TimeoutExpired:
        raise QueueError(f"{command[0]} timed out after {_TIMEOUT_S} s") from None
    except OSError as error:
        raise QueueError(f"{command[0]}: {error.strerror}") from None
    if done.returncode:
        raise QueueError(" ".join(done.stderr.split())[:300] or f"{command[0]} exited with {done.returncode}")
    return done.stdout


log = logging.getLogger(__name__)
LIST_EVERY_S = 15.0  # sites ask that the queue is not polled more often
FIRST_RETRY_S = 2.0
LONGEST_RETRY_S = 300.0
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
        self._kind = kind
        self._count = count
        self._path = path
        self._script = script
        self._on_ended = on_ended
        self._names: dict[JobId, str] = {}
        self._ever_accepted = False
        self._done = self._ended_in_vain = self._refusals = 0
        self._submit_at = 0.0
        self._list_at = time.monotonic() + LIST_EVERY_S

    def tend(self, done: int) -> None:
        """Submit the jobs that are missing. `done` counts the tasks that are finished. Call it often."""
        if done > self._done:
            self._done = done
            self._ended_in_vain = 0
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
            self._ever_accepted = True
            self._refusals = 0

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
