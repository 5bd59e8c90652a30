"""What a search is asked to do, from a preset, a YAML file of ours or a bonsai config."""

import os
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from rfireplay.errors import InputError, suggest
from rfireplay.samples import Axes
from rfireplay.text import Located, line_of, load_yaml, validate
from rfireplay.text.files import fault_at

from .bonsai import read_bonsai

if TYPE_CHECKING:
    from .plan import SearchPlan

DEFAULT_SEARCH = "default"
FORMAT_VERSION = 1
MAX_TREES = 32
MAX_TRIALS_OF_A_KIND = 16


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class FixedTree(_Model):
    """A tree as production has them: `size` trials from DM 0, one per `nds / nups` samples of sweep."""

    size: int = Field(ge=16, le=2**20)
    nds: int = Field(1, ge=1, le=1024)
    nups: int = Field(1, ge=1, le=2)

    @field_validator("nds")
    @classmethod
    def _power_of_two(cls, nds: int) -> int:
        if nds & (nds - 1):
            raise ValueError(f"should be a power of two, but is {nds}")
        return nds


class RunningVariance(_Model):
    """Production's weighting, noise fill and normalisation, with the time that each remembers."""

    variance_s: float = Field(200, gt=0, le=3600)
    reweighting_s: float = Field(400, gt=0, le=3600)


class Search(_Model):
    """A search, before it is fitted to any data."""

    version: int = FORMAT_VERSION
    name: str = DEFAULT_SEARCH
    description: str = ""
    threshold: float = Field(7, ge=3, le=1e6)
    dm_max: float = Field(13000, gt=0, le=1e6)
    max_width_ms: float = Field(100, gt=0, le=10_000)
    trees: tuple[FixedTree, ...] = Field((), max_length=MAX_TREES)
    spectral_indices: tuple[Annotated[float, Field(ge=-20, le=20)], ...] = (0,)
    scattering_ms: tuple[Annotated[float, Field(ge=0, le=1000)], ...] = (0,)
    running_variance: RunningVariance | None = None

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(f"this rfireplay reads version {FORMAT_VERSION}, not {version}; upgrade it")
        return version

    @field_validator("spectral_indices", "scattering_ms", mode="before")
    @classmethod
    def _listed(cls, trials: Any) -> Any:
        return [trials] if isinstance(trials, int | float) else trials

    @field_validator("spectral_indices", "scattering_ms")
    @classmethod
    def _few_and_ordered(cls, trials: tuple[float, ...]) -> tuple[float, ...]:
        if not 0 < len(trials) <= MAX_TRIALS_OF_A_KIND:
            raise ValueError(f"should list 1 to {MAX_TRIALS_OF_A_KIND} trials, but lists {len(trials)}")
        return tuple(sorted(set(trials)))

    @model_validator(mode="after")
    def _trees_set_their_own_range(self) -> Self:
        for key in ("dm_max", "max_width_ms") if self.trees else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} has no effect on the listed trees; remove it, or write trees: []")
        return self

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Search":
        return validate(cls, stored, "the stored search")

    def plan(self, axes: Axes) -> "SearchPlan":
        """Fit the search to data. Raises InputError if that is beyond the limits."""
        from .plan import plan_search

        return plan_search(self, axes)


def search_presets() -> dict[str, Path]:
    folder = Path(str(resources.files("rfireplay.configs"))) / "searches"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_search(source: str | Path = DEFAULT_SEARCH, *, threshold: float | None = None) -> Search | None:
    """Load and check a preset, a YAML file or a bonsai `.txt`. The preset `none` gives None."""
    presets, word = search_presets(), str(source).strip().lower()
    if isinstance(source, str) and word == "none":
        return None
    path = presets[word] if isinstance(source, str) and word in presets else Path(source)
    if not os.path.exists(path):  # noqa: PTH110  (Path.exists raises on a name that is too long)
        raise InputError(f"{source}: no such search preset or file; {suggest(word, [*presets, 'none'])}")
    document = read_bonsai(path) if path.suffix.lower() == ".txt" else _read_yaml(path)
    search = validate(Search, _merged({"name": path.stem}, document), str(path))
    if threshold is None:
        return search
    return validate(Search, search.to_dict() | {"threshold": threshold}, "--threshold")


def _read_yaml(path: Path) -> Located:
    document = load_yaml(path)
    if not isinstance(document, Located):
        raise InputError(
            f"{path}: a search is 'key: value' lines; start from a preset with 'extends: default'"
        )
    if "extends" not in document:
        return document
    presets, line, base = search_presets(), line_of(document, "extends"), str(document.pop("extends"))
    if base.lower() not in presets:
        raise fault_at(path, line, f"extends: no search preset is named {base!r}; {suggest(base, presets)}")
    return _merged(load_yaml(presets[base.lower()]), document)


def _merged(defaults: dict[str, Any], document: Located) -> Located:
    """`document`, which keeps its line numbers, with the keys that it lacks."""
    document.update(defaults | document)
    return document
