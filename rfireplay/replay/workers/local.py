"""Local workers: dask's threaded scheduler, each of whose threads drives one child process.

They start in milliseconds, open no socket, and die alone: the pools of the standard library and of
dask.distributed each lack one of these.
"""

import contextlib
import gc
import logging
import multiprocessing
import os
import queue
import signal
import sys
import threading
import types
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

from rfireplay.replay.workers.graph import (
    ATTEMPTS,
    Capacity,
    Needs,
    OnOutcome,
    OnTick,
    Work,
    build_graph,
    died,
)
from rfireplay.replay.workers.resources import usable_cores, usable_memory

log = logging.getLogger(__name__)
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


class LocalWorkers:
    def __init__(self, count: int | None) -> None:
        self._count = count

    def capacity(self, task_bytes: int) -> Capacity:
        memory = usable_memory()
        slots = self._count or max(1, min(usable_cores(), memory // task_bytes))
        return Capacity(slots, memory // slots, "on this machine")

    def for_planning(self) -> "LocalWorkers":
        return self

    @contextlib.contextmanager
    def session(self, slots: int, needs: Needs) -> Iterator["_Processes"]:
        # The processes end first, which frees the threads that wait on them.
        with ThreadPoolExecutor(slots) as threads, contextlib.closing(_Processes(threads)) as pool:
            for _ in range(slots):
                pool.add_worker()
            yield pool


class _Processes:
    def __init__(self, threads: ThreadPoolExecutor) -> None:
        self._threads = threads
        self._idle: queue.SimpleQueue[tuple[Any, Connection]] = queue.SimpleQueue()
        self._processes: list[Any] = []
        self._lock = threading.Lock()
        self._closed = False

    def run(self, tasks: Sequence[Work], on_tick: OnTick, on_outcome: OnOutcome) -> None:
        import dask.threaded

        def perform(position: int, task: Work) -> None:
            outcome = self._attempt(position, task, on_tick)
            with self._lock:
                on_outcome(position, outcome)

        dask.compute(build_graph(tasks, perform), scheduler=dask.threaded.get, pool=self._threads)

    def add_worker(self) -> None:
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        with self._lock:
            if self._closed:
                raise InterruptedError
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # until it has its own handlers
            try:
                with _without_main_script():
                    process.start()
                self._processes.append(process)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)
            theirs.close()
            self._idle.put((process, ours))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._processes:
                process.kill()
            for process in self._processes:
                process.join()

    def _attempt(self, position: int, task: Work, on_tick: OnTick) -> Any:
        for attempt in range(1, ATTEMPTS + 1):
            process, pipe = self._idle.get()
            try:
                pipe.send(task)
                while not isinstance(message := pipe.recv(), tuple):
                    on_tick(position, message)
            except (EOFError, ConnectionError):
                pipe.close()
                with self._lock:  # starting another worker also reaps children
                    process.join()
                self.add_worker()
                code = process.exitcode
                cause = signal.Signals(-code).name if code < 0 else f"exit status {code}"
                if attempt < ATTEMPTS:
                    log.warning("%s: its worker died (%s); trying again", task, cause)
            else:
                self._idle.put((process, pipe))
                return message[0]
        return died(cause)


@contextlib.contextmanager
def _without_main_script() -> Iterator[None]:
    """A spawned process runs the user's script again, unless it cannot see one. Ours need nothing from it."""
    if sys.platform == "linux":
        yield
        return
    script = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent decides
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    gc.freeze()  # so that collecting never touches, and so copies, the pages of the parent
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            pipe.send((pipe.recv().perform(pipe.send),))  # a tuple tells it from the ticks


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
