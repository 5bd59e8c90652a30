"""What a replay made of the injected bursts, and what else it found."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from rfireplay.bursts import Burst, associate, burst_table, load_injections
from rfireplay.errors import InputError
from rfireplay.products import Run, as_min_snr, as_run
from rfireplay.sky import is_false_positive

THRESHOLD = 10.0  # the S/N from which CHIME/FRB counts an event
# Bins are octaves about these values, and the same for every run. The lowest reaches down to 0.
_OCTAVES = {"snr": (10.0, -1), "dm": (100.0, -2), "width_s": (0.001, -4)}
_ONE_SIGMA = math.erf(0.5**0.5)
_COLUMNS = "parameter low high injected found completeness completeness_low completeness_high"


def false_positives(run: Run, min_snr: float = THRESHOLD) -> pd.DataFrame:
    """The events at or above `min_snr` that are neither injected nor labelled `burst` or `pulsar`."""
    events = run.events[run.events["snr"] >= min_snr]
    return events[is_false_positive(events)]


def recovery(
    run: Run | str | Path,
    min_snr: float = THRESHOLD,
    bursts: pd.DataFrame | Burst | Sequence[Burst] | str | Path | None = None,
) -> pd.DataFrame:
    """Find out what a run made of each burst that was injected into it.

    Args:
        run: a run, or its folder.
        min_snr: the S/N from which a burst counts as found.
        bursts: look for these instead, such as the table of a simulation's truth, a list of `Burst` or a
            CSV file. A burst with no `beam` is looked for in every beam.

    Returns:
        A row for each burst that arrives in data that the run read. `recovered_snr`, `recovered_dm` and
        `snr_ratio` are those of its event, or NaN if it has none. `found` says that the event reaches
        `min_snr`, and `side_events` counts the other events that the burst caused.

    Example:
        >>> bursts = rfireplay.recovery("injected-run")
        >>> bursts[~bursts.found]
    """
    run = as_run(run)
    min_snr = as_min_snr(min_snr)
    bursts = run.injections if bursts is None else _in_beams(bursts, run)
    if bursts is None:
        raise InputError(f"{run.path}: no bursts were injected; replay it with --inject")
    table = bursts.reset_index(drop=True)
    snr, dm = np.full((2, len(table)), np.nan)
    side_events = np.zeros(len(table), int)
    replayed = np.zeros(len(table), bool)
    for beam in run.beams.values():
        here = (table["beam"] == beam.number) & (table.get("acquisition", 0) == beam.acquisition)
        rows = np.flatnonzero(here)
        events = beam.events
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


def _in_beams(bursts: object, run: Run) -> pd.DataFrame:
    """A table with a row for each burst in each beam that has it."""
    injections = load_injections(bursts)  # which also checks a table
    if injections.population:
        raise InputError(f"bursts={bursts!r:.80}: a population has no times; give a table of bursts")
    table = bursts if isinstance(bursts, pd.DataFrame) else burst_table(injections.listed)
    known = burst_table(injections.listed).set_axis(table.index)
    table = table.assign(**{name: known[name] for name in ("snr", "width_s", "beam") if name not in table})
    everywhere = table["beam"].isna()
    numbers = sorted({beam.number for beam in run.beams.values()})
    if not everywhere.any():
        return table
    return pd.concat([table[~everywhere], *(table[everywhere].assign(beam=number) for number in numbers)])


def completeness(recovered: pd.DataFrame | Run | str | Path) -> pd.DataFrame:
    """Work out which share of the injected bursts was found, by brightness, DM and width.

    Args:
        recovered: the table that `recovery` returns, or a run with injections, or its folder.

    Returns:
        One row for all bursts, and then one for each octave of S/N, DM and width (in seconds).
        `completeness_low` and `completeness_high` bound the 68% Wilson interval. `snr_ratio` is the mean over
        the bursts that have an event, and `snr_ratio_error` is its standard error.

    Example:
        >>> rfireplay.completeness(rfireplay.recovery("injected-run", min_snr=8))
    """
    recovered = recovered if isinstance(recovered, pd.DataFrame) else recovery(recovered)
    if lacking := [name for name in (*_OCTAVES, "found", "snr_ratio") if name not in recovered]:
        raise InputError(
            f"recovered: the table has no column {lacking[0]}; give what rfireplay.recovery returns"
        )
    rows = [("all", np.nan, np.nan, *_measures(recovered))]
    for parameter, (anchor, lowest) in _OCTAVES.items():
        with np.errstate(divide="ignore"):
            octaves = np.floor(np.log2(recovered[parameter].to_numpy(float) / anchor) + 1e-9).clip(lowest - 1)
        for octave in np.unique(octaves):
            low = anchor * 2**octave if octave >= lowest else 0.0
            high = anchor * 2 ** (octave + 1)
            rows.append((parameter, low, high, *_measures(recovered[octaves == octave])))
    return pd.DataFrame(rows, columns=[*_COLUMNS.split(), "snr_ratio", "snr_ratio_error"])


def _measures(bursts: pd.DataFrame) -> tuple[float, ...]:
    n = len(bursts)
    found = int(bursts["found"].sum())
    if not n:
        return (0, 0, *[np.nan] * 5)
    from astropy.stats import binom_conf_interval  # slow to import, and most users of this module do without

    low, high = binom_conf_interval(found, n, _ONE_SIGMA, "wilson")
    ratios = bursts["snr_ratio"].dropna()
    return n, found, found / n, low, high, ratios.mean(), ratios.std() / np.sqrt(max(len(ratios), 1))
