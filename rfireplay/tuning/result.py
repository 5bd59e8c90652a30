"""What a tuning found, as numbers and in words."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pandas as pd

from rfireplay.chain import Chain
from rfireplay.phrases import counted
from rfireplay.samples import Axes
from rfireplay.sky import BURST
from rfireplay.studies import Culprit
from rfireplay.tuning.choosing import FEWEST_EVENTS
from rfireplay.tuning.held_out import HeldOut
from rfireplay.tuning.limits import ALL, TuningLimits
from rfireplay.tuning.strategy import excesses, score
from rfireplay.tuning.trials import Trial

TuningVerdict = Literal["cured", "reduced", "unconfirmed", "failed", "unfinished", "calm"]
CURED, REDUCED = 0.1, 0.5  # of the false events may be left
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
    trials: pd.DataFrame = field(default_factory=lambda: trial_table([], None, None, None))
    cost: float | None = None
    details: HeldOut | None = None

    @property
    def held_out(self) -> pd.DataFrame | None:
        """Each measure before and after the hotfix, and their ratio with its 68% interval."""
        return self.details.measures if self.details else None

    @property
    def hotfix(self) -> str:
        """The text of `best.yaml`."""
        return (self.path / "best.yaml").read_text(encoding="utf-8")

    def findings(self) -> list[str]:
        """The held-out results, one to a line."""
        if self.details is None:
            return []
        lines = []
        for name, row in self.details.measures.to_dict("index").items():
            if name == "false events":
                left = f"{row['ratio']:.0%} are left ({row['ratio_low']:.0%} to {row['ratio_high']:.0%})"
                counts = f"{row['before']:.0f} -> {row['after']:.0f} at S/N {self.min_snr:g} or more"
                lines.append(f"false events: {counts}" + f"; {left}" * bool(row["before"]))
            elif name == "bursts found":
                lines.append(
                    "injected bursts found: {before:.0f} -> {after:.0f} of {count:.0f}".format_map(row)
                )
            elif name == "masked":
                lines.append(f"masked or missing: {row['before']:.1%} -> {row['after']:.1%}")
            else:
                error = row["ratio_high"] - row["ratio"]
                lines.append(
                    f"{name}: {row['ratio']:.3f} +- {error:.3f} of what it was ({row['count']:.0f} bursts)"
                )
        for label, loss in self.details.real_losses.items():
            lines.append(
                f"S/N of the real {'bursts' if label == BURST else 'pulsar'}: {1 - loss:.2f} of what it was"
            )
        return lines + [f"time in L1: {self.cost:.2f} of what it was" for _ in range(self.cost is not None)]

    def summary(self) -> str:
        sections = {
            "Search": [self.search],
            **self.data,
            "Culprit": list(map(str, self.culprits[:3])),
            "Trials": [_stages(self.trials)] * bool(len(self.trials)),
            "Hotfix": self.changes,
            "Result": self.findings(),
            "Verdict": [VERDICTS[self.verdict]],
            "Note": self.notes,
        }
        return "\n".join(
            f"{'' if i else title:10}{line}"
            for title, lines in sections.items()
            for i, line in enumerate(lines)
        )

    def comments(self) -> str:
        """What stands above the hotfix in its file."""
        lines = [f"Written by rfireplay tune. {VERDICTS[self.verdict]}"]
        lines += [f"Culprit: {culprit}." for culprit in self.culprits[:1]]
        lines += [f"Change: {change}." for change in self.changes]
        lines += [
            f"Held out, {line}." for line in self.findings() if line.startswith(("false", "S/N of all"))
        ]
        lines += [f"Note: {note}" for note in self.notes]
        return "".join(
            f"{textwrap.fill(line, 108, initial_indent='# ', subsequent_indent='#   ')}\n" for line in lines
        )

    def __repr__(self) -> str:
        return f"<Tuning {self.path}: {self.verdict}, {'; '.join(self.changes) or 'no change'}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def verdict_of(held_out: HeldOut) -> TuningVerdict:
    before, after = held_out.measures[["before", "after"]].to_numpy()[0]
    if before < FEWEST_EVENTS - 1 or after > REDUCED * before:
        return "unconfirmed"
    return "cured" if after <= max(CURED * before, before >= 2 / REDUCED) else "reduced"


def limit_notes(
    trials: Sequence[Trial], best: Trial | None, held_out: HeldOut | None, limits: TuningLimits, axes: Axes
) -> list[str]:
    """Limits that stood in the way of a cure, that the held-out data passes, or that could not be checked."""
    notes = []
    cures = [
        trial
        for trial in trials
        if trial.stage != "dropped" and trial.leak <= CURED and excesses(trial, limits)
    ]
    if cures and (best is None or best.leak > CURED):
        cure = min(cures, key=lambda trial: score(trial, limits))
        effect = (
            f"leaves {cure.leak:.0%} of the storm and costs bursts {cure.losses.get(ALL, 0):.0%} of their S/N"
        )
        cause = " and ".join(excesses(cure, limits))
        notes.append(f"{cause} ruled out a hotfix that {effect}: {cure.hotfix.describe(axes)}.")
    for name, limit in limits.loss.items():
        row = f"S/N of {name} bursts"
        if best and name not in best.losses:
            notes.append(f"No injected burst was {name}, so that limit was not checked; change --inject.")
        elif held_out and row in held_out.measures.index and 1 - held_out.measures["ratio_high"][row] > limit:
            notes.append(f"On the held-out data, {name} bursts lose more than the limit of {limit:.0%}.")
    return notes


def trial_table(
    trials: Sequence[Trial], best: Trial | None, limits: TuningLimits | None, axes: Axes | None
) -> pd.DataFrame:
    losses = {
        name: "loss" + f"_{name}".replace("-", "_") * (name != ALL)
        for name in (ALL, *(limits.classes if limits else ()))
    }
    rows = [
        (
            *(trial.hotfix.describe(axes), trial.stage, trial.false, trial.leak),
            *(trial.losses.get(name) for name in losses),
            *(trial.masked, trial.built.cost, None if trial.stage == "dropped" else score(trial, limits)),
            *(" and ".join(excesses(trial, limits)), trial is best, trial.built.key),
        )
        for trial in trials
        if limits and axes
    ]
    numbers = ["leak", *losses.values(), "masked", "l1_cost", "score"]
    table = pd.DataFrame(
        rows, columns=["hotfix", "stage", "false_events", *numbers, "ruled_out_by", "best", "keys"]
    )
    return table.astype({"false_events": "Int64", "best": "bool"} | dict.fromkeys(numbers, "float"))


def _stages(trials: pd.DataFrame) -> str:
    counts = trials["stage"].value_counts()
    dropped, confirmed = counts.get("dropped", 0), counts.get("confirmed", 0)
    return (
        f"{counted(len(trials), 'chain')}: {dropped} dropped early, {confirmed} confirmed in the whole search"
    )
