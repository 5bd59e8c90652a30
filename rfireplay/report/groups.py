"""What was on the sky: tables of groups and sources, which events to draw, and maps of their beams."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rfireplay.products import Event
from rfireplay.report import style
from rfireplay.report.overview import Timeline
from rfireplay.report.page import Table
from rfireplay.sky import BURST, COLUMNS, PULSAR
from rfireplay.studies import BROADBAND

MOST_ROWS = 200  # of a table. groups.csv has them all
MOST_LISTED_BEAMS = 6
STORM_EXAMPLES = 3
ROWS_AROUND = 2  # that a map shows beyond those that saw the pulse
_MOST_NUMBERED_ROWS = 14


def lone_bursts(groups: pd.DataFrame) -> pd.Series:
    """Which groups are bursts from the sky that belong to no repeater."""
    return (groups["label"] == BURST) & groups["source"].isna() & ~groups["injected"]


def top_events(timeline: Timeline, events: pd.DataFrame, top: int) -> pd.DataFrame:
    """Those to draw, with the columns `source` and `burst`. A group has one at most, and so has a pulsar."""
    groups = timeline.groups
    of_group = groups[["source", "injected"]].assign(
        burst=lone_bursts(groups), pulsar=groups["label"] == PULSAR
    )
    events = events.sort_values("snr", ascending=False, kind="stable").drop_duplicates("group")
    events = events.join(of_group, on="group")
    repeats = events["source"].notna()
    again = repeats & events["source"].duplicated()
    strong = events["snr"] >= timeline.min_snr
    in_order = [
        events["burst"] & strong,
        repeats & ~again,
        events["burst"],
        again,
        strong & ~events["injected"],
    ]
    tiers = np.select(in_order, range(len(in_order)), len(in_order))
    ranked = events.assign(tier=tiers)[~(again & events["pulsar"])].sort_values("tier", kind="stable")
    # Of a storm, narrowband events say most about the culprit.
    stormy = events[events["id"].isin(timeline.storm_ids)]
    stormy = stormy.iloc[np.argsort(stormy["concentration"].to_numpy() < BROADBAND, kind="stable")]
    return pd.concat([ranked[:top], stormy[: min(top, STORM_EXAMPLES)]]).drop_duplicates("id")


def group_rows(timeline: Timeline, groups: pd.DataFrame, labelled: bool = True) -> Table:
    rows = []
    for group in groups[:MOST_ROWS].to_dict("records"):
        beam = timeline.run.beams[group["beam"], group["acquisition"]]
        row = {
            "Group": f"{group['group']}",
            "Event": f"{group['event']}",
            "Label": group["label"] if labelled else "",
            "UTC": style.utc_text(beam.clock, group["time_s"], 3),
            "Time (s)": f"{group['time_s']:.3f}",
            **_measures(group),
            "Width (ms)": f"{1e3 * group['width_s']:.3g}",
            "Beams": beams_text(group["beams"].split()),
            "Note": "injected" if group["injected"] else "",
        }
        rows.append(row)
    return Table.filled(rows)


def source_rows(timeline: Timeline) -> Table:
    """The pulsars and repeaters, each with the DM, S/N and position of its brightest pulse."""
    rows = []
    for _, pulses in timeline.groups.dropna(subset="source").groupby("source", sort=False):
        brightest = pulses.iloc[0].to_dict()
        row = {
            "Source": f"{brightest['source']}",
            "Kind": "pulsar" if brightest["label"] == PULSAR else "repeater",
            "Pulses": f"{len(pulses):,}",
            "Brightest event": f"{brightest['event']}",
            **_measures(brightest),
            "Beams": beams_text(list(dict.fromkeys(" ".join(pulses["beams"]).split()))),
        }
        rows.append(row)
        if len(rows) == MOST_ROWS:
            break
    return Table.filled(rows)


def _measures(group: dict[Any, Any]) -> dict[str, str]:
    ra, dec = position_text(group)
    return {style.DM_LABEL: f"{group['dm']:.1f}", "S/N": f"{group['snr']:.1f}", "RA": ra, "Dec": dec}


def position_text(group: dict[Any, Any]) -> tuple[str, str]:
    """RA and Dec, each with its error if it has one, or empty."""

    def angle(name: str, sign: str) -> str:
        value = group[f"{name}_deg"]
        error = group[f"{name}_error_deg"]
        if np.isnan(value):
            return ""
        return f"{value:{sign}.3f}°" if np.isnan(error) else f"{value:{sign}.2f}° ± {error:.2f}°"

    return angle("ra", ""), angle("dec", "+")


def beams_text(numbers: list[Any]) -> str:
    if len(numbers) > MOST_LISTED_BEAMS:
        return f"{numbers[0]} and {len(numbers) - 1} more"
    return ", ".join(map(str, numbers))


def draw_beam_map(ax: Axes, timeline: Timeline, event: Event, group: int) -> None:
    """A group's S/N by column and row. A silent beam is grey, and one with no data at that time is white."""
    pointings = timeline.pointings
    kind = pointings[event.beam].kind
    sweep_s = timeline.origins[event.beam] + np.array(event.extent_s(0))
    snr = np.full((max(place.row for place in pointings.values()) + ROWS_AROUND + 1, COLUMNS), np.nan)
    for beam, place in pointings.items():
        first, last = (sweep_s - timeline.origins[beam]) / beam.axes.dt_s
        if place.kind == kind and any(start < last and first < stop for start, stop in beam.spans):
            snr[place.row, place.column] = 0
    events = timeline.run.events
    for each in events[events["group"] == group].to_dict("records"):
        if seen := pointings.get(timeline.run.beams[each["beam"], each["acquisition"]]):
            snr[seen.row, seen.column] = np.fmax(snr[seen.row, seen.column], each["snr"])
    lit = np.flatnonzero((snr > 0).any(axis=1))
    rows = np.arange(max(lit[0] - ROWS_AROUND, 0), lit[-1] + ROWS_AROUND + 1)
    few = len(rows) <= _MOST_NUMBERED_ROWS
    highest = np.nanmax(snr)
    colours = style.ramp("Blues", 0.25, 1).with_extremes(bad="white", under=style.PALE)
    look: dict[str, Any] = {"cmap": colours, "vmin": 1, "vmax": highest, "edgecolors": "white"}
    ax.pcolormesh(np.arange(COLUMNS), rows, snr[rows], linewidth=1 if few else 0, **look)
    for row, column in np.argwhere(snr > 0) if few else ():
        colour = "white" if snr[row, column] > highest / 2 else style.INK
        ax.text(column, row, f"{snr[row, column]:.0f}", ha="center", va="center", fontsize=9, color=colour)
    style.tidy(ax, "Beam row", "Column, from the east", grid=False)
    ax.set_title("S/N by beam", fontsize=9.5, color=style.INK)
    ax.set_xticks(range(COLUMNS))
    ax.locator_params(axis="y", integer=True)
