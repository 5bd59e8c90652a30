"""The dask graph, which is the same wherever it runs: one independent node for each task."""

import functools
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask

from rfireplay.replay.task import Outcome, Task

OnTick = Callable[[int, float], None]  # a task's position, and the share of it that is done
OnOutcome = Callable[[int, Outcome], None]
ATTEMPTS = 3


@dataclass(frozen=True)
class Capacity:
    """How many tasks can run at once, and the bytes that each may use."""

    slots: int
    memory: int
    description: str


class Workers(Protocol):
    """Somewhere to run the graph."""

    def capacity(self, task_bytes: int) -> Capacity: ...

    def run(self, tasks: Sequence[Task], slots: int, on_tick: OnTick, on_outcome: OnOutcome) -> None: ...


def build_graph(tasks: Sequence[Task], replay: Callable[[int, Task], Outcome]) -> list[Any]:
    job = secrets.token_hex(4)  # a scheduler must not take these for the nodes of an earlier job
    return [
        dask.delayed(functools.partial(replay, i, task), name="segment")(
            dask_key_name=f"segment-{job}-{i:07d}"
        )
        for i, task in enumerate(tasks)
    ]


def died(detail: str) -> Outcome:
    return Outcome(
        error=f"its worker died {ATTEMPTS} times ({detail}); if memory ran out, give each worker more"
    )
