"""Storms in a catalog: many events close in time that no source in the sky explains."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.bursts import LIMITS, bursts_of
from rfireplay.products import Run, as_min_snr, as_run
from rfireplay.samples import Axes
from rfireplay.sky import PULSAR, RFI, is_injected, is_sky
from rfireplay.studies.injections import THRESHOLD
from rfireplay.sweeps import Tracks, could_explain
from rfireplay.times import FPGA_COUNT_S

MIN_MOMENTS, MOMENT_S = 8, 0.25  # a storm has events at this many times: one burst in many beams is none
LULL_S = 20.0, 300.0  # the least and the most quiet time that ends a storm
LULL_SPACINGS = 20  # between those, it is this many times the storm's median spacing
MIN_PULSES, CONTRAST = 4, 5  # a source has this many events, at this many times the density around its DM
MIN_SWEEP_WIDTHS = 10  # a pulse that crosses the band faster is not known to be dispersed
BRIGHT_SNR, BROADBAND, MAX_BRIGHT = 20.0, 0.5, 200  # which single events may have side events
CLIPPED = 4  # a source's pulses may be this much brighter than what the clippers leave of them

_COLUMNS = "start_s stop_s start_utc beams events per_minute dm_low dm_high peak_snr"
_SOURCE_COLUMNS = "beam acquisition dm pulses peak_snr label"


@dataclass(frozen=True)
class Sorting:
    """The events of a run at or above `min_snr`, less those of injected bursts."""

    sources: pd.DataFrame  # pulsars and repeaters: beam, acquisition, dm, pulses, peak_snr, label
    storms: list[pd.DataFrame]  # the events of each, with `run_time_s` on the clock that the beams share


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
    return storm_table(run, sort_events(run, as_min_snr(min_snr)).storms)


def storm_table(run: Run, storms: list[pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for events in storms:
        first = events.iloc[0]
        start, stop = first["run_time_s"], events["run_time_s"].iloc[-1]
        utc = run.beams[int(first["beam"]), int(first["acquisition"])].clock.iso(first["time_s"])
        beams = tuple(np.unique(events["beam"]).tolist())
        rate, dms = 60 * len(events) / (stop - start), events["dm"].quantile([0.05, 0.95])
        rows.append((start, stop, utc, beams, len(events), rate, *dms, events["snr"].max()))
    return pd.DataFrame(rows, columns=_COLUMNS.split())


def sort_events(run: Run, min_snr: float = THRESHOLD) -> Sorting:
    origins, sources, suspects = beam_origins_s(run), [], []
    strong = run.events[(run.events["snr"] >= min_snr) & ~is_injected(run.events)]
    for _, events in strong.groupby(["beam", "acquisition"]):
        key = int(events["beam"].iloc[0]), int(events["acquisition"].iloc[0])
        axes = run.beams[key].axes
        for bunch in _split(events.sort_values("time_s"), "time_s", LULL_S[1]):
            repeating = np.zeros(len(bunch), bool)
            for pulses in _sources(bunch, axes):
                repeating |= pulses
                dm, label = bunch["dm"][pulses].median(), bunch["label"][pulses].mode()[0]
                sources.append((*key, dm, pulses.sum(), bunch["snr"][pulses].max(), label))
            rest = bunch[~(is_sky(bunch) | repeating | _side_events(bunch, repeating, axes))]
            suspects.append(rest.assign(run_time_s=rest["time_s"] + origins[key]))
    storms = list(_storms(pd.concat(suspects).sort_values("run_time_s"))) if suspects else []
    return Sorting(pd.DataFrame(sources, columns=_SOURCE_COLUMNS.split()), storms)


def beam_origins_s(run: Run) -> dict[tuple[int, int], float]:
    """When each (beam, acquisition) starts, after the earliest: by UTC, else by FPGA count, else at 0."""
    clocks = {(beam.number, beam.acquisition): beam.clock for beam in run.beams.values()}
    for scale, unit_s in ("unix_ns", 1e-9), ("first_fpga", FPGA_COUNT_S):
        starts = {key: getattr(clock, scale) for key, clock in clocks.items()}
        if None not in starts.values():
            return {key: (start - min(starts.values())) * unit_s for key, start in starts.items()}
    return dict.fromkeys(clocks, 0.0)


def _split(events: pd.DataFrame, column: str, lull_s: float) -> Iterator[pd.DataFrame]:
    return (part for _, part in events.groupby((events[column].diff() > lull_s).cumsum().to_numpy()))


def _storms(events: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for bunch in _split(events, "run_time_s", LULL_S[1]):
        moments = _moments(bunch)
        if len(moments) >= MIN_MOMENTS:
            lull = max(LULL_S[0], LULL_SPACINGS * float(np.median(np.diff(moments))))
            yield from (
                part for part in _split(bunch, "run_time_s", lull) if len(_moments(part)) >= MIN_MOMENTS
            )


def _moments(events: pd.DataFrame) -> NDArray[np.float64]:
    return np.unique(events["run_time_s"] // MOMENT_S) * MOMENT_S


def _sources(events: pd.DataFrame, axes: Axes) -> Iterator[NDArray[np.bool_]]:
    """For each pulsar and each repeater, which events are its own."""
    pulsars = (events["label"] == PULSAR).to_numpy(bool)
    for reason in events["reason"][pulsars].unique():  # it names the pulsar's DM and period
        yield pulsars & (events["reason"] == reason).to_numpy(bool)
    # In a run that has no labels, this finds the pulsars too.
    others = np.flatnonzero(~pulsars & (events["label"] != RFI).to_numpy(bool))
    for peak in _dm_peaks(events.iloc[others], axes):
        yield np.isin(np.arange(len(events)), others[peak])


def _dm_peaks(events: pd.DataFrame, axes: Axes) -> Iterator[NDArray[np.bool_]]:
    """For each narrow peak in the events' DMs, which events are in it."""
    dm = events["dm"].to_numpy(float)
    blur = events["width_s"].to_numpy(float) / axes.sweep_s(1)  # the DM that sweeps for one width
    reach = 0.01 * dm + np.maximum(2 * blur, 4 * axes.dt_s / axes.sweep_s(1))
    ordered = np.sort(dm)
    core, around = (
        np.searchsorted(ordered, dm + k * reach, "right") - np.searchsorted(ordered, dm - k * reach)
        for k in (1, 8)
    )
    expected = (around - core) / 7
    peaks = (core >= MIN_PULSES + CONTRAST * expected) & (dm >= MIN_SWEEP_WIDTHS * blur)
    while peaks.any():
        centre = np.argmax(core * peaks)
        pulses = np.abs(dm - dm[centre]) <= 2 * reach[centre]
        peaks &= ~pulses
        yield pulses


def _side_events(events: pd.DataFrame, repeating: NDArray[np.bool_], axes: Axes) -> NDArray[np.bool_]:
    """The events that a pulse of a source, or a bright burst, could have caused."""
    tracks = Tracks(events, axes)
    unlabelled_burst = ((events["label"] == "") & (events["concentration"] < BROADBAND)).to_numpy(bool)
    bright = np.flatnonzero((tracks.snr >= BRIGHT_SNR) & (is_sky(events) | unlabelled_burst))
    parents = np.union1d(np.flatnonzero(repeating), bright[np.argsort(-tracks.snr[bright])[:MAX_BRIGHT]])
    pulses = events[["time_s", "dm", "width_s"]].assign(snr=tracks.snr * np.where(repeating, CLIPPED, 1))
    pulses = pd.DataFrame({name: pulses[name].clip(*LIMITS[name]) for name in pulses.columns})
    side = np.zeros(len(events), bool)
    for parent, burst in zip(parents, bursts_of(pulses.iloc[parents]), strict=True):
        near, _, lent = tracks.crossing(burst)
        side[near] |= could_explain(lent, tracks.snr[near]) & (near != parent)
    return side
