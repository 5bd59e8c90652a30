"""The cache of compiled kernels, and how processes share the work of filling it.

Numba's own cache needs a writable folder, ignores edits to the functions that a kernel calls, and can
mix up its entries when several processes fill it at once. Here each compiled kernel is one file, named
by a digest of all that it depends on (sources, signature, processor, versions) and renamed into place.

Workers need the same kernels in the same order. The first to need one locks it. The others then do any
other compiling that they have been given, and only after that wait for the result.

This relies on private parts of numba. If a release changes them, kernels still work: they are compiled
afresh in each process, and one warning says so.
"""

import ast
import contextlib
import fcntl
import functools
import hashlib
import itertools
import logging
import os
import pickle
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

log = logging.getLogger(__name__)
_PACKAGE = Path(__file__).parents[1]
# Parsing only these statements, and not whole files, saves a tenth of the time that a command takes to start.
_IMPORT = re.compile(rb"^ *((?:from [\w.]+ )?import (?:\([^)]*\)|[\w., ]+ *(?:#.*)?$))", re.MULTILINE)
_DIGEST_BYTES = 32
_POLL_S = 0.05
_LONGEST_WAIT_S = 120.0  # no kernel takes this long, so the holder of the lock must have been suspended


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


def cache_folders() -> Iterator[Path]:
    """Where compiled kernels are kept, in order of preference."""
    if chosen := os.environ.get("RFIREPLAY_CACHE"):
        yield Path(chosen)
    else:
        with contextlib.suppress(RuntimeError):  # there may be no home directory
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rfireplay"
    with contextlib.suppress(OSError):
        fallback = Path(tempfile.gettempdir()) / f"rfireplay-cache-{os.getuid()}"
        fallback.mkdir(mode=0o700, exist_ok=True)
        if fallback.lstat().st_uid == os.getuid():  # never run code that another user put there
            yield fallback


@functools.cache
def _give_up() -> None:
    log.warning(
        "numba %s does not suit rfireplay's cache of compiled kernels, so every process compiles them again; "
        "upgrade rfireplay, or install an earlier numba",
        numba.__version__,
    )


@functools.cache
def source_digest(path: Path) -> bytes:
    """A digest of a module and of every module of the package that it imports, directly or not.

    Numba compiles the functions that a kernel calls, and the constants that it reads, into its code.
    """
    sources: dict[Path, bytes] = {}
    waiting = [path]
    while waiting:
        if (module := waiting.pop()) not in sources:
            sources[module], imported = _source_and_imports(module)
            waiting += imported
    return hashlib.sha256(b"".join(sources.values())).digest()


@functools.cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    imported = []
    for statement in _IMPORT.findall(source):
        with contextlib.suppress(SyntaxError):  # a line of prose can look like an import
            imported += _files_of(ast.parse(statement).body[0], path)
    return source, imported


def _files_of(statement: ast.stmt, importer: Path) -> list[Path]:
    """The package's files from which an import statement takes its names."""
    assert isinstance(statement, ast.Import | ast.ImportFrom)
    base = _PACKAGE.parent
    if isinstance(statement, ast.ImportFrom):
        if statement.level:
            base = importer.parents[statement.level - 1]
        base = base.joinpath(*(statement.module or "").split("."))
    files: list[Path] = []
    for alias in statement.names:
        named = base.joinpath(*alias.name.split("."))
        if named.is_relative_to(_PACKAGE):
            # The name is a module, a package, or something that `base` defines.
            places = (
                place for each in (named, base) for place in (each.with_suffix(".py"), each / "__init__.py")
            )
            files += itertools.islice(filter(Path.is_file, places), 1)
    return files


def _read(name: str) -> bytes | None:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
    return None


def _writable_folders() -> Iterator[Path]:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                yield folder


def _write(name: str, payload: bytes) -> None:
    for folder in _writable_folders():
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
            partial = Path(scratch) / "partial"
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(folder / name)
            return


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
        if (payload := _read(name)) is None:
            lock = next((folder / f"{name}.lock" for folder in _writable_folders()), None)
            self.turn.enter_context(turn_to_compile(lock))
            if (payload := _read(name)) is None:  # unless the process that we waited for has made it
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
                _write(self._file_name(signature, result.codegen), payload)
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
