"""`kernel` and `inline` for code that allocates nothing, and a store that bypasses the caches.

Numba counts the references to each array in a bundle whenever the bundle is passed on, with atomic
instructions. In the search's inner loops that would cost more than the sums, so it is turned off there.
"""

from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rfireplay.kernels.jit import Function, inline, kernel
from rfireplay.kernels.simd import _pairs_pointer


def _uncounted(dispatcher: Function) -> Function:
    cast(Any, dispatcher).targetoptions["_nrt"] = False
    return dispatcher


def lean_kernel(function: Function) -> Function:
    return _uncounted(kernel(function))


def lean_inline(function: Function) -> Function:
    return _uncounted(inline(function))


@intrinsic
def stream_pairs(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`store_pairs` straight to memory, which saves reading the old values. It must fill one cache line."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = builder.store(args[2], _pairs_pointer(context, builder, signature, args), align=64)
        stored.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.none(array, index, value), build
