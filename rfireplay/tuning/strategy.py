"""The guided search: try single moves, then step from the best hotfixes to their neighbours.

A trial takes about a second and a tuning has a hundred or so, too few for an optimiser that must learn the
space from nothing. The culprit's measured size says where to begin, and a step is a factor of two.
"""

import itertools
import math
import time
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from rfireplay.samples import Axes
from rfireplay.search import SUBBANDS
from rfireplay.sky import BURST, PULSAR
from rfireplay.studies import Culprit, rounded_inward
from rfireplay.tuning import thresholds
from rfireplay.tuning.hotfix import Clip, Hotfix, HotfixBuilder, MaskRanges, Move, TrialChain
from rfireplay.tuning.limits import ALL, FRAGILE, TuningLimits
from rfireplay.tuning.trials import Trial, TrialRunner

REAL_SOURCES = {BURST: "the real bursts", PULSAR: "the real pulsar"}


def score(trial: Trial, limits: TuningLimits) -> float:
    """Lower is better. It is in units of the share of their S/N that bursts lose:

        score = loss + price of the leak + price of the change + price of any limit that is passed

    The loss leans towards the fragile classes, and the leak's price is a power law that is 0 with no leak.
    """
    if trial.stage == "dropped":
        return 1 + trial.leak
    loss = trial.losses.get(ALL, 0.0)
    fragile = [trial.losses.get(name, loss) for name in FRAGILE]
    loss += thresholds.FRAGILE_WEIGHT * (sum(fragile) / len(fragile) - loss)
    floor = thresholds.NOISE_LEAK**thresholds.LEAK_POWER
    leak = thresholds.LEAK_PRICE * ((trial.leak + thresholds.NOISE_LEAK) ** thresholds.LEAK_POWER - floor)
    moves = thresholds.MOVE_PRICE * trial.tried.hotfix.size
    cost = thresholds.COST_PRICE * ((trial.tried.cost or 1) - 1)
    over = thresholds.OVER_LIMIT_PRICE * sum(excesses(trial, limits).values())
    return loss + leak + (moves + cost) + over


def excesses(trial: Trial, limits: TuningLimits) -> dict[str, float]:
    """By how much the trial passes each limit that it does not keep."""
    over = limits.excesses(trial.losses, trial.masked, trial.tried.cost)
    for label, loss in trial.real_losses.items():
        if loss > (most := max(thresholds.MOST_REAL_LOSS, limits.loss[ALL])):
            over[REAL_SOURCES[label]] = loss - most
    return over


class GuidedSearch:
    """After `run`, `out_of_time` says whether the deadline cut it short."""

    def __init__(self, trials: TrialRunner) -> None:
        self.out_of_time = False
        self._trials = trials
        self._builder = trials.setup.builder
        self._limits = trials.setup.limits
        self._screened: dict[str, Trial] = {}
        self._additions: list[Move] = []

    def run(self) -> list[Trial]:
        """The finalists, confirmed in the whole search, with the best first."""
        moves = first_moves(self._builder, self._trials.culprits, self._trials.false_events)
        self._screen(self._builder.fitting(Hotfix((move,)) for move in moves), thresholds.USELESS)
        # A move is worth adding to others if it removes much of the storm for what it costs.
        singles = sorted(self._screened.values(), key=lambda trial: -_gain_per_loss(trial))
        self._additions = [trial.tried.hotfix.moves[0] for trial in singles if trial.leak < 1]
        self._climb()
        self._build_on_partial_cure(singles)
        confirmed: dict[str, Trial] = {}
        for left in reversed(range(thresholds.MOST_CONFIRMATIONS)):
            finalists = self._finalists()
            results = self._trials.confirm([*confirmed.values(), *finalists])
            confirmed = {trial.tried.key: trial for trial in results}
            if not (left and finalists) or self.out_of_time or not self._missed_events(confirmed, finalists):
                break
            self._climb()
        return self._ranked(confirmed.values())

    def _build_on_partial_cure(self, singles: Sequence[Trial]) -> None:
        """If the best hotfix is dear, start again from the first of `singles` that ends a part of the storm.

        Two culprits together have the size of neither, so no first move suits them, and static ranges over
        both stay in the lead. What a partial cure leaves can be measured by itself.
        """
        measured = (each for each in singles if each.stage != "dropped" and not each.tried.hotfix.has_ranges)
        base = next((each for each in measured if thresholds.SEALED < each.leak < thresholds.USELESS), None)
        if not base or self._score(self._leaders(1)[0]) <= thresholds.DEAR or self._is_late():
            return
        moves = [move for move in self._moves_for_residue(base) if not isinstance(move, MaskRanges)]
        self._additions = [move for move in self._additions if not isinstance(move, MaskRanges)]
        both = self._builder.fitting(base.tried.hotfix.changed(new=move) for move in moves)
        new = [tried for tried in both if tried.key not in self._screened]
        self._screen(new, round(thresholds.USELESS * base.leak, 2))
        self._climb(base.tried.hotfix)

    def _moves_for_residue(self, trial: Trial) -> list[Move]:
        culprits, events = self._trials.residue(trial.tried)
        return first_moves(self._builder, culprits, events) if len(events) else []

    def _climb(self, base: Hotfix | None = None) -> None:
        """Step from the leaders to their neighbours. With a `base`, only those that build on it lead."""
        idle = 0
        for number in range(thresholds.MOST_ROUNDS):
            quotas = thresholds.QUOTAS[min(number, len(thresholds.QUOTAS) - 1)]
            leaders = self._leaders(len(quotas), base)
            if not leaders or idle >= thresholds.PATIENCE or self._is_late():
                return
            best = self._score(leaders[0])
            if number == 2 and leaders[0].leak > 5 * thresholds.SEALED:  # what is left may be another culprit
                fresh = self._moves_for_residue(leaders[0])[:6]
                self._additions = list(dict.fromkeys([*fresh, *self._additions]))
                idle = -1
            batch: dict[str, TrialChain] = {}
            for leader, quota in zip(leaders, quotas, strict=False):
                near = self._builder.fitting(
                    neighbours(leader.tried.hotfix, self._additions, leader.leak > thresholds.SEALED)
                )
                new = (tried for tried in near if tried.key not in self._screened and tried.key not in batch)
                batch |= {tried.key: tried for tried in itertools.islice(new, quota)}
            # With more leak than this, a hotfix that lost no S/N at all would still not lead.
            bar = (max(self._score(leaders[-1]), 0) / thresholds.LEAK_PRICE) ** (1 / thresholds.LEAK_POWER)
            self._screen(batch.values(), round(min(max(bar, thresholds.LEAST_BAR), thresholds.USELESS), 2))
            idle = 0 if self._score(self._leaders(1, base)[0]) < best - thresholds.PROGRESS else idle + 1

    def _leaders(self, count: int, base: Hotfix | None = None) -> list[Trial]:
        """The best hotfixes that are made of different kinds of move, and that could still win."""
        leaders: dict[frozenset[str], Trial] = {}
        for trial in self._ranked(self._screened.values()):
            kinds = frozenset(map(_kind, trial.tried.hotfix.moves))
            if base and (trial.tried.hotfix.has_ranges or not kinds >= set(map(_kind, base.moves))):
                continue
            cures = {
                own: self._score(other) for own, other in leaders.items() if other.leak <= thresholds.SEALED
            }
            if not any(
                own < kinds or self._score(trial) > thresholds.FAR_BEHIND * best
                for own, best in cures.items()
            ):
                leaders.setdefault(kinds, trial)
        return list(leaders.values())[:count]

    def _finalists(self) -> list[Trial]:
        """The best within the limits and, in case it fails, one that leaks less and one with no ranges."""
        measured = self._ranked(trial for trial in self._screened.values() if trial.stage != "dropped")
        allowed = [trial for trial in measured if not excesses(trial, self._limits)]
        tighter = [trial for trial in allowed[1:] if trial.leak < allowed[0].leak / 2]
        dynamic = [trial for trial in allowed if not trial.tried.hotfix.has_ranges]
        chosen = {trial.tried.key: trial for trial in [*allowed[:1], *tighter[:1], *dynamic[:1], *allowed]}
        return list(chosen.values())[: thresholds.FINALISTS]

    def _missed_events(self, confirmed: dict[str, Trial], finalists: Sequence[Trial]) -> bool:
        """If the whole search found what screening did not, screen the best again with more trees."""
        best = self._ranked(confirmed.values())[0]
        if best.leak <= finalists[0].leak + thresholds.SEALED or not self._trials.widen(finalists[0].tried):
            return False
        again = [trial.tried for trial in [*finalists, *self._leaders(5)]]
        self._screened = {}
        self._screen(again, thresholds.USELESS)
        return True

    def _screen(self, chains: Iterable[TrialChain], most_leak: float) -> None:
        wanted = list({tried.key: tried for tried in chains}.values())
        trials = self._trials.screen(wanted, most_leak)
        self.out_of_time |= len(trials) < len(wanted)
        self._screened |= {trial.tried.key: trial for trial in trials}

    def _is_late(self) -> bool:
        self.out_of_time |= time.time() > self._trials.deadline
        return self.out_of_time

    def _ranked(self, trials: Iterable[Trial]) -> list[Trial]:
        return sorted(trials, key=self._score)

    def _score(self, trial: Trial) -> float:
        return score(trial, self._limits)


def _gain_per_loss(trial: Trial) -> float:
    # A dropped trial's loss is not known, and is taken to be large.
    return (1 - trial.leak) / (max(trial.losses.get(ALL, 0.1), 0) + 0.02)


def _kind(move: Move) -> str:
    if not isinstance(move, Clip):
        return move.family
    return f"std_dev {move.axis}" if move.kind == "std_dev" else move.kind


def first_moves(builder: HotfixBuilder, culprits: Sequence[Culprit], events: pd.DataFrame) -> list[Move]:
    """Single moves of every kind, the likeliest first. `events` are the false ones."""
    nfreq = builder.axes.nfreq
    moves: list[Move] = []
    for rank, culprit in enumerate(culprits[:3]):
        moves += [MaskRanges(ranges, culprit.range_sets) for ranges in culprit.range_sets]
        moves += _clippers(math.gcd(culprit.df, nfreq), culprit.dt)[: 4 if rank else None]
    if not culprits:  # it is too rare to show in the variance, so its events must give its size and place
        dt = 2 ** max(round(math.log2(events["width_s"].median() / builder.axes.dt_s)), 0)
        for rows in 1024, 128, 16:
            moves += _clippers(math.gcd(2 ** max(round(math.log2(nfreq / rows)), 0), nfreq), dt)[:4]
        moves += _ranges_of_events(builder.axes, events)
    moves += builder.general_moves(margin=max(culprits[0].dt // 4, 1) if culprits else 4)
    return list(dict.fromkeys(moves))


def _clippers(df: int, dt: int) -> list[Move]:
    """A patch stands out most in a cell of its own size, but a smaller cell can cut it out more closely."""
    smaller = max(df // 2, 1), max(dt // 2, 1)
    return [
        Clip("intensity", "freq", df, dt),
        Clip("std_dev", "time", df, dt, repeat=3),
        Clip("intensity", "all", *smaller),
        Clip("intensity", "time", df, dt),
        Clip("intensity", "all", df, dt, repeat=2, refit=True),
        Clip("intensity", "all", df, dt, sigma=5.0),
        Clip("std_dev", "time", *smaller, repeat=5),
        Clip("std_dev", "freq", df, dt, repeat=2),
    ]


def _ranges_of_events(axes: Axes, events: pd.DataFrame) -> list[Move]:
    """Ranges over the peak frequencies of most events, if most are narrowband."""
    peaks = events["peak_freq_mhz"][events["concentration"] >= thresholds.NARROWBAND]
    if len(peaks) < len(events) / 2:
        return []
    half = (axes.freq_hi_mhz - axes.freq_lo_mhz) / SUBBANDS / 2
    low, high = np.quantile(peaks, [0.1, 0.9])
    ends = [(max(low - k * half, axes.freq_lo_mhz), min(high + k * half, axes.freq_hi_mhz)) for k in (1, 2)]
    choices = tuple((rounded_inward(*pair, axes),) for pair in ends)
    return [MaskRanges(ranges, choices) for ranges in choices]


def neighbours(hotfix: Hotfix, additions: Sequence[Move], leaks: bool) -> Iterator[Hotfix]:
    """The hotfixes one step away, the likeliest first: stronger ones if it still `leaks`, or else weaker."""

    def varied(options: list[list[Move]]) -> list[Hotfix]:
        pairs = zip(hotfix.moves, options, strict=True)
        return list(_in_turn([[hotfix.changed(old, new) for new in each] for old, each in pairs]))

    stronger, weaker = (varied([move.shifted(by) for move in hotfix.moves]) for by in (1, -1))
    sideways = varied([move.sideways() for move in hotfix.moves])
    fewer = [hotfix.changed(old=move) for move in hotfix.moves if len(hotfix.moves) > 1]
    more = [hotfix.changed(new=move) for move in additions if len(hotfix.moves) < thresholds.MOST_MOVES]
    if leaks:
        return itertools.chain(_in_turn([stronger, more, sideways]), fewer, weaker)
    return itertools.chain(fewer, _in_turn([weaker, sideways]), stronger)


def _in_turn(lists: list[list[Hotfix]]) -> Iterator[Hotfix]:
    return (each for turn in itertools.zip_longest(*lists) for each in turn if each)
