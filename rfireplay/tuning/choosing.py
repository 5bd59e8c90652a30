"""Finding the few intervals that matter in any amount of data, and holding a part of each out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rfireplay.array_types import Doubles
from rfireplay.arrays import NEARLY_ALL
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration
from rfireplay.times import FPGA_COUNT_S
from rfireplay.tuning.counting import KnownSky, severities
from rfireplay.tuning.hotfix import Hotfix, Workshop
from rfireplay.tuning.intervals import TrialInterval, masked_share
from rfireplay.tuning.journal import Journal, key_of
from rfireplay.tuning.tasks import Entry, Glance
from rfireplay.tuning.trials import Goal, events_of, full_trial

LENGTH_S = 64.0  # enough for dozens of events, and for sweeps to DM 3000 at CHIME
MOST_SAMPLES = 2**30  # in all the channels of an interval: that length at CHIME's resolution
LONGEST = 3  # times that length, for a culprit so high in the band that its events arrive minutes later
MOST_GLANCES = 64
WORTH_A_LOOK = 0.2  # of the first interval's sign of a storm, for another to be searched
# A storm, as CHIME/FRB sees a few false events an hour in a beam. Fewer could not show a cure, either.
FEWEST_EVENTS, LEAST_PER_MINUTE = 4, 2.0
SHORTEST_S = 20.0  # of data, in which a storm gives that many events
FOR_TUNING = 0.6  # of an interval's events and, as far as that allows, of its time


@dataclass(frozen=True)
class Signs:
    """Where a beam may have a storm: samples on the beam's clock, each with a weight."""

    samples: Doubles
    weights: Doubles


@dataclass(frozen=True)
class Searched:
    """An interval, with the unchanged chain's trial of it."""

    interval: TrialInterval
    entry: Entry
    false: pd.DataFrame

    def count(self, min_snr: float) -> int:
        return int((self.false["snr"] >= min_snr).sum())

    def describe(self, min_snr: float) -> str:
        real = int((events_of(self.entry)["snr"] >= min_snr).sum()) - self.count(min_snr)
        text = f"{self.interval}: {counted(self.count(min_snr), 'false event')}"
        return text + f", and {real} from real bursts or pulsars" * bool(real)

    def is_stormy(self, min_snr: float) -> bool:
        return self.count(min_snr) >= max(FEWEST_EVENTS, LEAST_PER_MINUTE * self.interval.seconds / 60)

    def split(self, min_snr: float) -> tuple[TrialInterval, TrialInterval]:
        """The part for tuning, and the later one that is held out."""
        whole = self.interval
        inner = range(whole.start + whole.window, whole.stop - whole.window // 2, whole.window)
        cuts = np.array(
            [cut for cut in inner if 0 < whole.between(cut, whole.stop).seconds < whole.seconds], int
        )
        if not len(cuts):
            least = duration(2 * whole.window * whole.beam.axes.dt_s)
            raise InputError(
                f"{whole}: too short to tune on one part and test on another; give {least} or more"
            )
        weights = severities(self.false["snr"].to_numpy(float), min_snr)
        before = (
            self.false["time_s"].to_numpy(float) < (cuts[:, None] - whole.start) * whole.beam.axes.dt_s
        ) @ weights
        shares = before / weights.sum(), (cuts - whole.start) / whole.nt
        cut = int(cuts[np.argmin((shares[0] - FOR_TUNING) ** 2 + (shares[1] - FOR_TUNING) ** 2 / 2)])
        return whole.between(whole.start, cut), whole.between(cut, whole.stop)


class StormFinder:
    """`wholes` is all that the user chose of each beam. `searched` grows as intervals are searched."""

    def __init__(
        self, journal: Journal, workshop: Workshop, goal: Goal, wholes: Sequence[TrialInterval]
    ) -> None:
        self._journal, self._workshop, self._goal, self._wholes = journal, workshop, goal, wholes
        self._length = usual_length(wholes[0])
        self.searched: list[Searched] = []
        self._glances = 0

    def storms(self, count: int, catalog: Sequence[pd.DataFrame] | None) -> list[Searched]:
        """Up to `count` intervals with a storm. `catalog` has the false events of each beam, if known."""
        signs, length = self._from_catalog(catalog) if catalog else (self._from_glances(), self._length)
        ranked = self._ranked(signs, length)
        for _ in range(2):  # what looked worst may be RFI that does not trigger
            if found := self._search([interval for _, interval in zip(range(count), ranked, strict=False)]):
                return found
        if catalog:
            return []
        longer = next(self._ranked(signs, LONGEST * self._length))
        return self._search([longer] * all(longer.nt > each.interval.nt for each in self.searched))

    def caveats(self, catalog: Sequence[pd.DataFrame] | None, stormy: bool) -> list[str]:
        """What was not searched, and anything else that could make a storm pass for none."""
        intervals, notes = [each.interval for each in self.searched], [self._coverage(catalog is not None)]
        masked = masked_share(
            sum(kept for each in self.searched for _, kept in each.entry["kept"]), intervals
        )
        if masked >= NEARLY_ALL:
            notes.append(f"The chain masks {masked:.0%} of the data, which leaves little to trigger on.")
        if not stormy and (seconds := sum(each.seconds for each in intervals)) < SHORTEST_S:
            notes.append(f"Only {duration(seconds)} were searched, which is too little to rule out a storm.")
        if not stormy and catalog and (count := sum(map(len, catalog))) >= FEWEST_EVENTS:
            notes.append(f"The run has {count} false events, but too few came together in these intervals.")
        return list(filter(None, notes))

    def _coverage(self, catalog: bool) -> str:
        """How much of the data was looked at, if not all."""
        total, last = sum(whole.seconds for whole in self._wholes), self.searched[-1].interval
        seen = [each.interval for each in self.searched]
        seconds = last.seconds + sum(each.seconds for each in seen[:-1] if not self._overlap(each, last))
        if seconds > 0.99 * total:
            return ""
        if catalog:
            return (
                f"Of {duration(total)} of data, the {duration(seconds)} with the most false events were used."
            )
        return (
            f"Of {duration(total)} of data, only {duration(seconds)} were searched, chosen by a look at "
            f"{counted(self._glances, 'window')}. To miss no storm, tune from a run."
        )

    def _search(self, intervals: list[TrialInterval]) -> list[Searched]:
        workshop, goal = self._workshop, self._goal
        unchanged = next(workshop.fitting([Hotfix()]))
        entries = self._journal.complete([full_trial(workshop, goal, unchanged, each) for each in intervals])
        found = []
        for interval, entry in zip(intervals, entries, strict=True):
            paths = {file.path for file in interval.beam.part(interval.start, interval.stop).files}
            if 2 * len(bad := paths & self._journal.faults.keys()) > len(paths):
                raise InputError(f"{min(bad)}: this and most files of {interval} cannot be read; mend them")
            events = events_of(entry)
            found.append(
                Searched(interval, entry, KnownSky(workshop.axes).with_labelled(events).false(events))
            )
        self.searched += found
        return [each for each in found if each.is_stormy(goal.min_snr)]

    def _from_catalog(self, catalog: Sequence[pd.DataFrame]) -> tuple[list[Signs], int]:
        """An interval must hold both an event's arrival and the earlier time at which it met the culprit."""
        axes, signs, delays = self._workshop.axes, [], []
        for events in catalog:
            delay = events["dm"].to_numpy(float) * axes.time_to_edge_s(
                1, events["peak_freq_mhz"].to_numpy(float)
            )
            delays.append(np.nan_to_num(delay) / axes.dt_s)
            samples = events["time_s"].to_numpy(float) / axes.dt_s - delays[-1] / 2
            signs.append(Signs(samples, np.ones(len(samples))))
        every = np.concatenate(delays)
        needed = 3 * float(np.median(every)) if len(every) else 0
        return signs, int(np.clip(needed, self._length, LONGEST * self._length))

    def _from_glances(self) -> list[Signs]:
        """RFI is common to the beams, so the glances move on in time as they go from beam to beam."""
        wholes = self._wholes
        if len(wholes) == 1 and self._is_short(wholes[0], self._length):
            return [Signs(np.empty(0), np.empty(0))]
        windows = sum(whole.seconds / (whole.window * whole.beam.axes.dt_s) for whole in wholes)
        self._glances = count = min(MOST_GLANCES, max(round(windows / 4), len(wholes)))
        owners = np.arange(count) * max(len(wholes) // count, 1) % len(wholes)
        jobs, samples = [], []
        for k, whole in enumerate(wholes[owner] for owner in owners.tolist()):
            files = whole.beam.part(whole.start, whole.stop).files
            position = (k + 0.5) / count * len(files)
            file = files[int(position)]
            start, stop = max(file.start, whole.start), min(file.stop, whole.stop)
            samples.append(int(start + position % 1 * (stop - start)))
            interval, plan = (
                whole.between(samples[-1], samples[-1] + 1),
                self._workshop.plan(self._workshop.chain, whole.beam),
            )
            jobs.append((Glance(interval, plan, strict=self._goal.strict), [key_of(interval, "glance")]))
        weights = np.array([max(entry["significance"], 0) for entry in self._journal.complete(jobs)])
        return [
            Signs(np.array(samples, float)[owners == i], weights[owners == i]) for i in range(len(wholes))
        ]

    def _ranked(self, signs: list[Signs], length: int) -> Iterator[TrialInterval]:
        """The best interval of any beam, then the best at another time, and so on."""
        options = [self._options(whole, own, length) for whole, own in zip(self._wholes, signs, strict=True)]
        first = None
        while True:
            owner = int(np.argmax([scores.max() for _, _, scores in options]))
            starts, size, scores = options[owner]
            if first is not None and scores.max() <= WORTH_A_LOOK * first:
                return
            first = scores.max() if first is None else first
            # Among equals that follow one another, the middle one has the signs at its own middle.
            best = np.flatnonzero(scores >= scores.max() * (1 - 1e-9))
            best = np.split(best, np.flatnonzero(np.diff(best) > 1) + 1)[0]
            chosen = self._wholes[owner].between(
                int(starts[best[len(best) // 2]]), int(starts[best[len(best) // 2]] + size)
            )
            yield chosen
            for whole, (starts, size, scores) in zip(self._wholes, options, strict=True):
                offset = _offset(chosen, whole)
                scores[(starts < chosen.stop + offset) & (starts + size > chosen.start + offset)] = -1

    def _options(self, whole: TrialInterval, signs: Signs, length: int) -> tuple[np.ndarray, int, Doubles]:
        """The starts that an interval can have, its length, and the weight of the signs in each."""
        size = whole.nt if self._is_short(whole, length) else length + -length % whole.window
        starts = np.arange(whole.start, whole.stop - size + whole.window, whole.window)
        order = np.argsort(signs.samples)
        totals = np.concatenate([[0], np.cumsum(signs.weights[order])])
        first, stop = (np.searchsorted(signs.samples[order], starts + end) for end in (0, size))
        return starts, size, totals[stop] - totals[first]

    @staticmethod
    def _is_short(whole: TrialInterval, length: int) -> bool:
        return whole.nt <= 1.25 * length

    @staticmethod
    def _overlap(one: TrialInterval, other: TrialInterval) -> bool:
        return one.beam.label == other.beam.label and one.start < other.stop and other.start < one.stop


def usual_length(whole: TrialInterval) -> int:
    axes = whole.beam.axes
    return max(min(round(LENGTH_S / axes.dt_s), MOST_SAMPLES // axes.nfreq), 4 * whole.window)


def _offset(one: TrialInterval, other: TrialInterval) -> float:
    """What to add to a sample of one beam to get the other's at the same time."""
    for scale, unit_s in ("unix_ns", 1e-9), ("first_fpga", FPGA_COUNT_S):
        ours, theirs = getattr(one.beam.clock, scale), getattr(other.beam.clock, scale)
        if ours is not None and theirs is not None:
            return float((ours - theirs) * unit_s / one.beam.axes.dt_s)
    return 0.0
