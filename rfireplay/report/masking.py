"""What a chain masked: by channel, by time and by step."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rfireplay.products import BeamRun, Run, as_beam, choose_interval, edges_of
from rfireplay.report import style
from rfireplay.report.unread import shade_unread
from rfireplay.spans import Span
from rfireplay.times import Time

MOST_CHANNELS, MOST_KINDS = 1024, 12
_DECADES = 5  # of the masked fraction, that the plot of single steps spans


def plot_mask(
    beam: BeamRun | Run | str | Path, start: Time | None = None, stop: Time | None = None
) -> Figure:
    """Draw what the chain masked, over the time that the run read.

    Args:
        beam: a beam of a run, such as `run.beams[72]`. A run of one beam, or its folder, will also do.
        start: in seconds (not samples) from the beam's first sample, or UTC. The default is the run's start.
        stop: likewise. The default is the run's end.

    Returns:
        A Matplotlib figure of the masked share by channel, by time, by kind of step and by step.

    Example:
        >>> rfireplay.plot_mask(run.beams[72], 10, 20)
    """
    beam = as_beam(beam)
    return draw_mask(beam, choose_interval(beam, start, stop))


def draw_mask(beam: BeamRun, span: Span) -> Figure:
    figure = style.new_figure(5.2)
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    by_channel, by_time = top.subplots(1, 2, sharey=True)
    edges, fraction = coarse_spectrum(beam.axes.edges_mhz(), beam.masked_by_channel(*span))
    _filled(by_channel, edges, fraction)
    style.tidy(by_channel, "Masked (%)", style.FREQ_LABEL, "By channel")
    _filled(by_time, *beam.masked_by_time(*span, columns=500))
    shade_unread(by_time, beam, span)
    style.tidy(by_time, "", f"Time (s) from the first sample of beam {beam.label}", "By time")
    steps = pd.DataFrame(beam.masked_by_step(*span), columns=["name", "share"]).fillna(0)
    kinds, positions = bottom.subplots(1, 2, width_ratios=[2, 3])
    _steps(kinds, positions, steps.assign(percent=100 * steps["share"]))
    return figure


def coarse_spectrum(edges_mhz: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges and means of no more channels than a figure can show."""
    cuts = edges_of(0, values.shape[-1], MOST_CHANNELS)
    return edges_mhz[cuts], np.add.reduceat(values, cuts[:-1], axis=-1) / np.diff(cuts)


def _filled(ax: Axes, edges: np.ndarray, fraction: np.ndarray) -> None:
    ax.stairs(100 * fraction, edges, fill=True, facecolor=style.SKY, edgecolor=style.BLUE, linewidth=0.6)
    ax.set(xlim=(edges.min(), edges.max()), ylim=(0, 102))
    ax.locator_params(axis="x", nbins=7)


def _steps(by_kind: Axes, by_position: Axes, steps: pd.DataFrame) -> None:
    """The bars are the legend of the points. Row 0 is the missing data, and not a step."""
    totals = steps.groupby("name", sort=False)["percent"].agg(["sum", "size"])
    totals = totals[(totals["sum"] > 0) | (totals.index == "missing")]
    totals = totals[totals["sum"].rank(method="first", ascending=False) <= MOST_KINDS]
    colours = [style.GREY, *(style.SERIES * MOST_KINDS)][: len(totals)]
    names = [style.plain(str(name)) + f", {size} steps" * (size > 1) for name, size in totals["size"].items()]
    style.tidy(by_kind, "", "Masked (% of all samples)", "By kind of step")
    bars = by_kind.barh(range(len(totals)), totals["sum"], color=colours, tick_label=names, height=0.25)
    by_kind.scatter(totals["sum"], range(len(totals)), 30, colours, clip_on=False, zorder=3)
    by_kind.bar_label(
        bars,
        [f"{total:.3g}" if not 0 < total < 1e-3 else "under 0.001" for total in totals["sum"]],
        padding=6,
        fontsize=8.5,
    )
    by_kind.set(xlim=(0, 1.2 * totals["sum"].max() or 1), ylim=(max(len(totals), 4) - 0.4, -0.6))
    by_kind.grid(False, axis="y")

    style.tidy(by_position, "Masked (%)", "Position in the chain", "By step")
    highest = 2 * steps["percent"][1:].to_numpy().max(initial=0)
    if not highest:
        style.say(by_position, "No step masked anything")
        by_position.set(xticks=[], yticks=[])
        return
    lowest = max(steps["percent"][steps["percent"] > 0].min() / 3, highest / 10**_DECADES)
    for name, colour in zip(totals.index, colours, strict=True):
        own = steps["percent"][1:][(steps["name"] == name) & (steps["percent"] > lowest)]
        by_position.vlines(own.index, lowest, own, color=colour, linewidth=1.2)
        by_position.plot(own.index, own, "o", color=colour, markersize=3.5)
    style.log_axis(by_position, "y", lowest, highest)
    by_position.set_xlim(0, len(steps))
    by_position.locator_params(axis="x", integer=True)
