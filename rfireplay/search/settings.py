"""The keys of a search file, with their defaults and limits."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

DEFAULT_SEARCH = "default"
FORMAT_VERSION = 1
MAX_TREES = 32
MAX_TRIALS_OF_A_KIND = 16
# Listed trees fix the DMs, the widths and the band, so these keys would do nothing beside them.
_PLANNING_KEYS = "dm_min", "dm_max", "max_width_ms", "coherent_dm", "subband_trials"


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def _is_set(self, key: str) -> bool:
        return bool(getattr(self, key) != type(self).model_fields[key].default)


class FixedTree(_Model):
    """A tree as production has them: `size` trials from DM 0, one per `nds / nups` samples of sweep.

    A trigger is the highest S/N in `dm_coarse_graining` trials by `time_coarse_graining` bins.
    """

    size: int = Field(ge=16, le=2**20)
    nds: int = Field(1, ge=1, le=1024)
    nups: int = Field(1, ge=1, le=2)
    dm_coarse_graining: int = Field(16, ge=1, le=64)
    time_coarse_graining: int = Field(16, ge=2, le=64)

    @field_validator("nds", "dm_coarse_graining", "time_coarse_graining")
    @classmethod
    def _power_of_two(cls, factor: int) -> int:
        if factor & (factor - 1):
            raise ValueError(f"should be a power of two, but is {factor}")
        return factor


class RunningVariance(_Model):
    """Production's weighting, noise fill and normalisation, with the time that each remembers."""

    variance_s: float = Field(200, gt=0, le=3600)
    reweighting_s: float = Field(400, gt=0, le=3600)
    start: Literal["warm", "cold"] = "warm"
    warm_up_s: float = Field(120, gt=0, le=3600)  # the data whose steady state a warm start takes
    normalisation: Literal["analytic", "measured"] = "analytic"

    @model_validator(mode="after")
    def _cold_has_no_warm_up(self) -> Self:
        if self.start == "cold" and self._is_set("warm_up_s"):
            raise ValueError("warm_up_s has no effect on a cold start; remove it, or write start: warm")
        return self


class SearchSettings(_Model):
    """What a search is asked to do. docs/search.md describes each key."""

    version: int = FORMAT_VERSION
    name: str = DEFAULT_SEARCH
    description: str = ""
    threshold: float = Field(7, ge=3, le=1e6)
    dm_min: float = Field(0, ge=0, le=1e6)
    dm_max: float = Field(13000, gt=0, le=1e6)
    max_width_ms: float = Field(100, gt=0, le=10_000)
    coherent_dm: float | None = Field(None, ge=0, le=1e6)  # None takes the header's
    subband_trials: bool | None = None  # None turns them on for bands wider than 2:1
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
    def _one_range(self) -> Self:
        for key in _PLANNING_KEYS if self.trees else ():
            if self._is_set(key):
                remedy = "remove it, or use a search with no trees, such as default"
                raise ValueError(f"{key} has no effect on the listed trees; {remedy}")
        if self.dm_min >= self.dm_max:
            raise ValueError(
                f"dm_min, {self.dm_min:g}, is not below dm_max, {self.dm_max:g}; change one of them"
            )
        return self

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")
