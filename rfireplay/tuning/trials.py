"""Trials of hotfixes on the intervals for tuning, and what they come to.

A hotfix is first *screened*: with the few trees of the search that had most of the storm, and with a quick
measure of what injected bursts lose. Only the best are *confirmed* in the whole search.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from rfireplay.array_types import Doubles
from rfireplay.bursts import Burst, Population, associate
from rfireplay.samples import Axes
from rfireplay.search import SearchPlan
from rfireplay.sky import BURST, PULSAR
from rfireplay.studies import Culprit, as_pulses
from rfireplay.tuning import thresholds
from rfireplay.tuning.hotfix import HotfixBuilder, TrialChain
from rfireplay.tuning.journal import Journal, KeyedTask, key_of
from rfireplay.tuning.limits import ALL, Probes, TuningLimits, draw_probes
from rfireplay.tuning.streams import TrialInterval, masked_share
from rfireplay.tuning.tasks import Entry, FullTrial, KnownSky, Screening, severities


@dataclass(frozen=True)
class Trial:
    """What a hotfix did to the data for tuning.

    Attributes:
        stage: `dropped` early, `screened` with some trees of the search, or `confirmed` with all of them.
        leak: the severity of its false events over that of the unchanged chain's, at the same stage.
        false: how many of them reach the threshold.
        losses: the share of their S/N that injected bursts lose, by class. Empty if it was dropped.
        real_losses: the same for the median real `burst` and `pulsar` pulse, if confirmed.
    """

    tried: TrialChain
    stage: Literal["dropped", "screened", "confirmed"]
    leak: float
    false: int | None = None
    masked: float = math.nan
    losses: dict[str, float] = field(default_factory=dict)
    real_losses: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class TuningSetup:
    """What all trials share: the chain to change, what counts as a false event, and the bursts to keep."""

    builder: HotfixBuilder
    search: SearchPlan
    min_snr: float
    population: Population
    limits: TuningLimits
    strict: bool

    @property
    def axes(self) -> Axes:
        return self.builder.axes

    def count(self, events: pd.DataFrame) -> int:
        return int((events["snr"] >= self.min_snr).sum())

    def probes(self, interval: TrialInterval, key: int) -> Probes:
        return draw_probes(self.population, self.limits.classes, self.axes, interval.spans_s(), key)

    def full_trial(
        self, tried: TrialChain, interval: TrialInterval, bursts: Sequence[Burst] = (), measure: bool = False
    ) -> KeyedTask:
        task = FullTrial(
            interval, tried.plan(interval.beam), self.search, bursts, measure, strict=self.strict
        )
        return task, [key_of(interval, "full", tried.key, bursts, measure)]

    def recovered_snr(self, events: pd.DataFrame, bursts: pd.DataFrame) -> Doubles:
        """The S/N of each burst's detection, or 0."""
        snr = np.zeros(len(bursts))
        if len(events) and len(bursts):
            owner, detection = associate(events, bursts, self.axes)
            snr[owner[detection]] = events["snr"].to_numpy(float)[detection]
        return snr

    def real_losses(self, before: Sequence[pd.DataFrame], after: Sequence[pd.DataFrame]) -> dict[str, float]:
        """By label, what the median real pulse loses. The median, since a few labels are wrong."""
        losses = {}
        for label in BURST, PULSAR:
            ratios: list[float] = []
            for old, new in zip(before, after, strict=True):
                pulses = as_pulses(old[(old["label"] == label) & (old["snr"] >= self.min_snr)])
                ratios.extend(self.recovered_snr(new, pulses) / pulses["snr"])
            if len(ratios) >= thresholds.FEWEST_REAL:
                losses[label] = 1 - float(np.median(ratios))
        return losses


def events_of(entry: Entry) -> pd.DataFrame:
    return pd.DataFrame(entry["events"])


def kept_in(entries: Sequence[Entry], first: int = 0) -> int:
    """The samples that full trials kept, from sample `first` of their intervals on."""
    return sum(count for entry in entries for start, count in entry["kept"] if start >= first)


class TrialRunner:
    """Runs trials on `intervals`, beginning with that of the unchanged chain.

    Attributes:
        culprits, false_events, masked: what the unchanged chain leaves, and the share that it masks.
        latest: the furthest trial of each hotfix, in the order of trying.
    """

    def __init__(
        self, journal: Journal, setup: TuningSetup, intervals: Sequence[TrialInterval], deadline: float
    ) -> None:
        self.journal = journal
        self.setup = setup
        self.deadline = deadline
        self.latest: dict[str, Trial] = {}
        self._intervals = intervals
        self._skies = [KnownSky(setup.axes) for _ in intervals]
        self._probed = [each.probed(round(thresholds.PROBED_S / setup.axes.dt_s)) for each in intervals]
        self._probes = [setup.probes(each, key) for key, each in enumerate(self._probed)]
        self._trees: list[int] = []
        (self._before,) = self._replay([setup.builder.unchanged], measure=True)
        self.culprits, self.false_events = self.residue(setup.builder.unchanged)
        self.masked = masked_share(kept_in(self._before), intervals)
        self._add_trees(self.false_events)

    def screen(self, chains: Sequence[TrialChain], most_leak: float) -> list[Trial]:
        """Trials of those for which there was time. One that leaks more than `most_leak` is dropped."""
        unchanged = self.setup.builder.unchanged
        (before,) = self._screen([unchanged], math.inf, None)
        self._note(self._screened(unchanged, before, before))
        results = zip(chains, self._screen(chains, most_leak, before), strict=True)
        return [self._note(self._screened(tried, entries, before)) for tried, entries in results if entries]

    def confirm(self, screened: Sequence[Trial]) -> list[Trial]:
        trials = []
        for trial, entries in zip(screened, self._replay([trial.tried for trial in screened]), strict=True):
            leak, false = self._leak(entries, self._before)
            real = self.setup.real_losses(list(map(events_of, self._before)), list(map(events_of, entries)))
            trials.append(replace(trial, stage="confirmed", leak=leak, false=false, real_losses=real))
        return list(map(self._note, trials))

    def residue(self, tried: TrialChain) -> tuple[list[Culprit], pd.DataFrame]:
        """What a chain leaves: one culprit of each size, the strongest first, and the false events."""
        (entries,) = self._replay([tried], measure=True)
        by_size: dict[tuple[int, int], Culprit] = {}
        found = (stored for entry in entries for stored in entry["culprits"])
        for stored in sorted(found, key=lambda stored: -stored["significance"]):
            # The journal gives lists for tuples.
            range_sets = tuple(tuple(map(tuple, each)) for each in stored["range_sets"])
            by_size.setdefault((stored["df"], stored["dt"]), Culprit(**stored | {"range_sets": range_sets}))
        return list(by_size.values()), self._false(entries)

    def widen(self, tried: TrialChain) -> bool:
        """Screen also with the trees in which that chain still has events. False if there are none."""
        return self._add_trees(self._false(self._replay([tried])[0]))

    def _note(self, trial: Trial) -> Trial:
        known = self.latest.get(trial.tried.key)
        if not known or known.stage != "confirmed" or trial.stage == "confirmed":
            self.latest[trial.tried.key] = trial
        return trial

    def _add_trees(self, events: pd.DataFrame) -> bool:
        """The trees with the most events for their cost first, and always at least one."""
        trees = self.setup.search.trees
        severity = severities(events, self.setup.min_snr)
        shares = np.bincount(events["tree"].to_numpy(int), severity, len(trees)) / max(severity.sum(), 1e-9)
        costs = np.array([tree.trials / tree.binning for tree in trees])
        # A trial also pays for cleaning and weighting, which is about a tenth of the whole search.
        order = np.argsort(-shares / (costs + 0.1 * costs.sum()), kind="stable").tolist()
        known = len(self._trees)
        for tree in [tree for tree in order if tree not in self._trees and (shares[tree] or not known)]:
            self._trees.append(tree)
            if shares[self._trees].sum() >= thresholds.SCREENED_SHARE or not shares.any():
                break
        return len(self._trees) > known

    def _replay(self, chains: Sequence[TrialChain], measure: bool = False) -> list[list[Entry]]:
        """Full trials, by chain and interval. Their labels add to what is known of the sky."""
        jobs = [
            self.setup.full_trial(tried, each, measure=measure)
            for tried in chains
            for each in self._intervals
        ]
        entries = self.journal.complete(jobs)
        count = len(self._intervals)
        for position, entry in enumerate(entries):
            self._skies[position % count] = self._skies[position % count].with_labelled(events_of(entry))
        return [entries[first : first + count] for first in range(0, len(entries), count)]

    def _screen(
        self, chains: Sequence[TrialChain], most_leak: float, before: list[Entry] | None
    ) -> list[list[Entry]]:
        """Screenings, by chain and interval. A chain for which the time ran out has none."""
        setup = self.setup
        stored = self.journal.entries
        trees = sorted(self._trees)
        search = replace(setup.search, trees=tuple(setup.search.trees[tree] for tree in trees))
        jobs: list[KeyedTask] = []
        keys = []
        for i, interval in enumerate(self._intervals):
            common = key_of(interval, "screen", trees, self._probes[i], setup.min_snr)
            keys.append([key_of(interval, common, tried.key) for tried in chains])
            wanted = [
                (tried.plan(interval.beam), key)
                for tried, key in zip(chains, keys[i], strict=True)
                if key not in stored or stored[key].get("dropped_at", math.inf) < most_leak
            ]
            # Each task pays once for the common steps, so there are no more of them than can run at once.
            most_plans = max(thresholds.MOST_MASK_BYTES // (interval.nt * setup.axes.nfreq // 8), 1)
            count = math.ceil(max(self.journal.slots / len(self._intervals), len(wanted) / most_plans))
            for batch in filter(None, (wanted[k::count] for k in range(count))):
                counting = search, self._skies[i], setup.min_snr
                probes = self._probed[i], self._probes[i].bursts
                bars = (before[i]["pace"], most_leak, self.deadline) if before else ((), most_leak, math.inf)
                plans = [plan for plan, _ in batch]
                task = Screening(interval, plans, *counting, *probes, *bars, strict=setup.strict)
                jobs.append((task, [key for _, key in batch]))
        self.journal.run(jobs)
        by_chain = zip(*keys, strict=True)
        return [[stored[key] for key in own] if stored.keys() >= set(own) else [] for own in by_chain]

    def _screened(self, tried: TrialChain, entries: list[Entry], before: list[Entry]) -> Trial:
        if any("dropped_at" in entry for entry in entries):
            found = sum(entry["pace"][-1] for entry in entries)
            usual = sum(old["pace"][len(new["pace"]) - 1] for new, old in zip(entries, before, strict=True))
            return Trial(tried, "dropped", found / max(usual, 1))
        # Over the injected S/N, so that a bright burst counts for no more than a faint one.
        injected = np.array([burst.snr for probes in self._probes for burst in probes.bursts])
        old = np.concatenate([entry["signals"] for entry in before]) / injected
        new = np.concatenate([entry["signals"] for entry in entries]) / injected
        losses = {}
        for name in ALL, *self.setup.limits.classes:
            members = np.concatenate([probes.members(name, self.setup.axes) for probes in self._probes])
            if old[members].sum() > 0:
                losses[name] = float(1 - new[members].sum() / old[members].sum())
        masked = masked_share(sum(entry["kept"] for entry in entries), self._intervals)
        return Trial(tried, "screened", *self._leak(entries, before), masked, losses)

    def _leak(self, entries: list[Entry], before: list[Entry]) -> tuple[float, int]:
        """The share of the storm that is left, and the false events that count."""
        false = self._false(entries)
        usual = severities(self._false(before), self.setup.min_snr).sum()
        return float(severities(false, self.setup.min_snr).sum() / max(usual, 1)), self.setup.count(false)

    def _false(self, entries: Sequence[Entry]) -> pd.DataFrame:
        pairs = zip(self._skies, map(events_of, entries), strict=True)
        tables = [events[sky.is_false(events)] for sky, events in pairs]
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
