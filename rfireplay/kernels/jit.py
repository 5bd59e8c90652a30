"""The `kernel` decorator: numba with our options and our cache."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from rfireplay.kernels.cache import attach

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. There is no fastmath: write vector loops with `simd`."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        attach(dispatcher, function.__qualname__, Path(function.__code__.co_filename))
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """A helper that only kernels call, and that is always compiled into its caller."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))
