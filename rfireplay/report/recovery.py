"""Completeness and recovered S/N of injected bursts, against brightness, DM and width."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rfireplay.products import Run, as_min_snr
from rfireplay.report import style
from rfireplay.studies import THRESHOLD, completeness, recovery

# The label of each parameter's axis, and the factor to its unit.
_PARAMETERS = {"snr": ("Injected S/N", 1.0), "dm": (style.DM_LABEL, 1.0), "width_s": ("Width (ms)", 1e3)}
MOST_BURSTS = 1500


def plot_completeness(run: Run | str | Path, *, min_snr: float = THRESHOLD) -> Figure:
    """Draw which share of the injected bursts was found, and how much of their S/N.

    Args:
        run: a run with injections, or its folder.
        min_snr: the S/N from which a burst counts as found.

    Returns:
        A Matplotlib figure of both against injected S/N, DM and width.

    Example:
        >>> rfireplay.plot_completeness("injected-run", min_snr=8)
    """
    min_snr = as_min_snr(min_snr)
    return draw_bursts(recovery(run, min_snr), min_snr)


def draw_bursts(bursts: pd.DataFrame, min_snr: float) -> Figure:
    curve = "each octave, with its 68% interval", completeness(bursts)
    return draw_completeness({0: curve}, min_snr, bursts)


def draw_completeness(
    curves: Mapping[int, tuple[str, pd.DataFrame]], min_snr: float, bursts: pd.DataFrame | None = None
) -> Figure:
    """`curves` are labels and tables of `completeness`, by series. `bursts` adds a point for each burst."""
    figure = style.new_figure(5.2)
    grid = figure.subplots(2, 3, sharex="col", sharey="row")
    for (found, ratio), (parameter, (label, unit)) in zip(grid.T, _PARAMETERS.items(), strict=True):
        style.tidy(found)
        style.tidy(ratio, xlabel=label)
        ratio.axhline(1, color=style.GREY, linewidth=0.8, linestyle="--")
        tables = [curve[curve["parameter"] == parameter] for _, curve in curves.values()]
        highs = unit * pd.concat(tables)["high"].to_numpy()
        lowest, highest = (highs.min() / 2, highs.max()) if len(highs) else (1, 100)
        style.log_axis(ratio, "x", lowest / 1.15, highest * 1.15)
        for place, (index, table) in enumerate(zip(curves, tables, strict=True)):
            # The middle of each octave, with variants a little apart so that none hides another.
            aside = min(0.08, 0.6 / len(tables)) * (place - (len(tables) - 1) / 2)
            x = unit * table["high"] * 2 ** (aside - 0.5)
            _curves(found, ratio, x, table, style.series_style(index))
        if bursts is not None:
            shown = bursts.iloc[:: 1 + len(bursts) // MOST_BURSTS]
            x = (unit * shown[parameter]).clip(lowest)
            lost = shown["snr_ratio"].isna()
            ratio.plot(x, shown["snr_ratio"], ".", color=style.GREY, markersize=4, zorder=1.5)
            ratio.plot(x[lost], np.zeros(lost.sum()), "x", color=style.VERMILION, markersize=5)
    grid[0, 0].set(ylim=(-4, 104), ylabel=f"Found at S/N ≥ {min_snr:g} (%)")
    grid[1, 0].set_ylabel("Recovered / injected S/N")
    grid[1, 0].set_ylim(-0.05, min(max(1.15, grid[1, 0].get_ylim()[1]), 2))
    handles = [Line2D([], [], label=curves[index][0], **style.series_style(index)) for index in curves]
    if bursts is not None:
        handles.append(Line2D([], [], ls="", marker=".", color=style.GREY, label="one burst"))
        handles.append(
            Line2D([], [], ls="", marker="x", color=style.VERMILION, label="a burst with no event")
        )
    style.legend(figure, handles, loc="outside upper center", ncols=3)
    return figure


def _curves(found: Axes, ratio: Axes, x: pd.Series, table: pd.DataFrame, look: dict[str, Any]) -> None:
    share = table["completeness"]
    errors = np.abs([share - table["completeness_low"], table["completeness_high"] - share])
    found.errorbar(x, 100 * share, 100 * errors, linewidth=1.2, **look)
    ratio.errorbar(x, table["snr_ratio"], table["snr_ratio_error"].fillna(0), linewidth=1.2, **look)
