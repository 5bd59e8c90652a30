"""Reaching dask.distributed: a cluster that is already up, or jobs that we submit."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client

from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.replay.workers.cluster_file import load_cluster_file
from rfireplay.replay.workers.cluster_pool import ClientPool, connected_workers
from rfireplay.replay.workers.graph import Capacity, Pool
from rfireplay.replay.workers.queue_jobs import Jobs
from rfireplay.replay.workers.resources import usable_memory

_CONNECT_S = 10
_DASK_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # the graph lists every input file
    "distributed.scheduler.default-task-durations": {"segment": "5m"},
}


class RunningCluster:
    def __init__(self, address: str | Path) -> None:
        self._address = str(address)

    def capacity(self, task_bytes: int) -> Capacity:
        with self._connect() as client:
            workers = connected_workers(client).values()
        slots = sum(worker["nthreads"] for worker in workers)
        shares = [
            worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]
        ]
        return Capacity(max(1, slots), min(shares, default=usable_memory()), f"at {self._address}")

    @contextlib.contextmanager
    def session(self, slots: int) -> Iterator[Pool]:
        with dask.config.set(_DASK_CONFIG), self._connect() as client:
            hint = f"{self._address} has no worker; start one with `dask worker`"
            yield ClientPool(client, hint, lambda done: None)

    @contextlib.contextmanager
    def _connect(self) -> Iterator[Client]:
        is_file = Path(self._address).is_file()
        if not is_file and ":" not in self._address:
            raise InputError(f"{self._address}: no such scheduler file; give one, or tcp://HOST:PORT")
        where = {"scheduler_file" if is_file else "address": self._address}
        if is_file and not _names_scheduler(Path(self._address)):
            raise InputError(f"{self._address}: is not a scheduler file; `dask scheduler` writes one")
        try:
            client = Client(**where, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{self._address}: {error}; check that the scheduler is running") from None
        with client:
            yield client


class QueuedJobs:
    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._file = load_cluster_file(self._path)

    def capacity(self, task_bytes: int) -> Capacity:
        file = self._file
        where = "in " + counted(file.jobs, f"{file.kind} job")
        return Capacity(file.jobs * file.cores, parse_bytes(file.memory) // file.cores, where)

    @contextlib.contextmanager
    def session(self, slots: int) -> Iterator[Pool]:
        hint = (
            f"{self._path}: no worker is connected yet; if the jobs have long been running, set `interface`"
        )
        file = self._file
        count = min(file.jobs, -(-slots // file.cores))
        with dask.config.set(_DASK_CONFIG), file.start(self._path) as cluster:
            script = functools.partial(file.script, cluster)
            dismiss = functools.partial(_dismiss, cluster)
            with (
                contextlib.closing(Jobs(file.kind, count, self._path, script, dismiss)) as jobs,
                Client(cluster, set_as_default=False) as client,
            ):
                jobs.tend(0)
                yield ClientPool(client, hint, jobs.tend)


def _dismiss(cluster: Any, job: str) -> None:
    """Take their tasks from any workers that an ended job left behind. Dask would wait five minutes."""

    async def remove() -> None:
        for worker in list(cluster.scheduler.workers.values()):
            if str(worker.name).startswith(job):
                await cluster.scheduler.remove_worker(worker.address, stimulus_id=f"{job}-ended")

    cluster.sync(remove)


def _names_scheduler(path: Path) -> bool:
    with path.open("rb") as file:
        return b'"address"' in file.read(2**16)
