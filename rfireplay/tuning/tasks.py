"""What workers do for a tuning. Each task gives plain data, which the journal stores."""

import gc
import math
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rfireplay.array_types import Doubles
from rfireplay.bursts import Burst
from rfireplay.chain import ChainPlan
from rfireplay.errors import InputError
from rfireplay.kernels import watch_compiling
from rfireplay.replay import COMPILING, Outcome, Tick
from rfireplay.samples import CleanBlock
from rfireplay.search import MaskFiller, Searcher, SearchPlan, group_events, starting_filler
from rfireplay.sky import Labeller
from rfireplay.studies import CellSize, ScaleMeter, in_noise_units
from rfireplay.tuning.counting import PULSE_COLUMNS, KnownSky, severities
from rfireplay.tuning.intervals import TrialInterval, Windows
from rfireplay.tuning.probes import ProbeSums
from rfireplay.tuning.sharing import Finisher, Unshared, cleaners

Entry = dict[str, Any]
EVENT_COLUMNS = [*PULSE_COLUMNS, "tree", "concentration", "peak_freq_mhz", "label"]
FAIR_SAMPLE = 0.2  # of the unchanged chain's events must have passed before a trial can be judged
CHANCE = 2.0  # events by which a trial may exceed its allowance so far, and go on
MOST_COLUMNS = 256  # of a picture


@dataclass(frozen=True)
class Entries:
    """One entry for each trial of a task, or fewer if time ran out."""

    entries: list[Entry]
    faults: dict[str, str]


@dataclass(frozen=True)
class TuningTask(ABC):
    interval: TrialInterval
    strict: bool = field(kw_only=True)

    def __str__(self) -> str:
        return f"trials on {self.interval}"

    @abstractmethod
    def entries(self, faults: dict[str, str] | None, tick: Tick) -> Iterator[Entry]: ...

    def perform(self, tick: Tick) -> Entries | Outcome:
        gc.collect()
        faults: dict[str, str] = {}
        try:
            with watch_compiling(lambda began: tick(COMPILING) if began else None):
                return Entries(list(self.entries(None if self.strict else faults, tick)), faults)
        except InputError as error:
            return Outcome(faults, str(error))
        except MemoryError:
            return Outcome(faults, "memory ran out; use fewer workers or give them more")
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return Outcome(faults, f"{error!r} at {place.filename}:{place.lineno}; please report this bug")

    def _searcher(self, search: SearchPlan, filler: MaskFiller | None) -> Searcher:
        whole = 0, self.interval.nt
        return Searcher(search, seed=self.interval.beam.number, own=whole, extent=whole, filler=filler)

    def _filler(self, search: SearchPlan, blocks: Iterable[CleanBlock]) -> MaskFiller | None:
        return starting_filler(search.search, search.axes, blocks, seed=self.interval.beam.number)


@dataclass(frozen=True)
class Screening(TuningTask):
    """Quick trials of several chains, with a `search` of few trees and with sums along the bursts' sweeps.

    `pace` is the unchanged chain's severity after each window. A trial is dropped once it has more than
    `most_leak` of that. `bursts` lie in the interval `probed`.
    """

    plans: Sequence[ChainPlan]
    search: SearchPlan
    sky: KnownSky
    min_snr: float
    probed: TrialInterval
    bursts: Sequence[Burst]
    pace: Sequence[float]
    most_leak: float
    deadline: float = math.inf  # by time.time(), which a cluster's nodes share

    def entries(self, faults: dict[str, str] | None, tick: Tick) -> Iterator[Entry]:
        if time.time() > self.deadline:
            return
        windows, window = Windows(self.interval, faults), self.interval.window
        searched = []
        for plan, cleaner in zip(self.plans, cleaners(self.plans, window, windows), strict=True):
            searched.append(self._search(plan, cleaner, windows))
            tick(0.7 * len(searched) / len(self.plans))
            if time.time() > self.deadline:
                break
        windows = Windows(self.probed, faults, self.bursts, origin=self.interval.start)
        hopeful = [plan for plan, (_, plain) in zip(self.plans, searched, strict=False) if plain]
        injected = cleaners(hopeful, window, windows)
        for done, (entry, plain) in enumerate(searched, 1):
            if plain:
                sums = self._sums()
                for block in next(injected).clean(windows):
                    sums.add(block)
                entry["signals"] = sums.snr_above(*plain, self.search.search.spectral_indices).tolist()
            tick(0.7 + 0.3 * done / len(self.plans))
            yield entry

    def _sums(self) -> ProbeSums:
        return ProbeSums(self.bursts, self.search.axes, self.interval.start)

    def _search(
        self, plan: ChainPlan, cleaner: Finisher | Unshared, windows: Windows
    ) -> tuple[Entry, tuple[ProbeSums, Doubles, Doubles | None] | None]:
        """The entry and, unless the trial is dropped, what is needed to measure bursts under it."""
        sums = self._sums()
        if filler := self._filler(self.search, cleaner.clean(windows, sample=True)):
            variances, weights = filler.state.variances, filler.state.weights
        else:
            variances, weights = _variances(cleaner.clean(windows, sample=True)), None
        searcher, kept, pace = self._searcher(self.search, filler), 0, list[float]()
        for window in windows:
            for block in cleaner.clean([window]):
                searcher.feed(block)
                sums.add(block)
                kept += _count_kept(block)
            pace.append(self._severity(group_events(searcher.candidates, self.search, plan)))
            if self._is_hopeless(pace):
                return {"dropped_at": self.most_leak, "pace": pace}, None
        events = group_events([searcher.finish().candidates], self.search, plan)
        pace.append(self._severity(events))
        entry = {"events": _columns(pd.DataFrame(events[PULSE_COLUMNS])), "kept": kept, "pace": pace}
        if self._is_hopeless(pace):
            return entry | {"dropped_at": self.most_leak}, None
        return entry, (sums, variances, weights)

    def _severity(self, events: np.ndarray) -> float:
        false = self.sky.false(pd.DataFrame(events[PULSE_COLUMNS]))
        return float(severities(false["snr"].to_numpy(float), self.min_snr).sum())

    def _is_hopeless(self, pace: list[float]) -> bool:
        if not self.pace or (usual := self.pace[len(pace) - 1]) < FAIR_SAMPLE * self.pace[-1]:
            return False
        return pace[-1] > self.most_leak * usual + CHANCE


@dataclass(frozen=True)
class FullTrial(TuningTask):
    """One chain through the whole search, as `rfireplay run` does it, with labels unless it has `bursts`."""

    plan: ChainPlan
    search: SearchPlan
    bursts: Sequence[Burst] = ()
    measure: bool = False  # whether to describe the culprits

    def entries(self, faults: dict[str, str] | None, tick: Tick) -> Iterator[Entry]:
        interval, windows = self.interval, Windows(self.interval, faults, self.bursts)
        (cleaner,) = cleaners([self.plan], interval.window, windows)
        searcher = self._searcher(self.search, self._filler(self.search, cleaner.clean(windows)))
        labeller, meter, kept = Labeller(self.search), ScaleMeter(self.search.axes), []
        for block in cleaner.clean(windows):
            searcher.feed(block)
            if not self.bursts:
                labeller.feed(block)
            if self.measure:
                meter.add(block)
            kept.append((block.start, _count_kept(block)))
            tick(min(block.start / interval.nt, 1.0))
        events = group_events([searcher.finish().candidates], self.search, self.plan)
        table = pd.DataFrame(events[PULSE_COLUMNS]) if self.bursts else labeller.table(events)[EVENT_COLUMNS]
        culprits = [asdict(culprit) for culprit in meter.culprits()]
        yield {"events": _columns(table), "kept": kept, "culprits": culprits}


@dataclass(frozen=True)
class Glance(TuningTask):
    """How much structure the chain leaves in one window, which takes no search to tell."""

    plan: ChainPlan

    def entries(self, faults: dict[str, str] | None, tick: Tick) -> Iterator[Entry]:
        meter = ScaleMeter(self.plan.axes)
        for block in Unshared(self.plan, self.interval.window).clean(Windows(self.interval, faults)):
            meter.add(block)
        yield {"significance": max(meter.significances().values(), default=0.0)}


@dataclass(frozen=True)
class Portrait(TuningTask):
    """What a chain leaves, in sigma of each `cell`. The picture is of rows `rows` of the first seconds."""

    plan: ChainPlan
    cell: CellSize
    rows: tuple[int, int]

    def entries(self, faults: dict[str, str] | None, tick: Tick) -> Iterator[Entry]:
        (df, dt), parts = self.cell, []
        for block in Unshared(self.plan, self.interval.window).clean(Windows(self.interval, faults)):
            rows = len(block.mask) // df
            sums, counts = (
                each[: rows * df].reshape(rows, df, -1).sum(axis=1).reshape(rows, -1, dt).sum(axis=2)
                for each in in_noise_units(block)
            )
            parts.append(sums / np.sqrt(np.where(counts > 0, counts, np.nan)))
        sigmas = np.hstack(parts)
        excess = np.nansum(sigmas**2 - 1, axis=1) / sigmas.shape[1]
        picture = sigmas[slice(*self.rows), :MOST_COLUMNS].astype(float).round(1)
        yield {"excess": excess.astype(float).round(3).tolist(), "picture": picture.tolist()}


def _variances(blocks: Iterable[CleanBlock]) -> Doubles:
    squares = counts = np.zeros(1)
    for block in blocks:
        assert block.intensity is not None
        squares = squares + np.einsum("ct,ct->c", block.intensity, block.intensity)
        counts = counts + np.bitwise_count(block.mask).sum(axis=1)
    return squares / np.maximum(counts, 1)


def _count_kept(block: CleanBlock) -> int:
    return int(np.bitwise_count(block.mask.view(np.uint64)).sum())


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): table[name].tolist() for name in table.columns}
