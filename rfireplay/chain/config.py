"""Loading a chain from a preset, a YAML file of ours or a JSON file of rf_pipelines."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import BaseModel, ConfigDict

from rfireplay.errors import InputError, suggest
from rfireplay.text import (
    line_of,
    load_json,
    load_yaml,
    parse_yaml,
    printable,
    read_ranges,
    read_text,
    validate,
)
from rfireplay.text.files import fault_at

from . import edits
from .chain import Chain
from .masks import Ranges, StaticMask
from .rf_pipelines import from_rf_pipelines
from .steps import FORMAT_VERSION, MAX_NESTING, ChainSpec, check_version, expand
from .transform import Transform

DEFAULT_CHAIN = "chime-2021-03"
log = logging.getLogger(__name__)


class _Document(BaseModel):
    """The top level of a chain file."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    version: int = FORMAT_VERSION
    description: str = ""
    extends: str = ""
    values: dict[str, Any] = {}
    groups: dict[str, Any] = {}
    steps: Any = None
    set: dict[str, Any] = {}
    append: Any = None
    mask: Ranges = ()
    mask_file: str = ""
    mask_counters: bool | None = None


@dataclass
class _Draft:
    """A chain's files, read from the most basic to the one that was asked for."""

    spec: ChainSpec
    folder: Path = Path()  # of the file that gave the steps
    description: str = ""
    appended: list[tuple[Any, str]] = field(default_factory=list)
    ranges: Ranges = ()
    settings: dict[str, str] = field(default_factory=dict)  # where each was set
    mask_file: Path | None = None
    mask_counters: bool = True

    def set(self, key: str, value: Any, origin: str) -> None:
        self.settings[key] = origin
        if "." in key:
            self.spec.overrides[key] = value, origin
        else:
            self.spec.values[key] = value


def presets() -> dict[str, Path]:
    folder = Path(str(resources.files("rfireplay.configs"))) / "chains"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def load_chain(
    source: str | Path = DEFAULT_CHAIN,
    *,
    mask_file: str | Path | None = None,
    settings: Sequence[str] = (),
    read_masks: bool = True,
) -> Chain:
    """Load and check a preset or a file. Each setting is `KEY=VALUE`, as for `--set`.

    `mask_file` stands in for any file of ranges that the chain names. Without `read_masks`, one with an
    absolute path is left unread, and the chain can be shown and exported but not run.
    """
    path, label = _locate(str(source), Path(), "--chain")
    draft = _read(path, ())
    for setting in settings:
        draft.set(*parse_setting(setting), f"--set {setting}")
    steps = expand(draft.spec)
    for items, origin in draft.appended:
        steps = edits.appended(steps, expand(replace(draft.spec, items=items, origin=origin)))
    _check_settings(draft, steps)
    stand_in = Path(mask_file) if mask_file else draft.mask_file
    steps = _with_mask_files(steps, draft.folder, stand_in, label, read_masks)
    if draft.ranges:
        steps = edits.with_ranges(steps, draft.ranges)
    is_preset = label in presets()
    return Chain(
        name=printable(path.stem),
        steps=steps,
        description=draft.description,
        source=label if is_preset else str(path.resolve()),
        settings=tuple(settings),
        mask_file=str(Path(mask_file).resolve()) if mask_file else "",
        mask_counters=draft.mask_counters,
    )


def as_chain(chain: "Chain | str | Path") -> Chain:
    """`chain` itself, or the chain that it names."""
    return chain if isinstance(chain, Chain) else load_chain(chain)


def parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not equals or not key.strip() or not text.strip():
        raise InputError(f"--set {setting}: there is no key and value; write it like --set rounds=8")
    return key.strip().lower(), parse_yaml(text.strip(), f"--set {setting}")


def _locate(source: str, folder: Path, asker: str) -> tuple[Path, str]:
    """The file of a chain, and what to call it in messages."""
    known = presets()
    if source.strip().lower() in known:
        return known[source.strip().lower()], source.strip().lower()
    path = folder / Path(source).expanduser()
    if not path.is_file():
        meant = [source + suffix for suffix in (".yaml", ".json") if Path(f"{path}{suffix}").is_file()]
        raise InputError(
            f"{asker} {source}: there is no such preset or file; {suggest(source, meant or known)}"
        )
    return path, str(path)


def _read(path: Path, children: tuple[Path, ...]) -> _Draft:
    name = path.stem if path in presets().values() else str(path)
    if path.resolve() in children or len(children) > MAX_NESTING:
        raise InputError(f"{name}: it extends itself, or over {MAX_NESTING} other files; extend a preset")
    if '"class_name"' in read_text(path).lower() or path.suffix.lower() == ".json":
        content = load_json(path)
        if not (isinstance(content, dict) and content.keys() & {"steps", "extends"}):
            draft = _blank(path)
            draft.spec.items, draft.spec.origin = from_rf_pipelines(content, name), name
            draft.folder, draft.mask_counters = path.parent, False
            return draft
    else:
        content = load_yaml(path) or {}
    if isinstance(content, dict):
        check_version(content, name)
    document = validate(_Document, content, name)
    if document.extends:
        asker = str(fault_at(name, line_of(content, "extends"), "extends"))
        draft = _read(_locate(document.extends, path.parent, asker)[0], (*children, path.resolve()))
    elif document.steps is None:
        raise InputError(f"{name}: it has neither `steps` nor `extends`; add `extends: {DEFAULT_CHAIN}`")
    else:
        draft = _blank(path)
    _add(draft, document, content, path.parent, name)
    return draft


def _blank(path: Path) -> _Draft:
    """No steps yet. Every chain can use the groups of the default one."""
    default = presets()[DEFAULT_CHAIN]
    if path == default:
        return _Draft(ChainSpec([], ""))
    library = _read(default, ()).spec
    return _Draft(ChainSpec([], "", library.groups, library.values))


def _add(draft: _Draft, document: _Document, content: Mapping[str, Any], folder: Path, name: str) -> None:
    spec = draft.spec
    spec.values |= document.values
    spec.groups |= {group: (items, name) for group, items in document.groups.items()}
    if document.steps is not None:
        spec.items, spec.origin, draft.folder = document.steps, name, folder
        draft.appended, draft.ranges, draft.settings = [], (), {}
    for key, value in document.set.items():
        draft.set(key, value, str(fault_at(name, line_of(content["set"], key), f"set {key}")))
    if document.append is not None:
        draft.appended.append(
            (document.append if isinstance(document.append, list) else [document.append], name)
        )
    draft.ranges += document.mask
    draft.description = document.description
    if document.mask_file:
        draft.mask_file = folder / document.mask_file
    if document.mask_counters is not None:
        draft.mask_counters = document.mask_counters


def _check_settings(draft: _Draft, steps: edits.Steps) -> None:
    """A setting that changes nothing is a mistake."""
    for key in draft.settings.keys() - draft.spec.used:
        fields = {f"{step.kind}.{name}" for step in edits.flatten(steps) for name in type(step).model_fields}
        known = draft.spec.used | {name for name in fields if "." in key or not draft.spec.used}
        raise InputError(f"{draft.settings[key]}: this chain has no {key!r}; {suggest(key, known)}")


def _with_mask_files(
    steps: edits.Steps, folder: Path, stand_in: Path | None, label: str, read_all: bool
) -> edits.Steps:
    def read(step: Transform) -> Transform:
        if not isinstance(step, StaticMask) or not step.file:
            return step
        # An absolute path still means something to L1, and a relative one only beside its chain.
        if not (read_all or stand_in) and step.file.startswith("/"):
            return step
        places = [folder / step.file, folder / PurePosixPath(step.file.replace("\\", "/")).name]
        path = stand_in or next((place for place in places if os.access(place, os.R_OK)), None)
        if path is None:
            raise InputError(
                f"{label}: its mask file {step.file} is not there, nor beside the chain; "
                "give a file of `low,high` ranges in MHz with --mask-file"
            )
        return StaticMask(ranges=(*step.ranges, *read_ranges(path)))

    if stand_in and not any(getattr(step, "file", "") for step in edits.flatten(steps)):
        log.warning(
            "%s names no mask file, so the ranges of %s are added to its static mask", label, stand_in
        )
        return edits.with_ranges(steps, tuple(read_ranges(stand_in)))
    return edits.replace_each(steps, read)
