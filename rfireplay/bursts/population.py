"""Seeded populations of bursts: from ranges that a user gives, or like those that CHIME has found."""

import math
import re
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from rfireplay.bursts.model import LIMITS, SCATTERING_MHZ, Burst, outside_limits
from rfireplay.errors import InputError
from rfireplay.samples import Axes
from rfireplay.sweeps import duration_s, extent_s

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
        if len(ends) == 1:
            ends = [ends[0], ends[0]]
        try:
            low, high = sorted(float(str(end).replace(",", ".")) for end in ends)
        except ValueError:
            raise ValueError(f"{given!r:.40} is not a range; write one number, or two like 10:50") from None
        for end in low, high:
            if fault := outside_limits(str(info.field_name), end):
                raise ValueError(fault)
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
        lengths = stops - starts - 2 * edges
        starts = starts + edges
        count = self.n or max(1, round(lengths.sum() / (self.every_s or DEFAULT_EVERY_S)))
        if count > MAX_BURSTS:
            raise InputError(f"every_s gives {count} bursts in a beam; the limit is {MAX_BURSTS}")
        rng = np.random.default_rng([self.seed, *key])
        rows = self._quantities(rng, count, axes, lengths.max() / axes.sweep_s(1))
        bursts = []
        for row, place in zip(rows, (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count, strict=True):
            values: dict[str, Any] = {name: float(f"{value:.5g}") for name, value in row.items()}
            room = np.cumsum(np.maximum(lengths - duration_s(axes, values["dm"]), 0))
            span = np.searchsorted(room, place * room[-1])
            end_s = starts[span] + lengths[span] - (room[span] - place * room[-1])
            time_s = end_s - extent_s(axes, 0, values["dm"])[1]  # earlier only if the sweep runs backwards
            bursts.append(Burst(round(float(time_s), 5), **values))
        return sorted(bursts, key=lambda burst: burst.time_s)

    def to_dict(self) -> dict[str, Any]:
        """Without `like` unless it is given, so that a run from before that key is still the same run."""
        return self.model_dump(mode="json", exclude=None if self.like else {"like"})

    def _quantities(
        self, rng: np.random.Generator, count: int, axes: Axes, longest_dm: float
    ) -> list[dict[str, float]]:
        """A sweep of `longest_dm` fills the longest span of the data."""
        ranges = {name: getattr(self, name) for name in QUANTITIES} | {"dm": self._dm_range(axes, longest_dm)}
        columns = {
            name: _spread(rng, ends, count, logarithmic=name != "spectral_index")
            for name, ends in ranges.items()
            if ends
        }
        rows = draw_catalog1(rng, count, axes, axes.ref_dm + longest_dm / 2) if self.like else [{}] * count
        rows = [row | {name: column[i] for name, column in columns.items()} for i, row in enumerate(rows)]
        if self.dm is None:  # a DM far below that of dedispersed data has too long a sweep as well
            rows = [row | {"dm": max(row["dm"], axes.ref_dm - longest_dm / 2)} for row in rows]
        return rows

    def _dm_range(self, axes: Axes, longest_dm: float) -> Range | None:
        if self.dm is None and self.like:
            return None
        if self.dm is None:
            high = min(DEFAULT_DM[1], axes.ref_dm + longest_dm / 2)
            return min(DEFAULT_DM[0], high / 4), high
        lowest = axes.ref_dm - longest_dm
        highest = axes.ref_dm + longest_dm
        for dm in reversed(self.dm):
            if not lowest <= dm <= highest:
                limit = f"under {math.floor(highest)}" if dm > highest else f"over {math.ceil(lowest)}"
                cause = f"a burst of DM {dm:g} sweeps for longer than the data lasts"
                raise InputError(f"{cause}; keep dm {limit}, or use longer data")
        return self.dm


def _spread(rng: np.random.Generator, ends: Range, count: int, logarithmic: bool) -> np.ndarray:
    (low, high) = ends
    quantiles = even_quantiles(rng, count)
    return low * (high / low) ** quantiles if logarithmic and low > 0 else low + (high - low) * quantiles


# Bursts that resemble those of the First CHIME/FRB Catalog (CHIME/FRB Collaboration 2021). The distributions
# are fits to the first components of its 536 bursts. They describe what CHIME found, and not the sky: the
# bursts that it misses, such as wide ones at low DM, are as rare here as there.
#
# The median of each log-normal quantity, and the standard deviation of its logarithm.
DM = 530.0, 0.62
SNR_ABOVE_10 = 11.6, 1.2
WIDTH_S = 0.001, 0.92
SCATTERING_S = 0.001, 1.45  # at 600 MHz. Half of the catalog's values, whose median is 1.5 ms, are limits
WIDTH_WITH_SCATTERING = 0.65  # the correlation of their logarithms
# The shares of the bursts that fill the band, reach its bottom only, and reach its top only. The rest
# reach neither end.
WHOLE = 0.37
BOTTOM = 0.40
TOP = 0.105
_NORMAL = NormalDist()
_TAIL = 0.002  # nothing is drawn that is rarer than one burst in the catalog


def draw_catalog1(
    rng: np.random.Generator, count: int, axes: Axes, highest_dm: float
) -> list[dict[str, Any]]:
    """The keys of `count` bursts, but for their times. In another band, spectra are stretched to fit it."""
    below = max(_NORMAL.cdf(math.log(highest_dm / DM[0]) / DM[1]), 1e-12)
    width = _normal(rng, count)
    other = _normal(rng, count)
    scattering = WIDTH_WITH_SCATTERING * width + math.sqrt(1 - WIDTH_WITH_SCATTERING**2) * other
    columns = {
        "dm": np.minimum(_log_normal(DM, _normal(rng, count, below)), highest_dm),
        "snr": 10 + _log_normal(SNR_ABOVE_10, _normal(rng, count)),
        "width_s": _log_normal(WIDTH_S, width),
        "scattering_s": _log_normal(SCATTERING_S, scattering) * (600 / SCATTERING_MHZ) ** 4,
    }
    spectra = [_spectrum(rng, kind, axes) for kind in even_quantiles(rng, count)]
    return [{name: column[i] for name, column in columns.items()} | spectra[i] for i in range(count)]


def even_quantiles(rng: np.random.Generator, count: int) -> np.ndarray:
    """One value from each of `count` equal parts of 0 to 1, shuffled, so that few bursts cover a range."""
    return (rng.permutation(count) + rng.random(count)) / count


def _normal(rng: np.random.Generator, count: int, below: float = 1.0) -> np.ndarray:
    quantiles = below * (_TAIL + (1 - 2 * _TAIL) * even_quantiles(rng, count))
    return np.array([_NORMAL.inv_cdf(quantile) for quantile in quantiles])


def _log_normal(shape: tuple[float, float], normal: np.ndarray) -> np.ndarray:
    return shape[0] * np.exp(shape[1] * normal)


def _spectrum(rng: np.random.Generator, kind: float, axes: Axes) -> dict[str, float]:
    """The catalog gives the range in which a burst has a tenth of its peak, so one at an edge is steep."""
    if kind < WHOLE:
        return {"spectral_index": rng.normal(-1.0, 1.5)}
    if kind < WHOLE + BOTTOM:
        low = 0.0
        high = rng.uniform(0.18, 0.96)
        tilt = -2.0
    elif kind < WHOLE + BOTTOM + TOP:
        low = rng.uniform(0.02, 0.44)
        high = 1.0
        tilt = 1.4
    else:
        span = rng.uniform(0.22, 0.78)
        low = rng.uniform(0.0, 0.85 - span)
        high = low + span
        tilt = 0.0
    low, high = (axes.freq_lo_mhz + end * (axes.freq_hi_mhz - axes.freq_lo_mhz) for end in (low, high))
    index = float(np.clip(tilt / math.log(high / low), *LIMITS["spectral_index"]))
    return {"spectral_index": index, "freq_lo_mhz": low, "freq_hi_mhz": high}
