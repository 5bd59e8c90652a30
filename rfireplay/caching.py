"""The folder in which processes keep what is costly to make again, such as compiled kernels.

Anything in it may be deleted at any time. An entry appears only when it is whole, and has a checksum, so a
damaged one counts as absent. Its name should hold a `source_digest` of the code that made it.
"""

import ast
import contextlib
import fcntl
import functools
import hashlib
import itertools
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

_PACKAGE = Path(__file__).parent
# Parsing only these statements, and not whole files, saves a tenth of the time that a command takes to start.
_IMPORT = re.compile(rb"^ *((?:from [\w.]+ )?import (?:\([^)]*\)|[\w., ]+ *(?:#.*)?$))", re.MULTILINE)
_DIGEST_BYTES = 32
_POLL_S = 0.05
_LONGEST_WAIT_S = 120.0  # no entry takes this long, so the holder of the lock must have been suspended


def cache_folders() -> Iterator[Path]:
    """Where entries are kept, in order of preference."""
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


def read_cached(name: str) -> bytes | None:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
    return None


def write_cached(name: str, payload: bytes) -> None:
    """If no folder can be written, nothing is kept."""
    for path in _writable(name):
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            partial = Path(scratch) / "partial"
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
            return


@contextlib.contextmanager
def turn_to_make(name: str, meanwhile: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Wait while another process makes this entry, and then keep others waiting.

    `meanwhile` may do some other work, and says whether it had any. Where there are no locks, as on some
    network disks, nobody waits and some work is done twice.
    """
    with contextlib.ExitStack() as stack:
        for lock in itertools.islice(_writable(f"{name}.lock"), 1):
            with contextlib.suppress(OSError):
                _wait_for(stack.enter_context(lock.open("ab")).fileno(), meanwhile)
                stack.callback(_remove, lock)
        yield


def _wait_for(descriptor: int, meanwhile: Callable[[], bool]) -> None:
    waited = 0.0
    while waited < _LONGEST_WAIT_S:
        with contextlib.suppress(BlockingIOError, PermissionError):  # either means that it is held
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        if not meanwhile():
            time.sleep(_POLL_S)
            waited += _POLL_S


def _remove(lock: Path) -> None:
    with contextlib.suppress(OSError):
        lock.unlink()


def _writable(name: str) -> Iterator[Path]:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if os.access((folder / name).parent, os.W_OK):
                yield folder / name


@functools.cache
def source_digest(path: Path) -> bytes:
    """A digest of a module and of every module of the package that it imports, directly or not.

    A kernel's machine code, for one, holds all the functions that it calls and the constants that it reads.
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
