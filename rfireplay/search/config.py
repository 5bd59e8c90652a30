"""Loads a search from a preset, a YAML file of ours or a bonsai config."""

import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from rfireplay import arguments
from rfireplay.errors import InputError, suggest
from rfireplay.samples import Axes
from rfireplay.search.bonsai import read_bonsai
from rfireplay.search.plan import SearchPlan, plan_search
from rfireplay.search.settings import DEFAULT_SEARCH, SearchSettings
from rfireplay.text import Located, fault_at, line_of, load_yaml, validate


class Search(SearchSettings):
    """A search, before it is fitted to any data. Its attributes are the keys of a search file."""

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Search":
        return validate(cls, stored, "the stored search")

    def plan(self, axes: Axes) -> SearchPlan:
        """Fit the search to data. Raises InputError if that is beyond the limits."""
        return plan_search(self, axes)

    def __repr__(self) -> str:
        dms = f"{len(self.trees)} listed trees" if self.trees else f"DM {self.dm_min:g} to {self.dm_max:g}"
        return f"<Search {self.name}: {dms}, from S/N {self.threshold:g}>"


def search_presets() -> dict[str, Path]:
    folder = Path(str(resources.files("rfireplay.configs"))) / "searches"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_search(
    source: str | Path | Search | Mapping[str, Any] = DEFAULT_SEARCH,
    *,
    threshold: float | None = None,
    dm_min: float | None = None,
    dm_max: float | None = None,
    max_width_ms: float | None = None,
) -> Search | None:
    """Load and check a search. Each keyword that is given replaces the search's own value.

    Args:
        source: A preset's name, a YAML file, a bonsai `.txt` config, a dict with the keys of a search
            file, or a search that is loaded already.
        threshold: The S/N of the faintest event that is kept.
        dm_min: The lowest DM, in pc cm^-3.
        dm_max: The highest DM, in pc cm^-3.
        max_width_ms: The widest pulse, in milliseconds.

    Returns:
        The search, or None for the preset `none`.

    Example:
        >>> load_search("default", dm_min=100, dm_max=1000)
        <Search default: DM 100 to 1000, from S/N 7>
    """
    given = {"threshold": threshold, "dm_min": dm_min, "dm_max": dm_max, "max_width_ms": max_width_ms}
    changes = {key: arguments.real(key, value) for key, value in given.items() if value is not None}
    search = _load(source)
    if not (search and changes):
        return search
    flags = ", ".join("--" + key.removesuffix("_ms").replace("_", "-") for key in changes)
    return validate(Search, search.to_dict() | changes, flags)


def _load(source: str | Path | Search | Mapping[str, Any]) -> Search | None:
    if isinstance(source, Search):
        return source
    if isinstance(source, Mapping):
        document = Located()
        document.update(arguments.plain(source))
        return validate(Search, _merged({"name": "custom"}, _extended(document, Path("search"))), "search")
    presets = search_presets()
    word = str(source).strip().lower()
    if isinstance(source, str) and word == "none":
        return None
    path = presets[word] if isinstance(source, str) and word in presets else arguments.path("search", source)
    if not os.path.exists(path):  # noqa: PTH110  (Path.exists raises on a name that is too long)
        raise InputError(f"{source}: no such search preset or file; {suggest(word, [*presets, 'none'])}")
    document = read_bonsai(path) if path.suffix.lower() == ".txt" else load_yaml(path)
    if not isinstance(document, Located):
        raise InputError(
            f"{path}: a search is 'key: value' lines; start from a preset with 'extends: default'"
        )
    return validate(Search, _merged({"name": path.stem}, _extended(document, path)), str(path))


def _extended(document: Located, path: Path) -> Located:
    if "extends" not in document:
        return document
    line = line_of(document, "extends") if "extends" in document.key_lines else None
    presets = search_presets()
    base = str(document.pop("extends"))
    if base.lower() not in presets:
        raise fault_at(path, line, f"extends: no search preset is named {base!r}; {suggest(base, presets)}")
    return _merged(load_yaml(presets[base.lower()]), document)


def _merged(defaults: dict[str, Any], document: dict[str, Any]) -> Any:
    """`document`, which keeps its line numbers, with the keys that it lacks, also in nested mappings."""
    for key, default in defaults.items():
        own = document.setdefault(key, default)
        if isinstance(own, dict) and isinstance(default, dict):
            _merged(default, own)
    return document
