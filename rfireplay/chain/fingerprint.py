"""A hash of a function that has no file of its own, such as one in a notebook.

It covers the compiled code, so comments and the position in a file do not count. It also covers the
variables, classes and functions that the code uses, but those of other packages only by name.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import re
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

_LITERALS = type(None), type(...), int, float, complex, str, bytes, range, slice, PurePath, np.generic


def fingerprint(function: Any) -> str:
    digest = hashlib.sha256()
    for part in _Walk(_package(function)).parts(function):
        digest.update(part if isinstance(part, bytes) else f"{part}\n".encode(errors="replace"))
    return digest.hexdigest()


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Those of the functions inside it too."""
    yield from dis.get_instructions(code)
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _instructions(each)


class _Walk:
    def __init__(self, package: str) -> None:
        self.package = package
        self.open: set[int] = set()  # what is being described, since a function may call itself

    def parts(self, value: Any) -> Iterator[str | bytes]:
        if isinstance(value, _LITERALS):
            yield repr(value)
        elif id(value) not in self.open:
            self.open.add(id(value))
            yield f"{type(value).__name__}("
            for each in self.contents(value):
                yield from [each] if isinstance(each, bytes) else self.parts(each)
            yield ")"
            self.open.remove(id(value))

    def contents(self, value: Any) -> list[Any]:
        if isinstance(value, types.ModuleType):
            return [value.__name__]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property | staticmethod | classmethod | types.MethodType):
            return [getattr(value, name, None) for name in ("fget", "__func__", "__self__")]
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return (
                [array.tolist()] if array.dtype.hasobject else [array.shape, array.dtype.str, array.tobytes()]
            )
        if callable(value) and hasattr(value, "__name__"):
            return self.definition(value)
        own = _package(type(value)) in (self.package, "types", "argparse")  # those two hold plain settings
        if own and hasattr(value, "__dict__"):
            return [type(value), vars(value)]
        return [re.sub(r"0x[0-9a-f]+", "", repr(value))]  # without its address, which differs in each process

    def definition(self, value: Any) -> list[Any]:
        if _package(value) != self.package:
            return [_package(value), value.__name__]
        if isinstance(value, type):
            members = vars(value).items()
            own = {name: each for name, each in members if name[0] != "_" or inspect.isfunction(each)}
            return [value.__bases__, own]
        if not inspect.isfunction(value):  # compiled by numba, or cached by functools
            return [value.__name__, getattr(value, "__wrapped__", None)]
        # `np.array` names an attribute, and has nothing to do with a notebook's variable `array`.
        named = [each for each in _instructions(value.__code__) if each.opcode in dis.hasname]
        names, used = {each.argval for each in named}, []
        for name in dict.fromkeys(
            each.argval for each in named if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        ):
            each = value.__globals__.get(name)
            if isinstance(each, types.ModuleType) and each.__name__.partition(".")[0] == self.package:
                each = {name: member for name, member in vars(each).items() if name in names}
            used.append(each)
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                used.append(cell.cell_contents)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, used]
