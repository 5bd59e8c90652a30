"""The jobs that we keep in a Slurm or PBS queue.

They are dask-jobqueue's, but handled one by one: its `scale` hides a refusal and does not notice a job that
has ended, and either would leave a run waiting for ever.
"""

import getpass
import logging
import re
import secrets
import subprocess
from pathlib import Path
from typing import Any

from rfireplay.errors import InputError
from rfireplay.replay.cluster_file import ClusterFile

log = logging.getLogger(__name__)
_LIST_JOBS = {"slurm": ["squeue", "--all", "--noheader", "--format=%A", "-u"], "pbs": ["qselect", "-u"]}


class Jobs:
    def __init__(self, cluster: Any, file: ClusterFile, path: Path) -> None:
        self._cluster, self._file, self._path = cluster, file, path
        self._submitted: list[Any] = []
        self._done = self._ended_in_vain = 0

    def submit(self) -> None:
        name, spec = f"job-{secrets.token_hex(4)}", self._cluster.new_spec

        async def start() -> None:
            self._submitted.append(spec["cls"](self._cluster.scheduler_address, name, **spec["options"]))
            await self._submitted[-1].start()

        try:
            self._cluster.sync(start)
        except RuntimeError as error:
            cause = " ".join(str(error).rpartition("stderr:")[2].split())
            raise InputError(f"{self._path}: the queue refused a job ({cause}); correct the file") from None

    def replace_ended(self, done: int) -> None:
        """Give up if all the jobs have ended twice over while `done`, the count of tasks, stood still."""
        if done > self._done:
            self._done, self._ended_in_vain = done, 0
        for job in self._ended():
            self._ended_in_vain += 1
            if self._ended_in_vain >= 2 * len(self._submitted):
                raise InputError(
                    f"{self._path}: jobs keep ending with no segment done; read the log of job {job.job_id}, "
                    "check `interface`, `memory` and `walltime`, and repeat the command to resume"
                )
            log.warning("job %s ended, perhaps at its wall time; submitting another", job.job_id)
            self._cluster.sync(job.close)  # in case it was only out of sight
            self._submitted.remove(job)
            self.submit()

    def close(self) -> None:
        for job in self._submitted:
            self._cluster.sync(job.close)

    def _ended(self) -> list[Any]:
        command = [*_LIST_JOBS[self._file.kind], getpass.getuser()]
        try:
            listing = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
        except (OSError, subprocess.SubprocessError):
            return []  # a queue that does not answer has not lost its jobs
        queued = re.findall(r"^\s*(\d+)", listing, re.MULTILINE)
        return [job for job in self._submitted if job.job_id not in queued]
