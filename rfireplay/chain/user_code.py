"""The functions that users write as transforms: finding one, and sending it to a worker."""

import hashlib
import linecache
import sys
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from rfireplay.chain.fingerprint import fingerprint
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
    module.__file__, sys.modules[module.__name__] = path, module  # where dataclasses and pickle look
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
    place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else f"{path}: " * bool(path)
    return f"{place}{type(error).__name__}: {' '.join(str(error).split()):.300}"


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
    asker, remedy = f"the transform {stored.name} of chain {chain_name}", "restore it, or replay again"
    if stored.path:
        text = _file_bytes(Path(stored.path), asker)
        same = hashlib.sha256(text).hexdigest() == stored.code_hash()
        function = _run_file(stored.path, text).get(stored.name) if same else None
    elif (function := find_function(stored.name)) is None:
        raise InputError(f"{asker} is not defined here; define it in Python first, or install its package")
    if function is None or function != stored:
        raise InputError(f"{stored.path or stored.name}: {asker} has been edited since the run; {remedy}")
    return function
