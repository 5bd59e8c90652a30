"""The page of `rfireplay compare`."""

from pathlib import Path
from typing import Any

import numpy as np

from rfireplay import arguments
from rfireplay.chain import diff_chains
from rfireplay.phrases import duration
from rfireplay.report import facts
from rfireplay.report.page import Listing, Page, Text, first_of
from rfireplay.report.recovery import draw_completeness
from rfireplay.report.variants import draw_costs, label_of, letter, plot_changes, plot_tradeoff
from rfireplay.studies import Comparison, as_comparison

MOST_DETAILED, MOST_CURVES, MOST_LINES = 12, 7, 60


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
    comparison, folder = as_comparison(comparison), arguments.path("folder", folder)
    names, baseline = list(comparison.runs), next(iter(comparison.runs.values()))
    beams = [beam for beam in baseline.beams.values() if beam.label in comparison.masks[names[1]]]
    subtitle = (
        f"{duration(comparison.seconds)} {facts.in_beams(beams)}. Changes are from the baseline, {names[0]}."
    )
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
        page.add(
            "Injected bursts", page.picture(figure, "completeness", "Completeness of each variant", caption)
        )
    for index, name in list(enumerate(names))[1:]:
        page.add("What changed", Text(f"{letter(index)}: {name}", "heading"), _diff(comparison, name))
        if index in ranked[:MOST_DETAILED]:
            figure = plot_changes(comparison, name)
            page.add("What changed", page.picture(figure, f"changes-{letter(index)}", f"How {name} differs"))
    if len(ranked) > MOST_DETAILED:
        page.add("What changed", Text(f"Only the best {MOST_DETAILED} variants are drawn.", "note"))
    return page.write()


def _verdict(page: Page, comparison: Comparison) -> None:
    table, searched = comparison.table, comparison.table["events"].notna().any()
    rows = [_row(index, row) for index, row in enumerate(table.to_dict("records"))]
    page.add("Variants", facts.filled(rows, np.flatnonzero(table["unbeaten"]).tolist()))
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
        page.add(
            "Variants",
            page.picture(
                plot_tradeoff(comparison), "tradeoff", "False positives against their cost", caption
            ),
        )
    page.add("Variants", page.picture(draw_costs(table), "costs", "Events, masked fraction and CPU time"))


def _ranked(comparison: Comparison) -> list[int]:
    """The positions of the later variants, the most promising first."""
    later = comparison.table.reset_index(drop=True)[1:]
    return list(
        later.sort_values(["unbeaten", "false_positives"], ascending=[False, True], kind="stable").index
    )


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
    def shown(key: str, pattern: str, change: bool = False) -> str:
        return "" if np.isnan(row[key]) or (change and not index) else pattern.format(row[key], **row)

    return {
        "Variant": f"{letter(index)}: {row['variant']}" + " ★" * row["unbeaten"],
        "False positives": shown("false_positives", "{:,.0f}"),
        "Per beam-hour": shown("false_positives_per_hour", "{:,.1f}"),
        "Bursts found": shown("injected", "{recovered:.0f} of {injected:.0f}"),
        "Recovery (68% interval)": facts.recovery_text(
            row["recovery"], row["recovery_low"], row["recovery_high"]
        ),
        "Events kept / gone / new": shown(
            "events_kept", "{:,.0f} / {events_gone:,.0f} / {events_new:,.0f}", True
        ),
        "Faded": shown("events_faded", "{:,.0f}", True),
        "Sky events": shown("sky_events", "{:,.0f}"),
        "Masked": shown("masked_fraction", "{:.2%}"),
        "Newly masked": shown("newly_masked", "{:.2%}", True),
        "Newly kept": shown("newly_kept", "{:.2%}", True),
        "CPU (s)": shown("cpu_s", "{:,.1f}"),
    }


def _diff(comparison: Comparison, name: str) -> Listing | Text:
    baseline = next(iter(comparison.runs.values()))
    lines = diff_chains(baseline.chain, comparison.runs[name].chain).splitlines()[2:]
    if not lines:
        return Text("Its chain has the same steps as the baseline's.")
    return Listing("Its chain, against the baseline's", first_of(lines, MOST_LINES), "diff")
