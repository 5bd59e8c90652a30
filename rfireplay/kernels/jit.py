"""The `kernel` decorator: numba with our options and our cache.

Numba's own cache needs a writable folder, ignores edits to the functions that a kernel calls, and can
mix up its entries when several processes fill it at once. Here each compiled kernel is one file, named
by a digest of all that it depends on (sources, signature, processor, versions) and renamed into place.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
_KERNEL_IMPORT = re.compile(rb"^from (?:rfireplay\.kernels)?\.(\w+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. There is no fastmath: write vector loops with `simd`."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """A helper that only kernels call, and that is always compiled into its caller."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))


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
def _source_digest(path: Path) -> bytes:
    """A digest of a module and of the kernel modules that it imports."""
    source = path.read_bytes()
    imported = [Path(__file__).with_name(f"{name.decode()}.py") for name in _KERNEL_IMPORT.findall(source)]
    return hashlib.sha256(source + b"".join(map(_source_digest, imported))).digest()


class _KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__qualname__
        self.sources = _source_digest(Path(function.__code__.co_filename))

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, sys.version, bool(numba.config.BOUNDSCHECK)
        key = repr((self.sources, str(signature), codegen.magic_tuple(), versions))
        return f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._file_name(sig, target_context.codegen())
        for folder in cache_folders():
            try:
                stored = (folder / name).read_bytes()
            except OSError:
                continue
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                # Compiled code needs only numba's runtime. Loading all of numba would triple start-up.
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return
        payload = serialize.dumps(cres._reduce())
        for folder in cache_folders():
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=folder) as scratch:
                    partial = Path(scratch) / "partial"
                    partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                    partial.replace(folder / self._file_name(sig, cres.codegen))
                return
