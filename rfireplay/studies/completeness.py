"""What a replay made of the injected bursts, and what else it found."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rfireplay.bursts.matching import associate
from rfireplay.errors import InputError

if TYPE_CHECKING:
    from rfireplay.products.run import Run

THRESHOLD = 10.0  # the S/N from which CHIME/FRB counts an event
# Bins are octaves about these values, and the same for every run. The lowest reaches down to 0.
_OCTAVES = {"snr": (10.0, -1), "dm": (100.0, -2), "width_s": (0.001, -4)}
_COLUMNS = "parameter low high injected found completeness completeness_low completeness_high"


def false_positives(run: "Run", min_snr: float = THRESHOLD) -> pd.DataFrame:
    """The events at or above `min_snr` that no injected burst caused. Real pulses are among them."""
    events = run.events[run.events["snr"] >= min_snr]
    return events[events["injection"].isna()] if "injection" in events else events


def recovery(run: "Run", min_snr: float = THRESHOLD, bursts: pd.DataFrame | None = None) -> pd.DataFrame:
    """One row per injected burst, with what the run found of it.

    `recovered_snr`, `recovered_dm` and `snr_ratio` are those of its detection, or NaN if the catalog has
    none. `found` says that this reaches `min_snr`, and `side_events` counts the burst's other events.

    Args:
        bursts: look for these instead, such as the table of a simulation's truth.
    """
    bursts = run.injections if bursts is None else bursts
    if bursts is None:
        raise InputError(f"{run.path}: no bursts were injected; replay it with --inject")
    table = bursts.reset_index(drop=True)
    snr, dm = np.full((2, len(table)), np.nan)
    side_events, replayed = np.zeros(len(table), int), np.zeros(len(table), bool)
    for beam in run.beams.values():
        here = (table["beam"] == beam.number) & (table.get("acquisition", 0) == beam.acquisition)
        rows, events = np.flatnonzero(here), beam.events
        owner, detection = associate(events, table.iloc[rows], beam.axes)
        snr[rows[owner[detection]]] = events["snr"].to_numpy()[detection]
        dm[rows[owner[detection]]] = events["dm"].to_numpy()[detection]
        side_events[rows] = np.bincount(owner[(owner >= 0) & ~detection], minlength=len(rows))
        # A burst in a gap, or in a part of the run that is not finished, says nothing about the chain.
        samples = table["time_s"].to_numpy()[rows] / beam.axes.dt_s
        replayed[rows] = np.searchsorted(np.ravel(beam.spans), samples, "right") % 2 == 1
    found = {"found": snr >= min_snr, "recovered_snr": snr, "snr_ratio": snr / table["snr"]}
    table = table.assign(**found, recovered_dm=dm, side_events=side_events)
    return table[replayed].reset_index(drop=True)


def completeness(recovered: pd.DataFrame) -> pd.DataFrame:
    """From the table of `recovery`: one row for all bursts, then one per octave of S/N, DM and width.

    `completeness_low` and `completeness_high` bound the 68% Wilson interval. `snr_ratio` is the mean over
    the bursts that have a detection, and `snr_ratio_error` is its standard error.
    """
    rows = [("all", np.nan, np.nan, *_measures(recovered))]
    for parameter, (anchor, lowest) in _OCTAVES.items():
        with np.errstate(divide="ignore"):
            octaves = np.floor(np.log2(recovered[parameter].to_numpy(float) / anchor) + 1e-9).clip(lowest - 1)
        for octave in np.unique(octaves):
            low, high = anchor * 2**octave * (octave >= lowest), anchor * 2 ** (octave + 1)
            rows.append((parameter, low, high, *_measures(recovered[octaves == octave])))
    return pd.DataFrame(rows, columns=[*_COLUMNS.split(), "snr_ratio", "snr_ratio_error"])


def _measures(bursts: pd.DataFrame) -> tuple[float, ...]:
    n, found = len(bursts), int(bursts["found"].sum())
    if not n:
        return (0, 0, *[np.nan] * 5)
    spread = np.sqrt(found * (n - found) / n + 0.25)
    low, high = (found + 0.5 - spread) / (n + 1), (found + 0.5 + spread) / (n + 1)
    ratios = bursts["snr_ratio"].dropna()
    return n, found, found / n, low, high, ratios.mean(), ratios.std() / np.sqrt(max(len(ratios), 1))
