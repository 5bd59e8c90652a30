"""The `kernel` and `inline` decorators: numba with our options and our cache.

Their *lean* forms are for code that allocates nothing. Numba counts the references to each array in a bundle
whenever the bundle is passed on, with atomic instructions. In the search's inner loops that would cost more
than the sums, so the lean forms turn it off.
"""

import functools
import logging
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from rfireplay.kernels.cache import attach

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)


def kernel(function: Function, **options: bool) -> Function:
    """Compile `function` on first use. There is no fastmath: write vector loops with `simd`."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        attach(dispatcher, function.__qualname__, Path(function.__code__.co_filename))
    return cast(Function, dispatcher)


def inline(function: Function, **options: bool) -> Function:
    """A helper that only kernels call, and that is always compiled into its caller."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))


def lean_kernel(function: Function) -> Function:
    return kernel(function, **_without_reference_counts())


def lean_inline(function: Function) -> Function:
    return inline(function, **_without_reference_counts())


@functools.cache
def _without_reference_counts() -> dict[str, bool]:
    """Numba's option for this is private. Where it has gone, lean kernels are compiled as plain ones."""
    try:
        if hasattr(import_module("numba.core.cpu").CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    except (ImportError, AttributeError):
        pass
    log.warning(
        "numba %s cannot leave out its reference counts, so the search is slower, with the same results; "
        "upgrade rfireplay, or install an earlier numba",
        numba.__version__,
    )
    return {}
