"""Checks a document against a pydantic model, and explains the first fault in one line."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, get_args

from rfireplay.errors import InputError, suggest
from rfireplay.text.files import CommaDecimal, fault_at, line_of, warn_once

if TYPE_CHECKING:
    from pydantic import BaseModel

Model = TypeVar("Model", bound="BaseModel")


def validate(model: type[Model], mapping: Any, name: str) -> Model:
    """`mapping` as a `model`. `name` says where it came from."""
    from pydantic import ValidationError

    try:
        checked = model.model_validate(mapping)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the spelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise _explained(error, model, mapping, name) from None
    for key, value in mapping.items() if isinstance(mapping, Mapping) else ():
        listed = getattr(checked, key, None) if isinstance(value, CommaDecimal) else None
        if isinstance(listed, list | tuple) and value in listed:
            remedy = f"write [{value.text.replace(',', ', ')}] for two numbers, or {value:g} for one"
            message = f"{key}: {value.text} is read as the one number {value:g}; {remedy}"
            warn_once(str(fault_at(name, line_of(mapping, key), message)))
    return checked


def _explained(error: Mapping[str, Any], model: type["BaseModel"], mapping: Any, name: str) -> InputError:
    location = error["loc"]
    keys, line = _follow(mapping, location)
    if error["type"] == "extra_forbidden":
        key = str(location[-1])
        message = f"unknown key {key!r}; {suggest(key, _known_keys(model, location[:-1]))}"
    elif error["type"] == "missing" and isinstance(location[-1], str):
        message = f"the key {location[-1]!r} is missing; add it"
    else:
        message = f"{'.'.join(keys)}: {_cause(error)}" if keys else _cause(error)
    return fault_at(name, line, message)


def _cause(error: Mapping[str, Any]) -> str:
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] == "missing":
        return "a value is missing; add it"
    wanted = "should be 'key: value' lines" if error["type"] == "model_type" else error["msg"]
    wanted = wanted.removeprefix("Input ")
    return f"{wanted[0].lower()}{wanted[1:]}, but is {error['input']!r:.60}"


def _follow(value: Any, location: Sequence[int | str]) -> tuple[list[str], int | None]:
    """The keys of `location` that the user wrote (it also names members of unions), and the last line."""
    keys, line = [], line_of(value)
    for part in location:
        if isinstance(value, Mapping) and part in value:
            keys.append(str(part))
            line, value = line_of(value, str(part)) or line, value[part]
        elif isinstance(value, list | tuple) and isinstance(part, int) and part < len(value):
            value = value[part]
            line = line_of(value) or line
    return keys, line


def _known_keys(model: type["BaseModel"], location: Sequence[int | str]) -> set[str]:
    models = [model]
    for part in location:
        fields = [field for each in models for key, field in _fields(each).items() if key == part]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return {key for each in models for key in _fields(each)}


def _fields(model: type["BaseModel"]) -> dict[str, Any]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _models_in(annotation: Any) -> Iterator[type["BaseModel"]]:
    if hasattr(annotation, "model_fields"):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
