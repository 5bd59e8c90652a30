"""The overview: the events of all beams by DM, S/N and beam row, and their rate, on one clock."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rfireplay.products import BeamRun, Event, Run, as_min_snr, as_run
from rfireplay.report import style
from rfireplay.report.marks import EventKind, kinds_of
from rfireplay.sky import Pointing, pointing_of
from rfireplay.studies import BROADBAND, THRESHOLD, StormsAndSources, storm_table, storms_and_sources
from rfireplay.times import Clock, common_origins_s

Interval = tuple[float, float]
MOST_EPOCHS = 4
MOST_NUMBERED = 20
MOST_BEAM_TICKS = 14
MOST_MASK_LINES = 32
RATE_BINS = 120
_PLOTTED = ["id", "beam", "dm", "snr", "concentration", "peak_freq_mhz", "injection", "label"]
_READ = "#dcdfe3"
_SHADE = "#fdeee0"


@dataclass(frozen=True)
class Timeline:
    """A run on the clock that its beams share, whose 0 is the first sample of the earliest."""

    run: Run
    min_snr: float

    @cached_property
    def sorting(self) -> StormsAndSources:
        return storms_and_sources(self.run, self.min_snr)

    @cached_property
    def storms(self) -> pd.DataFrame:
        return storm_table(self.run, self.sorting.storms)

    @cached_property
    def storm_ids(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(events["id"] for events in self.sorting.storms)])

    @cached_property
    def origins(self) -> dict[BeamRun, float]:
        beams = self.run.beams.values()
        return dict(zip(beams, common_origins_s([beam.clock for beam in beams]), strict=True))

    @cached_property
    def clock(self) -> Clock:
        clocks = [beam.clock for beam in self.origins]
        timed = all(clock.unix_ns is not None for clock in clocks)
        return min(clocks, key=lambda clock: clock.unix_ns or 0) if timed else Clock()

    @cached_property
    def groups(self) -> pd.DataFrame:
        """Brightest first, and indexed by their numbers."""
        groups = self.run.groups.sort_values("snr", ascending=False, kind="stable")
        return groups.set_index(groups["group"].to_numpy())

    def group_of(self, event: Event) -> dict[Any, Any]:
        events = self.run.events
        return self.groups.loc[events["group"][events["id"] == event.id]].to_dict("records")[0]

    @cached_property
    def pointings(self) -> dict[BeamRun, Pointing]:
        """Of the beams that have a row and a column, if there are several."""
        found = {beam: pointing_of(beam.number, beam.axes) for beam in self.run.beams.values()}
        found = {beam: place for beam, place in found.items() if place.row >= 0}
        if len({beam.number for beam in found}) < 2:
            return {}
        # Only a header tells another telescope with CHIME's band.
        first = next(iter(found))
        return (
            found
            if pointing_of(first.number, first.axes, first.clock.mjd(0), first.source.keywords).row >= 0
            else {}
        )

    def spans(self, beam: BeamRun) -> np.ndarray:
        """Rows of start and stop, where the beam has data that was replayed."""
        return np.reshape(beam.spans, (-1, 2)) * beam.axes.dt_s + self.origins[beam]

    def times_of(self, events: pd.DataFrame) -> pd.Series:
        beams = pd.MultiIndex.from_frame(events[["beam", "acquisition"]])
        origins = {(beam.number, beam.acquisition): origin for beam, origin in self.origins.items()}
        return events["time_s"] + pd.Series(origins).reindex(beams).to_numpy()

    @cached_property
    def epochs(self) -> list[Interval]:
        """The intervals to draw side by side, without the gaps that would take up most of the axis."""
        spans = np.concatenate([self.spans(beam) for beam in self.origins])
        if not len(spans):
            return [(0.0, max(beam.stop * beam.axes.dt_s + origin for beam, origin in self.origins.items()))]
        starts, stops = np.sort(spans, axis=0).T
        gaps = np.maximum(starts[1:] - stops[:-1], 0)
        longest = np.argsort(-gaps)[: MOST_EPOCHS - 1]
        cuts = np.sort(longest[gaps[longest] > 2 * (stops[-1] - starts[0] - gaps.sum())])
        starts = starts[[0, *(cuts + 1)]]
        stops = stops[[*cuts, -1]]
        times = self.times_of(self.run.events).to_numpy()  # a sweep can end in a gap, and its event with it
        np.maximum.at(stops, np.maximum(np.searchsorted(starts, times, "right") - 1, 0), times)
        return list(zip(starts, stops, strict=True))

    def joined(self, times: ArrayLike) -> np.ndarray:
        """Times on an axis where each epoch begins as the one before it ends."""
        ends = np.ravel(self.epochs)
        lengths = np.diff(ends, prepend=0) * (np.arange(len(ends)) % 2)
        return np.interp(np.asarray(times, float), ends, ends[0] + lengths.cumsum())


def plot_overview(run: Run | str | Path, *, min_snr: float = THRESHOLD) -> Figure:
    """Draw the events of all beams against time, by label, with storms shaded.

    Args:
        run: a run, or its folder.
        min_snr: the S/N from which an event counts. Fainter ones are small and grey.

    Returns:
        A Matplotlib figure of DM, S/N, frequency, beam row, event rate and masked share.

    Example:
        >>> rfireplay.plot_overview("storm-run").savefig("overview.pdf")
    """
    return draw_overview(Timeline(as_run(run), as_min_snr(min_snr)))


def draw_overview(timeline: Timeline) -> Figure:
    run = timeline.run
    epochs = timeline.epochs
    numbers = np.unique([beam.number for beam in run.beams.values()])
    beam_rows = [place.row for place in timeline.pointings.values()]
    heights = {
        "dm": 1.9,
        "snr": 1.2,
        "freq": 1.2,
        "beam": min(0.45 + 0.13 * (np.ptp(beam_rows) + 3 if beam_rows else len(numbers)), 2.2),
        "rate": 1.1,
        "mask": 0.9,
    }
    if run.search is None:
        heights = {"beam": heights["beam"], "mask": 1.6}
    elif not (run.events["concentration"] >= BROADBAND).any():
        del heights["freq"]
    lengths = np.diff(epochs).ravel()
    figure = style.new_figure(sum(heights.values()) + 1.3)
    widths = np.maximum(lengths, 0.3 * lengths.max())
    ratios = {"height_ratios": list(heights.values()), "width_ratios": widths}
    grid = figure.subplots(len(heights), len(epochs), sharex="col", sharey="row", squeeze=False, **ratios)
    rows = dict(zip(heights, grid, strict=True))
    for column, epoch in zip(grid.T, epochs, strict=True):
        _frame(column, epoch, timeline, max(2, 9 // len(epochs)))
    events = run.events.filter(_PLOTTED).assign(time_s=timeline.times_of(run.events))
    kinds = kinds_of(run, events, timeline.min_snr, timeline.storm_ids)
    _beams(rows["beam"], timeline, numbers, kinds)
    _masked(rows["mask"], timeline)
    if kinds:
        _events(rows, run, events, kinds, timeline.min_snr)
        if "freq" in rows:
            _narrowband(rows["freq"], run, kinds)
        _rates(rows["rate"], kinds, len(events))
        handles: list[Artist] = [kind.handle() for kind in kinds]
        if len(timeline.storms):
            handles.append(Patch(facecolor=_SHADE, edgecolor=style.ORANGE, label="storm"))
        style.legend(figure, handles, loc="outside upper center", ncols=7)
    shared = timeline.clock.unix_ns is not None or len(run.beams) == 1
    origin = "the run's first sample" if shared else "each beam's first sample"
    figure.supxlabel(style.time_label(timeline.clock, origin), fontsize=10)
    figure.align_ylabels(grid[:, 0])
    return figure


def _frame(column: np.ndarray, epoch: Interval, timeline: Timeline, ticks: int) -> None:
    column[0].set_xlim(np.add(epoch, np.ptp(epoch) * np.array([-0.005, 0.005])))
    column[0].xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    style.utc_axis(column[0], timeline.clock, ticks)
    storms = timeline.storms[timeline.storms["start_s"].le(epoch[1]) & timeline.storms["stop_s"].ge(epoch[0])]
    bars = list(zip(storms["start_s"], storms["stop_s"] - storms["start_s"], strict=True))
    for ax in column:
        style.tidy(ax)
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), color=_SHADE, zorder=0)
    if len(timeline.epochs) > 1:
        style.tidy(column[0], title=style.utc_text(timeline.clock, epoch[0])[:10])
    if len(timeline.storms) <= MOST_NUMBERED:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "va": "top"}
        for row, start in zip(storms.index, storms["start_s"], strict=True):
            name = f"storm {row + 1}" if len(timeline.storms) < 4 else row + 1
            corner = max(start, epoch[0]), 1
            column[0].annotate(name, corner, (2, -2), color=style.VERMILION, weight="bold", **place)


def _events(
    rows: dict[str, np.ndarray], run: Run, events: pd.DataFrame, kinds: list[EventKind], min_snr: float
) -> None:
    assert run.search is not None
    dm = rows["dm"][0]
    snr = rows["snr"][0]
    style.dm_axis(dm, 1.35 * max(events["dm"].to_numpy().max(initial=0), 100))
    highest_snr = events["snr"].to_numpy().max(initial=1.5 * min_snr)
    style.log_axis(snr, "y", 0.9 * run.search.threshold, 1.25 * highest_snr)
    dm.set_ylabel(style.DM_LABEL)
    snr.set_ylabel("S/N")
    for ax in rows["snr"]:
        ax.axhline(min_snr, color=style.GREY, linewidth=0.8, linestyle="--")
    for kind, column in product(kinds, ("dm", "snr")):
        for ax in rows[column]:
            kind.draw(ax, kind.events["time_s"], kind.events[column])
    if not len(events):
        style.say(dm, "No events")


def _narrowband(row: np.ndarray, run: Run, kinds: list[EventKind]) -> None:
    """Where in the band they are, which is a first hint at the culprit."""
    bands = [(beam.axes.freq_lo_mhz, beam.axes.freq_hi_mhz) for beam in run.beams.values()]
    row[0].set(ylim=(np.min(bands), np.max(bands)), ylabel="Narrowband\nevents (MHz)")
    for kind, ax in product(kinds, row):
        narrow = kind.events[kind.events["concentration"] >= BROADBAND]
        kind.draw(ax, narrow["time_s"], narrow["peak_freq_mhz"])


def _beams(row: np.ndarray, timeline: Timeline, numbers: np.ndarray, kinds: list[EventKind]) -> None:
    """A bar wherever a beam has data, and its events on that. CHIME's four columns share their row."""
    if timeline.pointings:
        rows = {beam.number: place.row for beam, place in timeline.pointings.items()}
        heights = np.array([rows.get(number, 0) for number in numbers])  # the incoherent beams are row 0
        row[0].set_ylabel("Beam row\n(south to north)")
        row[0].yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    else:
        heights = np.arange(len(numbers))
        every = math.ceil(len(numbers) / MOST_BEAM_TICKS)
        row[0].set_yticks(heights[::every], map(str, numbers[::every]))
        row[0].set_ylabel("Beam")
    margin = max(0.6, 0.04 * np.ptp(heights))
    row[0].set_ylim(heights.min() - margin, heights.max() + margin)
    half = 0.38 if np.ptp(heights) < 30 else 0.5
    bars = {
        (start, stop, heights[np.searchsorted(numbers, beam.number)])
        for beam in timeline.origins
        for start, stop in timeline.spans(beam)
    }
    corners = [[(a, y - half), (b, y - half), (b, y + half), (a, y + half)] for a, b, y in bars]
    for ax in row:
        ax.grid(False, axis="y")
        ax.add_collection(
            PolyCollection(corners, color=_READ, lw=0, snap=False, antialiased=False), autolim=False
        )
        for kind in kinds:
            kind.draw(ax, kind.events["time_s"], heights[np.searchsorted(numbers, kind.events["beam"])])


def _rates(row: np.ndarray, kinds: list[EventKind], total: int) -> None:
    """Stacked, with storms at the bottom. Bins are wide enough to hold a few events each."""
    stacked = sorted(kinds, key=lambda kind: (kind.colour != style.VERMILION, kind.colour == style.GREY))
    length = sum(np.ptp(ax.get_xlim()) for ax in row)
    width = length / np.clip(total / 4, 16, RATE_BINS)
    highest = 0.0
    for ax in row:
        start, stop = ax.get_xlim()
        edges = np.linspace(start, stop, 1 + max(1, round((stop - start) / width)))
        below = np.zeros(len(edges) - 1)
        for kind in stacked:
            above = below + np.histogram(kind.events["time_s"], edges)[0] * 60 / np.diff(edges)
            ax.stairs(above, edges, baseline=below, fill=True, color=kind.colour, linewidth=0)
            below = above
        highest = max(highest, below.max())
    row[0].set(ylim=(0, 1.1 * highest or 1), ylabel="Events\nper minute")


def _masked(row: np.ndarray, timeline: Timeline) -> None:
    """A line for each beam or, of many, for some that are evenly spaced."""
    origins = list(timeline.origins.items())[:: math.ceil(len(timeline.origins) / MOST_MASK_LINES)]
    highest = 0.0
    alpha = max(0.25, len(origins) ** -0.5)
    for ax in row:
        for beam, origin in origins:
            start, stop = (round((end - origin) / beam.axes.dt_s) for end in ax.get_xlim())
            if any(first < stop and last > start for first, last in beam.spans):
                edges, fraction = beam.masked_by_time(max(start, 0), stop, columns=400)
                ax.stairs(100 * fraction, edges + origin, baseline=None, color=style.INK, alpha=alpha, lw=0.8)
                highest = max(highest, 100 * np.nanmax(fraction, initial=0))
    row[0].set(ylim=(0, min(102, 1.15 * highest) or 1), ylabel="Masked (%)")
