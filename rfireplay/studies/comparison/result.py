"""The result of comparing variants, for a terminal, a notebook and a spreadsheet."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rfireplay.errors import InputError
from rfireplay.phrases import duration, html_table
from rfireplay.products import Run, write_bytes
from rfireplay.studies.comparison.differences import MaskDifference


@dataclass(frozen=True, repr=False)
class Comparison:
    """Differences are from the first variant, the baseline. Events count from S/N `min_snr` up.

    Attributes:
        runs: by the name of the variant.
        table: one row per variant. What could not be measured, with no search or no injections, is NaN.
        events: those of every later variant, and the baseline's that it lost, with `variant`, `status`
            and `baseline_snr`.
        completeness: the tables of `rfireplay.completeness` with a `variant` column, if bursts were injected.
        masks: by later variant, and then by the label of the beam.
        seconds: the time that was compared, summed over beams. It is what every run really read.
        caveats: sentences on what was left out, and on what else differs between the runs.
    """

    runs: dict[str, Run]
    min_snr: float
    table: pd.DataFrame
    events: pd.DataFrame
    completeness: pd.DataFrame | None
    masks: dict[str, dict[str, MaskDifference]]
    seconds: float
    caveats: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Warning: {caveat}." for caveat in self.caveats)])

    def _repr_html_(self) -> str:
        notes = [self._notes(), *(f"Warning: {caveat}." for caveat in self.caveats)]
        return html_table(list(map(_in_words, self.table.to_dict("records"))), notes)

    def summary(self) -> str:
        """The table, for a terminal."""
        rows = [_in_words(row) for row in self.table.to_dict("records")]
        widths = {title: max(len(title), *(len(row[title]) for row in rows)) for title in rows[0]}
        lines = [
            "  ".join(
                f"{text:{'>' if i else '<'}{widths[title]}}" for i, (title, text) in enumerate(row.items())
            )
            for row in [{title: title for title in widths}, *rows]
        ]
        return "\n".join([*lines, self._notes()])

    def _notes(self) -> str:
        notes = [f"Changes are from the first variant, over {duration(self.seconds)} of data."]
        if self.table["events"].notna().all():
            notes.append(f"Events count from S/N {self.min_snr:g}.")
            if self.table["events_faded"].any():
                notes.append("A kept event has faded if the variant still has it, but below that.")
            if self.table["unbeaten"].any():
                notes.append("* No other variant beats it on both false positives and recovery.")
            else:
                notes.append("Add --inject to see what each variant costs in bursts.")
        return " ".join(notes)

    def write_tables(self, out: str | Path) -> None:
        """Write `table`, `events` and `completeness` into a folder as CSV."""
        Path(out).mkdir(parents=True, exist_ok=True)
        tables = {"comparison": self.table, "event_changes": self.events, "completeness": self.completeness}
        for name, table in tables.items():
            path = Path(out) / f"{name}.csv"
            if table is None:
                path.unlink(missing_ok=True)
            else:
                as_text = table.assign(variant=table["variant"].map(_not_a_formula))
                write_bytes(path, as_text.to_csv(index=False, lineterminator="\n").encode())


def as_comparison(value: object) -> Comparison:
    if not isinstance(value, Comparison):
        raise InputError(f"comparison={value!r:.80}: give what `compare` or `compare_runs` returned")
    return value


def _in_words(row: dict[Any, Any]) -> dict[str, str]:
    def shown(pattern: str, key: str) -> str:
        return "-" if pd.isna(row[key]) else pattern.format(**row)

    return {
        "variant": f"{row['variant']} *" if row["unbeaten"] else row["variant"],
        "masked": shown("{masked_fraction:.2%}", "masked_fraction"),
        "change": shown("+{newly_masked:.2%} -{newly_kept:.2%}", "newly_masked"),
        "events": shown("{events:.0f}", "events"),
        "kept/gone/new": shown("{events_kept:.0f}/{events_gone:.0f}/{events_new:.0f}", "events"),
        "faded": shown("{events_faded:.0f}", "events"),
        "false/hour": shown("{false_positives_per_hour:.1f}", "false_positives"),
        "sky": shown("{sky_events:.0f}", "events"),
        "recovered": shown("{recovered:.0f} of {injected:.0f}", "injected"),
        "CPU s": shown("{cpu_s:.1f}", "cpu_s"),
    }


def _not_a_formula(text: str) -> str:
    """Spreadsheets run a cell that starts with one of these, unless an apostrophe marks it as text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
