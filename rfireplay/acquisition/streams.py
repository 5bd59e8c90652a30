"""rf_pipelines' stream files and run-lists."""

import logging
import os
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from rfireplay.acquisition.file_spans import Fault
from rfireplay.errors import InputError, suggest
from rfireplay.remap import Moves
from rfireplay.text import MAX_DEPTH, decode_text, load_json, read_ranges

_STREAM_CLASSES = ("chime_frb_file_stream", "chime_file_stream")
_JSON_START = re.compile(r'^\s*(\{\s*"|\[\s*(\[|\]|$))', re.MULTILINE)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stream:
    """Files that were listed as one acquisition, and the transforms to run before the chain."""

    path: str
    name: str
    files: tuple[str, ...]
    prelude: tuple[dict[str, Any], ...] = field(hash=False)


def looks_like_json(path: str) -> bool:
    try:
        with Path(path).open("rb") as file:
            text = decode_text(file.read(1024))
    except OSError:
        return False  # it fails again as a data file, and is reported then
    return "\0" not in text and bool(_JSON_START.search(text))


def read_streams(path: str, remap: Moves) -> list[Stream | Fault] | None:
    """What a stream file or a run-list names. None if it is some other JSON."""
    document = load_json(path)
    if isinstance(document, dict):
        return [_stream(document, path, path, remap)] if "class_name" in _lower_keys(document) else None
    found: list[Stream | Fault] = []
    for number, entry in enumerate(document, 1):
        if not (isinstance(entry, list) and len(entry) == 2 and all(isinstance(x, str) for x in entry)):
            raise InputError(
                f'{path}: entry {number} of the run-list is not ["name", "stream file"]; mend it'
            )
        name = entry[0].strip()
        listed = _locate(entry[1], path, remap)
        try:
            found.append(_stream(load_json(listed), listed, name, remap))
        except InputError as error:
            found.append(Fault(listed, str(error).removeprefix(listed).lstrip(":, ").partition(";")[0]))
    return found


def _stream(document: Any, path: str, name: str, remap: Moves) -> Stream:
    prelude: list[Any] = []
    source = _lower_keys(document)
    while _class_of(source) == "pipeline" and isinstance(source.get("elements"), list) and source["elements"]:
        first, *rest = source["elements"]
        source = _lower_keys(first)
        prelude = rest + prelude
    if (kind := _class_of(source)) not in _STREAM_CLASSES:
        remedy = suggest(kind, _STREAM_CLASSES) if "stream" in kind else "give a chain with --chain"
        raise InputError(f"{path}: it does not start with a stream of files, but with {kind!r}; {remedy}")
    files = source.get("filename_list")
    if not (isinstance(files, list) and files and all(isinstance(file, str) for file in files)):
        raise InputError(f"{path}: its filename_list is missing or empty; list the data files there")
    if not all(isinstance(element, dict) for element in prelude):
        raise InputError(f"{path}: an element of its pipeline is not a transform; remove it")
    if source.get("noise_source_align"):
        log.warning("%s: noise_source_align is not applied; windows start at the first sample", path)
    prelude = _with_masks(prelude, path, remap)
    return Stream(path, name, tuple(_locate(file, path, remap) for file in files), tuple(prelude))


def _with_masks(element: Any, path: str, remap: Moves, depth: int = 0) -> Any:
    """With the ranges of each mask file that can be found, so that a run records them."""
    if depth > MAX_DEPTH:
        raise InputError(f"{path}: nested deeper than the limit of {MAX_DEPTH}; flatten it")
    if isinstance(element, list):
        return [_with_masks(each, path, remap, depth + 1) for each in element]
    if not isinstance(element, dict):
        return element
    keys = _lower_keys(element)
    name = keys.get("mask_path")
    ranges = keys.get("mask_ranges", [])
    if name and isinstance(name, str) and isinstance(ranges, list):
        for place in (_locate(each, path, remap) for each in (name, PurePath(name).name)):
            if os.access(place, os.R_OK):
                return keys | {"mask_path": "", "mask_ranges": [*ranges, *map(list, read_ranges(place))]}
    return {key: _with_masks(value, path, remap, depth + 1) for key, value in element.items()}


def _lower_keys(document: Any) -> dict[str, Any]:
    return {key.lower(): value for key, value in document.items()} if isinstance(document, dict) else {}


def _class_of(element: dict[str, Any]) -> str:
    return str(element.get("class_name")).strip().lower()


def _locate(name: str, listing: str, remap: Moves) -> str:
    """Swap the longest prefix that matches whole folders. Otherwise, paths are relative to the listing."""
    name = name.strip()
    for old, new in sorted(remap, key=lambda pair: -len(pair[0])):
        if PurePath(_composed(name)).is_relative_to(_composed(old)):
            below = PurePath(name).parts[len(PurePath(old).parts) :]
            return os.path.normpath(Path(new).expanduser().absolute().joinpath(*below))
    return os.path.normpath(Path(listing).parent / name)


def _composed(name: str) -> str:
    """macOS writes an accent as a character of its own, and a keyboard does not."""
    return unicodedata.normalize("NFC", name)
