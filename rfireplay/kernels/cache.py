"""The cache of compiled kernels, and how processes share the work of filling it.

Numba's own cache needs a writable folder, ignores edits to the functions that a kernel calls, and can
mix up its entries when several processes fill it at once. Here each compiled kernel is one file, named
by a digest of all that it depends on (sources, signature, processor, versions) and renamed into place.

Workers need the same kernels in the same order. The first to need one locks it. The others then do any
other compiling that they have been given, and only after that wait for the result.

This relies on private parts of numba. If a release changes them, kernels still work: they are compiled
afresh in each process, and one warning says so.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

from rfireplay.caching import read_cached, source_digest, turn_to_make, write_cached

log = logging.getLogger(__name__)


def attach(dispatcher: Any, name: str, source: Path) -> None:
    """Make a numba function, which is defined in the file `source`, use this cache."""
    theirs = getattr(dispatcher, "_cache", None)
    wanted = {each for each in dir(theirs) if not each.startswith("_")}
    if not {"load_overload", "save_overload"} <= wanted or not hasattr(dispatcher, "compile"):
        _give_up()
        return
    ours = _KernelCache(name, source, theirs)
    compile_ = dispatcher.compile

    def compile_in_turn(*args: Any, **kwargs: Any) -> Any:
        with ours.turn:  # which a failed compilation must end too
            return compile_(*args, **kwargs)

    dispatcher._cache = ours
    dispatcher.compile = compile_in_turn


@functools.cache
def _give_up() -> None:
    log.warning(
        "numba %s does not suit rfireplay's cache of compiled kernels, so every process compiles them again; "
        "upgrade rfireplay, or install an earlier numba",
        numba.__version__,
    )


class _KernelCache:
    """Stands in for numba's cache of one function. What is not defined here is left to numba's own."""

    def __init__(self, name: str, source: Path, theirs: Any) -> None:
        self._name = name
        self._sources = source_digest(source)
        self._theirs = theirs
        self.turn = contextlib.ExitStack()

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_theirs"), name)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, sys.version, bool(numba.config.BOUNDSCHECK)
        key = repr((self._sources, str(signature), codegen.magic_tuple(), versions))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, *args: Any, **_: Any) -> Any:
        try:
            signature, context = args[:2]
            name = self._file_name(signature, context.codegen())
        except Exception:
            _give_up()
            return None
        if (payload := read_cached(name)) is None:
            self.turn.enter_context(turn_to_compile(name))
            if (payload := read_cached(name)) is None:  # unless the process that we waited for has made it
                return None
        try:
            # Compiled code needs only numba's runtime. Loading all of numba would triple start-up.
            import_module("numba.core.runtime").rtsys.initialize(context)
            return import_module("numba.core.compiler").CompileResult._rebuild(
                context, *pickle.loads(payload)
            )
        except Exception:
            _give_up()
            return None

    def save_overload(self, *args: Any, **_: Any) -> None:
        try:
            signature, result = args[:2]
            if not result.library.has_dynamic_globals:
                payload = import_module("numba.core.serialize").dumps(result._reduce())
                write_cached(self._file_name(signature, result.codegen), payload)
        except Exception:
            _give_up()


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
    _state.on_change = on_change
    _state.warm_ups = list(warm_ups)
    try:
        yield
    finally:
        _state.on_change, _state.warm_ups = before


@contextlib.contextmanager
def turn_to_compile(name: str) -> Iterator[None]:
    """Wait until no other process is compiling the cache's entry `name`, and keep others waiting."""
    outermost = not _state.depth
    with contextlib.ExitStack() as stack:
        _state.depth += 1
        stack.callback(setattr, _state, "depth", _state.depth - 1)
        if outermost and _state.on_change:
            _state.on_change(True)
            stack.callback(_state.on_change, False)
        stack.enter_context(turn_to_make(name, _warm_up))
        _state.locks += 1
        stack.callback(setattr, _state, "locks", _state.locks - 1)
        yield


def _warm_up() -> bool:
    # A process that takes up other work while it holds a lock could keep another waiting for long.
    if _state.locks or not _state.warm_ups:
        return False
    _state.warm_ups.pop(0)()
    return True
