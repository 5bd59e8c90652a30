"""The cache of compiled kernels.

Numba's own cache needs a writable folder, ignores edits to the functions that a kernel calls, and can
mix up its entries when several processes fill it at once. Here each compiled kernel is one file, named
by a digest of all that it depends on (sources, signature, processor, versions) and renamed into place.

This relies on private parts of numba. If a release changes them, kernels still work: they are compiled
afresh in each process, and one warning says so.
"""

import ast
import contextlib
import functools
import hashlib
import itertools
import logging
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

from rfireplay.kernels.compiling import turn_to_compile

log = logging.getLogger(__name__)
_PACKAGE = Path(__file__).parents[1]
# Parsing only these statements, and not whole files, saves a tenth of the time that a command takes to start.
_IMPORT = re.compile(rb"^ *((?:from [\w.]+ )?import (?:\([^)]*\)|[\w., ]+ *(?:#.*)?$))", re.MULTILINE)
_DIGEST_BYTES = 32


def attach(dispatcher: Any, name: str, source: Path) -> None:
    """Make a numba function, which is defined in the file `source`, use this cache."""
    theirs = getattr(dispatcher, "_cache", None)
    wanted = {each for each in dir(theirs) if not each.startswith("_")}
    if not {"load_overload", "save_overload"} <= wanted or not hasattr(dispatcher, "compile"):
        _give_up()
        return
    ours, compile_ = _KernelCache(name, source, theirs), dispatcher.compile

    def compile_in_turn(*args: Any, **kwargs: Any) -> Any:
        with ours.turn:  # which a failed compilation must end too
            return compile_(*args, **kwargs)

    dispatcher._cache, dispatcher.compile = ours, compile_in_turn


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
        self._name, self._sources, self._theirs = name, source_digest(source), theirs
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
