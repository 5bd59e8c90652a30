"""The run's tables: the candidates of all segments, grouped, labelled and put on a clock and on the sky."""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Iterable, Sequence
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
from rfireplay.sky import (
    CoarseBlock,
    EventDetails,
    Grouper,
    Pointing,
    SearchedBeam,
    event_table,
    label_beam,
    pointing_of,
)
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
COLUMNS = _FIRST_COLUMNS | _LATER_COLUMNS | {"group": "int64"}
_GROUP_COLUMNS = {
    "group": "int64",
    **dict.fromkeys(_WORDS, "string"),
    "source": "Int64",
    **dict.fromkeys(["event", "beam", "acquisition", "n_beams"], "int64"),
    **{"beams": "string", "time_s": "float64", "utc": "string"},
    **dict.fromkeys(["mjd", "dm", "snr", "width_s"], "float64"),
    **dict.fromkeys(["ra_deg", "dec_deg", "ra_error_deg", "dec_error_deg"], "float64"),
    "injected": "bool",
}


@dataclass(frozen=True)
class BeamEvents:
    """A beam's events, before the other beams have had their say. A stored catalog has no `details`."""

    table: pd.DataFrame
    pointing: Pointing
    details: EventDetails | None = None


def catalog_files(run: StoredRun[BeamRun], found: Sequence[BeamEvents | None]) -> dict[str, bytes]:
    """The run's CSV files by name, from what `label_events` made of each of its beams."""
    columns = [name for name in COLUMNS if name != "injection" or run.recipe.inject]
    files = {"events.csv": _header(columns), "groups.csv": _header(_GROUP_COLUMNS)}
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
    events = pd.concat([each.table for each in labelled.values()], ignore_index=True)
    events = events.assign(id=events.index + 1, n_beams=1, group=0)
    groups = _join_beams(events, labelled)
    columns += [name for name in events.columns if name not in columns]
    return files | {"events.csv": _csv(events[columns]), "groups.csv": groups}


def group_stored_events(run: StoredRun[BeamRun], events: pd.DataFrame) -> bytes:
    """Add `group` to a catalog of release 0.1 or 0.2, and give the groups.csv that goes with it."""
    events["group"] = 0
    beams = run.beams.values() if len(events) else ()
    return _join_beams(events, {beam: BeamEvents(events[:0], _pointing(beam)) for beam in beams})


def _join_beams(events: pd.DataFrame, found: dict[BeamRun, BeamEvents]) -> bytes:
    """Fill in what the other beams say of each event, and give groups.csv."""
    import pandas as pd

    # Only beams that share a band and a kind of clock can coincide. Injection beams hold false bursts.
    sets: dict[tuple[str, float, float, bool], list[BeamRun]] = defaultdict(list)
    for beam, each in found.items():
        band = beam.axes.freq_lo_mhz, beam.axes.freq_hi_mhz
        sets[_time_scale(beam), *band, each.pointing.kind == "injection"].append(beam)
    rows_of = events.groupby(["beam", "acquisition"]).indices
    tables = [read_groups(_header(_GROUP_COLUMNS))]
    first_group = first_source = 1
    for beams in sets.values():
        keys = [(beam.number, beam.acquisition) for beam in beams]
        if not (own := [rows_of[key] for key in keys if key in rows_of]):
            continue
        rows = np.concatenate(own)
        searched = {}
        for key, beam, origin_s in zip(keys, beams, common_origins_s([b.clock for b in beams]), strict=True):
            start_s, stop_s = origin_s + beam.axes.dt_s * np.array([beam.start, beam.stop])
            searched[key] = SearchedBeam(found[beam].pointing, origin_s, start_s, stop_s)
        parts = [part for beam in beams if (part := found[beam].details)]
        details = EventDetails(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
        search = beams[0].run.search
        assert search is not None
        grouper = Grouper(events.iloc[rows], searched, beams[0].axes, search.threshold, details)
        groups = grouper.groups()
        events.loc[rows, "group"] = first_group + grouper.group_of
        if details:
            events.loc[rows, "n_beams"] = groups["n_beams"].to_numpy()[grouper.group_of]
            events.loc[rows, "label"] = grouper.verdicts.label
            events.loc[rows, "reason"] = grouper.verdicts.reason
        groups = groups.assign(group=first_group + groups.index, source=first_source + groups["source"])
        tables.append(groups.astype({"source": "Int64"})[list(_GROUP_COLUMNS)])
        first_group += len(groups)
        first_source += groups["source"].nunique()
    return _csv(pd.concat(tables[1:] or tables))


def _pointing(beam: BeamRun) -> Pointing:
    return pointing_of(beam.number, beam.axes, beam.clock.mjd(0), beam.source.keywords)


def _header(columns: Iterable[str]) -> bytes:
    return ",".join(columns).encode() + b"\n"


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def read_events(content: bytes) -> pd.DataFrame:
    import pandas as pd

    events = pd.read_csv(io.BytesIO(content), dtype=COLUMNS)
    if _FIRST_COLUMNS.keys() - {"injection", *events.columns}:
        raise ValueError("a column is missing")
    for name, dtype in _LATER_COLUMNS.items():
        if name not in events:
            events[name] = pd.Series(None, events.index, dtype)
    # Empty text, unlike a missing value, can be compared: `events.label != "rfi"` always works.
    return events.fillna(dict.fromkeys(_WORDS, ""))


def read_groups(content: bytes) -> pd.DataFrame:
    import pandas as pd

    return pd.read_csv(io.BytesIO(content), dtype=_GROUP_COLUMNS).fillna(dict.fromkeys(_WORDS, ""))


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
    details = EventDetails(
        evidence["clipped"].copy(), records["subband_snr"].copy(), evidence["noise"].copy()
    )
    return BeamEvents(events, _pointing(beam), details)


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


def _time_scale(beam: BeamRun) -> str:
    """Beams can be compared in time if this is the same for them."""
    if beam.clock.unix_ns is not None:
        return "utc"
    return beam.label if beam.clock.first_fpga is None else "fpga"
