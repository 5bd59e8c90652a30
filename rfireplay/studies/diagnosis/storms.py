"""What a storm is: false events at many times, with no long lull, that no source in the sky explains.

`split_into_storms` is that definition, and `find_storms`, `diagnose`, `tune` and the report all go by it.
`storms_and_sources` first takes out of a run's catalog what the sky explains.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.bursts import LIMITS, bursts_of
from rfireplay.products import Run, as_min_snr, as_run
from rfireplay.samples import Axes
from rfireplay.sky import PULSAR, RFI, dm_peaks, is_injected, is_sky
from rfireplay.studies.diagnosis import thresholds
from rfireplay.studies.injections import THRESHOLD
from rfireplay.sweeps import Tracks, could_explain
from rfireplay.times import common_origins_s

PULSE_COLUMNS: list[str] = ["time_s", "dm", "width_s", "snr"]
_STORM_COLUMNS = "start_s stop_s start_utc beams events per_minute dm_low dm_high peak_snr"
_SOURCE_COLUMNS = "beam acquisition dm pulses peak_snr label"


@dataclass(frozen=True)
class StormsAndSources:
    """Where the events of a run come from. Faint ones, and those of injected bursts, are left out."""

    storms: list[pd.DataFrame]  # the events of each, with `run_time_s` on the clock that the beams share
    sources: pd.DataFrame  # a row for each pulsar and repeater


def find_storms(run: Run | str | Path, min_snr: float = THRESHOLD) -> pd.DataFrame:
    """List the intervals in which interference gave many events, over all beams.

    Events that are injected, or labelled `burst` or `pulsar`, are left out, and so are their echoes.

    Args:
        run: a run, or its folder.
        min_snr: the S/N from which an event counts.

    Returns:
        A row for each storm. `start_s` and `stop_s` are its first and last event, in seconds from the first
        sample of the earliest beam. `dm_low` and `dm_high` hold 90% of its events.

    Example:
        >>> rfireplay.find_storms("storm-run")[["start_s", "stop_s", "events"]]
    """
    run = as_run(run)
    return storm_table(run, storms_and_sources(run, as_min_snr(min_snr)).storms)


def storm_table(run: Run, storms: list[pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for events in storms:
        first = events.iloc[0]
        start_s, stop_s = events["run_time_s"].iloc[[0, -1]]
        utc = run.beams[int(first["beam"]), int(first["acquisition"])].clock.iso(first["time_s"])
        beams = tuple(np.unique(events["beam"]).tolist())
        per_minute = 60 * len(events) / (stop_s - start_s)
        dms = events["dm"].quantile([0.05, 0.95])
        rows.append((start_s, stop_s, utc, beams, len(events), per_minute, *dms, events["snr"].max()))
    return pd.DataFrame(rows, columns=_STORM_COLUMNS.split())


def split_into_storms(false_events: pd.DataFrame) -> list[pd.DataFrame]:
    """The events of each storm, in order of `run_time_s`. They may be of many beams."""
    storms: list[pd.DataFrame] = []
    for bunch in _between_lulls(false_events, "run_time_s", thresholds.LONGEST_LULL_S):
        moments_s = _moments_s(bunch)
        lull_s = thresholds.SHORTEST_LULL_S
        if len(moments_s) > 1:
            lull_s = max(lull_s, thresholds.LULL_SPACINGS * float(np.median(np.diff(moments_s))))
        storms += filter(_is_storm, _between_lulls(bunch, "run_time_s", lull_s))
    return storms


def _is_storm(events: pd.DataFrame) -> bool:
    moments_s = _moments_s(events)
    is_dense = len(moments_s) >= thresholds.LEAST_PER_MINUTE * np.ptp(moments_s) / 60
    return len(moments_s) >= (thresholds.FEWEST_MOMENTS if is_dense else thresholds.SPARSE_MOMENTS)


def _between_lulls(events: pd.DataFrame, column: str, lull_s: float) -> list[pd.DataFrame]:
    events = events.sort_values(column)
    return [part for _, part in events.groupby((events[column].diff() > lull_s).cumsum().to_numpy())]


def _moments_s(events: pd.DataFrame) -> Doubles:
    return np.unique(events["run_time_s"] // thresholds.MOMENT_S) * thresholds.MOMENT_S


def storms_and_sources(run: Run, min_snr: float = THRESHOLD) -> StormsAndSources:
    sources = []
    suspects = []
    clocks = {(beam.number, beam.acquisition): beam.clock for beam in run.beams.values()}
    origins_s = dict(zip(clocks, common_origins_s(list(clocks.values())), strict=True))
    strong = run.events[(run.events["snr"] >= min_snr) & ~is_injected(run.events)]
    for _, events in strong.groupby(["beam", "acquisition"]):
        key = int(events["beam"].iloc[0]), int(events["acquisition"].iloc[0])
        axes = run.beams[key].axes
        for bunch in _between_lulls(events, "time_s", thresholds.LONGEST_LULL_S):
            repeating = np.zeros(len(bunch), bool)
            for positions in _sources(bunch, axes):
                repeating[positions] = True
                pulses = bunch.iloc[positions]
                label = pulses["label"].mode()[0]
                sources.append((*key, pulses["dm"].median(), len(pulses), pulses["snr"].max(), label))
            rest = bunch[~(is_sky(bunch) | repeating | _side_events(bunch, repeating, axes))]
            suspects.append(rest.assign(run_time_s=rest["time_s"] + origins_s[key]))
    storms = split_into_storms(pd.concat(suspects)) if suspects else []
    return StormsAndSources(storms, pd.DataFrame(sources, columns=_SOURCE_COLUMNS.split()))


def _sources(events: pd.DataFrame, axes: Axes) -> Iterator[Ints]:
    """For each pulsar and each repeater, the positions of its events.

    An event's DM is good to 1%, plus the difference in DM that sweeps for two widths or four samples.
    """
    dm, width_s = events[["dm", "width_s"]].to_numpy(float).T
    dm_per_s = 1 / axes.sweep_s(1)
    reach = 0.01 * dm + np.maximum(2 * width_s, 4 * axes.dt_s) * dm_per_s

    pulsars = np.flatnonzero((events["label"] == PULSAR).to_numpy(bool))
    pulsars = pulsars[np.argsort(dm[pulsars])]
    if len(pulsars):
        # Their DMs are good only to what a part of the band shows, so a few times the reach parts two.
        yield from np.split(pulsars, np.flatnonzero(np.diff(dm[pulsars]) > 4 * reach[pulsars][1:]) + 1)

    # In a run that has no labels, this finds the pulsars too.
    dispersed = dm >= thresholds.LEAST_SWEEP_WIDTHS * width_s * dm_per_s
    others = np.flatnonzero(dispersed & ~events["label"].isin([PULSAR, RFI]).to_numpy(bool))
    for members in dm_peaks(dm[others], reach[others]):
        yield others[members]


def _side_events(events: pd.DataFrame, repeating: NDArray[np.bool_], axes: Axes) -> NDArray[np.bool_]:
    """The events that a pulse of a source, or a bright burst, could have caused."""
    tracks = Tracks(events, axes)
    unlabelled_burst = (events["label"] == "") & (events["concentration"] < thresholds.BROADBAND)
    is_burst = is_sky(events) | unlabelled_burst.to_numpy(bool)
    bright = np.flatnonzero(is_burst & (tracks.snr >= thresholds.BRIGHT_SNR))
    brightest = bright[np.argsort(-tracks.snr[bright])[: thresholds.MOST_BRIGHT]]
    parents = np.union1d(np.flatnonzero(repeating), brightest)
    pulses = as_pulses(events.assign(snr=tracks.snr * np.where(repeating, thresholds.CLIPPED, 1)))
    side = np.zeros(len(events), bool)
    for parent, burst in zip(parents, bursts_of(pulses.iloc[parents]), strict=True):
        near, _, lent = tracks.crossing(burst)
        side[near] |= could_explain(lent, tracks.snr[near]) & (near != parent)
    return side


def as_pulses(events: pd.DataFrame) -> pd.DataFrame:
    """Events as a table of bursts."""
    return pd.DataFrame({name: events[name].astype(float).clip(*LIMITS[name]) for name in PULSE_COLUMNS})
