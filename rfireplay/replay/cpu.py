"""A clock for the cost of a replay, which stands still while numba loads or compiles a kernel."""

import threading
import time
from typing import Any

from numba.core import event


class _Compiling(threading.local):
    depth, began, seconds = 0, 0.0, 0.0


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
