"""What people pass to the Python API, turned into the plain values that the rest of the package uses.

Each function takes the argument's name, so that its `InputError` can say which one is wrong.
"""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rfireplay.errors import InputError


def plain(value: Any) -> Any:
    """`value` with NumPy's numbers and arrays replaced by Python's, also inside lists and dicts."""
    if hasattr(value, "tolist") and not hasattr(value, "columns"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple | range) else value


def listed(value: Any) -> list[Any]:
    """A list of what was given. None is no items, and text, a path or a dict is one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def real(name: str, value: Any, *, above: float = -math.inf) -> float:
    """A finite number that is greater than `above`, given as a number or as its text."""
    value = plain(value)
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not above < number < math.inf:
        limit = f" above {above:g}" if above > -math.inf else ""
        raise InputError(f"{name}={value!r:.80}: give a number{limit}")
    return number


def whole(name: str, value: Any, *, least: float = -math.inf) -> int:
    """A whole number that is `least` or more, given as an integer, as a float such as 4.0, or as text."""
    value = number = plain(value)
    if isinstance(value, str):
        number = int(value) if value.strip().removeprefix("-").isdecimal() and len(value) < 99 else None
    elif isinstance(value, float) and value.is_integer():
        number = int(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Integral) or int(number) < least:
        limit = f", {least:g} or more" if least > -math.inf else ""
        raise InputError(f"{name}={value!r:.80}: give a whole number{limit}")
    return int(number)


def path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise InputError(f"{name}={value!r:.80}: give a path, as text or as a pathlib.Path")
    return Path(value)
