"""Finding the few intervals that matter in any amount of data, and holding a part of each out.

Evidence of a storm comes from a run's catalog or, without one, from a quick look at some windows. The
intervals with the most of it are then searched under the unchanged chain.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rfireplay.array_types import Doubles, Ints
from rfireplay.arrays import NEARLY_ALL
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration
from rfireplay.studies import split_into_storms
from rfireplay.sweeps import passing_s
from rfireplay.times import common_origins_s
from rfireplay.tuning import thresholds
from rfireplay.tuning.journal import Journal, key_of
from rfireplay.tuning.streams import TrialInterval, masked_share
from rfireplay.tuning.tasks import Entry, KnownSky, QuickLook, severities
from rfireplay.tuning.trials import TuningSetup, events_of, kept_in

Evidence = tuple[Doubles, Doubles]  # where a beam may have a storm: samples on its clock, and their weights


@dataclass(frozen=True)
class SearchedInterval:
    """An interval, with the unchanged chain's trial of it and the false events in that."""

    interval: TrialInterval
    entry: Entry
    false: pd.DataFrame

    def describe(self, setup: TuningSetup) -> str:
        text = f"{self.interval}: {counted(setup.count(self.false), 'false event')}"
        if real := setup.count(events_of(self.entry)) - setup.count(self.false):
            text += f", and {real} from real bursts or pulsars"
        return text

    def split(self, min_snr: float) -> tuple[TrialInterval, TrialInterval]:
        """The part for tuning, and the later one that is held out."""
        whole = self.interval
        dt_s = whole.beam.axes.dt_s
        inner = range(whole.start + whole.window, whole.stop - whole.window // 2, whole.window)
        cuts = np.array([cut for cut in inner if 0 < whole.between(cut, whole.stop).seconds < whole.seconds])
        if not len(cuts):
            least = duration(2 * whole.window * dt_s)
            raise InputError(
                f"{whole}: too short to tune on one part and test on another; give {least} or more"
            )
        weights = severities(self.false, min_snr)
        is_before = self.false["time_s"].to_numpy(float) < (cuts[:, None] - whole.start) * dt_s
        events_off = is_before @ weights / weights.sum() - thresholds.FOR_TUNING
        time_off = (cuts - whole.start) / whole.nt - thresholds.FOR_TUNING
        cut = int(cuts[np.argmin(events_off**2 + time_off**2 / 2)])
        return whole.between(whole.start, cut), whole.between(cut, whole.stop)


@dataclass
class IntervalChooser:
    """Chooses among `wholes`, which is all that the user gave of each beam.

    `catalog` has the events of each beam's storms, if a run has found them. `searched` grows as intervals
    are searched.
    """

    journal: Journal
    setup: TuningSetup
    wholes: Sequence[TrialInterval]
    catalog: Sequence[pd.DataFrame]
    searched: list[SearchedInterval] = field(default_factory=list)
    looks: int = 0  # windows that were given a quick look

    def choose(self, count: int) -> list[SearchedInterval]:
        """Up to `count` intervals of a storm, each with enough events to tune on."""
        usual = usual_length(self.wholes[0])
        evidence, length = self._from_catalog(usual) if self.catalog else (self._quick_looks(usual), usual)
        ranked = self._ranked(evidence, length)
        for _ in range(2):  # what looked worst may be RFI that does not trigger
            if found := self._search(list(itertools.islice(ranked, count))):
                return found
        longer = next(self._ranked(evidence, thresholds.LONGEST * usual))
        if not self.catalog and all(longer.nt > each.interval.nt for each in self.searched):
            return self._search([longer])
        return []

    def has_storm(self) -> bool:
        """Whether the catalog, or the intervals searched so far, have what `find_storms` calls a storm."""
        if any(map(len, self.catalog)):
            return True
        tables = []
        origins_s = common_origins_s([each.interval.beam.clock for each in self.searched])
        for each, origin_s in zip(self.searched, origins_s, strict=True):
            times_s = each.false["time_s"][each.false["snr"] >= self.setup.min_snr].to_numpy(float)
            tables.append(times_s + each.interval.origin_s + origin_s)
        return bool(split_into_storms(pd.DataFrame({"run_time_s": np.concatenate(tables)})))

    def caveats(self, chosen: bool) -> list[str]:
        """What was not searched, and anything else that could make a storm pass for none."""
        notes = []
        intervals = [each.interval for each in self.searched]
        *earlier, last = intervals  # the last may be a longer one around the others
        seconds = last.seconds + sum(each.seconds for each in earlier if not _overlap(each, last))
        total = sum(whole.seconds for whole in self.wholes)
        if seconds <= 0.99 * total and self.catalog:
            notes.append(
                f"Of {duration(total)} of data, the {duration(seconds)} with the most false events were used."
            )
        elif seconds <= 0.99 * total:
            notes.append(
                f"Of {duration(total)} of data, only {duration(seconds)} were searched, chosen by a look at "
                f"{counted(self.looks, 'window')}. To miss no storm, tune from a run."
            )
        masked = masked_share(kept_in([each.entry for each in self.searched]), intervals)
        if masked >= NEARLY_ALL:
            notes.append(f"The chain masks {masked:.0%} of the data, which leaves little to trigger on.")
        if chosen:
            return notes
        if seconds < thresholds.SHORTEST_S:
            notes.append(f"Only {duration(seconds)} were searched, which is too little to rule out a storm.")
        if self.has_storm():
            notes.append("The storm is too sparse to tune on: too few of its events came together.")
        elif any(map(self._has_enough, self.searched)):
            notes.append("The false events are too few, or too close together, to be called a storm.")
        return notes

    def _has_enough(self, searched: SearchedInterval) -> bool:
        return self.setup.count(searched.false) >= thresholds.FEWEST_EVENTS

    def _search(self, intervals: list[TrialInterval]) -> list[SearchedInterval]:
        setup = self.setup
        entries = self.journal.complete(
            [setup.full_trial(setup.builder.unchanged, each) for each in intervals]
        )
        found = []
        for interval, entry in zip(intervals, entries, strict=True):
            paths = {file.path for file in interval.beam.part(interval.start, interval.stop).files}
            if 2 * len(bad := paths & self.journal.faults.keys()) > len(paths):
                raise InputError(f"{min(bad)}: this and most files of {interval} cannot be read; mend them")
            events = events_of(entry)
            sky = KnownSky(setup.axes).with_labelled(events)
            found.append(SearchedInterval(interval, entry, events[sky.is_false(events)]))
        self.searched += found
        return list(filter(self._has_enough, found)) if self.has_storm() else []

    def _from_catalog(self, usual: int) -> tuple[list[Evidence], int]:
        """An interval must hold both an event's arrival and the time at which its sweep met the culprit."""
        axes = self.setup.axes
        evidence = []
        delays: list[float] = []
        for events in self.catalog:
            arrival = events["time_s"].to_numpy(float) / axes.dt_s
            met = passing_s(axes, events["time_s"], events["dm"], events["peak_freq_mhz"]) / axes.dt_s
            delay = np.nan_to_num(arrival - met)
            evidence.append((arrival - delay / 2, np.ones(len(events))))
            delays.extend(np.abs(delay))
        needed = 3 * np.median(delays or [0])
        return evidence, int(np.clip(needed, usual, thresholds.LONGEST * usual))

    def _quick_looks(self, usual: int) -> list[Evidence]:
        """RFI is common to the beams, so the looks move on in time as they go from beam to beam."""
        wholes = self.wholes
        if len(wholes) == 1 and _is_short(wholes[0], usual):
            return [(np.empty(0), np.empty(0))]
        windows = sum(whole.seconds / (whole.window * whole.beam.axes.dt_s) for whole in wholes)
        self.looks = min(thresholds.MOST_QUICK_LOOKS, max(round(windows / 4), len(wholes)))
        owners = np.arange(self.looks) * max(len(wholes) // self.looks, 1) % len(wholes)
        samples = np.zeros(self.looks)
        jobs = []
        for k, whole in enumerate(wholes[owner] for owner in owners.tolist()):
            files = whole.beam.part(whole.start, whole.stop).files
            position = (k + 0.5) / self.looks * len(files)
            file = files[int(position)]
            start = max(file.start, whole.start)
            samples[k] = sample = int(start + position % 1 * (min(file.stop, whole.stop) - start))
            interval = whole.between(sample, sample + 1)
            task = QuickLook(
                interval, self.setup.builder.unchanged.plan(whole.beam), strict=self.setup.strict
            )
            jobs.append((task, [key_of(interval, "quick look")]))
        weights = np.array([max(entry["significance"], 0) for entry in self.journal.complete(jobs)])
        return [(samples[owners == i], weights[owners == i]) for i in range(len(wholes))]

    def _ranked(self, evidence: list[Evidence], length: int) -> Iterator[TrialInterval]:
        """The best interval of any beam, then the best at another time, and so on."""
        options = [_options(whole, own, length) for whole, own in zip(self.wholes, evidence, strict=True)]
        highest = max(scores.max() for _, _, scores in options)
        while True:
            owner = int(np.argmax([scores.max() for _, _, scores in options]))
            starts, size, scores = options[owner]
            # Among equals that follow one another, the middle one has the evidence at its own middle.
            best = np.flatnonzero(scores >= scores.max() * (1 - 1e-9))
            best = np.split(best, np.flatnonzero(np.diff(best) > 1) + 1)[0]
            start = int(starts[best[len(best) // 2]])
            chosen = self.wholes[owner].between(start, start + size)
            yield chosen
            for whole, (starts, size, scores) in zip(self.wholes, options, strict=True):
                ours_s, theirs_s = common_origins_s([chosen.beam.clock, whole.beam.clock])
                offset = (ours_s - theirs_s) / whole.beam.axes.dt_s
                scores[(starts < chosen.stop + offset) & (starts + size > chosen.start + offset)] = -1
            if max(scores.max() for _, _, scores in options) <= thresholds.WORTH_A_SEARCH * highest:
                return


def usual_length(whole: TrialInterval) -> int:
    axes = whole.beam.axes
    return max(
        min(round(thresholds.LENGTH_S / axes.dt_s), thresholds.MOST_SAMPLES // axes.nfreq), 4 * whole.window
    )


def _options(whole: TrialInterval, evidence: Evidence, length: int) -> tuple[Ints, int, Doubles]:
    """The starts that an interval can have, its length, and the weight of the evidence in each."""
    samples, weights = evidence
    size = whole.nt if _is_short(whole, length) else length + -length % whole.window
    starts = np.arange(whole.start, whole.stop - size + whole.window, whole.window)
    order = np.argsort(samples)
    totals = np.concatenate([[0], np.cumsum(weights[order])])
    first, stop = np.searchsorted(samples[order], [starts, starts + size])
    return starts, size, totals[stop] - totals[first]


def _is_short(whole: TrialInterval, length: int) -> bool:
    return whole.nt <= 1.25 * length


def _overlap(one: TrialInterval, other: TrialInterval) -> bool:
    return one.beam.label == other.beam.label and one.start < other.stop and other.start < one.stop
