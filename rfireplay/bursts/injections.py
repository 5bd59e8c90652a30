"""Which bursts to add, from a table or a population, and which events of a catalog they then caused."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from rfireplay import arguments
from rfireplay.array_types import Ints
from rfireplay.bursts.model import Burst, bursts_of
from rfireplay.bursts.population import MAX_BURSTS, Population
from rfireplay.errors import InputError
from rfireplay.samples import Axes
from rfireplay.sweeps import Tracks, could_explain
from rfireplay.text import fault_at, line_of, load_yaml, read_table, validate

if TYPE_CHECKING:
    import pandas as pd

    from rfireplay.acquisition import Beam

_REQUIRED = ("time_s", "dm", "snr")
_OPTIONAL = ("width_s", "scattering_s", "spectral_index", "freq_lo_mhz", "freq_hi_mhz", "beam")
_IN_MS = {"width_ms": "width_s", "scattering_ms": "scattering_s"}
_ALIASES = {"time": "time_s", "s/n": "snr", "dm (pc cm-3)": "dm", "dm (pc/cm3)": "dm"}
_POPULATION = re.compile(r"\s*(\w+\s*=|chime\s*$|chime[,;:\s]+\w+\s*=)", re.IGNORECASE)
FOLLOWS = 0.5  # an event is a detection of a burst if it stays on this share of the burst's sweep

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Injections:
    """Bursts that were listed, or a population from which each beam draws its own."""

    listed: tuple[Burst, ...] = ()
    population: Population | None = None

    def bursts(self, beam: "Beam") -> list[Burst]:
        """The bursts of a whole beam, in order of time."""
        dt = beam.axes.dt_s
        if self.population:
            spans = [(start * dt, stop * dt) for start, stop in beam.spans()]
            try:
                found = self.population.draw(beam.axes, spans, (beam.number, beam.acquisition))
            except InputError as error:
                raise InputError(f"--inject, in beam {beam.label}: {error}") from None
        else:
            named = [burst for burst in self.listed if burst.beam in (None, beam.number)]
            centres = beam.axes.centres_mhz()
            found = [b for b in named if b.time_s < beam.nt * dt and b.spectrum(centres).any()]
            if lost := len(named) - len(found):
                log.warning(
                    "beam %s: %d of the bursts to inject lie outside its time or band", beam.label, lost
                )
        return sorted((replace(burst, beam=beam.number) for burst in found), key=lambda burst: burst.time_s)

    def to_dict(self) -> dict[str, Any]:
        if self.population:
            return {"population": self.population.to_dict()}
        return {"bursts": [asdict(burst) for burst in self.listed]}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        if "population" in stored:
            return cls(population=Population.model_validate(stored["population"]))
        return cls(tuple(Burst(**burst) for burst in stored["bursts"]))


def load_injections(source: Any) -> Injections:
    """From a table or a DataFrame, from one burst or several, or from a population.

    A population is `chime`, text like `n=20,seed=1` or `chime,n=20`, a dict of such keys, or a YAML file.
    """
    if isinstance(source, Injections):
        return source
    if isinstance(source, Mapping):
        return Injections(population=validate(Population, arguments.plain(source), "the population"))
    if hasattr(source, "columns"):
        return Injections(_from_frame(source))
    if not isinstance(source, str | os.PathLike):
        return Injections(_checked(arguments.listed(source)))
    if isinstance(source, str) and _POPULATION.match(source) and not Path(source[:200]).is_file():
        return Injections(population=validate(Population, _settings(source), f"'{source:.80}'"))
    source = arguments.path("inject", source)
    if source.suffix.lower() in (".yaml", ".yml"):
        return Injections(population=validate(Population, load_yaml(source), str(source)))
    rows = read_table(source, _REQUIRED, (*_OPTIONAL, *_IN_MS), _ALIASES)
    if not 0 < len(rows) <= MAX_BURSTS:
        raise InputError(
            f"{source}: it lists {len(rows)} bursts; give 1 to {MAX_BURSTS} rows under the header"
        )
    return Injections(tuple(_burst(row, source) for row in rows))


def _checked(bursts: list[Any]) -> tuple[Burst, ...]:
    for burst in bursts:
        if not isinstance(burst, Burst):
            raise InputError(f"{burst!r:.60} is not a burst; give Bursts, a table, or a population like n=20")
    return tuple(bursts)


def _from_frame(table: Any) -> tuple[Burst, ...]:
    """Other columns are left alone, so that the table of a run's injections or a truth can be given."""
    for name in _REQUIRED:
        if name not in table.columns or table[name].isna().any():
            raise InputError(f"the table of bursts: a row has no {name}; give {', '.join(_REQUIRED)} in each")
    known = table[[name for name in (*_REQUIRED, *_OPTIONAL, *_IN_MS) if name in table.columns]]
    rows = [row.dropna().items() for _, row in known.iterrows()]
    numbers = [{name: arguments.real(name, value) for name, value in row} for row in rows]
    return tuple(_burst(row, "the table of bursts") for row in numbers)


def _settings(text: str) -> dict[str, str]:
    settings: dict[str, str] = {}
    spelled_out = re.sub(r"^\s*chime\b[,;:\s]*", "like=chime,", text, flags=re.IGNORECASE)
    for item in re.split(r"[,;\s]+(?=\w+\s*=)", spelled_out.strip(",; \t")):
        key, _, value = (part.strip() for part in item.lower().partition("="))
        if key in settings:
            raise InputError(f"'{text:.80}': {key} is given twice; remove one")
        settings[key] = value.replace(",", ".")
    return settings


def _burst(row: Mapping[str, float], path: str | Path) -> Burst:
    values: dict[str, Any] = dict(row)
    try:
        for in_ms, in_s in _IN_MS.items():
            if in_ms in values and in_s in values:
                raise InputError(f"both {in_ms} and {in_s} are given; keep one")
            if in_ms in values:
                values[in_s] = values.pop(in_ms) / 1000
        if values.get("freq_lo_mhz", 0) > values.get("freq_hi_mhz", float("inf")):
            values["freq_lo_mhz"], values["freq_hi_mhz"] = values["freq_hi_mhz"], values["freq_lo_mhz"]
        if "beam" in values:
            if values["beam"] % 1:
                raise InputError(f"beam is {values['beam']:g}; give a whole number, or nothing for all beams")
            values["beam"] = int(values["beam"])
        return Burst(**values)
    except InputError as error:
        raise fault_at(path, line_of(row), str(error)) from None


def match_events(events: "pd.DataFrame", bursts: "pd.DataFrame", axes: Axes) -> Ints:
    """For each event of a beam, the position of the burst that causes it, or -1. See `associate`."""
    return associate(events, bursts, axes)[0]


def associate(events: "pd.DataFrame", bursts: "pd.DataFrame", axes: Axes) -> tuple[Ints, NDArray[np.bool_]]:
    """For each event of a beam, the position of its burst or -1, and whether it is that burst's detection.

    A burst has at most one detection: the strongest event that follows its sweep. Its other events are
    side events, as are those that only cross its sweep but could have taken their S/N from it.
    """
    tracks = Tracks(events, axes)
    owner = np.full(len(events), -1)
    best = np.zeros(len(events))
    follows = np.zeros(len(events), bool)
    for position, burst in enumerate(bursts_of(bursts)):
        near, shared, lent = tracks.crossing(burst)
        on_sweep = shared >= FOLLOWS
        # To follow a burst counts for more than to borrow from any other.
        borrowed = np.where(could_explain(lent, tracks.snr[near]), lent / (1 + lent), 0)
        score = np.where(on_sweep, 1 + shared, borrowed)
        better = score > best[near]
        taken = near[better]
        owner[taken] = position
        best[taken] = score[better]
        follows[taken] = on_sweep[better]
    strongest_first = np.flatnonzero(follows)[np.argsort(-tracks.snr[follows], kind="stable")]
    detection = np.zeros(len(events), bool)
    detection[strongest_first[np.unique(owner[strongest_first], return_index=True)[1]]] = True
    return owner, detection
