"""The figure of `explain`: each beam's burst before and after the chain, and its S/N stage by stage."""

import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rfireplay.errors import InputError
from rfireplay.products import write_bytes
from rfireplay.report import style
from rfireplay.report.page import make_folder
from rfireplay.studies import CATALOG, RAW, BeamAccount, Explanation

MOST_STEPS = 14  # that are drawn: those with the largest change in any beam
_SUBBANDS = 8, 64


def plot_explanation(explanation: Explanation) -> Figure:
    """Draw where a burst lost its S/N, with the beams side by side.

    Args:
        explanation: what `explain` returned.

    Returns:
        A Matplotlib figure. It has the dedispersed burst before and after the chain, and a bar for each
        stage, in which the red part is what that stage cost.

    Example:
        >>> rfireplay.plot_explanation(rfireplay.explain("storm-run", event=3)).savefig("event-3.png")
    """
    if not isinstance(explanation, Explanation):
        raise InputError(f"explanation={explanation!r:.80}: give what rfireplay.explain returns")
    beams = explanation.beams
    table = explanation.table
    sizes = table["change"].abs()[table["step"] != ""].groupby([table["step"], table["stage"]]).max()
    largest = table.set_index(["step", "stage"]).index.isin(sizes.nlargest(MOST_STEPS).index)
    table = table[(table["step"] == "") | largest]
    stages = pd.MultiIndex.from_frame(table[["step", "stage"]].drop_duplicates())
    column_in = 6.0 if len(beams) == 1 else 3.9
    bars_in = 0.26 * len(stages) + 0.2
    figure = style.new_figure(bars_in + 4.6, 3.2 + column_in * len(beams))
    grid = figure.add_gridspec(3, 2 * len(beams), height_ratios=[0.9, 2.1, bars_in])
    highest = max(table["snr"].max(), 10)
    for place, beam in enumerate(beams):
        words = figure.add_subplot(grid[0, 2 * place : 2 * place + 2], frame_on=False, xticks=[], yticks=[])
        sentence = textwrap.fill(beam.sentence.replace("$", r"\$"), round(12.5 * column_in))
        words.text(0, 1, sentence, va="top", fontsize=9, color=style.INK, in_layout=False)
        images = [figure.add_subplot(grid[1, 2 * place + side]) for side in (0, 1)]
        _images(images, beam, labelled=place == 0)
        own = table[table["beam"] == beam.label].set_index(["step", "stage"]).reindex(stages)
        # One scale for all beams, unless it would shrink this beam's bars to nothing.
        scale = highest if (own_highest := max(own["snr"].max(), 10)) > highest / 5 else own_highest
        _bars(figure.add_subplot(grid[2, 2 * place : 2 * place + 2]), own, scale, labelled=place == 0)
    title = explanation.title
    if len(sizes) > MOST_STEPS:
        title += f" (the {MOST_STEPS} steps that changed it most)"
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, fontweight="bold", color=style.INK)
    return figure


def save_explanation(explanation: Explanation, out: Path) -> Path:
    """Write the figure to `out` if that ends in .png, and else into that folder."""
    if out.suffix.lower() in (".pdf", ".svg", ".jpg", ".html"):
        raise InputError(f"--out {out}: the figure is a PNG; give a name that ends in .png, or a folder")
    if out.suffix.lower() != ".png":
        beams = "+".join(beam.label for beam in explanation.beams)
        burst = explanation.burst
        out /= f"explain-{beams}_{burst.time_s:.3f}s_dm{burst.dm:.1f}.png"
    make_folder(out.parent)
    write_bytes(out, style.png_of(plot_explanation(explanation)))
    return out


def _images(axes: list[Axes], beam: BeamAccount, *, labelled: bool) -> None:
    """Both on one colour scale, with as many subbands as the burst can light up."""
    count = int(np.clip((max(beam.snr(RAW), 0) / 3) ** 2 / 3, *_SUBBANDS))
    highest = max(4.0, beam.snr(RAW) / np.sqrt(3 * count))
    for ax, data, title in zip(axes, (beam.raw, beam.clean), ("Raw", "After the chain"), strict=True):
        signal, variance, edges_mhz = data.by_subband(count)
        snr = signal / np.sqrt(np.where(variance > 0, variance, np.nan))
        style.snr_image(ax, data.time_edges_s, edges_mhz, snr, min(highest, 30))
        ax.locator_params(axis="x", nbins=4)
        first = labelled and ax is axes[0]
        style.tidy(ax, style.FREQ_LABEL if first else "", "Time (ms)", title, grid=False)
        ax.tick_params(labelleft=first)


def _bars(ax: Axes, stages: pd.DataFrame, highest: float, *, labelled: bool) -> None:
    snr = stages["snr"].fillna(0).clip(lower=0).to_numpy()
    places = np.arange(len(stages))
    lost = (-stages["change"]).fillna(0).clip(lower=0).to_numpy()
    style.tidy(ax, "", "S/N along the sweep (red: what the stage cost)")
    ax.barh(places, snr, 0.7, color=[style.SKY if step else style.BLUE for step, _ in stages.index])
    ax.barh(places, lost, 0.7, left=snr, color=style.VERMILION)
    for place, ((_, stage), value) in enumerate(zip(stages.index, stages["snr"], strict=True)):
        lacking = "no event" if stage == CATALOG else ""
        text = f"{value:.1f}" if np.isfinite(value) else lacking
        end = snr[place] + lost[place], place
        ax.annotate(text, end, (4, 0), textcoords="offset points", va="center", fontsize=8.5, color=style.INK)
    names = [style.plain(f"{step}  {stage}".strip(), 48) for step, stage in stages.index]
    ax.set_yticks(places, names if labelled else [""] * len(names))
    ax.set(xlim=(0, 1.17 * highest), ylim=(len(stages) - 0.5, -0.5))
    ax.grid(False, axis="y")
