"""events.csv and injections.csv: the candidates of all segments, grouped and put on each beam's clock."""

from __future__ import annotations

import io
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.bursts.matching import match_events
from rfireplay.bursts.model import burst_table
from rfireplay.errors import InputError
from rfireplay.products.files import open_hdf5
from rfireplay.products.sources import read_bursts
from rfireplay.times import FPGA_COUNT_NS

if TYPE_CHECKING:
    import pandas as pd

    from rfireplay.products.beam import BeamRun
    from rfireplay.products.run import Run
    from rfireplay.search import Search

_MEASURED = "dm snr width_s spectral_index scattering_ms masked_fraction concentration peak_freq_mhz"
COLUMNS = {
    **dict.fromkeys(["id", "beam", "acquisition"], "int64"),
    **{"time_s": "float64", "utc": "string", "mjd": "float64", "fpga": "Int64", "ref_freq_mhz": "float64"},
    **dict.fromkeys(_MEASURED.split(), "float64"),
    **dict.fromkeys(["tree", "n_beams"], "int64"),
    "injection": "Int64",
}


def events_csv(run: Run) -> bytes:
    columns = [name for name in COLUMNS if name != "injection" or run.recipe.inject]
    beams = [beam for beam in run.beams.values() if beam.segments]
    if run.search is None or not beams:
        return ",".join(columns).encode() + b"\n"
    import pandas as pd

    tables = {beam: _beam_events(beam, run.search) for beam in beams}
    _count_beams(tables)
    events = pd.concat(tables.values(), ignore_index=True)
    events["id"] = events.index + 1
    return events[columns].to_csv(index=False, lineterminator="\n").encode()


def read_events(source: Path | io.BytesIO) -> pd.DataFrame:
    import pandas as pd

    try:
        return pd.read_csv(source, dtype=COLUMNS)
    except (ValueError, TypeError, FileNotFoundError):
        raise InputError(
            f"{source}: is missing or damaged; once it is gone, `rfireplay merge` writes it again"
        ) from None


def injection_table(run: Run) -> pd.DataFrame:
    import pandas as pd

    tables = []
    for beam in run.beams.values():
        bursts = read_bursts(run.directory, beam.label)
        inside = [burst for burst in bursts if beam.start <= burst.time_s / beam.axes.dt_s < beam.stop]
        tables.append(burst_table(inside).assign(acquisition=beam.acquisition))
    table = pd.concat(tables, ignore_index=True)
    table["id"] = table.index + 1
    first = ["id", "beam", "acquisition"]
    return table[first + [name for name in table.columns if name not in first]]


def _beam_events(beam: BeamRun, search: Search) -> pd.DataFrame:
    import pandas as pd

    from rfireplay.search import group_events

    events = pd.DataFrame(
        group_events([_candidates(part.path) for part in beam.segments], search.plan(beam.axes))
    )
    events["time_s"] = events["time_s"].round(8)
    times, clock = events["time_s"].tolist(), beam.clock
    for name, convert in {"utc": clock.iso, "mjd": clock.mjd, "fpga": clock.fpga}.items():
        events[name] = pd.Series(list(map(convert, times)), dtype=COLUMNS[name])
    if (injections := beam.run.injections) is not None:
        own = injections[
            (injections["beam"] == beam.number) & (injections["acquisition"] == beam.acquisition)
        ]
        ids = pd.array([*own["id"], None], dtype="Int64")  # position -1, which means no match, is the last
        events["injection"] = ids[match_events(events, own, beam.axes)]
    return events.assign(beam=beam.number, acquisition=beam.acquisition, ref_freq_mhz=beam.axes.freq_lo_mhz)


def _candidates(path: Path) -> NDArray[Any]:
    with open_hdf5(path) as file:
        return file["candidates"][...]


def _count_beams(tables: dict[BeamRun, pd.DataFrame]) -> None:
    """Add `n_beams`. Only beams that share a band and a kind of clock can coincide."""
    from rfireplay.search import count_coincident_beams

    groups: dict[tuple[str, float, float], dict[BeamRun, int]] = defaultdict(dict)
    for beam in tables:
        scale, first_ns = _time_scale(beam)
        groups[scale, beam.axes.freq_lo_mhz, beam.axes.freq_hi_mhz][beam] = first_ns
    for group in groups.values():
        origin, own = min(group.values()), [tables[beam] for beam in group]
        lengths = [len(table) for table in own]
        number, time_s, dm, width_s = (
            np.concatenate([table[name].to_numpy() for table in own])
            for name in ("beam", "time_s", "dm", "width_s")
        )
        time_s += np.repeat([(first_ns - origin) / 1e9 for first_ns in group.values()], lengths)
        counts = count_coincident_beams(number, time_s, dm, width_s, next(iter(group)).axes)
        for table, part in zip(own, np.split(counts, np.cumsum(lengths)[:-1]), strict=True):
            table["n_beams"] = part


def _time_scale(beam: BeamRun) -> tuple[str, int]:
    """The name of the beam's clock, and its first sample on that clock in nanoseconds."""
    if beam.clock.unix_ns is not None:
        return "utc", beam.clock.unix_ns
    if beam.clock.first_fpga is not None:
        return "fpga", beam.clock.first_fpga * FPGA_COUNT_NS
    return beam.label, 0
