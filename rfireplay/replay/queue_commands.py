"""The commands of Slurm and PBS: submitting a job script, listing jobs and cancelling them."""

import getpass
import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from typing import Literal, NamedTuple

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
