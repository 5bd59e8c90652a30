"""YAML and JSON, read the way that their writer meant them.

`validate` then checks a document against a pydantic model, and explains the first fault in one line.
"""

import json
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import yaml

from rfireplay.errors import InputError, suggest
from rfireplay.text import files
from rfireplay.text.files import CommaDecimal, Located, fault_at

if TYPE_CHECKING:
    from pydantic import BaseModel

MAX_YAML_BYTES = 2**20
MAX_YAML_VALUES = 100_000  # with aliases expanded
MAX_DEPTH = 64

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?\d{1,30}")
_DECIMAL = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_LIST = re.compile(r"\[[-+\d.,;eE ]*\]")
_TITLE = re.compile(r"[ \t]*\w[^:\[{]*")
_NOT_UTF8 = "a character is not UTF-8; save the file as UTF-8"

log = logging.getLogger(__name__)
Model = TypeVar("Model", bound="BaseModel")


def load_yaml(path: str | Path, as_text: Collection[str] = ()) -> Any:
    """The values of the top-level keys in `as_text` stay as they were typed, so that `00123` is not 123."""
    return parse_yaml(_without_title(files.read_text(path, MAX_YAML_BYTES), path), str(path), as_text)


def parse_yaml(text: str, name: str, as_text: Collection[str] = ()) -> Any:
    """Plain values, with keys in lower case. `1e-2` and `3,5` are numbers; `010` is ten; `no` is a word."""
    indent = min(map(len, re.findall(r"(?m)^ {2,8}(?=[^\s#])", text)), default=2)
    lines = text.expandtabs(indent).split("\n")  # a tab is one level, whatever the other lines use
    text = "\n".join(_with_plain_lists(line, name, number) for number, line in enumerate(lines, 1))
    try:
        _check_depth(text, name)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise fault_at(name, line, f"{error.problem}; check the indentation, colons and brackets") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise fault_at(name, line, "a control character is not allowed; remove it") from None
    except (ValueError, OverflowError):
        raise InputError(f"{name}: a backslash escape names no character; use single quotes") from None
    return None if root is None else _Builder(name, as_text).build(root, 0)


def load_json(path: str | Path) -> Any:
    return parse_json(_without_title(files.read_text(path), path), str(path))


def parse_json(text: str, name: str) -> Any:
    """Plain values. Keys keep their case."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise InputError(f"{name}: the key {key!r} is given twice; remove one")
            result[key] = value
        return result

    text = re.sub(r"(?m)^[ \t]*(#|//).*", "", text)
    if "\ufffd" in text:
        raise fault_at(name, text.count("\n", 0, text.index("\ufffd")) + 1, _NOT_UTF8)
    try:
        return json.loads(text, object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON ({error.msg.lower()}); check the commas, quotes and brackets"
        raise fault_at(name, error.lineno, cause) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: nested too deeply, or a number is too long; simplify it") from None


def inline_yaml(value: Any) -> str:
    """A value as YAML on one line."""
    options: dict[str, Any] = {"default_flow_style": True, "sort_keys": False, "allow_unicode": True}
    return str(yaml.dump([tidy_numbers(value)], Dumper=_Dumper, width=2**30, **options)).strip()[1:-1]


def tidy_numbers(value: Any) -> Any:
    """With whole numbers as integers, which is how people and production's files write them."""
    if isinstance(value, Mapping):
        return {key: tidy_numbers(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [tidy_numbers(each) for each in value]
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e15 else float(value)
    return value


class _Dumper(yaml.SafeDumper):
    """Also quotes the text that we, unlike PyYAML, would read back as a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(f"{_DECIMAL.pattern}$"), None)


def _without_title(text: str, path: str | Path) -> str:
    """Blank the lines of prose above a document. A key that lost its colon looks the same, so say so."""
    lines = text.split("\n")
    titles = []
    for index, line in enumerate(lines):
        if _TITLE.fullmatch(line):
            titles.append(index)
        elif line.strip() and not line.lstrip().startswith("#"):
            break
    else:
        return text
    for index in titles:
        log.warning(
            "%s, line %d: %r is taken as a title; start it with #", path, index + 1, lines[index][:60]
        )
        lines[index] = ""
    return "\n".join(lines)


def _with_plain_lists(line: str, name: str, number: int) -> str:
    """Rewrite `[600,5; 606]` as `[600.5, 606]`, and refuse `[600,5, 606]`."""

    def plain(match: re.Match[str]) -> str:
        items = match[0]
        if ";" in items:
            numbers = (_with_point(item.strip(), name, number) for item in items[1:-1].split(";"))
            return f"[{', '.join(numbers)}]"
        if ", " in items and re.search(r"[\[ ][-+]?\d+,\d+[, \]]", items):
            remedy = "write decimals with a point, and a space after each comma"
            raise fault_at(name, number, f"the commas in {items[:60]} are ambiguous; {remedy}")
        return items

    code, mark, comment = line.partition("#")
    return _NUMBER_LIST.sub(plain, code) + mark + comment


def _with_point(number: str, name: str, line: int) -> str:
    if "," in number and files.MAYBE_THOUSANDS.fullmatch(number):
        readings = f"{number.replace(',', '')} or {number.replace(',', '.')}"
        raise fault_at(name, line, f"{number} is ambiguous; write {readings}")
    return number.replace(",", ".")


def _check_depth(text: str, name: str) -> None:
    """PyYAML composes by recursion, so measure the depth first."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{name}: nested deeper than the limit of {MAX_DEPTH}; flatten it")


class _Builder:
    """Turns nodes into values. An alias is copied each time that it is used, within a budget."""

    def __init__(self, name: str, as_text: Collection[str]) -> None:
        self.name = name
        self.as_text = as_text
        self.built = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.built += 1
        if self.built > MAX_YAML_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_YAML_VALUES} values or {MAX_DEPTH} levels"
            raise self.fault(node, f"expands beyond the limit of {limits}; use fewer aliases")
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        assert isinstance(node, yaml.ScalarNode)
        return self.scalar(node)

    def mapping(self, node: yaml.MappingNode, depth: int) -> Located:
        result = Located(node.start_mark.line + 1)
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.fault(key_node, "a key must be a word; check the brackets")
            key = key_node.value.strip().lower()
            if node.flow_style and result and key.isdecimal() and value_node.value == "":
                remedy = "write a decimal with a point, and a list in square brackets"
                raise self.fault(key_node, f"the comma before {key:.20} ends a value here; {remedy}")
            if key in result:
                raise self.fault(key_node, f"the key {key!r} is given twice; remove one")
            typed = depth == 1 and key in self.as_text and isinstance(value_node, yaml.ScalarNode)
            result[key] = (value_node.value or None) if typed else self.build(value_node, depth)
            result.key_lines[key] = key_node.start_mark.line + 1
        merged = result.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.fault(node, "<< merges mappings only; give it an alias of one")
            result.update(defaults | result)
        return result

    def scalar(self, node: yaml.ScalarNode) -> Any:
        text = node.value
        if "\ufffd" in text:
            raise self.fault(node, _NOT_UTF8)
        if node.style:  # quoted
            return text
        if _INTEGER.fullmatch(text):
            return int(text)
        if len(text) < 100 and _DECIMAL.fullmatch(text):
            if "," not in text:
                return float(text)
            number = CommaDecimal(_with_point(text, self.name, node.start_mark.line + 1))
            number.text = text
            return number
        return _WORDS.get(text.lower(), text)

    def fault(self, node: yaml.Node, message: str) -> InputError:
        return fault_at(self.name, node.start_mark.line + 1, message)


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
            files.warn_once(str(fault_at(name, files.line_of(mapping, key), message)))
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
    keys = []
    line = files.line_of(value)
    for part in location:
        if isinstance(value, Mapping) and part in value:
            keys.append(str(part))
            line = files.line_of(value, str(part)) or line
            value = value[part]
        elif isinstance(value, list | tuple) and isinstance(part, int) and part < len(value):
            value = value[part]
            line = files.line_of(value) or line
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
