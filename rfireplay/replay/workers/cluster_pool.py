"""Running tasks on the workers of a dask.distributed client, with progress and a fixed number of tries."""

import functools
import logging
import queue
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client, KilledWorker, get_worker
from distributed.utils import sync

from rfireplay.errors import InputError
from rfireplay.replay.workers.graph import ATTEMPTS, COMPILING, OnOutcome, OnTick, Work, build_graph, died

log = logging.getLogger(__name__)
_TICK_S = 1.0
_CHECK_S = 15.0


class ClientPool:
    """Every second, `tend` is told how many tasks are done. `hint` is shown if no worker comes."""

    def __init__(self, client: Client, hint: str, tend: Callable[[int], None]) -> None:
        self._client = client
        self._hint = hint
        self._tend = tend
        self._done = 0
        self._check_at = time.monotonic() + _CHECK_S

    def run(self, tasks: Sequence[Work], on_tick: OnTick, on_outcome: OnOutcome) -> None:
        topic = f"rfireplay-{secrets.token_hex(8)}"
        left = set(range(len(tasks)))
        # A tick travels apart from its task's outcome, and may come after it.
        self._client.subscribe_topic(topic, lambda event: on_tick(*event[1]) if event[1][0] in left else None)
        futures = self._client.compute(build_graph(tasks, functools.partial(_perform_on_worker, topic)))
        fetched: queue.SimpleQueue[tuple[int, Any, BaseException | None]] = queue.SimpleQueue()
        resubmitted: Counter[int] = Counter()

        def watch(position: int) -> None:
            # A result is lost if its worker dies before handing it over, and asking for it then waits until
            # it is made again. That may need a new job, so the thread that submits jobs must not ask.
            thread = threading.Thread(target=_fetch, args=(futures[position], position, fetched), daemon=True)
            futures[position].add_done_callback(lambda _: thread.start())

        for position in left:
            watch(position)
        while left:
            self._check()
            try:
                position, outcome, error = fetched.get(timeout=_TICK_S)
            except queue.Empty:
                continue
            if isinstance(error, KilledWorker):
                # A scheduler has its own limit on tries, and it also blames tasks that were only waiting.
                resubmitted[position] += 1
                if resubmitted[position] <= ATTEMPTS:
                    futures[position].retry()
                    watch(position)
                    continue
                outcome = died(f"last at {error.last_worker.address}")
            elif error:  # tasks return their errors, so this is the cluster's
                raise InputError(
                    f"the dask cluster could not run a task ({error!r:.200}); check that it is up and has "
                    "this version of rfireplay, then repeat the command to resume"
                )
            left.remove(position)
            self._done += 1
            on_outcome(position, outcome)
            futures[position].release()

    def _check(self) -> None:
        if time.monotonic() > self._check_at:
            self._check_at = time.monotonic() + _CHECK_S
            if not connected_workers(self._client) and self._hint:
                log.warning(self._hint)
            self._hint = ""
        self._tend(self._done)


def connected_workers(client: Client) -> dict[str, Any]:
    try:
        return client.scheduler_info(n_workers=-1)["workers"]
    except (OSError, AttributeError):
        raise InputError("the dask scheduler has gone; start it, and repeat the command to resume") from None


def _fetch(future: Any, position: int, fetched: "queue.SimpleQueue[Any]") -> None:
    try:
        fetched.put((position, future.result(), None))
    except BaseException as error:  # dask's CancelledError is no Exception in every release
        fetched.put((position, None, error))


def _earlier_tries(worker: Any, topic: str, position: int) -> list[str]:
    """The workers that began this task before, and so died on it. The scheduler keeps the list."""
    keys = [topic, str(position)]
    earlier = list(sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=[]))
    sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=[*earlier, worker.address])
    return earlier


def _perform_on_worker(topic: str, position: int, task: Work) -> Any:
    worker = get_worker()
    key = worker.get_current_task()
    due = 0.0
    if len(earlier := _earlier_tries(worker, topic, position)) >= ATTEMPTS:
        return died(f"last at {earlier[ATTEMPTS - 1]}")

    def tick(share: float) -> None:
        nonlocal due
        # Dask cannot interrupt a thread, so a task whose client has gone must leave by itself.
        if worker.state.tasks[key].state == "cancelled":
            raise InterruptedError
        if share == COMPILING or time.monotonic() > due:
            due = 0.0 if share == COMPILING else time.monotonic() + _TICK_S
            worker.log_event(topic, (position, share))

    return task.perform(tick)
