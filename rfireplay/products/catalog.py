"""events.csv and injections.csv: the candidates of all segments, grouped, labelled and put on a clock."""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.bursts import Burst, burst_table, match_events
from rfireplay.chain import PolynomialDetrender, plan_chain
from rfireplay.products.beam import BeamRun
from rfireplay.products.directory import read_source
from rfireplay.products.sealed import open_hdf5
from rfireplay.products.search_products import read_coarse
from rfireplay.products.stored import StoredRun
from rfireplay.search import group_events
from rfireplay.sky import CoarseBlock, Verdicts, event_table, is_injected, label_beam, mark_far_beams
from rfireplay.sweeps import count_coincident_beams
from rfireplay.times import common_origins_s

if TYPE_CHECKING:
    import pandas as pd


_MEASURED = "dm snr width_s spectral_index scattering_ms masked_fraction concentration peak_freq_mhz"
_FIRST_COLUMNS = {
    **dict.fromkeys(["id", "beam", "acquisition"], "int64"),
    **{"time_s": "float64", "utc": "string", "mjd": "float64", "fpga": "Int64", "ref_freq_mhz": "float64"},
    **dict.fromkeys(_MEASURED.split(), "float64"),
    **dict.fromkeys(["tree", "n_beams"], "int64"),
    "injection": "Int64",
}
_WORDS = ["label", "reason"]
# Runs of release 0.1 lack these, and open with them empty.
_LATER_COLUMNS = dict.fromkeys(["freq_lo_mhz", "freq_hi_mhz"], "float64") | dict.fromkeys(_WORDS, "string")
COLUMNS = _FIRST_COLUMNS | _LATER_COLUMNS


@dataclass(frozen=True)
class BeamEvents:
    """A beam's events, in the same order in each field, before the other beams have had their say."""

    table: pd.DataFrame
    records: NDArray[Any]
    evidence: NDArray[Any]
    verdicts: Verdicts


def catalog_files(run: StoredRun[BeamRun], found: Sequence[BeamEvents | None]) -> dict[str, bytes]:
    """The run's CSV files by name, from what `label_events` made of each of its beams."""
    columns = [name for name in COLUMNS if name != "injection" or run.recipe.inject]
    files = {"events.csv": ",".join(columns).encode() + b"\n"}
    if run.injections is not None:
        files["injections.csv"] = _csv(run.injections)
    labelled = {beam: each for beam, each in zip(run.beams.values(), found, strict=True) if each}
    if not labelled:
        return files
    import pandas as pd

    if run.injections is not None:
        first_ids = run.injections.groupby(["beam", "acquisition"])["id"].min().to_dict()
        for beam, each in labelled.items():
            each.table["injection"] += first_ids.get((beam.number, beam.acquisition), 0)
    # Only beams that share a band and a kind of clock can coincide.
    groups: dict[tuple[str, float, float], list[BeamRun]] = defaultdict(list)
    for beam in labelled:
        groups[_time_scale(beam), beam.axes.freq_lo_mhz, beam.axes.freq_hi_mhz].append(beam)
    for group in groups.values():
        _compare_beams({beam: labelled[beam] for beam in group})
    events = pd.concat([each.table for each in labelled.values()], ignore_index=True)
    events["id"] = events.index + 1
    columns += [name for name in events.columns if name not in columns]
    return files | {"events.csv": _csv(events[columns])}


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def read_events(content: bytes) -> pd.DataFrame:
    import pandas as pd

    events = pd.read_csv(io.BytesIO(content), dtype=COLUMNS)
    for name, dtype in _LATER_COLUMNS.items():
        if name not in events:
            events[name] = pd.Series(None, events.index, dtype)
    # Empty text, unlike a missing value, can be compared: `events.label != "rfi"` always works.
    return events.fillna(dict.fromkeys(_WORDS, ""))


def injection_table(run: StoredRun[BeamRun]) -> pd.DataFrame:
    import pandas as pd

    tables = [
        burst_table(_injected(beam)).assign(acquisition=beam.acquisition) for beam in run.beams.values()
    ]
    table = pd.concat(tables, ignore_index=True)
    table["id"] = table.index + 1
    first = ["id", "beam", "acquisition"]
    return table[first + [name for name in table.columns if name not in first]]


def _injected(beam: BeamRun) -> list[Burst]:
    bursts = read_source(beam.run.directory, beam.label).bursts
    return [burst for burst in bursts if beam.start <= burst.time_s / beam.axes.dt_s < beam.stop]


def label_events(beam: BeamRun) -> BeamEvents | None:
    """All that can be said of a beam's events without the other beams. Workers do this, a beam each."""
    if (search := beam.run.search) is None or not beam.segments:
        return None
    import pandas as pd

    plan = search.plan(beam.axes)
    # Grouping needs only the detrenders' windows, and a run does not hold the code of a user's steps.
    detrenders = [step for step in beam.run.chain.steps if isinstance(step, PolynomialDetrender)]
    candidates = [_candidates(part.path) for part in beam.segments]
    records = group_events(candidates, plan, plan_chain(detrenders, beam.axes))
    verdicts, evidence = label_beam(records, plan, partial(_coarse_blocks, beam))
    events = event_table(records, verdicts)
    events["time_s"] = events["time_s"].round(8)
    times = events["time_s"].tolist()
    utc = beam.clock.iso(times)
    events["utc"] = pd.Series(utc, events.index, COLUMNS["utc"])
    for name, convert in {"mjd": beam.clock.mjd, "fpga": beam.clock.fpga}.items():
        events[name] = pd.Series(list(map(convert, times)), dtype=COLUMNS[name])
    if beam.run.recipe.inject:  # counted from the beam's own first burst, until `catalog_files` knows its id
        matches = pd.Series(match_events(events, burst_table(_injected(beam)), beam.axes), dtype="Int64")
        events["injection"] = matches.where(matches >= 0)
    events = events.assign(beam=beam.number, acquisition=beam.acquisition, ref_freq_mhz=beam.axes.freq_lo_mhz)
    return BeamEvents(events, records, evidence, verdicts)


def _candidates(path: Path) -> NDArray[Any]:
    with open_hdf5(path) as file:
        return file["candidates"][...]


def _coarse_blocks(beam: BeamRun, start: int, stop: int) -> list[CoarseBlock]:
    """A block that straddles a cut is in both segments, and the first segment also has its lead-in."""

    blocks: dict[int, CoarseBlock] = {}
    for part in beam.segments:
        if (part.start < stop or part.start == beam.start) and (start < part.stop or part.stop == beam.stop):
            with open_hdf5(part.path) as file:
                blocks |= {block.start: block for block in read_coarse(file, start, stop)}
    return [blocks[first] for first in sorted(blocks)]


def _compare_beams(found: dict[BeamRun, BeamEvents]) -> None:
    """Fill in `n_beams`, and change the labels of what is seen in beams that are far apart."""

    parts = list(found.values())
    axes = next(iter(found)).axes
    lengths = [len(part.table) for part in parts]
    numbers = np.repeat([beam.number for beam in found], lengths)
    records = np.concatenate([part.records for part in parts])
    records["time_s"] += np.repeat(common_origins_s([beam.clock for beam in found]), lengths)
    counts = count_coincident_beams(numbers, records["time_s"], records["dm"], records["width_s"], axes)
    verdicts = Verdicts(*map(np.concatenate, zip(*(part.verdicts for part in parts), strict=True)))
    # A burst that is injected into every beam must not condemn itself.
    exempt = (counts < 2) | np.concatenate([is_injected(part.table) for part in parts])
    evidence = np.concatenate([part.evidence for part in parts])
    mark_far_beams(numbers, records, evidence, verdicts, exempt, axes)
    for name, values in {"n_beams": counts, "label": verdicts.label, "reason": verdicts.reason}.items():
        for part, own in zip(parts, np.split(values, np.cumsum(lengths)[:-1]), strict=True):
            part.table[name] = own


def _time_scale(beam: BeamRun) -> str:
    """Beams can be compared in time if this is the same for them."""
    if beam.clock.unix_ns is not None:
        return "utc"
    return beam.label if beam.clock.first_fpga is None else "fpga"
