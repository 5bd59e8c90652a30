"""Variants of a chain on the same data, side by side."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rfireplay.bursts.matching import match_events
from rfireplay.chain import Chain
from rfireplay.errors import InputError
from rfireplay.products.files import write_bytes
from rfireplay.products.run import Run, open_run
from rfireplay.replay import engine
from rfireplay.replay.options import Options
from rfireplay.search import load_search
from rfireplay.studies.completeness import THRESHOLD, completeness, false_positives, recovery
from rfireplay.studies.differences import MaskDifference, common_interval, event_changes, mask_difference
from rfireplay.studies.variants import distinct, make_variants
from rfireplay.text import printable

log = logging.getLogger(__name__)
STATUSES = "kept", "gone", "new"


@dataclass(frozen=True)
class Comparison:
    """Differences are from the first variant, the baseline. Events count from S/N `min_snr` up.

    Attributes:
        runs: by the name of the variant.
        table: one row per variant. What could not be measured, with no search or no injections, is NaN.
        events: those of every later variant, and the baseline's that it lost, with `variant` and `status`.
        completeness: the tables of `rfireplay.completeness` with a `variant` column, if bursts were injected.
        masks: by later variant, and then by the label of the beam.
    """

    runs: dict[str, Run]
    min_snr: float
    table: pd.DataFrame = field(repr=False)
    events: pd.DataFrame = field(repr=False)
    completeness: pd.DataFrame | None = field(repr=False)
    masks: dict[str, dict[str, MaskDifference]] = field(repr=False)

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
        notes = ["Changes are from the first variant."]
        if self.table["events"].notna().all():
            notes.append(f"Events count from S/N {self.min_snr:g}.")
            marked = self.table["unbeaten"].any()
            notes.append(
                "* No other variant beats it on both false positives and recovery."
                if marked
                else "Add --inject to see what each variant costs in bursts."
            )
        return "\n".join([*lines, " ".join(notes)])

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


def compare(
    inputs: engine.Inputs,
    out: str | Path,
    *,
    chains: Sequence[str | Path | Chain] = (),
    settings: Sequence[str] = (),
    vary: Sequence[str] = (),
    mask_file: str | Path | None = None,
    min_snr: float = THRESHOLD,
    **options: Any,
) -> Comparison:
    """Like `rfireplay compare`: replay each variant into `out/runs`, and write the tables.

    `write_comparison_page` draws the result.

    Args:
        settings, vary: each as `--set` and `--vary` take it.
        options: as for `rfireplay.run`.
    """
    variants = make_variants(Path(out), chains, settings, vary, mask_file)
    chosen = Options(**options)
    check_min_snr(chosen, min_snr)
    comparison = compare_runs(engine.replay(inputs, variants, chosen), min_snr=min_snr)
    comparison.write_tables(out)
    return comparison


def check_min_snr(options: Options, min_snr: float) -> None:
    """Refuse before the replay what `compare_runs` would refuse after it."""
    search = options.search
    if isinstance(search, str | Path):
        search = load_search(search)
    lowest = options.threshold or (search.threshold if search else 0)
    if search and lowest > min_snr:
        raise InputError(
            f"--min-snr {min_snr:g}: the search keeps no events below {lowest:g}; lower --threshold"
        )


def compare_runs(
    runs: Sequence[Run | str | Path], *, min_snr: float = THRESHOLD, bursts: pd.DataFrame | None = None
) -> Comparison:
    """Compare finished runs of the same data with the first of them. Nothing is written.

    Args:
        bursts: those known to be in the data, such as a simulation's truth, to stand in for injections.
    """
    opened = [run if isinstance(run, Run) else open_run(run) for run in runs]
    _check_comparable(opened, min_snr)
    names = [run.chain.name for run in opened]
    if len(set(names)) < len(names):
        names = distinct(printable(run.path.resolve().name) for run in opened)
    named, baseline = dict(zip(names, opened, strict=True)), opened[0]
    pairs = {
        name: [(beam, run.beams[key]) for key, beam in baseline.beams.items()] for name, run in named.items()
    }
    masks = {name: {old.label: mask_difference(old, new) for old, new in pairs[name]} for name in names[1:]}
    events = pd.concat(
        [event_changes(*pair, min_snr).assign(variant=name) for name in names[1:] for pair in pairs[name]],
        ignore_index=True,
    )
    events = events[["variant", "status", *events.columns.drop(["variant", "status"])]]
    curves = {
        name: completeness(recovery(run, min_snr, bursts))
        for name, run in named.items()
        if run.search and (run.recipe.inject or bursts is not None)
    }
    statuses = {name: events["status"][events["variant"] == name] for name in names[1:]}
    rows = [
        {"variant": name}
        | _mask_columns(run, list(masks.get(name, {}).values()))
        | _event_columns(run, statuses.get(name), min_snr, bursts)
        | _recovery_columns(curves.get(name))
        | {"cpu_s": run.cpu_seconds, "cpu_per_data_s": run.cpu_seconds / _seconds(run)}
        for name, run in named.items()
    ]
    table = pd.DataFrame(rows)
    table["unbeaten"] = unbeaten(table["false_positives_per_hour"].to_numpy(), table["recovery"].to_numpy())
    tidy = pd.concat(curves, names=["variant"]).reset_index(0).reset_index(drop=True) if curves else None
    return Comparison(named, min_snr, table, events, tidy, masks)


def unbeaten(false_rates: np.ndarray, recoveries: np.ndarray) -> np.ndarray:
    """Which variants have no rival that is as good in both measures and better in one."""
    fewer, more = false_rates[:, None] - false_rates, recoveries - recoveries[:, None]
    beaten = ((fewer >= 0) & (more >= 0) & (fewer + more > 0)).any(axis=1)
    return ~beaten & np.isfinite(false_rates + recoveries)


def _check_comparable(runs: Sequence[Run], min_snr: float) -> None:
    if len(runs) < 2:
        raise InputError(
            f"{runs[0].path if runs else 'runs'}: there is nothing to compare with; give two runs"
        )
    if not np.isfinite(min_snr):
        raise InputError(f"--min-snr {min_snr}: give the S/N from which events count, such as {THRESHOLD:g}")
    for run in runs:
        if not run.finished:
            raise InputError(f"{run.path}: the run is {run.state}; repeat its command to finish it")
        first, other = (
            {key: (b.axes, b.clock, b.nt) for key, b in each.beams.items()} for each in (runs[0], run)
        )
        if first != other:
            raise InputError(
                f"{run.path}: its beams or times are not those of {runs[0].path}; replay the same data"
            )
        _check_intervals(runs[0], run)
        if run.recipe.inject != runs[0].recipe.inject:
            log.warning(
                "%s has other injections than %s, so recovery is not like for like", run.path, runs[0].path
            )
        if run.search and run.search.threshold > min_snr:
            raise InputError(
                f"{run.path}: has no events below S/N {run.search.threshold:g}; raise --min-snr to that"
            )


def _check_intervals(baseline: Run, run: Run) -> None:
    pairs = [(beam, run.beams[key]) for key, beam in baseline.beams.items()]
    if not any(range(*common_interval(*pair)) for pair in pairs):
        raise InputError(f"{run.path}: it shares no time with {baseline.path}; replay the same interval")
    if any((old.start, old.stop) != (new.start, new.stop) for old, new in pairs):
        log.warning(
            "%s covers another interval than %s: changes are of the time that they share, and totals are not",
            run.path,
            baseline.path,
        )


def _seconds(run: Run) -> float:
    return sum(beam.seconds for beam in run.beams.values()) or np.nan


def _mask_columns(run: Run, differences: Sequence[MaskDifference]) -> dict[str, Any]:
    beams = [beam for beam in run.beams.values() if beam.samples]
    fraction = sum(beam.masked_fraction * beam.seconds for beam in beams) / _seconds(run)
    changed = sum((d.by_channel.mean(axis=1) * d.samples for d in differences if d.samples), np.zeros(2))
    more, less = changed / max(1, sum(d.samples for d in differences))
    return {"masked_fraction": fraction, "newly_masked": more, "newly_kept": less}


def _event_columns(
    run: Run, statuses: "pd.Series[str] | None", min_snr: float, bursts: pd.DataFrame | None
) -> dict[str, Any]:
    count, suspects = int((run.events["snr"] >= min_snr).sum()), false_positives(run, min_snr)
    false = len(suspects)
    if bursts is not None:
        for beam in run.beams.values():
            own = suspects.loc[suspects.index.intersection(beam.events.index)]
            false -= int((match_events(own, bursts[bursts["beam"] == beam.number], beam.axes) >= 0).sum())
    changes = {"kept": count} if statuses is None else statuses.value_counts().to_dict()
    columns = {
        "events": count,
        **{f"events_{status}": changes.get(status, 0) for status in STATUSES},
        "false_positives": false,
        "false_positives_per_hour": false * 3600 / _seconds(run),
    }
    return columns if run.search else dict.fromkeys(columns, np.nan)


def _recovery_columns(curve: pd.DataFrame | None) -> dict[str, Any]:
    names = {
        "injected": "injected",
        "recovered": "found",
        "recovery": "completeness",
        "recovery_low": "completeness_low",
        "recovery_high": "completeness_high",
        "snr_ratio": "snr_ratio",
    }
    return {name: np.nan if curve is None else curve[source].iloc[0] for name, source in names.items()}


def _in_words(row: dict[Any, Any]) -> dict[str, str]:
    def shown(pattern: str, key: str) -> str:
        return "-" if pd.isna(row[key]) else pattern.format(**row)

    return {
        "variant": row["variant"] + " *" * row["unbeaten"],
        "masked": shown("{masked_fraction:.2%}", "masked_fraction"),
        "change": shown("+{newly_masked:.2%} -{newly_kept:.2%}", "newly_masked"),
        "events": shown("{events:.0f}", "events"),
        "kept/gone/new": shown("{events_kept:.0f}/{events_gone:.0f}/{events_new:.0f}", "events"),
        "false/hour": shown("{false_positives_per_hour:.1f}", "false_positives"),
        "recovered": shown("{recovered:.0f} of {injected:.0f}", "injected"),
        "CPU s": shown("{cpu_s:.1f}", "cpu_s"),
    }


def _not_a_formula(text: str) -> str:
    """Spreadsheets run a cell that starts with one of these, unless an apostrophe marks it as text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
