"""The figures of a tuning."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rfireplay.errors import InputError
from rfireplay.report import draw_completeness, style
from rfireplay.studies import completeness
from rfireplay.tuning.held_out import STATES, HeldOut, Likeness
from rfireplay.tuning.result import Tuning

TITLES = {"before": "Unchanged chain", "after": "With the hotfix"}
FIGURES = "tradeoff", "culprit", "events", "selection"


def plot_tuning(tuning: Tuning, figure: str = "tradeoff") -> Figure:
    """Draw one of the figures of a tuning's page.

    Args:
        tuning: what `tune` returned.
        figure: `tradeoff` (false triggers against lost S/N, for every trial), `culprit` (what the chain
            leaves, before and after), `events` (those of the held-out data) or `selection` (which injected
            bursts are found, before and after).

    Returns:
        A matplotlib figure, which a notebook shows.

    Example:
        >>> rfireplay.plot_tuning(rfireplay.tune("storm", "tuned"), "culprit").savefig("culprit.png")
    """
    if not isinstance(tuning, Tuning):
        raise InputError(f"tuning={tuning!r:.80}: give what rfireplay.tune returned")
    if figure not in (known := figures_of(tuning)):
        raise InputError(
            f"figure={figure!r:.80}: this {tuning.verdict} tuning has {', '.join(known) or 'no figure'}"
        )
    if figure == "tradeoff" or tuning.details is None:
        return _draw_tradeoff(tuning.trials)
    if figure == "culprit" and tuning.details.likeness:
        return _draw_culprit(tuning.details.likeness)
    return (_draw_events if figure == "events" else _draw_selection)(tuning.details, tuning.min_snr)


def figures_of(tuning: Tuning) -> list[str]:
    details = tuning.details
    has = len(tuning.trials), details and details.likeness, details, details
    return [name for name, there in zip(FIGURES, has, strict=True) if there]


def _draw_tradeoff(trials: pd.DataFrame) -> Figure:
    figure = style.new_figure(4.4)
    ax = figure.subplots()
    style.tidy(ax, "S/N that injected bursts keep (%)", "Share of the storm that is left (%)")
    measured = trials.dropna(subset="loss")
    allowed, unchanged = measured["ruled_out_by"] == "", measured["keys"] == "{}"
    confirmed = measured["stage"] == "confirmed"
    kinds = {
        "screened": (allowed & ~confirmed & ~unchanged, "o", 5, style.SKY),
        "past a limit": (~allowed & ~unchanged, "x", 6, style.VERMILION),
        "confirmed in the whole search": (allowed & confirmed, "o", 7, style.BLUE),
        "the unchanged chain": (unchanged, "s", 8, style.INK),
        "chosen": (measured["best"], "*", 17, style.GREEN),
    }
    for label, (chosen, marker, size, colour) in kinds.items():
        if chosen.any():
            x, y = 100 * measured["leak"][chosen], 100 * (1 - measured["loss"][chosen])
            ax.plot(x, y, marker, markersize=size, color=colour, label=label, clip_on=False)
    front = measured[allowed].sort_values(["leak", "loss"])
    ax.step(100 * front["leak"], 100 * (1 - front["loss"].cummin()), where="post", color=style.GREY, zorder=1)
    ax.set_xscale("function", functions=(lambda x: np.sign(x) * np.abs(x) ** 0.5, lambda x: x * np.abs(x)))
    ticks = [0, 1, 2, 5, 10, 20, 50, 100]
    ax.set_xticks(ticks, list(map(str, ticks)))
    ax.tick_params(axis="y", pad=10)  # clear of the points at 0
    ax.set_xlim(0, max(105, 103 * measured["leak"].max()))
    style.legend(figure, loc="outside upper center", ncols=5)
    return figure


def _draw_culprit(likeness: Likeness) -> Figure:
    figure = style.new_figure(6.6)
    panels = figure.subplot_mosaic([list(STATES), ["spectrum"] * 2], height_ratios=[2.2, 1])
    colours = style.ramp("RdBu_r", 0.05, 0.95)
    for state, colour in zip(STATES, (style.VERMILION, style.BLUE), strict=True):
        look: dict[str, Any] = {
            "vmin": -5,
            "vmax": 5,
            "extent": likeness.extent,
            "aspect": "auto",
            "interpolation": "nearest",
        }
        image = panels[state].imshow(likeness.pictures[state], colours, **look)
        style.tidy(
            panels[state], style.FREQ_LABEL * (state == "before"), "Time (s)", TITLES[state], grid=False
        )
        panels["spectrum"].stairs(
            likeness.spectra[state], likeness.edges_mhz, color=colour, label=TITLES[state], baseline=None
        )
    figure.colorbar(image, ax=panels["after"], label="Cleaned intensity (sigma)")
    style.tidy(panels["spectrum"], "Excess variance\n(noise = 1)", style.FREQ_LABEL)
    panels["spectrum"].margins(x=0)
    style.legend(panels["spectrum"])
    return figure


def _draw_events(held_out: HeldOut, min_snr: float) -> Figure:
    figure, events = style.new_figure(3.6), held_out.events
    for ax, state in zip(figure.subplots(1, 2, sharex=True, sharey=True), STATES, strict=True):
        own = events[events["state"] == state]
        counts = own["snr"] >= min_snr
        kinds = {
            "false, fainter": (own["false"] & ~counts, ".", 4, style.GREY),
            f"false, S/N ≥ {min_snr:g}": (own["false"] & counts, "^", 6, style.VERMILION),
            "real bursts and pulsars": (~own["false"] & counts, "D", 5, style.GREEN),
        }
        style.tidy(ax, style.DM_LABEL * (state == "before"), "Time (s)", TITLES[state])
        for label, (chosen, marker, size, colour) in kinds.items():
            ax.plot(
                own["time_s"][chosen], own["dm"][chosen], marker, markersize=size, color=colour, label=label
            )
    style.dm_axis(ax, 1.1 * max(events["dm"].max() if len(events) else 0, 100))
    style.legend(figure, ax.get_lines(), loc="outside upper center", ncols=3)
    return figure


def _draw_selection(held_out: HeldOut, min_snr: float) -> Figure:
    bursts = held_out.bursts
    curves = {
        1 - index: (TITLES[state], completeness(bursts[bursts["state"] == state]))
        for index, state in enumerate(STATES)
    }
    return draw_completeness(curves, min_snr)
