"""The dask graph, which is the same wherever it runs: one independent node for each task."""

import functools
import platform
import secrets
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import dask

Tick = Callable[[float], None]  # takes the share of a task that is done, or COMPILING; may raise to stop it
OnTick = Callable[[int, float], None]  # the same, after the task's position
OnOutcome = Callable[[int, Any], None]  # what a task returned, or an `Outcome` if its workers died
COMPILING = -1.0
ATTEMPTS = 3


class Work(Protocol):
    """A task. It is pickled, and its `str` names it in warnings. It returns its errors, and raises none."""

    def perform(self, tick: Tick) -> Any: ...


@dataclass(frozen=True)
class Outcome:
    faults: dict[str, str] = field(default_factory=dict)
    error: str = ""  # why the task has no result
    fatal: bool = False  # the other tasks should not go on either
    host: str = field(default_factory=platform.node)


@dataclass(frozen=True)
class Needs:
    """What tasks read and write. A worker on another machine must show that it can, before it gets any."""

    input_folders: Collection[str] = ()
    outputs: Collection[Path] = ()


@dataclass(frozen=True)
class Capacity:
    """How many tasks can run at once, and the bytes that each may use."""

    slots: int
    memory: int
    description: str


class Pool(Protocol):
    """Workers that are up. They keep what they have loaded from one call of `run` to the next."""

    def run(self, tasks: Sequence[Work], on_tick: OnTick, on_outcome: OnOutcome) -> None: ...


class Workers(Protocol):
    """Somewhere to run the graph."""

    def capacity(self, task_bytes: int) -> Capacity: ...

    def session(self, slots: int, needs: Needs) -> AbstractContextManager[Pool]: ...

    def for_planning(self) -> "Workers":
        """Those that can read headers now. A plan, or a dry run, must not wait in a queue."""


def build_graph(tasks: Sequence[Work], perform: Callable[[int, Any], Any]) -> list[Any]:
    job = secrets.token_hex(4)  # a scheduler must not take these for the nodes of an earlier job
    # Dask starts independent nodes from the highest key down, and the first task should start first.
    return [
        dask.delayed(functools.partial(perform, i, task), name="segment")(
            dask_key_name=f"segment-{job}-{len(tasks) - i:07d}"
        )
        for i, task in enumerate(tasks)
    ]


def died(detail: str) -> Outcome:
    return Outcome(
        error=f"its worker died {ATTEMPTS} times ({detail}); if memory ran out, give each worker more"
    )
