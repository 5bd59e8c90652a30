"""The figures that set variants of a chain side by side."""

from collections import Counter
from string import ascii_uppercase

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rfireplay.errors import InputError, suggest
from rfireplay.products import Run
from rfireplay.report import style
from rfireplay.report.marks import EventKind
from rfireplay.report.masking import coarse_spectrum
from rfireplay.report.overview import Timeline
from rfireplay.studies import TIME_BINS, Comparison, MaskDifference, as_comparison

_STATUSES = {"kept": (style.GREY, "o"), "gone": (style.BLUE, "v"), "new": (style.VERMILION, "^")}
_SIDES = {"newly masked": (style.PURPLE, 1), "newly kept": (style.GREEN, -1)}
MOST_IN_LEGEND = 12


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
    table, figure = as_comparison(comparison).table, style.new_figure(4.0)
    ax = figure.subplots()
    rate, count = table["false_positives_per_hour"], table["false_positives"]
    per_event = np.nan_to_num((rate / count).max())
    spread = np.sqrt(count + 0.25)  # Poisson, as the Wilson interval of recovery is binomial
    x_errors = per_event * np.array([spread - 0.5, spread + 0.5])
    if table["recovery"].notna().any():
        y, label = 100 * table["recovery"], "Injected bursts found (%)"
        y_errors = np.abs(100 * table[["recovery_low", "recovery_high"]].to_numpy().T - y.to_numpy())
    else:
        y, label, y_errors = 100 * (1 - table["masked_fraction"]), "Data kept (%)", np.zeros_like(x_errors)
    style.tidy(ax, label, "False positives per beam-hour")
    handles = []
    for index, (name, best) in enumerate(zip(table["variant"], table["unbeaten"], strict=True)):
        look = style.series_style(index, 8)
        errors = y_errors[:, index, None], x_errors[:, index, None]
        ax.errorbar(rate.iloc[index], y.iloc[index], *errors, linewidth=0.9, **look)
        handles.append(Line2D([], [], linestyle="", label=label_of(index, name) + " ★" * best, **look))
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
        text = ", ".join(map(letter, indices[:8])) + "…" * (len(indices) > 8)
        ax.annotate(
            text, points[indices[0]], (9, 8), textcoords="offset points", weight="bold", color=style.INK
        )


def draw_costs(table: pd.DataFrame) -> Figure:
    searched, rows = bool(table["events"].notna().any()), np.arange(len(table))
    figure = style.new_figure(1.25 + 0.32 * len(table))
    *events, masked, cpu = figure.subplots(
        1, 2 + searched, sharey=True, width_ratios=[1.8, 1, 1][not searched :]
    )
    for ax in events:
        style.tidy(ax, "", "Events")
        left = np.zeros(len(table))
        for status in ("kept", "new", "gone"):
            counts, colour = table[f"events_{status}"].fillna(0).to_numpy(), _STATUSES[status][0]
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
    by_channel, by_time, *events = figure.subplots(1, 2 + searched, gridspec_kw={"wspace": 0.06})
    differences, timeline = comparison.masks[variant], Timeline(baseline, comparison.min_snr)
    time_label = "Time (s)" + ", without long gaps" * (len(timeline.epochs) > 1)
    style.tidy(by_channel, "Samples changed (%)", style.FREQ_LABEL, "Mask, by channel")
    _mirrored(by_channel, *_by_channel(list(differences.values())))
    style.tidy(by_time, "Samples changed (%)", time_label, "Mask, by time")
    edges, by_bin = _by_time(baseline, differences, timeline)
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


def _by_time(
    run: Run, differences: dict[str, MaskDifference], timeline: Timeline
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the beams, on the clock that they share."""
    beams = [
        (differences[beam.label], timeline.origins[beam])
        for beam in run.beams.values()
        if beam.label in differences
    ]
    times = [timeline.joined(each.time_edges_s + origin) for each, origin in beams]
    edges = np.linspace(min(t[0] for t in times), max(t[-1] for t in times), TIME_BINS + 1)
    totals = np.zeros((3, TIME_BINS))  # the two sides, and the time that they cover
    for (each, _), own in zip(beams, times, strict=True):
        amounts = np.nan_to_num([*each.by_time, np.isfinite(each.by_time[0])]) * np.diff(own)
        totals += [np.diff(np.interp(edges, own, np.append(0, row.cumsum()))) for row in amounts]
    with np.errstate(invalid="ignore"):
        return edges, totals[:2] / totals[2]


def _mirrored(ax: Axes, edges: np.ndarray, sides: np.ndarray) -> None:
    """What is newly masked goes up, and what is newly kept goes down."""
    ax.use_sticky_edges = False
    for fraction, (colour, sign) in zip(np.nan_to_num(sides), _SIDES.values(), strict=True):
        if fraction.any():
            ax.stairs(
                100 * sign * fraction, edges, fill=True, facecolor=colour, edgecolor=colour, linewidth=0.8
            )
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set_xlim(edges.min(), edges.max())
    ax.yaxis.set_major_formatter(lambda y, _: f"{abs(round(y, 9)):g}")
    if not np.nan_to_num(sides).any():
        ax.set_yticks([])
        style.say(ax, "No difference")
