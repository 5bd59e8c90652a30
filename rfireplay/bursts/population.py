"""Seeded populations of bursts."""

import math
import re
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from rfireplay.bursts.catalog1 import draw_catalog1, even_quantiles
from rfireplay.bursts.model import Burst, check_limits
from rfireplay.errors import InputError
from rfireplay.samples import Axes

MAX_BURSTS = 100_000  # per beam
DEFAULT_EVERY_S = 10.0
DEFAULT_DM = (100.0, 2000.0)
EDGE_S = 0.25  # kept free at either end of the data, or a tenth of it if that is less

Range = tuple[float, float]
QUANTITIES = "dm", "snr", "width_s", "scattering_s", "spectral_index"


class Population(BaseModel):
    """Bursts spread evenly over the data, each with its whole sweep inside.

    There are `n` in a beam, or one `every_s` seconds. A quantity is drawn log-uniformly from its range,
    or uniformly if the range reaches 0. The spectral index is always uniform. With `like: chime`, a
    quantity that is given no range is drawn as in CHIME/FRB's first catalog.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    n: int | None = Field(None, ge=1, le=MAX_BURSTS)
    every_s: float | None = Field(None, ge=1e-6)
    seed: int = Field(0, ge=0)
    like: Literal["chime"] | None = None
    dm: Range | None = None
    snr: Range | None = (8.0, 80.0)
    width_s: Range | None = (0.001, 0.016)
    scattering_s: Range | None = (0.0, 0.0)
    spectral_index: Range | None = (0.0, 0.0)

    @model_validator(mode="before")
    @classmethod
    def _no_default_ranges_if_like(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("like"), str):
            return dict.fromkeys(QUANTITIES) | given | {"like": given["like"].lower()}
        return given

    @field_validator(*QUANTITIES, mode="before")
    @classmethod
    def _as_range(cls, given: Any, info: ValidationInfo) -> Range | None:
        if given is None and (info.field_name == "dm" or info.data.get("like")):
            return None
        ends = given if isinstance(given, list | tuple) else re.split(r":|\.\.", str(given))
        try:
            low, high = sorted(
                float(str(end).replace(",", ".")) for end in (ends * 2 if len(ends) == 1 else ends)
            )
            for end in (low, high):
                check_limits(str(info.field_name), end)
        except ValueError:
            raise ValueError(f"{given!r:.40} is not a range; write one number, or two like 10:50") from None
        except InputError as error:
            raise ValueError(str(error).removeprefix(f"{info.field_name} ")) from None
        return low, high

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        if self.n and self.every_s:
            raise ValueError("both n and every_s are given; keep one")
        return self

    def draw(self, axes: Axes, spans_s: Sequence[Range], key: Sequence[int]) -> list[Burst]:
        """The bursts for data that covers `spans_s`, in order of time. Each `key` gives other bursts."""
        starts, stops = np.array(spans_s).T
        edges = np.minimum(EDGE_S, (stops - starts) / 10)
        starts, lengths = starts + edges, stops - starts - 2 * edges
        count = self.n or max(1, round(lengths.sum() / (self.every_s or DEFAULT_EVERY_S)))
        if count > MAX_BURSTS:
            raise InputError(f"every_s gives {count} bursts in a beam; the limit is {MAX_BURSTS}")
        rng = np.random.default_rng([self.seed, *key])
        rows = self._quantities(rng, count, axes, lengths.max() / axes.sweep_s(1))
        bursts = []
        for row, place in zip(rows, (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count, strict=True):
            values: dict[str, Any] = {name: float(f"{value:.5g}") for name, value in row.items()}
            room = np.cumsum(np.maximum(lengths - axes.sweep_s(values["dm"]), 0))
            span = np.searchsorted(room, place * room[-1])
            time_s = starts[span] + lengths[span] - (room[span] - place * room[-1])
            bursts.append(Burst(round(float(time_s), 5), **values))
        return sorted(bursts, key=lambda burst: burst.time_s)

    def to_dict(self) -> dict[str, Any]:
        """Without `like` unless it is given, so that a run from before that key is still the same run."""
        return self.model_dump(mode="json", exclude=None if self.like else {"like"})

    def _quantities(
        self, rng: np.random.Generator, count: int, axes: Axes, largest_dm: float
    ) -> list[dict[str, float]]:
        ranges = {name: getattr(self, name) for name in QUANTITIES} | {"dm": self._dm_range(largest_dm)}
        columns = {
            name: _spread(rng, ends, count, logarithmic=name != "spectral_index")
            for name, ends in ranges.items()
            if ends
        }
        rows = draw_catalog1(rng, count, axes, largest_dm / 2) if self.like else [{}] * count
        return [row | {name: column[i] for name, column in columns.items()} for i, row in enumerate(rows)]

    def _dm_range(self, largest: float) -> Range | None:
        """`largest` is the DM that sweeps over the longest span."""
        if self.dm is None and self.like:
            return None
        if self.dm is None:
            high = min(DEFAULT_DM[1], largest / 2)
            return min(DEFAULT_DM[0], high / 4), high
        if self.dm[1] > largest:
            remedy = f"keep dm under {math.floor(largest)}, or use longer data"
            raise InputError(f"a burst of DM {self.dm[1]:g} sweeps for longer than the data lasts; {remedy}")
        return self.dm


def _spread(rng: np.random.Generator, ends: Range, count: int, logarithmic: bool) -> np.ndarray:
    (low, high), quantiles = ends, even_quantiles(rng, count)
    return low * (high / low) ** quantiles if logarithmic and low > 0 else low + (high - low) * quantiles
