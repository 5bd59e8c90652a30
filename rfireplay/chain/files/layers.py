"""Reading chain files, the text and dicts that stand for them, and the flags that change them.

A chain is a stack of *layers*: the file with the steps, each file that extends it, and then each flag.
"""

import functools
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, TypeAdapter, ValidationError

from rfireplay import arguments, text
from rfireplay.arguments import listed, plain
from rfireplay.chain.edits import user_functions
from rfireplay.chain.files.rf_pipelines import from_rf_pipelines
from rfireplay.chain.files.steps import MAX_NESTING, as_items
from rfireplay.chain.transforms.base import Transform
from rfireplay.chain.transforms.masks import Ranges
from rfireplay.chain.transforms.user_code import UserFunction, functions_in_file, user_function
from rfireplay.errors import InputError, suggest

FORMAT_VERSION = 1
DEFAULT_CHAIN = "chime-2021-03"
IN_MEMORY = "the chain"  # what messages call one that has no file


class ChainFile(BaseModel):
    """The top level of a chain file."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    version: int = FORMAT_VERSION
    description: str = ""
    extends: str | dict[str, Any] = ""
    python: Annotated[list[str], BeforeValidator(listed)] = []
    values: dict[str, Any] = {}
    groups: dict[str, Any] = {}
    steps: Any = None
    set: dict[str, Any] = {}
    append: Any = None
    after: Any = None
    closing: Any = None
    mask: Ranges = ()
    mask_file: str = ""
    mask_counters: bool | None = None


@dataclass(frozen=True)
class ChainLayer:
    file: ChainFile
    name: str
    folder: Path = Path()  # that its paths are relative to
    content: Mapping[str, Any] = field(default_factory=dict)  # as it was read, with the numbers of its lines
    functions: Mapping[str, UserFunction] = field(default_factory=dict)
    is_preset: bool = False
    is_flag: bool = False
    is_rebuilt: bool = False  # from finished steps, so that the groups and values of their file are lost

    def place(self, section: str, key: str = "") -> str:
        """Where something was written, for a message."""
        if self.is_flag:
            return self.name
        line = text.line_of(self.content.get(section), key) if key else text.line_of(self.content, section)
        return str(text.fault_at(self.name, line, f"{section} {key}".strip()))


Layers = tuple[ChainLayer, ...]


def check_version(document: Mapping[str, Any], name: str) -> None:
    version = document.get("version", FORMAT_VERSION)
    if str(version).removesuffix(".0") != str(FORMAT_VERSION):
        remedy = f"this rfireplay reads version {FORMAT_VERSION}, so correct it or upgrade"
        line = text.line_of(document, "version")
        raise text.fault_at(name, line, f"unknown format version {version!r}; {remedy}")


def presets() -> dict[str, Path]:
    folder = Path(str(resources.files("rfireplay.configs"))) / "chains"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def locate(source: str, folder: Path, asker: str) -> tuple[Path, str]:
    """The file of a chain, and what to call it in messages."""
    known = presets()
    if source.strip().lower() in known:
        return known[source.strip().lower()], source.strip().lower()
    path = folder / os.path.expanduser(source)  # noqa: PTH111  (Path's own raises for an unknown user)
    if not is_file(path):
        meant = [source + suffix for suffix in (".yaml", ".json") if is_file(f"{path}{suffix}")]
        remedy = suggest(source, meant or known)
        raise InputError(f"{asker} {source:.200}: there is no such preset or file; {remedy}")
    return path, str(path)


def is_file(path: str | Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113  (Path's own raises for a name that is too long)


def read_file(path: Path, children: tuple[object, ...] = ()) -> Layers:
    is_preset = path in presets().values()
    name = path.stem if is_preset else str(path)
    if path.resolve() in children or len(children) > MAX_NESTING:
        raise InputError(f"{name}: it extends itself, or over {MAX_NESTING} other files; extend a preset")
    if path.suffix.lower() == ".py":
        raise InputError(f"{name}: this is Python, not a chain; name it under `python:` in a chain file")
    is_json = '"class_name"' in text.read_text(path).lower() or path.suffix.lower() == ".json"
    content = text.load_json(path) if is_json else text.load_yaml(path, as_text=("description",)) or {}
    if is_json and not _is_ours(content):
        return _imported(content, name, path.parent)
    layer = replace(make_layer(content, name, path.parent), is_preset=is_preset)
    if path == presets()[DEFAULT_CHAIN]:
        return (layer,)
    return _on_its_base(layer, (*children, path.resolve()))


def read_value(source: Any) -> Layers:
    """The layers of a chain that was given as text, as a dict or as a list of steps."""
    if isinstance(source, str):
        typed = textwrap.dedent(source)
        source = (text.parse_json if '"class_name"' in typed else text.parse_yaml)(typed, IN_MEMORY)
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, Mapping) and "class_name" in first:
        return _imported(plain(source), IN_MEMORY, Path())
    content = source if isinstance(source, Mapping) else {"steps": listed(source)}
    return _on_its_base(python_layer(content), ())


def python_layer(content: Mapping[str, Any]) -> ChainLayer:
    """A layer from Python's values, among which may be arrays, paths, functions and loaded steps."""
    functions: dict[str, UserFunction] = {}

    def as_yaml(value: Any, depth: int) -> Any:
        if depth > text.MAX_DEPTH:
            raise InputError(f"{IN_MEMORY}: nested deeper than the limit of {text.MAX_DEPTH}; flatten it")
        if isinstance(value, Transform):
            functions.update(user_functions([value]))
            return as_items([value])[0]
        if callable(value):
            function = user_function(value)
            functions[function.name] = function
            return function.name
        if isinstance(value, Mapping):
            keys = [str(as_yaml(key, depth + 1)).strip().lower() for key in value]
            return dict(zip(keys, as_yaml(list(value.values()), depth), strict=True))
        if isinstance(value, list | tuple):
            return [as_yaml(each, depth + 1) for each in value]
        return str(value) if isinstance(value, os.PathLike) else plain(value)

    layer = make_layer(content if text.line_of(content) else as_yaml(content, 0), IN_MEMORY, Path.cwd())
    return replace(layer, functions={**layer.functions, **functions})


def steps_layers(steps: Sequence[Transform], name: str, mask_counters: bool) -> Layers:
    """For a chain of which only the finished steps are known."""
    file = ChainFile(steps=as_items(steps), mask_counters=mask_counters)
    return _library(), ChainLayer(file, name, functions=user_functions(steps), is_rebuilt=True)


def make_layer(content: Any, name: str, folder: Path) -> ChainLayer:
    if isinstance(content, dict):
        for key in [key for key, value in content.items() if value is None and key in ChainFile.model_fields]:
            del content[key]  # such as `mask:` with nothing after it, or with all its lines commented out
        check_version(content, name)
    layer = ChainLayer(text.validate(ChainFile, content, name), name, folder, content)
    functions: dict[str, UserFunction] = {}
    for file in layer.file.python:
        found = functions_in_file(folder / Path(file).expanduser(), layer.place("python"))
        for twice in found.keys() & functions.keys():
            raise InputError(f"{layer.place('python')}: two of these files define {twice}; rename one")
        functions |= found
    return replace(layer, functions=functions)


def _is_ours(content: Any) -> bool:
    return isinstance(content, dict) and bool(content.keys() & {"steps", "extends"})


def _imported(content: Any, name: str, folder: Path) -> Layers:
    file = ChainFile(steps=from_rf_pipelines(content, name), mask_counters=False)
    return _library(), ChainLayer(file, name, folder)


def _on_its_base(layer: ChainLayer, children: tuple[object, ...]) -> Layers:
    base = layer.file.extends
    if isinstance(base, dict):
        inner = make_layer(layer.content["extends"], layer.name, layer.folder)
        return *_on_its_base(inner, children), layer
    if base:
        return *read_file(locate(base, layer.folder, layer.place("extends"))[0], children), layer
    if layer.file.steps is None:
        remedy = f"add `extends: {DEFAULT_CHAIN}`"
        raise InputError(f"{layer.name}: it has neither `steps` nor `extends`; {remedy}")
    return _library(), layer


@functools.cache
def _library() -> ChainLayer:
    """Every chain can use the groups and values of the default one."""
    (default,) = read_file(presets()[DEFAULT_CHAIN])
    return replace(default, file=default.file.model_copy(update={"steps": None}))


Settings = str | Sequence[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class ChainFlags:
    """`--set`, `--mask-file` and `--mask`, checked."""

    settings: tuple[str, ...] = ()
    mask_file: str = ""
    mask: Ranges = ()

    @classmethod
    def checked(cls, settings: Settings, mask_file: str | Path | None, mask: Any) -> Self:
        file = "" if mask_file is None or mask_file == "" else str(arguments.path("mask_file", mask_file))
        return cls(setting_texts(settings), file, checked_ranges(mask))

    def layers(self) -> Layers:
        files = [(f"--set {each}", ChainFile(set=dict([parse_setting(each)]))) for each in self.settings]
        if self.mask_file or self.mask:
            files.append(("--mask", ChainFile(mask_file=self.mask_file, mask=self.mask)))
        return tuple(ChainLayer(file, name, is_flag=True) for name, file in files)


def parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise InputError(f"--set {setting}: there is no key and value; write it like --set rounds=8")
    return key.strip().lower(), text.parse_yaml(value.strip(), f"--set {setting}")


def setting_texts(settings: Settings) -> tuple[str, ...]:
    """Each setting as `--set` takes it."""
    texts = []
    for each in listed(settings):
        if isinstance(each, Mapping):
            texts += [f"{key}={_as_text(key, value)}" for key, value in plain(each).items()]
        elif isinstance(each, str):
            texts.append(each)
        else:
            raise InputError(f"settings={settings!r:.80}: give them like 'rounds=8' or {{'rounds': 8}}")
    return tuple(texts)


def _as_text(key: str, value: Any) -> str:
    if not isinstance(value, str | Path | int | float | list | dict):
        raise InputError(f"settings: {key} is {value!r:.80}; give a number, text or a list")
    return text.inline_yaml(str(value) if isinstance(value, Path) else value)


def checked_ranges(mask: Any) -> Ranges:
    # Each text is a flag of its own, so `--mask 600 --mask 606` is not one range.
    items = [f"[{each}]" if isinstance(each, str) and "[" not in each else each for each in listed(mask)]
    try:
        return TypeAdapter(Ranges, config={"allow_inf_nan": False}).validate_python(plain(items))
    except ValidationError:
        given = " ".join(map(str, listed(mask)))
        hint = f". To mask by channel, use --mask-file: {text.HOW_TO_GIVE_CHANNELS}" if ":" in given else ""
        raise InputError(
            f"--mask {given:.80}: give each range as two numbers in MHz, like 600.5-606{hint}"
        ) from None
