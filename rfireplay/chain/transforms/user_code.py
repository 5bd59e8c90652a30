"""The functions that users write as transforms: finding one, hashing it, and sending it to a worker."""

import contextlib
import dis
import functools
import hashlib
import inspect
import linecache
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from rfireplay.errors import InputError

ENTRY_POINTS = "rfireplay.transforms"
SUPPLIED = ("freq_mhz", "dt_s")  # arguments that come from the data, to a function that asks for them
STEP_WORDS = ("group", "steps", "repeat", "with")
_FILE_MODULE = "_rfireplay_user_file_"

_declared: dict[str, Callable[..., Any]] = {}  # in this process, outside the files that chains name


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A user's function. Two are equal if their names and code are, wherever they came from."""

    name: str
    call: Callable[..., Any] | None  # None in a chain that was read from a run
    path: str = ""  # of its file, if a chain named one
    text: bytes = b""  # of that file, as it was read
    known_hash: str = ""

    def code_hash(self) -> str:
        """Taken afresh for a function in memory, since the variables that it uses can be changed."""
        return self.known_hash or fingerprint(self.call)

    def definition(self) -> Any:
        """The decorated function itself."""
        return self.call.unpacked() if isinstance(self.call, _SentCode) else self.call

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction) or self.name != other.name:
            return False
        return self is other or self.code_hash() == other.code_hash()

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<transform {self.name} {self.code_hash()[:12]}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """The code itself travels: a worker may lack the file or the module, or hold another version."""
        if self.call is None:
            return UserFunction, (self.name, None, self.path, b"", self.known_hash)
        if self.text:
            return _arrived, (self.name, self.path, self.text, self.known_hash)
        return _arrived, (self.name, "", _pickled(self.call), self.code_hash())


def _pickled(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    module = sys.modules.get(function.__module__)
    register = module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    if register:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise InputError(
            f"the transform {function.__name__} cannot be sent to the workers ({error}); "
            "put it in a .py file, and name that under `python:` in the chain"
        ) from None
    finally:
        if register:
            cloudpickle.unregister_pickle_by_value(module)


@dataclass
class _SentCode:
    """Runs nothing until it is called, so that what goes wrong is reported as the transform's failure."""

    name: str
    path: str
    payload: bytes
    function: Any = None

    def __call__(self, *arrays: Any, **keys: Any) -> Any:
        return self.unpacked()(*arrays, **keys)

    def unpacked(self) -> Any:
        if self.function is None and self.path:
            self.function = _run_file(self.path, self.payload)[self.name].call
        elif self.function is None:
            import cloudpickle

            self.function = cloudpickle.loads(self.payload)
        return self.function


def _arrived(name: str, path: str, payload: bytes, code_hash: str) -> UserFunction:
    return UserFunction(name, _SentCode(name, path, payload), path, payload, code_hash)


def remember(name: str, function: Callable[..., Any]) -> None:
    """Let any chain name a function, unless it belongs to the file of one chain."""
    if not str(function.__module__).startswith(_FILE_MODULE):
        _declared[name] = function


def is_transform(value: Any) -> bool:
    return callable(value) and "rfireplay_window" in getattr(value, "__dict__", {})


def user_function(function: Callable[..., Any]) -> UserFunction:
    if not is_transform(function):
        name = getattr(function, "__name__", function)
        raise InputError(f"{name!s:.80} is not a transform; put @rfireplay.transform above its `def`")
    return UserFunction(function.__name__.lower(), function)


def _file_bytes(path: Path, asker: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{asker}: {path}: {error.strerror}; check the path") from None


def functions_in_file(path: Path, asker: str) -> dict[str, UserFunction]:
    """Run a Python file, and return the transforms that it defines."""
    if not (functions := _run_file(str(path.resolve()), _file_bytes(path, asker))):
        raise InputError(f"{path}: it defines no transform; put @rfireplay.transform above a function")
    return functions


def _run_file(path: str, text: bytes) -> dict[str, UserFunction]:
    digest = hashlib.sha256(text).hexdigest()
    module = types.ModuleType(_FILE_MODULE + digest[:16])
    module.__file__ = path
    sys.modules[module.__name__] = module  # where dataclasses and pickle look
    linecache.checkcache(path)
    try:
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{failure(error, path)}; correct the file") from error
    found = {value.__name__.lower(): value for value in vars(module).values() if is_transform(value)}
    return {name: UserFunction(name, call, path, text, digest) for name, call in found.items()}


def failure(error: BaseException, path: str = "") -> str:
    """An exception on one line, after its place: the last one in `path`, or else the user's first."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
    own = [frame for frame in theirs if frame.filename == (path or theirs[0].filename)]
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    place = f"{own[-1].filename}, line {own[-1].lineno}" if own else path
    cause = f"{type(error).__name__}: {' '.join(str(error).split()):.300}"
    return f"{place}: {cause}" if place else cause


def declared_names() -> set[str]:
    """The transforms of this process and of installed packages. No package is imported."""
    return {*_declared, *(entry.name.lower() for entry in metadata.entry_points(group=ENTRY_POINTS))}


def find_function(name: str) -> UserFunction | None:
    """The transform of this name in this process, or else in an installed package."""
    if name in _declared:
        return user_function(_declared[name])
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        if entry.name.lower() == name:
            try:
                function = entry.load()
            except Exception as error:
                raise InputError(f"the entry point {entry.value}: {failure(error)}; reinstall it") from error
            return UserFunction(name, user_function(function).call)
    return None


def reloaded(stored: UserFunction, chain_name: str) -> UserFunction:
    """The code of a function that a run recorded. A file is run only if it is the one of the run."""
    asker = f"the transform {stored.name} of chain {chain_name}"
    remedy = "restore it, or replay again"
    if stored.path:
        text = _file_bytes(Path(stored.path), asker)
        same = hashlib.sha256(text).hexdigest() == stored.code_hash()
        function = _run_file(stored.path, text).get(stored.name) if same else None
    elif (function := find_function(stored.name)) is None:
        raise InputError(f"{asker} is not defined here; define it in Python first, or install its package")
    if function is None or function != stored:
        raise InputError(f"{stored.path or stored.name}: {asker} has been edited since the run; {remedy}")
    return function


_LITERALS = type(None), type(...), int, float, complex, str, bytes, range, slice, PurePath, np.generic


def fingerprint(function: Any) -> str:
    """A hash of a function that has no file of its own, such as one in a notebook.

    It covers the compiled code, so comments and the position in a file do not count. It also covers the
    variables, classes and functions that the code uses, but those of other packages only by name.
    """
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
            if array.dtype.hasobject:
                return [array.tolist()]
            return [array.shape, array.dtype.str, array.tobytes()]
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
        names = {each.argval for each in named}
        used = []
        loaded = [each.argval for each in named if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        for name in dict.fromkeys(loaded):
            each = value.__globals__.get(name)
            if isinstance(each, types.ModuleType) and each.__name__.partition(".")[0] == self.package:
                each = {name: member for name, member in vars(each).items() if name in names}
            used.append(each)
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                used.append(cell.cell_contents)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, used]
