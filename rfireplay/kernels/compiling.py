"""How processes share the work of compiling kernels, and how they tell that they are at it.

Workers need the same kernels in the same order. The first to need one locks it. The others then do any
other compiling that they have been given, and only after that wait for the result.
"""

import contextlib
import fcntl
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

_POLL_S = 0.05
_LONGEST_WAIT_S = 120.0  # no kernel takes this long, so the holder of the lock must have been suspended


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.on_change: Callable[[bool], None] | None = None
        self.warm_ups: list[Callable[[], object]] = []
        self.depth = self.locks = 0


_state = _ThreadState()


@contextlib.contextmanager
def watch_compiling(
    on_change: Callable[[bool], None], warm_ups: Iterable[Callable[[], object]] = ()
) -> Iterator[None]:
    """Tell `on_change` when this thread starts (True) and stops (False) compiling or waiting for a kernel.

    Each of `warm_ups` runs some kernels on a little data, so that they get compiled. They are called only
    while another process compiles a kernel that this one needs, so they cost nothing once the cache is full.
    """
    before = _state.on_change, _state.warm_ups
    _state.on_change, _state.warm_ups = on_change, list(warm_ups)
    try:
        yield
    finally:
        _state.on_change, _state.warm_ups = before


@contextlib.contextmanager
def turn_to_compile(lock: Path | None) -> Iterator[None]:
    """Wait until no other process holds `lock`, and hold it. Where it cannot be had, go on without."""
    outermost = not _state.depth
    with contextlib.ExitStack() as stack:
        _state.depth += 1
        stack.callback(setattr, _state, "depth", _state.depth - 1)
        if outermost and _state.on_change:
            _state.on_change(True)
            stack.callback(_state.on_change, False)
        if lock:
            with contextlib.suppress(OSError):  # some network disks have no locks
                _wait_for(stack.enter_context(lock.open("ab")).fileno())
                stack.callback(_remove, lock)
        _state.locks += 1
        stack.callback(setattr, _state, "locks", _state.locks - 1)
        yield


def _wait_for(descriptor: int) -> None:
    waited = 0.0
    while waited < _LONGEST_WAIT_S:
        with contextlib.suppress(BlockingIOError, PermissionError):  # either means that it is held
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        # A process that takes up other work while it holds a lock could keep another waiting for long.
        if _state.warm_ups and not _state.locks:
            _state.warm_ups.pop(0)()
        else:
            time.sleep(_POLL_S)
            waited += _POLL_S


def _remove(lock: Path) -> None:
    with contextlib.suppress(OSError):
        lock.unlink()
