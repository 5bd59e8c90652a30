"""Vectors of 16 lanes for numba kernels.

LLVM maps them onto whatever registers the processor has. Written out like this, a hot loop cannot
silently stop vectorising, and its sums keep the same order on every machine.

Vectors take `+ - * /`, comparisons, `& | ^ ~`, `>>`, `<<` and `abs`. Both operands have one element
type, or one is a scalar, which is converted and broadcast. Comparisons give a vector of booleans.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

LANES = 16
Vec = Any  # in annotations: a vector exists only inside compiled code
_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


MASK = Vector(types.boolean)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """`value`, a scalar or a vector, as a vector of type `target`."""
    wanted, new = context.get_value_type(target), target.dtype
    if not isinstance(source, Vector):
        one = builder.insert_element(wanted(None), context.cast(builder, value, source, new), _I32(0))
        return _shuffle(builder, one, one, [0] * LANES)
    old = source.dtype
    if old == new:
        return value
    signed = getattr(old, "signed", False)
    if isinstance(old, types.Float):
        if isinstance(new, types.Float):
            return (builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc)(value, wanted)
        return builder.fptosi(value, wanted)
    if isinstance(new, types.Float):
        return (builder.sitofp if signed else builder.uitofp)(value, wanted)
    if new.bitwidth < value.type.element.width:
        return builder.trunc(value, wanted)
    return (builder.sext if signed else builder.zext)(value, wanted)


def _caster(dtype: Any) -> Any:
    @intrinsic
    def cast(_: Any, value: Any) -> Any:
        return Vector(dtype)(value), lambda c, b, sig, args: _convert(c, b, args[0], value, sig.return_type)

    return cast


# Each converts a vector, or broadcasts a scalar.
f32, f64 = _caster(types.float32), _caster(types.float64)
i16, i32 = _caster(types.int16), _caster(types.int32)
u8, u16, u32 = _caster(types.uint8), _caster(types.uint16), _caster(types.uint32)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, checked: bool = True) -> Any:
    """The address of 16 elements along the last axis. Indices never wrap around."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    several = isinstance(index_type, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True) if several else None
    index = [context.cast(builder, i, kind, types.intp) for i, kind in given or [(args[1], index_type)]]
    if len(index) != array_type.ndim or array_type.layout != "C":
        raise TypeError("vectors need a C-contiguous array and one index per axis")
    if checked and numba.config.BOUNDSCHECK:
        shape = cgutils.unpack_tuple(builder, array.shape)
        last = builder.add(index[-1], index[-1].type(LANES - 1))
        for i, size in [*zip(index, shape, strict=True), (last, shape[-1])]:
            cgutils.do_boundscheck(context, builder, i, size)
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, context.get_value_type(Vector(array_type.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[..., j:j + 16]`, for an index `j` or `(..., j)`."""
    return Vector(array.dtype)(array, index), lambda c, b, s, args: b.load(_pointer(c, b, s, args), align=1)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[..., j:j + 16] = value`, converted to the array's type."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        converted = _convert(context, builder, args[2], value, Vector(array.dtype))
        builder.store(converted, _pointer(context, builder, signature, args), align=1)

    return types.none(array, index, value), build


def _lanewise(emit: Callable[..., Any], operands: tuple[Any, ...], result: Any = None) -> Any:
    """Signature and code for `emit(builder, element type, *operands)`, with scalars broadcast."""
    (vector,) = {operand for operand in operands if isinstance(operand, Vector)}

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = [_convert(context, builder, *pair, vector) for pair in zip(args, operands, strict=True)]
        return emit(builder, vector.dtype, *values)

    return (result or vector)(*operands), build


def _compare(builder: Any, dtype: Any, symbol: str, a: Any, b: Any) -> Any:
    if isinstance(dtype, types.Float):
        return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(symbol, a, b)


def _define(functions: list[Any], emit: Callable[..., Any], result: Any = None) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(emit, (a, b), result)

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None

    for function in functions:
        overload(function, jit_options={"forceinline": True})(choose)


def _instruction(on_floats: str, on_integers: str) -> Callable[..., Any]:
    return lambda b, dtype, x, y: getattr(b, on_floats if dtype in types.real_domain else on_integers)(x, y)


for _name, _float, _integer in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
]:
    _define([getattr(operator, f"__{i}{_name}__") for i in ("", "i")], _instruction(_float, _integer))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define([getattr(operator, _name)], lambda b, t, x, y, s=_symbol: _compare(b, t, s, x, y), MASK)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, *values: Any) -> Any:
        shape = ir.FunctionType(values[0].type, [value.type for value in values])
        full_name = f"llvm.{name}.v{LANES}f{dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), values)

    return emit


@intrinsic
def _abs(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("fabs"), (a,))


overload(abs, jit_options={"forceinline": True})(
    lambda a: (lambda a: _abs(a)) if isinstance(a, Vector) else None
)
overload(operator.invert, jit_options={"forceinline": True})(
    lambda a: (lambda a: a ^ True) if a == MASK else None
)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(_llvm("sqrt"), (a,))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` on floats, fused where the processor can."""
    return _lanewise(_llvm("fmuladd"), (a, b, c))


def _pick(symbol: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: builder.select(_compare(builder, dtype, symbol, a, b), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(_pick(">"), (a, b))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(_pick("<"), (a, b))


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    vector = a if isinstance(a, Vector) else b

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        x, y = _convert(context, builder, args[1], a, vector), _convert(context, builder, args[2], b, vector)
        return builder.select(args[0], x, y)

    return vector(MASK, a, b), build


def _reducer(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, dtype: Any, value: Any) -> Any:
        while half := value.type.count // 2:
            low, high = (_shuffle(builder, value, value, list(range(k, k + half))) for k in (0, half))
            value = combine(builder, dtype, low, high)
        return builder.extract_element(value, _I32(0))

    return intrinsic(lambda _, a: _lanewise(emit, (a,), a.dtype))


# Each reduces a vector to a scalar.
total, largest, smallest = _reducer(_instruction("fadd", "add")), _reducer(_pick(">")), _reducer(_pick("<"))


@intrinsic
def evens(_: Any, a: Any, b: Any) -> Any:
    """Lanes 0, 2, ..., 30 of `a` followed by `b`."""
    return _lanewise(lambda builder, _, x, y: _shuffle(builder, x, y, list(range(0, 32, 2))), (a, b))


@intrinsic
def odds(_: Any, a: Any, b: Any) -> Any:
    """Lanes 1, 3, ..., 31 of `a` followed by `b`."""
    return _lanewise(lambda builder, _, x, y: _shuffle(builder, x, y, list(range(1, 32, 2))), (a, b))


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A vector of booleans as a uint16, with lane 0 in the lowest bit."""
    return types.uint16(MASK), lambda c, builder, s, args: builder.bitcast(args[0], ir.IntType(LANES))


@intrinsic
def lanes(_: Any, word: Any) -> Any:
    """The lowest 16 bits of an integer as a vector of booleans."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        narrow = context.cast(builder, args[0], word, types.uint16)
        return builder.bitcast(narrow, context.get_value_type(MASK))

    return MASK(word), build


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    """How many bits of an integer are set."""
    return types.int64(word), lambda c, b, s, args: c.cast(b, b.ctpop(args[0]), word, types.int64)


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """The position of the lowest set bit of an integer."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.cast(builder, builder.cttz(args[0], cgutils.false_bit), word, types.int64)

    return types.int64(word), build


def _reinterpreter(dtype: Any) -> Any:
    @intrinsic
    def reinterpret(_: Any, value: Any) -> Any:
        return Vector(dtype)(value), lambda c, b, s, args: b.bitcast(args[0], c.get_value_type(s.return_type))

    return reinterpret


# Each takes the bits of a vector of 32-bit lanes as another type.
as_f32, as_u32 = _reinterpreter(types.float32), _reinterpreter(types.uint32)


def _zipper(first: int) -> Any:
    order = [first + lane // 2 + lane % 2 * LANES for lane in range(LANES)]
    return intrinsic(
        lambda _, a, b: _lanewise(lambda builder, _, x, y: _shuffle(builder, x, y, order), (a, b))
    )


# The two halves of a[0], b[0], a[1], b[1], ..., a[15], b[15].
zip_low, zip_high = _zipper(0), _zipper(LANES // 2)


def _pairs_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(
        _pointer(context, builder, signature, args), ir.VectorType(_I32, LANES).as_pointer()
    )


@intrinsic
def load_pairs(_: Any, array: Any, index: Any) -> Any:
    """32 elements of a 16-bit array as uint32 lanes, with the earlier of each pair in the low half."""
    return Vector(types.uint32)(array, index), lambda c, b, s, args: b.load(
        _pairs_pointer(c, b, s, args), align=1
    )


@intrinsic
def store_pairs(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load_pairs`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pairs_pointer(context, builder, signature, args), align=1)

    return types.none(array, index, value), build


@intrinsic
def stream_pairs(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`store_pairs` straight to memory, which saves reading the old values. It must fill one cache line."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = builder.store(args[2], _pairs_pointer(context, builder, signature, args), align=64)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))

    return types.none(array, index, value), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the cache line of `array[index]` from memory. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_pointer(context, builder, signature, args, False), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(2), _I32(1)])  # to read, into L2, as data

    return types.none(array, index), build


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector straddles two. Unwritten pages take no memory."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
