"""The page of `rfireplay tune`."""

from pathlib import Path
from typing import Any

import pandas as pd

from rfireplay.report import Listing, Page, Table, Text
from rfireplay.tuning.figures import figures_of, plot_tuning
from rfireplay.tuning.folder import PAGE, TRIALS
from rfireplay.tuning.result import VERDICTS, Tuning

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
    if tuning.verdict not in ("cured", "calm"):
        page.alerts.append((VERDICTS[tuning.verdict], []))
    page.tiles += _tiles(tuning)
    page.add("The hotfix", *[Text(VERDICTS[tuning.verdict])] * (not page.alerts))
    page.add(
        "The hotfix",
        *(Text(note, "note") for note in tuning.notes),
        Listing("best.yaml", tuning.hotfix.splitlines(), "diff"),
    )
    if tuning.findings():
        parts = (line.replace("->", "→").replace("+-", "±").split(": ") for line in tuning.findings())
        page.add(
            "The hotfix",
            Table([{"Held-out data": name, "Result, with its 68% interval": text} for name, text in parts]),
        )
    for name in figures_of(tuning):
        title, caption = _CAPTIONS[name]
        if name == "culprit" and tuning.details and tuning.details.likeness:
            page.add(
                title, *(Text(f"The unchanged chain leaves {culprit}.") for culprit in tuning.culprits[:3])
            )
            caption = f"{tuning.details.likeness.where}. {caption}"
        page.add(title, page.picture(plot_tuning(tuning, name), name, title, caption))
    if len(tuning.trials):
        rows = tuning.trials.sort_values(["best", "score", "leak"], ascending=[False, True, True]).head(
            MOST_ROWS
        )
        page.add(
            "Trials", Text(f"These are the best {len(rows)} of {len(tuning.trials)}. {TRIALS} has them all.")
        )
        page.add(
            "Trials", Table([_row(row) for row in rows.to_dict("records")], [0] * bool(rows["best"].any()))
        )
    return page.write()


def _tiles(tuning: Tuning) -> list[tuple[str, str]]:
    if tuning.held_out is None:
        return []
    rows = tuning.held_out.to_dict("index")
    tiles = [
        ("{before:.0f} → {after:.0f}".format_map(rows["false events"]), "false events in the held-out data")
    ]
    if bursts := rows.get("S/N of all bursts"):
        tiles.append(
            (
                f"{bursts['ratio']:.0%} ± {bursts['ratio_high'] - bursts['ratio']:.0%}",
                "of their S/N is kept by bursts",
            )
        )
    tiles.append(("{before:.1%} → {after:.1%}".format_map(rows["masked"]), "masked or missing"))
    return tiles + [(f"{cost:.2f} times", "the time in L1") for cost in [tuning.cost] if cost]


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
