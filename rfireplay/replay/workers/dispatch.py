"""Handing work to the workers that the user chose, which start only when there is some."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from rfireplay.acquisition import one_by_one
from rfireplay.errors import InputError
from rfireplay.options import Options
from rfireplay.replay.workers.graph import Needs, OnOutcome, OnTick, Outcome, Pool, Tick, Work, Workers
from rfireplay.replay.workers.local import LocalWorkers

Argument = TypeVar("Argument")
Result = TypeVar("Result")
PROCESS_BYTES = 300 * 2**20  # Python, numba and HDF5
_BATCHES_PER_SLOT = 16  # enough to even out the load, and few enough to cost nothing


def choose_workers(options: Options) -> Workers:
    if options.scheduler is None and options.cluster is None:
        return LocalWorkers(options.workers)
    from rfireplay.replay.workers.cluster import QueuedJobs, RunningCluster  # dask.distributed loads slowly

    return QueuedJobs(options.cluster) if options.cluster else RunningCluster(str(options.scheduler))


class Dispatcher(contextlib.ExitStack):
    """Keeps one session of workers for all the stages of a command. `slots` is the most that it will use."""

    def __init__(self, workers: Workers, needs: Needs, slots: int | None = None) -> None:
        super().__init__()
        self.needs = needs
        self._workers = workers
        self._slots = slots or workers.capacity(PROCESS_BYTES).slots
        self._pool: Pool | None = None

    def run(self, tasks: Sequence[Work], on_tick: OnTick, on_outcome: OnOutcome) -> None:
        if self._pool is None:
            self._pool = self.enter_context(self._workers.session(self._slots, self.needs))
        self._pool.run(tasks, on_tick, on_outcome)

    def spread(
        self,
        function: Callable[[Argument], Result],
        items: Sequence[Argument],
        on_done: Callable[[int], None] | None = None,
    ) -> list[Result]:
        """`function` of each item, in order. The workers share the calls, and errors are raised here."""
        if len(items) < 2 or (self._slots == 1 and isinstance(self._workers, LocalWorkers)):
            return one_by_one(function, items, on_done)
        count = min(len(items), self._slots * _BATCHES_PER_SLOT)
        results: list[Any] = [None] * len(items)

        def on_outcome(batch: int, outcome: list[Result] | Exception | Outcome) -> None:
            if isinstance(outcome, Exception):
                raise outcome
            if isinstance(outcome, Outcome):
                raise InputError(f"a task that surveys or finishes beams failed: {outcome.error}")
            results[batch::count] = outcome
            if on_done:
                for position in range(batch, len(items), count):
                    on_done(position)

        self.run(
            [_Calls(function, items[first::count]) for first in range(count)], lambda *_: None, on_outcome
        )
        return results


@dataclass(frozen=True)
class _Calls:
    function: Callable[[Any], Any]
    items: Sequence[Any]

    def __str__(self) -> str:
        return "a task that surveys or finishes beams"

    def perform(self, tick: Tick) -> list[Any] | Exception:
        try:
            return one_by_one(self.function, self.items, lambda done: tick(done / len(self.items)))
        except Exception as error:
            return error
