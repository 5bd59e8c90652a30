"""The cores and memory that this process may really use, and the processor time that it has used."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import Any

import psutil
from numba.core import event

_MIB = 2**20


def usable_cores(root: Path = Path("/")) -> int:
    """The least of the CPU affinity, the cgroup quota and Slurm's allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroups("cpu", root):
        numbers = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2 and min(numbers) > 0:
            limits.append(math.ceil(numbers[0] / numbers[1]))
    return min(*limits, _slurm_cores() or limits[0])


def usable_memory(root: Path = Path("/")) -> int:
    """The least of the free memory, the cgroup limit and Slurm's allocation, in bytes."""
    limits = [psutil.virtual_memory().available]
    for folder in _cgroups("memory", root):
        # Above memory.high nothing is killed, but the kernel slows the job to a crawl.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits += _numbers(folder, name)
    limits.append(_variable("SLURM_MEM_PER_NODE") * _MIB)
    limits.append(_variable("SLURM_MEM_PER_CPU") * _MIB * (_slurm_cores() or 1))
    return min(limit for limit in limits if limit > 0)


def _slurm_cores() -> int:
    return _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _numbers(folder: Path, *names: str) -> list[int]:
    """The integers in some files. There are none if a file is absent or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of our cgroup and its ancestors, of either version: a limit on any of them binds."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                # Controllers that share a folder may be listed in another order than that of its name.
                names = {",".join(order) for order in permutations(controllers.split(",")[:3])}
                for name in names | {controllers, controller if controllers else ""}:
                    yield from (root / "sys/fs/cgroup" / name / each for each in (group, *group.parents))


class _Compiling(threading.local):
    depth = 0
    began = 0.0
    seconds = 0.0


class _Listener(event.Listener):
    def on_start(self, _: Any) -> None:
        if not _compiling.depth:
            _compiling.began = time.thread_time()
        _compiling.depth += 1

    def on_end(self, _: Any) -> None:
        _compiling.depth -= 1
        if not _compiling.depth:
            _compiling.seconds += time.thread_time() - _compiling.began


_compiling = _Compiling()
event.register("numba:compiler_lock", _Listener())


def cpu_time() -> float:
    """This thread's processor seconds, from some fixed moment."""
    return time.thread_time() - _compiling.seconds
