"""Reaching dask.distributed: a cluster that is already up, or jobs that we submit."""

import contextlib
import functools
import json
import logging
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
from rfireplay.replay.workers.graph import Capacity, Needs, Pool, Workers
from rfireplay.replay.workers.inspection import inspection_for
from rfireplay.replay.workers.local import LocalWorkers
from rfireplay.replay.workers.queue_jobs import Jobs
from rfireplay.replay.workers.resources import usable_cores, usable_memory

_CONNECT_S = 10
_LARGEST_FILE = 2**26  # a scheduler file also lists the workers
_LOGIN_WORKERS = min(4, usable_cores())  # a login node is shared
_DASK_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # a night has thousands of tasks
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

    def for_planning(self) -> Workers:
        with self._connect() as client:
            return self if connected_workers(client) else LocalWorkers(_LOGIN_WORKERS)

    @contextlib.contextmanager
    def session(self, slots: int, needs: Needs) -> Iterator[Pool]:
        hint = f"{self._address} has no worker, so the command is waiting; start one with `dask worker`"
        with dask.config.set(_DASK_CONFIG), self._connect() as client, inspection_for(needs) as inspect:
            yield ClientPool(client, inspect, hint, lambda done: None)

    @contextlib.contextmanager
    def _connect(self) -> Iterator[Client]:
        address = _scheduler_address(self._address)
        with _quiet_dask():
            try:
                client = Client(address, timeout=_CONNECT_S, set_as_default=False)
            except Exception as error:  # whatever answers at a wrong port can make dask raise anything
                cause = " ".join(str(error).split())[:150] or type(error).__name__
                raise InputError(
                    f"{self._address}: no dask scheduler answers there ({cause}); check that it is running, "
                    "and that this is its address and not its dashboard's"
                ) from None
            try:
                yield client
            finally:
                with contextlib.suppress(OSError):  # the scheduler may have gone
                    client.close(timeout=_CONNECT_S)


def _scheduler_address(given: str) -> str:
    """Dask would wait for ever on a scheduler file that is cut short."""
    if not Path(given).is_file():
        if ":" not in given:
            raise InputError(f"{given}: no such scheduler file; give one, or tcp://HOST:PORT")
        return given
    try:
        with Path(given).open("rb") as file:
            return str(json.loads(file.read(_LARGEST_FILE))["address"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{given}: is not a scheduler file, or is cut short; `dask scheduler` writes one"
        ) from None


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """It logs pages of tracebacks when a scheduler goes away, of which we tell the user in one line."""
    loggers = [
        logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class QueuedJobs:
    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._file = load_cluster_file(self._path)

    def capacity(self, task_bytes: int) -> Capacity:
        file = self._file
        where = "in " + counted(file.jobs, f"{file.kind} job")
        return Capacity(file.jobs * file.cores, parse_bytes(file.memory) // file.cores, where)

    def for_planning(self) -> Workers:
        return LocalWorkers(_LOGIN_WORKERS)

    @contextlib.contextmanager
    def session(self, slots: int, needs: Needs) -> Iterator[Pool]:
        hint = f"{self._path}: no worker is connected; if the jobs have long been running, set `interface`"
        file = self._file
        count = min(file.jobs, -(-slots // file.cores))
        with dask.config.set(_DASK_CONFIG), file.start(self._path) as cluster:
            script = functools.partial(file.script, cluster)
            dismiss = functools.partial(_dismiss, cluster)
            with (
                contextlib.closing(Jobs(file.kind, count, self._path, script, dismiss)) as jobs,
                Client(cluster, set_as_default=False) as client,
                inspection_for(needs) as inspect,
            ):
                jobs.tend(0)
                yield ClientPool(client, inspect, hint, jobs.tend)


def _dismiss(cluster: Any, job: str) -> None:
    """Take their tasks from any workers that an ended job left behind. Dask would wait five minutes."""

    async def remove() -> None:
        for worker in list(cluster.scheduler.workers.values()):
            if str(worker.name).startswith(job):
                await cluster.scheduler.remove_worker(worker.address, stimulus_id=f"{job}-ended")

    cluster.sync(remove)
