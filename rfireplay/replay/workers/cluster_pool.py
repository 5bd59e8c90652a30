"""Running tasks on the workers of a dask.distributed client, with progress and a fixed number of tries."""

import contextlib
import functools
import logging
import os
import queue
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Client, KilledWorker, get_client, get_worker

from rfireplay.errors import InputError
from rfireplay.replay.workers.graph import ATTEMPTS, COMPILING, OnOutcome, OnTick, Work, build_graph, died
from rfireplay.replay.workers.inspection import SEES_NO_INPUT, Inspection

log = logging.getLogger(__name__)
_TICK_S = 1.0
_CHECK_S = 15.0
_REMIND_S = 600.0  # that there is still no worker
_INSPECTION_S = 20.0


class ClientPool:
    """Every second, `tend` is told how many tasks are done. `hint` is shown while there is no worker.

    The workers that are there are inspected at once, and any that come later before each of their tasks.
    """

    def __init__(self, client: Client, inspect: Inspection, hint: str, tend: Callable[[int], None]) -> None:
        self._client = client
        self._inspect = inspect
        self._hint = hint
        self._tend = tend
        self._done = 0
        self._check_at = time.monotonic() + _CHECK_S
        self._hint_at = 0.0
        with contextlib.suppress(OSError):  # one that does not answer now is inspected with its first task
            complaints = client.run(inspect, on_error="return", callback_timeout=_INSPECTION_S)
            for address, complaint in complaints.items():
                if complaint and not isinstance(complaint, OSError):
                    raise _unfit(address, complaint)

    def run(self, tasks: Sequence[Work], on_tick: OnTick, on_outcome: OnOutcome) -> None:
        topic = f"rfireplay-{secrets.token_hex(8)}"
        left = set(range(len(tasks)))
        # A tick travels apart from its task's outcome, and may come after it.
        self._client.subscribe_topic(topic, lambda event: on_tick(*event[1]) if event[1][0] in left else None)
        futures = self._client.compute(
            build_graph(tasks, functools.partial(_perform_on_worker, topic, self._inspect))
        )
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
                connected_workers(self._client)  # which raises if it is the scheduler that has gone
                raise InputError(
                    f"the dask cluster could not run a task ({error!r:.200}); check that it is up and has "
                    "this version of rfireplay, then repeat the command to resume"
                )
            else:
                outcome = outcome.checked()
            left.remove(position)
            self._done += 1
            on_outcome(position, outcome)
            futures[position].release()

    def _check(self) -> None:
        if time.monotonic() > self._check_at:
            self._check_at = time.monotonic() + _CHECK_S
            if connected_workers(self._client):
                self._hint_at = 0.0
            elif time.monotonic() > self._hint_at:
                self._hint_at = time.monotonic() + _REMIND_S
                log.warning("%s", self._hint)
        self._tend(self._done)


def connected_workers(client: Client) -> dict[str, Any]:
    with contextlib.suppress(OSError, AttributeError):
        if client.status == "running":
            return client.scheduler_info(n_workers=-1)["workers"]
    raise InputError("the dask scheduler has gone; start it, and repeat the command to resume")


def _unfit(address: str, complaint: object) -> InputError:
    if not isinstance(complaint, str):
        complaint = f"cannot run our code ({complaint!r:.200}); give it this command's Python and packages"
    return InputError(
        f"the dask worker at {address} {complaint}, or stop that worker, and repeat the command"
    )


@dataclass(frozen=True)
class _Answer:
    """What comes back from a worker."""

    address: str
    outcome: Any = None
    complaint: str = ""
    unseen: Sequence[str] = ()  # the task's bad files that the worker cannot even open

    def checked(self) -> Any:
        """The outcome, unless the fault lies with the worker. A disk can go away after an inspection, too."""
        if self.complaint:
            raise _unfit(self.address, self.complaint)
        for path in self.unseen:
            if os.access(path, os.R_OK):
                raise _unfit(self.address, SEES_NO_INPUT.format(path))
        return self.outcome


def _fetch(future: Any, position: int, fetched: "queue.SimpleQueue[Any]") -> None:
    try:
        fetched.put((position, future.result(), None))
    except BaseException as error:  # dask's CancelledError is no Exception in every release
        fetched.put((position, None, error))


def _earlier_tries(address: str, topic: str, position: int) -> list[str]:
    """The workers that began this task before, and so died on it. The scheduler keeps the list."""
    client = get_client()
    keys = [topic, str(position)]
    earlier = list(client.get_metadata(keys, default=[]))
    client.set_metadata(keys, [*earlier, address])
    return earlier


def _is_cancelled(worker: Any, key: str) -> bool:
    """Dask has no public way to ask. If this one stops working, such a task merely runs on to its end."""
    with contextlib.suppress(AttributeError, KeyError):
        return bool(worker.state.tasks[key].state == "cancelled")
    return False


def _perform_on_worker(topic: str, inspect: Inspection, position: int, task: Work) -> _Answer:
    worker = get_worker()
    key = worker.get_current_task()
    due = 0.0
    if complaint := inspect():
        return _Answer(worker.address, complaint=complaint)
    if len(earlier := _earlier_tries(worker.address, topic, position)) >= ATTEMPTS:
        return _Answer(worker.address, died(f"last at {earlier[ATTEMPTS - 1]}"))

    def tick(share: float) -> None:
        nonlocal due
        # Dask cannot interrupt a thread, so a task whose client has gone must leave by itself.
        if _is_cancelled(worker, key):
            raise InterruptedError
        if share == COMPILING or time.monotonic() > due:
            due = 0.0 if share == COMPILING else time.monotonic() + _TICK_S
            worker.log_event(topic, (position, share))

    outcome = task.perform(tick)
    unseen = [path for path in getattr(outcome, "faults", ()) if not os.access(path, os.R_OK)]
    return _Answer(worker.address, outcome, unseen=unseen)
