"""What a tuning found, as numbers and in words."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pandas as pd

from rfireplay.chain import Chain
from rfireplay.phrases import counted, titled_lines
from rfireplay.studies import Culprit
from rfireplay.tuning import thresholds
from rfireplay.tuning.held_out import HeldOut
from rfireplay.tuning.journal import HOTFIX
from rfireplay.tuning.limits import ALL
from rfireplay.tuning.strategy import REAL_SOURCES, excesses, score
from rfireplay.tuning.trials import Trial, TuningSetup

TuningVerdict = Literal["cured", "reduced", "unconfirmed", "failed", "unfinished", "calm"]
VERDICTS: dict[TuningVerdict, str] = {
    "cured": "The hotfix ends the storm, also on the held-out data.",
    "reduced": "The hotfix only weakens the storm. None was found that ends it within the limits.",
    "unconfirmed": "The hotfix works on the data for tuning, but the held-out data does not confirm it.",
    "failed": "Nothing works: no hotfix within the limits halves the storm, so the chain is unchanged.",
    "unfinished": "There is a storm, but the search could not finish, so the chain is unchanged.",
    "calm": "There is no storm, so the chain is unchanged.",
}


@dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` found.

    Attributes:
        path: the folder that holds `best.yaml`, `best.json`, `trials.csv` and `tuning.html`.
        verdict: `cured`, `reduced`, `unconfirmed`, `failed` (nothing works), `unfinished` (time or data
            ran out before a hotfix was found) or `calm` (there is no storm).
        chain: the chain to use, which is the unchanged one after the last three.
        changes: what the hotfix does, as one sentence for each move.
        culprits: what passes the unchanged chain, the strongest first.
        trials: one row for each hotfix that was tried.
        data: the intervals that were used, by what they were used for.
        notes: what was left out, or cut short.
    """

    path: Path
    verdict: TuningVerdict
    chain: Chain
    search: str
    min_snr: float
    data: dict[str, list[str]]
    notes: list[str]
    changes: list[str] = field(default_factory=list)
    culprits: list[Culprit] = field(default_factory=list)
    trials: pd.DataFrame = field(default_factory=lambda: _table([], ["loss"]))
    cost: float | None = None
    details: HeldOut | None = None

    @property
    def held_out(self) -> pd.DataFrame | None:
        """Each measure before and after the hotfix, and their ratio with its 68% interval."""
        return self.details.measures if self.details else None

    @property
    def hotfix(self) -> str:
        """The text of `best.yaml`."""
        return (self.path / HOTFIX).read_text(encoding="utf-8")

    def findings(self) -> list[str]:
        """The held-out results, one to a line."""
        return [f"{measure}: {result}" for measure, result in held_out_results(self).items()]

    def summary(self) -> str:
        stages = self.trials["stage"].tolist()
        dropped, confirmed = map(stages.count, ("dropped", "confirmed"))
        trials = f"{dropped} dropped early, {confirmed} confirmed in the whole search"
        sections = {
            "Search": [self.search],
            **self.data,
            "Culprit": list(map(str, self.culprits[:3])),
            "Trials": [f"{counted(len(stages), 'chain')}: {trials}"] if stages else [],
            "Hotfix": self.changes,
            "Result": self.findings(),
            "Verdict": [VERDICTS[self.verdict]],
            "Note": self.notes,
        }
        return titled_lines(sections, width=10)

    def comments(self) -> str:
        """What stands above the hotfix in its file."""
        lines = [f"Written by rfireplay tune. {VERDICTS[self.verdict]}"]
        lines += [f"Culprit: {culprit}." for culprit in self.culprits[:1]]
        lines += [f"Change: {change}." for change in self.changes]
        lines += [f"Held out, {name}: {text}." for name, text in held_out_results(self, brief=True).items()]
        lines += [f"Note: {note}" for note in self.notes]
        return "".join(
            f"{textwrap.fill(line, 108, initial_indent='# ', subsequent_indent='#   ')}\n" for line in lines
        )

    def __repr__(self) -> str:
        return f"<Tuning {self.path}: {self.verdict}, {'; '.join(self.changes) or 'no change'}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def held_out_results(
    tuning: Tuning, brief: bool = False, arrow: str = "->", plus_minus: str = "+-"
) -> dict[str, str]:
    """Each measure and its result, in words. `brief` is only the false events and all bursts' S/N."""
    if (held_out := tuning.details) is None:
        return {}
    false = held_out.false
    results = {"false events": f"{false.before} {arrow} {false.after} at S/N {tuning.min_snr:g} or more"}
    if false.before:
        results["false events"] += (
            f"; {false.ratio:.0%} are left ({false.ratio_low:.0%} to {false.ratio_high:.0%})"
        )
    if not brief:
        found = held_out.found
        results["injected bursts found"] = f"{found.before} {arrow} {found.after} of {found.count}"
    for name, snr in held_out.snr.items():
        if name == ALL or not brief:
            kept = f"{snr.ratio:.3f} {plus_minus} {snr.ratio_high - snr.ratio:.3f}"
            results[f"S/N of {name} bursts"] = f"{kept} of what it was ({snr.count} bursts)"
    if brief:
        return results
    results["masked or missing"] = f"{held_out.masked.before:.1%} {arrow} {held_out.masked.after:.1%}"
    for label, loss in held_out.real_losses.items():
        results[f"S/N of {REAL_SOURCES[label]}"] = f"{1 - loss:.2f} of what it was"
    if tuning.cost is not None:
        results["time in L1"] = f"{tuning.cost:.2f} of what it was"
    return results


def verdict_of(held_out: HeldOut) -> TuningVerdict:
    false = held_out.false
    if false.before < thresholds.FEWEST_EVENTS - 1 or false.after > thresholds.REDUCED * false.before:
        return "unconfirmed"
    single_is_chance = false.after == 1 and false.before >= 2 / thresholds.REDUCED
    return "cured" if false.after <= thresholds.CURED * false.before or single_is_chance else "reduced"


def limit_notes(
    trials: Sequence[Trial], best: Trial | None, held_out: HeldOut | None, setup: TuningSetup
) -> list[str]:
    """Limits that stood in the way of a cure, that the held-out data passes, or that could not be checked."""
    notes = []
    limits = setup.limits
    cures = [trial for trial in trials if trial.stage != "dropped" and trial.leak <= thresholds.CURED]
    ruled_out = [trial for trial in cures if excesses(trial, limits)]
    if ruled_out and (best is None or best.leak > thresholds.CURED):
        cure = min(ruled_out, key=lambda trial: score(trial, limits))
        effect = (
            f"leaves {cure.leak:.0%} of the storm and costs bursts {cure.losses.get(ALL, 0):.0%} of their S/N"
        )
        cause = " and ".join(excesses(cure, limits))
        notes.append(f"{cause} ruled out a hotfix that {effect}: {cure.tried.hotfix.describe(setup.axes)}.")
    for name, limit in limits.loss.items():
        if best and name not in best.losses:
            notes.append(f"No injected burst was {name}, so that limit was not checked; change --inject.")
        elif held_out and name in held_out.snr and 1 - held_out.snr[name].ratio_high > limit:
            notes.append(f"On the held-out data, {name} bursts lose more than the limit of {limit:.0%}.")
    return notes


def trial_table(trials: Sequence[Trial], best: Trial | None, setup: TuningSetup) -> pd.DataFrame:
    limits = setup.limits
    loss_columns = {ALL: "loss"} | {name: f"loss_{name.replace('-', '_')}" for name in limits.classes}
    rows = [
        (
            *(trial.tried.hotfix.describe(setup.axes), trial.stage, trial.false, trial.leak),
            *(trial.losses.get(name) for name in loss_columns),
            *(trial.masked, trial.tried.cost, None if trial.stage == "dropped" else score(trial, limits)),
            *(" and ".join(excesses(trial, limits)), trial is best, trial.tried.key),
        )
        for trial in trials
    ]
    return _table(rows, list(loss_columns.values()))


def _table(rows: Sequence[tuple[object, ...]], loss_columns: list[str]) -> pd.DataFrame:
    numbers = ["leak", *loss_columns, "masked", "l1_cost", "score"]
    table = pd.DataFrame(
        rows, columns=["hotfix", "stage", "false_events", *numbers, "ruled_out_by", "best", "keys"]
    )
    return table.astype({"false_events": "Int64", "best": "bool"} | dict.fromkeys(numbers, "float"))
