"""The guided search: try single moves, then step from the best hotfixes to their neighbours.

A trial takes about a second and a tuning has a hundred or so, too few for an optimiser that must learn the
space from nothing. The culprit's measured size says where to begin, and a step is a factor of two.
"""

import itertools
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rfireplay.sky import BURST
from rfireplay.tuning.hotfix import Built, Hotfix
from rfireplay.tuning.limits import ALL, FRAGILE, TuningLimits
from rfireplay.tuning.moves import Clip, MaskRanges, Move
from rfireplay.tuning.proposals import first_moves, neighbours
from rfireplay.tuning.trials import Trial, TrialRunner

# A score is in units of lost S/N. With these, going from 10% of the storm to 1% is worth 8% of the S/N,
# and the last 1% is worth 1%: a hotfix needs a margin, but not at any price. Noise alone leaks a little.
LEAK_PRICE, LEAK_POWER, NOISE_LEAK = 0.6, 0.75, 0.01
MOVE_PRICE, COST_PRICE = 0.005, 0.03  # for each move, and for doubling the time in L1
FRAGILE_WEIGHT = 0.4  # of the loss is that of the fragile classes, which are few in any population
OVER_LIMIT_PRICE = 3.0  # steers the search back within the limits; the choice itself never passes one
SEALED = 0.02  # a hotfix that leaks less is made gentler, and one that leaks more is made stronger
USELESS = 0.85  # a move that leaves this much of a storm is not worth measuring further
LEAST_BAR = 0.15  # no trial is dropped for leaking less, as counts are noisy
PROGRESS = 0.003  # a smaller gain in the score is within its noise
QUOTAS = (6, 4, 3), (6, 4, 2), (8, 3), (8, 3), (10,)  # trials around each leader, round by round
DEAR = 0.15  # a score. The cure of a single culprit seldom costs more
MOST_ROUNDS, PATIENCE = 10, 2
FAR_BEHIND = 2.5  # times the score of a cure. A few steps seldom make up for that
FINALISTS, MOST_PASSES = 3, 3
MOST_REAL_LOSS = 0.5  # a real source that loses more is being erased
EXPECTED_TRIALS = 100


def score(trial: Trial, limits: TuningLimits) -> float:
    """Lower is better."""
    if trial.stage == "dropped":
        return 1 + trial.leak
    loss = trial.losses.get(ALL, 0.0)
    fragile = [trial.losses.get(name, loss) for name in FRAGILE]
    loss += FRAGILE_WEIGHT * (sum(fragile) / len(fragile) - loss)
    change = MOVE_PRICE * trial.hotfix.size + COST_PRICE * ((trial.built.cost or 1) - 1)
    over = OVER_LIMIT_PRICE * sum(excesses(trial, limits).values())
    leak = (trial.leak + NOISE_LEAK) ** LEAK_POWER - NOISE_LEAK**LEAK_POWER
    return loss + LEAK_PRICE * leak + change + over


def excesses(trial: Trial, limits: TuningLimits) -> dict[str, float]:
    """By how much the trial passes each limit that it does not keep."""
    over = limits.excesses(trial.losses, trial.masked, trial.built.cost)
    for label, loss in trial.real_losses.items():
        if loss > (most := max(MOST_REAL_LOSS, limits.loss[ALL])):
            over[f"the real {'bursts' if label == BURST else 'pulsar'}"] = loss - most
    return over


@dataclass(frozen=True)
class Finalists:
    trials: list[Trial]  # confirmed, the best first
    out_of_time: bool


class GuidedSearch:
    def __init__(self, trials: TrialRunner) -> None:
        self._trials, self._workshop, self._limits = trials, trials.workshop, trials.goal.limits
        self._screened: dict[str, Trial] = {}
        self._additions: list[Move] = []
        self._out_of_time = False

    def run(self) -> Finalists:
        moves = first_moves(self._workshop, self._trials.culprits, self._trials.false_events)
        self._screen(self._workshop.fitting(Hotfix((move,)) for move in moves), USELESS)
        # A move is worth adding to others if it removes much of the storm for what it costs.
        singles = sorted(self._screened.values(), key=lambda trial: -_yield(trial))
        self._additions = [trial.hotfix.moves[0] for trial in singles if trial.leak < 1]
        self._climb()
        self._build_on_partial_cure(singles)
        confirmed: dict[str, Trial] = {}
        for left in reversed(range(MOST_PASSES)):
            finalists = self._finalists()
            results = self._trials.confirm([*confirmed.values(), *finalists])
            confirmed = {trial.built.key: trial for trial in results}
            if not (left and finalists) or self._out_of_time or not self._missed_events(confirmed, finalists):
                break
            self._climb()
        return Finalists(self._ranked(confirmed.values()), self._out_of_time)

    def _build_on_partial_cure(self, singles: Sequence[Trial]) -> None:
        """If the best hotfix is dear, start again from the first of `singles` that ends a part of the storm.

        Two culprits together have the size of neither, so no first move suits them, and static ranges over
        both stay in the lead. What a partial cure leaves can be measured by itself.
        """
        partial = (
            trial
            for trial in singles
            if trial.stage != "dropped" and SEALED < trial.leak < USELESS and not trial.hotfix.has_ranges
        )
        base = next(partial, None)
        if not base or score(self._leaders(1)[0], self._limits) <= DEAR or self._is_late():
            return
        moves = [move for move in self._moves_for_residue(base) if not isinstance(move, MaskRanges)]
        self._additions = [move for move in self._additions if not isinstance(move, MaskRanges)]
        both = self._workshop.fitting(base.hotfix.changed(new=move) for move in moves)
        new = {built.key: built for built in both if built.key not in self._screened}
        self._screen(new.values(), round(USELESS * base.leak, 2))
        self._climb(base.hotfix)

    def _moves_for_residue(self, trial: Trial) -> list[Move]:
        culprits, events = self._trials.residue(trial)
        return first_moves(self._workshop, culprits, events) if len(events) else []

    def _climb(self, base: Hotfix | None = None) -> None:
        """Step from the leaders to their neighbours. With a `base`, only those that build on it lead."""
        idle = 0
        for number in range(MOST_ROUNDS):
            quotas = QUOTAS[min(number, len(QUOTAS) - 1)]
            leaders = self._leaders(len(quotas), base)
            if not leaders or idle >= PATIENCE or self._is_late():
                return
            best = score(leaders[0], self._limits)
            if number == 2 and leaders[0].leak > 5 * SEALED:  # what is left may be another culprit
                fresh = self._moves_for_residue(leaders[0])[:6]
                self._additions = list(dict.fromkeys([*fresh, *self._additions]))
                idle = -1
            batch: dict[str, Built] = {}
            for leader, quota in zip(leaders, quotas, strict=False):
                near = self._workshop.fitting(
                    neighbours(leader.hotfix, self._additions, leader.leak > SEALED)
                )
                new = (built for built in near if built.key not in self._screened and built.key not in batch)
                batch |= {built.key: built for built in itertools.islice(new, quota)}
            # With more leak than this, a hotfix that lost no S/N at all would still not lead.
            bar = (max(score(leaders[-1], self._limits), 0) / LEAK_PRICE) ** (1 / LEAK_POWER)
            self._screen(batch.values(), round(min(max(bar, LEAST_BAR), USELESS), 2))
            idle = 0 if score(self._leaders(1, base)[0], self._limits) < best - PROGRESS else idle + 1

    def _leaders(self, count: int, base: Hotfix | None = None) -> list[Trial]:
        """The best hotfixes that are made of different kinds of move, and that could still win."""
        leaders: dict[frozenset[str], Trial] = {}
        for trial in self._ranked(self._screened.values()):
            kinds = frozenset(map(_kind, trial.hotfix.moves))
            if base and (trial.hotfix.has_ranges or not kinds >= set(map(_kind, base.moves))):
                continue
            cures = {
                own: score(other, self._limits) for own, other in leaders.items() if other.leak <= SEALED
            }
            if not any(
                own < kinds or score(trial, self._limits) > FAR_BEHIND * best for own, best in cures.items()
            ):
                leaders.setdefault(kinds, trial)
        return list(leaders.values())[:count]

    def _finalists(self) -> list[Trial]:
        """The best within the limits and, in case it fails, one that leaks less and one with no ranges."""
        measured = self._ranked(trial for trial in self._screened.values() if trial.stage != "dropped")
        allowed = [trial for trial in measured if not excesses(trial, self._limits)]
        tighter = [trial for trial in allowed[1:] if trial.leak < allowed[0].leak / 2]
        dynamic = [trial for trial in allowed if not trial.hotfix.has_ranges]
        chosen = {trial.built.key: trial for trial in [*allowed[:1], *tighter[:1], *dynamic[:1], *allowed]}
        return list(chosen.values())[:FINALISTS]

    def _missed_events(self, confirmed: dict[str, Trial], finalists: Sequence[Trial]) -> bool:
        """If the whole search found what screening did not, screen the best again with more trees."""
        best = self._ranked(confirmed.values())[0]
        if best.leak <= finalists[0].leak + SEALED or not self._trials.widen(
            confirmed[finalists[0].built.key]
        ):
            return False
        again = [trial.built for trial in [*finalists, *self._leaders(5)]]
        self._screened = {}
        self._screen({built.key: built for built in again}.values(), USELESS)
        return True

    def _screen(self, builts: Iterable[Built], most_leak: float) -> None:
        wanted = list(builts)
        trials = self._trials.screen(wanted, most_leak)
        self._out_of_time |= len(trials) < len(wanted)
        self._screened |= {trial.built.key: trial for trial in trials}

    def _is_late(self) -> bool:
        self._out_of_time |= time.time() > self._trials.deadline
        return self._out_of_time

    def _ranked(self, trials: Iterable[Trial]) -> list[Trial]:
        return sorted(trials, key=lambda trial: score(trial, self._limits))


def _yield(trial: Trial) -> float:
    # A dropped trial's loss is not known, and is taken to be large.
    return (1 - trial.leak) / (max(trial.losses.get(ALL, 0.1), 0) + 0.02)


def _kind(move: Move) -> str:
    return move.kind + move.axis * (move.kind == "std_dev") if isinstance(move, Clip) else move.family
