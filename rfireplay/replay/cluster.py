"""Running the graph on dask.distributed: a cluster that is already up, or jobs that we submit."""

import contextlib
import functools
import logging
import queue
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client, KilledWorker, get_worker
from distributed.utils import sync

from rfireplay.errors import InputError
from rfireplay.replay.cluster_file import load_cluster_file
from rfireplay.replay.graph import ATTEMPTS, Capacity, OnOutcome, OnTick, build_graph, died
from rfireplay.replay.queue_jobs import Jobs
from rfireplay.replay.resources import usable_memory
from rfireplay.replay.task import Outcome, Task, replay_task

log = logging.getLogger(__name__)
_TICK_S, _CHECK_S, _CONNECT_S = 1.0, 15.0, 10
_DASK_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # the graph lists every input file
    "distributed.scheduler.default-task-durations": {"segment": "5m"},
}


class RunningCluster:
    def __init__(self, address: str | Path) -> None:
        self._address = str(address)

    def capacity(self, task_bytes: int) -> Capacity:
        with self._connect() as client:
            workers = _workers(client).values()
        slots = sum(worker["nthreads"] for worker in workers)
        shares = [
            worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]
        ]
        return Capacity(max(1, slots), min(shares, default=usable_memory()), f"at {self._address}")

    def run(self, tasks: Sequence[Task], slots: int, on_tick: OnTick, on_outcome: OnOutcome) -> None:
        with dask.config.set(_DASK_CONFIG), self._connect() as client:
            hint = f"{self._address} has no worker; start one with `dask worker`"
            _compute(client, tasks, on_tick, on_outcome, hint, lambda done: None)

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
        where = f"in {file.jobs} {file.kind} job{'s' * (file.jobs > 1)}"
        return Capacity(file.jobs * file.cores, parse_bytes(file.memory) // file.cores, where)

    def run(self, tasks: Sequence[Task], slots: int, on_tick: OnTick, on_outcome: OnOutcome) -> None:
        hint = (
            f"{self._path}: no worker is connected yet; if the jobs have long been running, set `interface`"
        )
        file = self._file
        count = min(file.jobs, -(-len(tasks) // file.cores))
        with dask.config.set(_DASK_CONFIG), file.start(self._path) as cluster:
            script, dismiss = functools.partial(file.script, cluster), functools.partial(_dismiss, cluster)
            with (
                contextlib.closing(Jobs(file.kind, count, self._path, script, dismiss)) as jobs,
                Client(cluster, set_as_default=False) as client,
            ):
                jobs.tend(0)
                _compute(client, tasks, on_tick, on_outcome, hint, jobs.tend)


def _dismiss(cluster: Any, job: str) -> None:
    """Take their tasks from any workers that an ended job left behind. Dask would wait five minutes."""

    async def remove() -> None:
        for worker in list(cluster.scheduler.workers.values()):
            if str(worker.name).startswith(job):
                await cluster.scheduler.remove_worker(worker.address, stimulus_id=f"{job}-ended")

    cluster.sync(remove)


def _workers(client: Client) -> dict[str, Any]:
    try:
        return client.scheduler_info(n_workers=-1)["workers"]
    except (OSError, AttributeError):
        raise InputError("the dask scheduler has gone; start it, and repeat the command to resume") from None


def _names_scheduler(path: Path) -> bool:
    with path.open("rb") as file:
        return b'"address"' in file.read(2**16)


def _compute(
    client: Client,
    tasks: Sequence[Task],
    on_tick: OnTick,
    on_outcome: OnOutcome,
    hint: str,
    check: Callable[[int], None],
) -> None:
    """Every second, `check` is told how many tasks are done. `hint` is shown if no worker comes."""
    topic, left = f"rfireplay-{secrets.token_hex(8)}", set(range(len(tasks)))
    # A tick travels apart from its task's outcome, and may come after it.
    client.subscribe_topic(topic, lambda event: on_tick(*event[1]) if event[1][0] in left else None)
    graph = build_graph(tasks, functools.partial(_replay_on_worker, topic))
    futures, resubmitted = client.compute(graph), Counter[int]()
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()

    def watch(position: int) -> None:
        futures[position].add_done_callback(lambda _: finished.put(position))

    for position in left:
        watch(position)
    due = time.monotonic() + _CHECK_S
    while left:
        if time.monotonic() > due:
            due = time.monotonic() + _CHECK_S
            if not _workers(client) and hint:
                log.warning(hint)
            hint = ""
        check(len(tasks) - len(left))
        try:
            position = finished.get(timeout=_TICK_S)
        except queue.Empty:
            continue
        try:
            outcome = _outcome(futures[position])
        except KilledWorker as error:
            # A scheduler has its own limit on tries, and it also blames tasks that were only waiting.
            resubmitted[position] += 1
            if resubmitted[position] <= ATTEMPTS:
                futures[position].retry()
                watch(position)
                continue
            outcome = died(f"last at {error.last_worker.address}")
        left.remove(position)
        on_outcome(position, outcome)
        futures[position].release()


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except KilledWorker:
        raise
    except Exception as error:  # tasks return their own errors, so this one is the cluster's
        raise InputError(
            f"the dask cluster could not run a segment ({error!r:.200}); check that it is up and has this "
            "version of rfireplay, then repeat the command to resume"
        ) from None


def _earlier_tries(worker: Any, topic: str, position: int) -> list[str]:
    """The workers that began this task before, and so died on it. The scheduler keeps the list."""
    keys = [topic, str(position)]
    earlier = list(sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=[]))
    sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=[*earlier, worker.address])
    return earlier


def _replay_on_worker(topic: str, position: int, task: Task) -> Outcome:
    worker = get_worker()
    key, due = worker.get_current_task(), 0.0
    if len(earlier := _earlier_tries(worker, topic, position)) >= ATTEMPTS:
        return died(f"last at {earlier[ATTEMPTS - 1]}")

    def tick(share: float) -> None:
        nonlocal due
        # Dask cannot interrupt a thread, so a task whose client has gone must leave by itself.
        if worker.state.tasks[key].state == "cancelled":
            raise InterruptedError
        if time.monotonic() > due:
            due = time.monotonic() + _TICK_S
            worker.log_event(topic, (position, share))

    return replay_task(task, tick)
