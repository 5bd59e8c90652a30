"""Trials of hotfixes on the intervals for tuning, and what they come to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from rfireplay.bursts import Population
from rfireplay.search import SearchPlan
from rfireplay.sky import BURST, PULSAR
from rfireplay.studies import Culprit
from rfireplay.tuning.counting import KnownSky, as_pulses, recovered_snr, severities
from rfireplay.tuning.hotfix import Built, Hotfix, Workshop
from rfireplay.tuning.intervals import TrialInterval, masked_share
from rfireplay.tuning.journal import Journal, KeyedTask, key_of
from rfireplay.tuning.limits import ALL, TuningLimits
from rfireplay.tuning.probes import Probes, draw_probes
from rfireplay.tuning.tasks import Entry, FullTrial, Screening

PROBED_S = 32.0  # of each interval get bursts: room for DM 800, and for three dozen of them
MOST_PROBED_BYTES = 600 * 2**20
MOST_MASK_BYTES = 2**29  # of the masks that one task holds
SCREENED_SHARE = 0.5  # of the false events must be in the trees that screen. Those see most of the rest too
FEWEST_REAL = 3  # real pulses, for their median S/N to mean something


@dataclass(frozen=True)
class Trial:
    """What a hotfix did to the data for tuning.

    Attributes:
        stage: `dropped` early, `screened` with some trees of the search, or `confirmed` with all of them.
        leak: the severity of its false events over that of the unchanged chain's, at the same stage.
        losses: the share of their S/N that injected bursts lose, by class. Empty if it was dropped.
        real_losses: the same for the median real `burst` and `pulsar` pulse, if confirmed.
    """

    built: Built
    stage: Literal["dropped", "screened", "confirmed"]
    leak: float
    false: int | None = None
    masked: float = math.nan
    losses: dict[str, float] = field(default_factory=dict)
    real_losses: dict[str, float] = field(default_factory=dict)

    @property
    def hotfix(self) -> Hotfix:
        return self.built.hotfix


@dataclass(frozen=True)
class Goal:
    """What counts as a false event, which bursts must be kept, and how well."""

    search: SearchPlan
    min_snr: float
    population: Population
    limits: TuningLimits
    strict: bool


def full_trial(
    workshop: Workshop,
    goal: Goal,
    built: Built,
    interval: TrialInterval,
    probes: Probes | None = None,
    measure: bool = False,
) -> KeyedTask:
    plan, bursts = workshop.plan(built.chain, interval.beam), probes.bursts if probes else ()
    task = FullTrial(interval, plan, goal.search, bursts, measure, strict=goal.strict)
    return task, [key_of(interval, "full", built.key, bursts, measure)]


def events_of(entry: Entry) -> pd.DataFrame:
    return pd.DataFrame(entry["events"])


def culprits_of(entries: Sequence[Entry]) -> list[Culprit]:
    """The strongest of each size, and the strongest first."""
    found = [
        Culprit(**stored | {"range_sets": tuple(tuple(map(tuple, each)) for each in stored["range_sets"])})
        for entry in entries
        for stored in entry["culprits"]
    ]
    by_size: dict[tuple[int, int], Culprit] = {}
    for culprit in sorted(found, key=lambda culprit: -culprit.significance):
        by_size.setdefault((culprit.df, culprit.dt), culprit)
    return list(by_size.values())


def real_losses(
    before: Sequence[pd.DataFrame], after: Sequence[pd.DataFrame], goal: Goal
) -> dict[str, float]:
    """By label, what the median real pulse loses. The median, since a few labels are wrong."""
    ratios: dict[str, list[float]] = {BURST: [], PULSAR: []}
    for old, new in zip(before, after, strict=True):
        for label, found in ratios.items():
            pulses = as_pulses(old[(old["label"] == label) & (old["snr"] >= goal.min_snr)])
            found += (recovered_snr(new, pulses, goal.search.axes) / pulses["snr"]).tolist()
    return {
        label: 1 - float(np.median(found)) for label, found in ratios.items() if len(found) >= FEWEST_REAL
    }


class TrialRunner:
    """Runs trials on `intervals`. `latest` has the furthest trial of each hotfix, in the order of trying."""

    def __init__(
        self,
        journal: Journal,
        workshop: Workshop,
        goal: Goal,
        intervals: Sequence[TrialInterval],
        deadline: float,
    ) -> None:
        self.journal, self.workshop, self.goal, self.intervals = journal, workshop, goal, intervals
        self.deadline, self.latest = deadline, dict[str, Trial]()
        self.unchanged = next(workshop.fitting([Hotfix()]))
        self.skies = [KnownSky(workshop.axes) for _ in intervals]
        self._probed = [each.ending(self._probed_samples(each)) for each in intervals]
        self._probes = [
            draw_probes(goal.population, goal.limits.classes, workshop.axes, each.spans_s(), key)
            for key, each in enumerate(self._probed)
        ]
        self._before = self._replay([self.unchanged], measure=True)[0]
        self.culprits = culprits_of(self._before)
        self.false_events = self._false(self._before)
        self.masked = masked_share(
            sum(kept for entry in self._before for _, kept in entry["kept"]), intervals
        )
        self._trees: list[int] = []
        self._add_trees(self.false_events)

    def screen(self, builts: Sequence[Built], most_leak: float) -> list[Trial]:
        """Trials of those for which there was time."""
        before = self._screen([self.unchanged], math.inf, None)[0]
        assert before is not None
        entries = self._screen(builts, most_leak, before)
        pairs = [(self.unchanged, before), *zip(builts, entries, strict=True)]
        return [self._note(self._screened(built, found, before)) for built, found in pairs if found][1:]

    def confirm(self, screened: Sequence[Trial]) -> list[Trial]:
        entries, trials = self._replay([trial.built for trial in screened]), []
        usual = self._severity(self._false(self._before))
        for trial, found in zip(screened, entries, strict=True):
            false = self._false(found)
            real = real_losses(list(map(events_of, self._before)), list(map(events_of, found)), self.goal)
            leak, count = (
                self._severity(false) / max(usual, 1),
                int((false["snr"] >= self.goal.min_snr).sum()),
            )
            trials.append(
                self._note(replace(trial, stage="confirmed", leak=leak, false=count, real_losses=real))
            )
        return trials

    def residue(self, trial: Trial) -> tuple[list[Culprit], pd.DataFrame]:
        """The culprits and the false events that a hotfix leaves."""
        entries = self._replay([trial.built], measure=True)[0]
        return culprits_of(entries), self._false(entries)

    def widen(self, confirmed: Trial) -> bool:
        """Screen also with the trees in which that hotfix still has events. False if there are none."""
        return self._add_trees(self._false(self._replay([confirmed.built])[0]))

    def _note(self, trial: Trial) -> Trial:
        known = self.latest.get(trial.built.key)
        if not known or known.stage != "confirmed" or trial.stage == "confirmed":
            self.latest[trial.built.key] = trial
        return trial

    def _probed_samples(self, interval: TrialInterval) -> int:
        return min(round(PROBED_S / interval.beam.axes.dt_s), MOST_PROBED_BYTES // interval.bytes_per_sample)

    def _add_trees(self, events: pd.DataFrame) -> bool:
        """The trees with the most events for their cost first, and always at least one."""
        trees, severity = self.goal.search.trees, severities(events["snr"].to_numpy(float), self.goal.min_snr)
        shares = np.bincount(events["tree"].to_numpy(int), severity, len(trees)) / max(severity.sum(), 1e-9)
        costs = np.array([tree.trials / tree.binning for tree in trees])
        # A trial also pays for cleaning and weighting, which is about a tenth of the whole search.
        order = np.argsort(-shares / (costs + 0.1 * costs.sum()), kind="stable").tolist()
        known = len(self._trees)
        for tree in [tree for tree in order if tree not in self._trees and (shares[tree] or not known)]:
            self._trees.append(tree)
            if shares[self._trees].sum() >= SCREENED_SHARE or not shares.any():
                break
        return len(self._trees) > known

    def _replay(self, builts: Sequence[Built], measure: bool = False) -> list[list[Entry]]:
        """Full trials, by hotfix and interval. Their labels add to what is known of the sky."""
        jobs = [
            full_trial(self.workshop, self.goal, built, interval, measure=measure)
            for built in builts
            for interval in self.intervals
        ]
        entries, count = self.journal.complete(jobs), len(self.intervals)
        for position, entry in enumerate(entries):
            self.skies[position % count] = self.skies[position % count].with_labelled(events_of(entry))
        return [entries[first : first + count] for first in range(0, len(entries), count)]

    def _screen(
        self, builts: Sequence[Built], most_leak: float, before: list[Entry] | None
    ) -> list[list[Entry] | None]:
        trees, stored, jobs = sorted(self._trees), self.journal.entries, list[KeyedTask]()
        search = replace(self.goal.search, trees=tuple(self.goal.search.trees[tree] for tree in trees))
        keys = []
        for i, interval in enumerate(self.intervals):
            common = key_of(interval, "screen", trees, self._probes[i], self.goal.min_snr)
            keys.append([key_of(interval, common, built.key) for built in builts])
            wanted = [
                (built, key)
                for built, key in zip(builts, keys[i], strict=True)
                if key not in stored or stored[key].get("dropped_at", math.inf) < most_leak
            ]
            # Each task pays once for the common steps, so there are no more of them than can run at once.
            fitting = max(MOST_MASK_BYTES // (interval.nt * self.workshop.axes.nfreq // 8), 1)
            count = max(-(-self.journal.slots // len(self.intervals)), -(-len(wanted) // fitting))
            for batch in filter(None, (wanted[k::count] for k in range(count))):
                plans = [self.workshop.plan(built.chain, interval.beam) for built, _ in batch]
                probes = self._probed[i], self._probes[i].bursts
                bars = (before[i]["pace"], most_leak, self.deadline) if before else ((), most_leak, math.inf)
                counting = search, self.skies[i], self.goal.min_snr
                task = Screening(interval, plans, *counting, *probes, *bars, strict=self.goal.strict)
                jobs.append((task, [key for _, key in batch]))
        self.journal.run(jobs)
        return [
            [stored[key] for key in own] if all(key in stored for key in own) else None
            for own in zip(*keys, strict=True)
        ]

    def _screened(self, built: Built, entries: list[Entry], before: list[Entry]) -> Trial:
        if any("dropped_at" in entry for entry in entries):
            pairs = [
                (new["pace"][-1], old["pace"][len(new["pace"]) - 1])
                for new, old in zip(entries, before, strict=True)
            ]
            found, usual = np.sum(pairs, axis=0)
            return Trial(built, "dropped", float(found / max(usual, 1)))
        false, axes = self._false(entries), self.workshop.axes
        # Over the injected S/N, so that a bright burst counts for no more than a faint one.
        injected = np.array([burst.snr for probes in self._probes for burst in probes.bursts])
        old, new = (
            np.concatenate([each["signals"] for each in both]) / injected for both in (before, entries)
        )
        losses = {}
        for name in ALL, *self.goal.limits.classes:
            members = np.concatenate([probes.members(name, axes) for probes in self._probes])
            if old[members].sum() > 0:
                losses[name] = float(1 - new[members].sum() / old[members].sum())
        masked = masked_share(sum(entry["kept"] for entry in entries), self.intervals)
        leak = self._severity(false) / max(self._severity(self._false(before)), 1)
        return Trial(built, "screened", leak, int((false["snr"] >= self.goal.min_snr).sum()), masked, losses)

    def _false(self, entries: Sequence[Entry]) -> pd.DataFrame:
        tables = [sky.false(events_of(entry)) for sky, entry in zip(self.skies, entries, strict=True)]
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    def _severity(self, events: pd.DataFrame) -> float:
        return float(severities(events["snr"].to_numpy(float), self.goal.min_snr).sum())
