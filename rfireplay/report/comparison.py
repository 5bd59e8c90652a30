"""The page of `rfireplay compare`, and its figures, which set variants of a chain side by side."""

from collections import Counter
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rfireplay import arguments
from rfireplay.chain import diff_chains
from rfireplay.errors import InputError, suggest
from rfireplay.phrases import duration
from rfireplay.report import facts, style
from rfireplay.report.marks import EventKind
from rfireplay.report.overview import Timeline
from rfireplay.report.page import Listing, Page, Table, Text, first_of
from rfireplay.report.panels import coarse_spectrum
from rfireplay.report.recovery import draw_completeness
from rfireplay.studies import TIME_BINS, Comparison, MaskDifference, as_comparison

MOST_DETAILED = 12  # variants whose changes are drawn
MOST_CURVES = 7  # of completeness: as many as there are colours
MOST_LINES = 60  # of a diff
_STATUSES = {"kept": (style.GREY, "o"), "gone": (style.BLUE, "v"), "new": (style.VERMILION, "^")}
_SIDES = {"newly masked": (style.PURPLE, 1), "newly kept": (style.GREEN, -1)}
MOST_IN_LEGEND = 12


def write_comparison_page(comparison: Comparison, folder: str | Path) -> Path:
    """Draw a comparison as one HTML page that needs no other file.

    Args:
        comparison: from `compare` or `compare_runs`.
        folder: where to write `comparison.html`, and each of its figures as a picture of its own.

    Returns:
        The path of the page.

    Example:
        >>> rfireplay.write_comparison_page(rfireplay.compare_runs(["storm-run", "hotfix-run"]), "trial")
    """
    comparison = as_comparison(comparison)
    folder = arguments.path("folder", folder)
    names = list(comparison.runs)
    baseline = next(iter(comparison.runs.values()))
    beams = [beam for beam in baseline.beams.values() if beam.label in comparison.masks[names[1]]]
    amount = f"{duration(comparison.seconds)} {facts.in_beams(beams)}"
    subtitle = f"{amount}. Changes are from the baseline, {names[0]}."
    page = Page(folder / "comparison.html", f"{len(names)} variants compared", subtitle)
    page.alerts += facts.alerts(baseline)
    if comparison.caveats:
        page.alerts.append(("Read this comparison with care.", [f"{each}." for each in comparison.caveats]))
    _verdict(page, comparison)
    ranked = _ranked(comparison)
    rows = comparison.table.to_dict("records")
    page.tiles += _tiles(rows[0], rows[ranked[0]], letter(ranked[0]))
    if comparison.completeness is not None:
        tables = dict(list(comparison.completeness.groupby("variant")))
        shown = [index for index in sorted([0, *ranked[: MOST_CURVES - 1]]) if names[index] in tables]
        curves = {index: (label_of(index, names[index]), tables[names[index]]) for index in shown}
        figure = draw_completeness(curves, comparison.min_snr)
        caption = "Each point is an octave, with its 68% interval. The ratio leaves out bursts with no event."
        page.add_figure("Injected bursts", figure, "completeness", "Completeness of each variant", caption)
    for index, name in list(enumerate(names))[1:]:
        page.add("What changed", Text(f"{letter(index)}: {name}", "heading"), _diff(comparison, name))
        if index in ranked[:MOST_DETAILED]:
            figure = plot_changes(comparison, name)
            page.add_figure("What changed", figure, f"changes-{letter(index)}", f"How {name} differs")
    if len(ranked) > MOST_DETAILED:
        page.add("What changed", Text(f"Only the best {MOST_DETAILED} variants are drawn.", "note"))
    return page.write()


def _verdict(page: Page, comparison: Comparison) -> None:
    table = comparison.table
    searched = comparison.table["events"].notna().any()
    rows = [_row(index, row) for index, row in enumerate(table.to_dict("records"))]
    page.add("Variants", Table.filled(rows, np.flatnonzero(table["unbeaten"]).tolist()))
    notes = []
    if table["unbeaten"].any():
        notes.append("★ No other variant beats it on both false positives and recovery.")
    elif searched:
        notes.append("Add --inject to see what each variant costs in bursts.")
    if searched:
        notes.append(f"Events count from S/N {comparison.min_snr:g}.")
        notes.append("One is a false positive unless it was injected, or is labelled a burst or a pulsar.")
        notes.append("A kept event has faded if the variant still has it, but below that S/N.")
        page.add("Variants", Text(" ".join(notes)))
        caption = "Bars are 68% intervals. The best place is the top left corner."
        figure = plot_tradeoff(comparison)
        page.add_figure("Variants", figure, "tradeoff", "False positives against their cost", caption)
    page.add_figure("Variants", draw_costs(table), "costs", "Events, masked fraction and CPU time")


def _ranked(comparison: Comparison) -> list[int]:
    """The positions of the later variants, the most promising first."""
    later = comparison.table.reset_index(drop=True)[1:]
    ranked = later.sort_values(["unbeaten", "false_positives"], ascending=[False, True], kind="stable")
    return list(ranked.index)


def _tiles(before: dict[Any, Any], after: dict[Any, Any], name: str) -> list[tuple[str, str]]:
    measures = [
        ("false_positives", ",.0f", "false positives"),
        ("recovery", ".0%", "of the injected bursts found"),
        ("masked_fraction", ".1%", "masked or missing"),
    ]
    return [
        (f"{before[key]:{form}} → {after[key]:{form}}", f"{meaning}, from A to {name}")
        for key, form, meaning in measures
        if np.isfinite(before[key] + after[key])
    ]


def _row(index: int, row: dict[Any, Any]) -> dict[str, str]:
    def shown(key: str, pattern: str) -> str:
        return "" if np.isnan(row[key]) else pattern.format(row[key], **row)

    def change(key: str, pattern: str) -> str:
        return shown(key, pattern) if index else ""

    star = " ★" if row["unbeaten"] else ""
    recovery = facts.recovery_text(row["recovery"], row["recovery_low"], row["recovery_high"])
    return {
        "Variant": f"{letter(index)}: {row['variant']}{star}",
        "False positives": shown("false_positives", "{:,.0f}"),
        "Per beam-hour": shown("false_positives_per_hour", "{:,.1f}"),
        "Bursts found": shown("injected", "{recovered:.0f} of {injected:.0f}"),
        "Recovery (68% interval)": recovery,
        "Events kept / gone / new": change("events_kept", "{:,.0f} / {events_gone:,.0f} / {events_new:,.0f}"),
        "Faded": change("events_faded", "{:,.0f}"),
        "Sky events": shown("sky_events", "{:,.0f}"),
        "Masked": shown("masked_fraction", "{:.2%}"),
        "Newly masked": change("newly_masked", "{:.2%}"),
        "Newly kept": change("newly_kept", "{:.2%}"),
        "CPU (s)": shown("cpu_s", "{:,.1f}"),
    }


def _diff(comparison: Comparison, name: str) -> Listing | Text:
    baseline = next(iter(comparison.runs.values()))
    lines = diff_chains(baseline.chain, comparison.runs[name].chain).splitlines()[2:]
    if not lines:
        return Text("Its chain has the same steps as the baseline's.")
    return Listing("Its chain, against the baseline's", first_of(lines, MOST_LINES), "diff")


def letter(index: int) -> str:
    """A to Z, then AA and so on."""
    return (letter(index // 26 - 1) if index >= 26 else "") + ascii_uppercase[index % 26]


def label_of(index: int, name: str) -> str:
    return f"{letter(index)}: {style.plain(name)}"


def plot_tradeoff(comparison: Comparison) -> Figure:
    """Draw each variant's false positives against the share of injected bursts that it found.

    With no injections, the share of the data that it kept is drawn instead.

    Args:
        comparison: from `compare` or `compare_runs`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> rfireplay.plot_tradeoff(comparison).savefig("tradeoff.png")
    """
    table = as_comparison(comparison).table
    figure = style.new_figure(4.0)
    ax = figure.subplots()
    rate = table["false_positives_per_hour"]
    count = table["false_positives"]
    per_event = np.nan_to_num((rate / count).max())
    spread = np.sqrt(count + 0.25)  # Poisson, as the Wilson interval of recovery is binomial
    x_errors = per_event * np.array([spread - 0.5, spread + 0.5])
    if table["recovery"].notna().any():
        y = 100 * table["recovery"]
        label = "Injected bursts found (%)"
        y_errors = np.abs(100 * table[["recovery_low", "recovery_high"]].to_numpy().T - y.to_numpy())
    else:
        y = 100 * (1 - table["masked_fraction"])
        label = "Data kept (%)"
        y_errors = np.zeros_like(x_errors)
    style.tidy(ax, label, "False positives per beam-hour")
    handles = []
    for index, (name, best) in enumerate(zip(table["variant"], table["unbeaten"], strict=True)):
        look = style.series_style(index, 8)
        errors = y_errors[:, index, None], x_errors[:, index, None]
        ax.errorbar(rate.iloc[index], y.iloc[index], *errors, linewidth=0.9, **look)
        star = " ★" if best else ""
        handles.append(Line2D([], [], linestyle="", label=label_of(index, name) + star, **look))
    del handles[MOST_IN_LEGEND:]
    if (marked := table["unbeaten"]).any():
        handles += ax.plot(rate[marked], y[marked], "o", ms=17, mfc="none", c=style.INK, label="★ unbeaten")
    ax.margins(0.07, 0.12)
    ax.set_xlim(left=-0.04 * max(ax.get_xlim()[1], 1), right=max(ax.get_xlim()[1], 1))
    _letters(ax, np.column_stack([rate, y]))
    style.legend(figure, handles, loc="outside right upper", labelspacing=0.9)
    return figure


def _letters(ax: Axes, points: np.ndarray) -> None:
    """Variants that fall on one spot share a label."""
    spots: dict[tuple[float, ...], list[int]] = {}
    for index in np.flatnonzero(np.isfinite(points).all(axis=1)):
        place = points[index] / (np.ptp(ax.get_xlim()) / 30, np.ptp(ax.get_ylim()) / 15)
        near = next((spot for spot in spots if np.abs(place - spot).max() < 1), tuple(place))
        spots.setdefault(near, []).append(int(index))
    for indices in spots.values():
        text = ", ".join(map(letter, indices[:8])) + ("…" if len(indices) > 8 else "")
        point = points[indices[0]]
        ax.annotate(text, point, (9, 8), textcoords="offset points", weight="bold", color=style.INK)


def draw_costs(table: pd.DataFrame) -> Figure:
    searched = bool(table["events"].notna().any())
    rows = np.arange(len(table))
    figure = style.new_figure(1.25 + 0.32 * len(table))
    widths = [1.8, 1, 1] if searched else [1, 1]
    *events, masked, cpu = figure.subplots(1, len(widths), sharey=True, width_ratios=widths)
    for ax in events:
        style.tidy(ax, "", "Events")
        left = np.zeros(len(table))
        for status in ("kept", "new", "gone"):
            counts = table[f"events_{status}"].fillna(0).to_numpy()
            colour = _STATUSES[status][0]
            hollow = {"facecolor": "white", "hatch": "////"} if status == "gone" else {"facecolor": colour}
            ax.barh(rows, counts, 0.65, left, label=status, edgecolor=colour, linewidth=0, **hollow)
            left += counts
        ax.set_xlim(0, 1.04 * left.max() or 1)
        ax.locator_params(axis="x", integer=True)
        style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    measures = (
        (masked, 100 * table["masked_fraction"], "Masked (%)"),
        (cpu, table["cpu_per_data_s"], "CPU time (s per s of data)"),
    )
    for ax, values, label in measures:
        style.tidy(ax, "", label)
        ax.bar_label(ax.barh(rows, values, 0.65, color=style.SKY), fmt="{:.3g}", padding=3, fontsize=9)
        ax.margins(x=0.22)
    for ax in figure.axes:
        ax.grid(False, axis="y")
    cpu.set_yticks(rows, [label_of(*each) for each in enumerate(table["variant"])])
    cpu.set_ylim(len(table) - 0.4, -0.6)
    return figure


def plot_changes(comparison: Comparison, variant: str) -> Figure:
    """Draw where a variant's mask differs from the baseline's, and the events that it keeps, loses and gains.

    Args:
        comparison: from `compare` or `compare_runs`.
        variant: the name of a variant after the baseline, as in the comparison's table.

    Returns:
        A Matplotlib figure.

    Example:
        >>> rfireplay.plot_changes(comparison, "hotfix").savefig("changes.png")
    """
    variant = str(variant)
    if variant not in as_comparison(comparison).masks:
        raise InputError(
            f"{variant!r} is not a variant after the baseline; {suggest(variant, comparison.masks)}"
        )
    baseline = next(iter(comparison.runs.values()))
    searched = bool(baseline.search and comparison.runs[variant].search)
    figure = style.new_figure(3.0)
    by_channel, by_time, *events = figure.subplots(1, 3 if searched else 2, gridspec_kw={"wspace": 0.06})
    differences = comparison.masks[variant]
    timeline = Timeline(baseline, comparison.min_snr)
    time_label = "Time (s), without long gaps" if len(timeline.epochs) > 1 else "Time (s)"
    style.tidy(by_channel, "Samples changed (%)", style.FREQ_LABEL, "Mask, by channel")
    _mirrored(by_channel, *_by_channel(list(differences.values())))
    style.tidy(by_time, "Samples changed (%)", time_label, "Mask, by time")
    edges, by_bin = _by_time(differences, timeline)
    _mirrored(by_time, edges, by_bin)
    handles: list[Artist] = [Patch(color=colour, label=side) for side, (colour, _) in _SIDES.items()]
    for ax in events:
        changes = comparison.events[comparison.events["variant"] == variant]
        style.tidy(ax, style.DM_LABEL, time_label, f"Events at S/N ≥ {comparison.min_snr:g}")
        ax.set_xlim(edges[0], edges[-1])
        style.dm_axis(ax, 1.2 * changes["dm"].to_numpy().max(initial=100))
        for status, (colour, marker) in _STATUSES.items():
            kind = EventKind(status, changes[changes["status"] == status], colour, marker, 6)
            kind.draw(ax, timeline.joined(timeline.times_of(kind.events)), kind.events["dm"], clip_on=False)
            handles.append(kind.handle())
    style.legend(figure, handles, loc="outside lower center", ncols=5)
    return figure


def _by_channel(differences: list[MaskDifference]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the beams that have the commonest axes."""
    axes = Counter(each.axes for each in differences).most_common(1)[0][0]
    alike = [each for each in differences if each.axes == axes and each.samples]
    total = sum((each.by_channel * each.samples for each in alike), np.zeros((2, axes.nfreq)))
    return coarse_spectrum(axes.edges_mhz(), total / max(1, sum(each.samples for each in alike)))


def _by_time(differences: dict[str, MaskDifference], timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the beams, on the clock that they share."""
    origins = {beam.label: origin for beam, origin in timeline.origins.items()}
    times = [timeline.joined(each.time_edges_s + origins[label]) for label, each in differences.items()]
    edges = np.linspace(min(t[0] for t in times), max(t[-1] for t in times), TIME_BINS + 1)
    totals = np.zeros((3, TIME_BINS))  # the two sides, and the time that they cover
    for each, own in zip(differences.values(), times, strict=True):
        amounts = np.nan_to_num([*each.by_time, np.isfinite(each.by_time[0])]) * np.diff(own)
        totals += [np.diff(np.interp(edges, own, np.append(0, row.cumsum()))) for row in amounts]
    with np.errstate(invalid="ignore"):
        return edges, totals[:2] / totals[2]


def _mirrored(ax: Axes, edges: np.ndarray, sides: np.ndarray) -> None:
    """What is newly masked goes up, and what is newly kept goes down."""
    ax.use_sticky_edges = False
    for fraction, (colour, sign) in zip(np.nan_to_num(sides), _SIDES.values(), strict=True):
        if fraction.any():
            ax.stairs(100 * sign * fraction, edges, fill=True, facecolor=colour, edgecolor=colour, lw=0.8)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set_xlim(edges.min(), edges.max())
    ax.yaxis.set_major_formatter(lambda y, _: f"{abs(round(y, 9)):g}")
    if not np.nan_to_num(sides).any():
        ax.set_yticks([])
        style.say(ax, "No difference")
