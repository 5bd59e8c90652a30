"""The page of `rfireplay tune`, and its figures."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rfireplay.errors import InputError
from rfireplay.report import Listing, Page, Table, Text, draw_completeness, style
from rfireplay.studies import completeness
from rfireplay.tuning.held_out import STATES, CulpritImages, HeldOut
from rfireplay.tuning.journal import FIGURES, HOTFIX, PAGE, TRIALS
from rfireplay.tuning.limits import ALL
from rfireplay.tuning.result import VERDICTS, Tuning, held_out_results

TITLES = {"before": "Unchanged chain", "after": "With the hotfix"}
MOST_ROWS = 15
_CAPTIONS = {
    "tradeoff": (
        "False triggers against bursts",
        "Each point is a chain, on the data for tuning. The best place is the top left corner. "
        "Events just under the threshold count in part, so the share that is left is seldom 0. "
        "Chains that were dropped early are not drawn.",
    ),
    "culprit": (
        "The culprit",
        "Black is masked. The lower panel is the mean over a few windows of the held-out data.",
    ),
    "events": (
        "Events in the held-out data",
        "Real bursts and pulsars are told from interference by their labels.",
    ),
    "selection": (
        "The selection function",
        "The same bursts were injected under both chains. Each point is an octave, with its 68% interval. "
        "The ratio leaves out bursts with no event.",
    ),
}


def write_tuning_page(tuning: Tuning) -> Path:
    data = " ".join(f"{purpose} {'; '.join(intervals)}." for purpose, intervals in tuning.data.items())
    page = Page(
        tuning.path / PAGE, f"Tuning: {tuning.verdict}", f"{data} The search is {tuning.search}.", "tuning-"
    )
    if tuning.verdict in ("cured", "calm"):
        page.add("The hotfix", Text(VERDICTS[tuning.verdict]))
    else:
        page.alerts.append((VERDICTS[tuning.verdict], []))
    notes = [Text(note, "note") for note in tuning.notes]
    page.add("The hotfix", *notes, Listing(HOTFIX, tuning.hotfix.splitlines(), "diff"))
    if tuning.details:
        page.tiles += _tiles(tuning.details, tuning.cost)
        results = held_out_results(tuning, arrow="→", plus_minus="±").items()
        rows = [{"Held-out data": name, "Result, with its 68% interval": text} for name, text in results]
        page.add("The hotfix", Table(rows))
    for name in _figures_of(tuning):
        title, caption = _CAPTIONS[name]
        if name == "culprit" and tuning.details and tuning.details.images:
            page.add(title, *(Text(f"The unchanged chain leaves {each}.") for each in tuning.culprits[:3]))
            caption = f"{tuning.details.images.where}. {caption}"
        page.add(title, page.picture(plot_tuning(tuning, name), name, title, caption))
    if len(tuning.trials):
        best = tuning.trials.sort_values(["best", "score", "leak"], ascending=[False, True, True])[:MOST_ROWS]
        table = Table(list(map(_row, best.to_dict("records"))), marked=[0] if best["best"].any() else [])
        intro = f"These are the best {len(best)} of {len(tuning.trials)}. {TRIALS} has them all."
        page.add("Trials", Text(intro), table)
    return page.write()


def _tiles(held_out: HeldOut, cost: float | None) -> list[tuple[str, str]]:
    tiles = [(f"{held_out.false.before} → {held_out.false.after}", "false events in the held-out data")]
    if snr := held_out.snr.get(ALL):
        tiles.append(
            (f"{snr.ratio:.0%} ± {snr.ratio_high - snr.ratio:.0%}", "of their S/N is kept by bursts")
        )
    tiles.append((f"{held_out.masked.before:.1%} → {held_out.masked.after:.1%}", "masked or missing"))
    if cost:
        tiles.append((f"{cost:.2f} times", "the time in L1"))
    return tiles


def _row(row: dict[Any, Any]) -> dict[str, str]:
    def shown(key: str, form: str) -> str:
        return "" if pd.isna(row[key]) else format(row[key], form)

    return {
        "Hotfix": row["hotfix"],
        "Stage": row["stage"],
        "Storm left": shown("leak", ".1%"),
        "S/N lost": shown("loss", ".1%"),
        "Masked": shown("masked", ".1%"),
        "Time in L1": shown("l1_cost", ".2f"),
        "Ruled out by": row["ruled_out_by"],
    }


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
    if figure not in (known := _figures_of(tuning)):
        raise InputError(
            f"figure={figure!r:.80}: this {tuning.verdict} tuning has {', '.join(known) or 'no figure'}"
        )
    if figure == "tradeoff" or tuning.details is None:
        return _draw_tradeoff(tuning.trials)
    if figure == "culprit" and tuning.details.images:
        return _draw_culprit(tuning.details.images)
    return (_draw_events if figure == "events" else _draw_selection)(tuning.details, tuning.min_snr)


def _figures_of(tuning: Tuning) -> list[str]:
    details = tuning.details
    has = len(tuning.trials), details and details.images, details, details
    return [name for name, there in zip(FIGURES, has, strict=True) if there]


def _draw_tradeoff(trials: pd.DataFrame) -> Figure:
    figure = style.new_figure(4.4)
    ax = figure.subplots()
    style.tidy(ax, "S/N that injected bursts keep (%)", "Share of the storm that is left (%)")
    measured = trials.dropna(subset="loss")
    allowed = measured["ruled_out_by"] == ""
    unchanged = measured.index.to_series() == 0  # it is always the first trial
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
            x = 100 * measured["leak"][chosen]
            y = 100 * (1 - measured["loss"][chosen])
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


def _draw_culprit(images: CulpritImages) -> Figure:
    figure = style.new_figure(6.6)
    panels = figure.subplot_mosaic([list(STATES), ["spectrum"] * 2], height_ratios=[2.2, 1])
    colours = style.ramp("RdBu_r", 0.05, 0.95)
    look: dict[str, Any] = {"vmin": -5, "vmax": 5, "aspect": "auto", "interpolation": "nearest"}
    for state, colour in zip(STATES, (style.VERMILION, style.BLUE), strict=True):
        title = TITLES[state]
        image = panels[state].imshow(images.pictures[state], colours, extent=images.extent, **look)
        style.tidy(
            panels[state], style.FREQ_LABEL if state == "before" else "", "Time (s)", title, grid=False
        )
        panels["spectrum"].stairs(
            images.spectra[state], images.edges_mhz, color=colour, label=title, baseline=None
        )
    figure.colorbar(image, ax=panels["after"], label="Cleaned intensity (sigma)")
    style.tidy(panels["spectrum"], "Excess variance\n(noise = 1)", style.FREQ_LABEL)
    panels["spectrum"].margins(x=0)
    style.legend(panels["spectrum"])
    return figure


def _draw_events(held_out: HeldOut, min_snr: float) -> Figure:
    figure = style.new_figure(3.6)
    events = held_out.events
    for ax, state in zip(figure.subplots(1, 2, sharex=True, sharey=True), STATES, strict=True):
        own = events[events["state"] == state]
        counts = own["snr"] >= min_snr
        kinds = {
            "false, fainter": (own["false"] & ~counts, ".", 4, style.GREY),
            f"false, S/N ≥ {min_snr:g}": (own["false"] & counts, "^", 6, style.VERMILION),
            "real bursts and pulsars": (~own["false"] & counts, "D", 5, style.GREEN),
        }
        style.tidy(ax, style.DM_LABEL if state == "before" else "", "Time (s)", TITLES[state])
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
