"""Loads a search from a preset, a YAML file of ours, or the text config of bonsai, CHIME's dedisperser."""

import difflib
import logging
import math
import os
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from rfireplay import arguments
from rfireplay.errors import InputError, suggest
from rfireplay.samples import Axes
from rfireplay.search.plan import SearchPlan, plan_search
from rfireplay.search.settings import DEFAULT_SEARCH, SearchSettings
from rfireplay.text import Located, fault_at, line_of, load_yaml, parse_yaml, read_text, validate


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


_MAX_BYTES = 2**20
_MAX_COUNT = 64  # of trees or trials; the search's own limits are lower
_PER_TREE = {
    "tree_size": "size",
    "nds": "nds",
    "nups": "nups",
    "dm_coarse_graining_factor": "dm_coarse_graining",
    "time_coarse_graining_factor": "time_coarse_graining",
}
_TIMESCALES = {"variance_timescale": "variance_s", "reweighting_timescale": "reweighting_s"}
_USED = [*_PER_TREE, *_TIMESCALES, "ntrees", "nbeta", "beta_min", "beta_max", "nsm", "sm_max"]
_UNUSED = [
    "nfreq", "freq_lo_mhz", "freq_hi_mhz", "dt_sample", "nt_tree", "nt_chunk", "sm_depth", "beta_depth",
]  # fmt: skip
_ASSIGNMENT = re.compile(r"\s*([A-Za-z_]\w*)\s*=")

log = logging.getLogger(__name__)


def read_bonsai(path: Path) -> Located:
    """The config as a search document. Keys that the search does not use are named in a warning."""
    config = _Config(path)
    document = Located()
    document["trees"] = config.trees()
    document["spectral_indices"] = config.trials("nbeta", "beta_min", "beta_max")
    document["scattering_ms"] = config.trials("nsm", None, "sm_max")
    document["running_variance"] = timescales = Located()
    for theirs, ours in _TIMESCALES.items():
        if theirs in config.values:
            timescales[ours] = config.number(theirs)
            timescales.key_lines[ours] = config.values.key_lines[theirs]
    for ours, theirs in {"trees": "tree_size", "spectral_indices": "nbeta", "scattering_ms": "nsm"}.items():
        if theirs in config.values:
            document.key_lines[ours] = config.values.key_lines[theirs]
    if unused := [key for key in config.values if key not in _USED]:
        log.warning("%s: these keys are not used: %s", path, ", ".join(unused))
    return document


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


class _Config:
    """The `key = value` lines of a file, where a value is a number or a list of them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values = parse_yaml(self._as_yaml(read_text(path, _MAX_BYTES)), str(path))
        if not isinstance(self.values, Located):
            remedy = "a search of ours must be named .yaml"
            raise InputError(f"{path}: a bonsai config is lines like 'tree_size = 4096'; {remedy}")
        absent = [key for key in _USED if key not in self.values]
        for key in self.values:
            if key not in _USED + _UNUSED and (meant := difflib.get_close_matches(key, absent, 1, 0.75)):
                raise self.fault(key, f"unknown key {key!r}; did you mean '{meant[0]}'?")

    def _as_yaml(self, text: str) -> str:
        """The same lines as YAML, so that numbers and lists are read as in every other config."""
        lines = []
        begun = False
        in_list = False
        for number, line in enumerate(text.split("\n"), 1):
            line = line.partition("#")[0].strip().rstrip(";")
            if match := _ASSIGNMENT.match(line):
                line = f"{match[1]}: {line[match.end() :]}"
                begun = True
            elif line and begun and not in_list:
                raise fault_at(
                    self.path, number, f"{line[:40]!r} is not 'key = value'; mend it, or start it with #"
                )
            else:
                line = f" {line}" if in_list else ""  # the rest of a list, or else a title
            in_list = "]" not in line and (in_list or "[" in line)
            lines.append(line)
        return "\n".join(lines)

    def fault(self, key: str, message: str) -> InputError:
        return fault_at(self.path, line_of(self.values, key) if key in self.values else None, message)

    def numbers(self, key: str, default: float | None = None) -> list[float]:
        value = self.values.get(key, default)
        if value is None:
            raise self.fault(key, f"{key} has no value; add one, like '{key} = 1'")
        values = value if isinstance(value, list) else [value]
        if not values or not all(map(_is_number, values)):
            raise self.fault(key, f"{key} should be a number or a list like [1, 2], but is {value!r:.40}")
        return values

    def number(self, key: str, default: float | None = None) -> float:
        first, *others = self.numbers(key, default)
        if any(other != first for other in others):
            raise self.fault(key, f"{key} must be the same in every tree; give one value")
        return first

    def count(self, key: str, default: int) -> int:
        count = self.number(key, default)
        if count != int(count) or not 1 <= count <= _MAX_COUNT:
            raise self.fault(key, f"{key} should be a whole number from 1 to {_MAX_COUNT}, but is {count}")
        return int(count)

    def trees(self) -> list[Located]:
        columns = {key: self.numbers(key) for key in _PER_TREE if key == "tree_size" or key in self.values}
        trees = [Located() for _ in range(self.count("ntrees", max(map(len, columns.values()))))]
        for key, column in columns.items():
            if len(column) not in (1, len(trees)):
                raise self.fault(
                    key, f"{key} lists {len(column)} values for {len(trees)} trees; make them agree"
                )
            for index, tree in enumerate(trees):
                tree[_PER_TREE[key]] = column[index % len(column)]
                tree.key_lines[_PER_TREE[key]] = self.values.key_lines[key]
        return trees

    def trials(self, count_key: str, low_key: str | None, high_key: str) -> list[float]:
        """Evenly spaced trials. With no key for the lowest, they start at 0."""
        count = self.count(count_key, 1)
        default = 0 if count == 1 else None
        low = self.number(low_key, default) if low_key else 0
        high = self.number(high_key, default)
        if count == 1:
            return [(low + high) / 2 if low_key else 0]
        return [float(trial) for trial in np.linspace(float(low), float(high), count)]
