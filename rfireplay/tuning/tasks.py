"""What workers do for a tuning. Each task gives plain data, which the journal stores.

`Screening` and `FullTrial` are the two stages of a trial. `QuickLook` helps to find the storm, and
`ResidualImage` draws what a chain leaves of it. Before them comes what they count and measure.
"""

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
from numpy.typing import NDArray

from rfireplay.array_types import Doubles
from rfireplay.bursts import Burst, associate
from rfireplay.chain import ChainPlan
from rfireplay.errors import InputError
from rfireplay.kernels import watch_compiling
from rfireplay.replay import COMPILING, ChainStream, Outcome, Tick
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import MaskFiller, Searcher, SearchPlan, group_events, starting_filler
from rfireplay.sky import BURST, PULSAR, Labeller, is_sky
from rfireplay.studies import PULSE_COLUMNS, CellSize, CulpritFinder, as_pulses, in_noise_units, inverse_noise
from rfireplay.sweeps import SweepSums, passing_s, smearing_s
from rfireplay.tuning import thresholds
from rfireplay.tuning.streams import IntervalFeed, TrialInterval, chain_streams

Entry = dict[str, Any]  # the result of a trial, as the journal stores it
Faults = dict[str, str] | None  # where bad files are noted; None makes them errors
EVENT_COLUMNS = [*PULSE_COLUMNS, "tree", "concentration", "peak_freq_mhz", "label"]
MOST_COLUMNS = 256  # of a picture


def severities(events: pd.DataFrame, min_snr: float) -> Doubles:
    """What each false event counts for: about 1 at the threshold, and exponentially less below it.

    Above it that grows as 1 + ln(S/N / min_snr), so that dimming a storm shows as progress.
    """
    snr = events["snr"].to_numpy(float)
    below = np.minimum(snr - min_snr + thresholds.MARGIN_SNR, 0)
    return np.exp(below / thresholds.FADE_SNR) + np.log(np.maximum(snr / min_snr, 1))


@dataclass(frozen=True)
class KnownSky:
    """The bursts and pulsars that have been labelled in an interval, under any chain so far.

    Screening trials are not labelled, so their events are matched with these.
    """

    axes: Axes
    bursts: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=PULSE_COLUMNS, dtype=float))
    pulsar_dms: tuple[float, ...] = ()

    def with_labelled(self, events: pd.DataFrame) -> "KnownSky":
        new = events[~self._matches(events)]
        dms = list(self.pulsar_dms)
        for dm in new["dm"][new["label"] == PULSAR]:
            if all(abs(dm - known) > 0.01 * known for known in dms):
                dms.append(dm)
        found = as_pulses(new[new["label"] == BURST])
        bursts = pd.concat([self.bursts, found], ignore_index=True) if len(self.bursts) else found
        return KnownSky(self.axes, bursts, tuple(dms))

    def is_false(self, events: pd.DataFrame) -> NDArray[np.bool_]:
        return ~(self._matches(events) | (is_sky(events) if "label" in events else False))

    def _matches(self, events: pd.DataFrame) -> NDArray[np.bool_]:
        dm, width_s = events[["dm", "width_s"]].to_numpy(float).T
        # A filter cannot tell apart DMs whose sweeps differ by less than a few of its widths.
        blur = 0.02 * dm + 3 * (width_s + self.axes.dt_s) / self.axes.sweep_s(1)
        known = np.any(np.abs(dm - np.array(self.pulsar_dms)[:, None]) < blur, axis=0)
        if len(self.bursts) and len(events):
            known |= associate(events, self.bursts, self.axes)[0] >= 0
        return known


class ProbeSums:
    """A quick measure of the S/N of injected bursts, from a boxcar along each one's known sweep.

    The same sums without the bursts hold the same noise and RFI. So their difference is the signal alone,
    and a few dozen bursts measure a loss to about a percent.
    """

    def __init__(self, bursts: Sequence[Burst], axes: Axes, origin: int) -> None:
        self._mhz = axes.centres_mhz()
        self._sweeps = []
        for burst in bursts:
            power = burst.spectrum(self._mhz) ** 2
            tail_s = burst.tail_s(self._mhz)
            lengths_s = np.hypot(burst.width_s, smearing_s(axes, burst.dm, self._mhz)) + tail_s
            width_s = np.average(lengths_s, weights=power) if power.any() else 0
            centres_s = passing_s(axes, burst.time_s, burst.dm, self._mhz) + np.minimum(tail_s, width_s) / 2
            self._sweeps.append(SweepSums(centres_s / axes.dt_s - origin, round(width_s / axes.dt_s) + 1))

    def add(self, block: CleanBlock) -> None:
        for sweep in self._sweeps:
            sweep.add(block)

    def snr_above(
        self, plain: "ProbeSums", variances: Doubles, l1_weights: Doubles | None, indices: Sequence[float]
    ) -> list[float]:
        """Each burst's S/N in the best spectral trial. With the signal s and n samples in each channel,

            S/N = sum(w * s) / sqrt(sum(w^2 * n * variance)),    w = weight * (f / lowest f)^index

        Without `l1_weights`, a channel's weight is 1 / sigma. With them, masked samples count as noise,
        because L1 fills them with that.
        """
        weights = inverse_noise(variances) if l1_weights is None else l1_weights
        gains = weights * (self._mhz / self._mhz[-1]) ** np.array(indices)[:, None]
        snrs = []
        for injected, without in zip(self._sweeps, plain._sweeps, strict=True):
            signal = injected.sums[:, 0] - without.sums[:, 0]
            counts = injected.counts[:, 0] if l1_weights is None else injected.width
            snrs.append(
                float(np.max(gains @ signal * inverse_noise(gains**2 @ (counts * variances)), initial=0))
            )
        return snrs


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
    def entries(self, faults: Faults, tick: Tick) -> Iterator[Entry]: ...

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

    def _one_pass(self, plan: ChainPlan, faults: Faults) -> Iterator[CleanBlock]:
        feed = IntervalFeed(self.interval, faults)
        return ChainStream(feed, plan, phase=0, intensity=True).blocks(*feed.spans()[0])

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

    def entries(self, faults: Faults, tick: Tick) -> Iterator[Entry]:
        if time.time() > self.deadline:
            return
        axes = self.search.axes
        window = self.interval.window
        # The false events, in the data as it is.
        searched = []
        streams = chain_streams(IntervalFeed(self.interval, faults), self.plans, window)
        for plan, stream in zip(self.plans, streams, strict=True):
            filler = self._filler(self.search, self._sample(stream))
            variances = filler.state.variances if filler else self._variances(stream)
            weights = filler.state.weights if filler else None
            plain = ProbeSums(self.bursts, axes, self.interval.start)
            searched.append((plan, self._search(plan, stream, filler, plain), plain, (variances, weights)))
            tick(0.7 * len(searched) / len(self.plans))
            if time.time() > self.deadline:
                break
        del streams, stream  # they hold the input

        # The loss, in the data with bursts, for the trials that were not dropped.
        hopeful = [plan for plan, entry, _, _ in searched if "dropped_at" not in entry]
        if hopeful:
            feed = IntervalFeed(self.probed, faults, self.bursts)
            streams = chain_streams(feed, hopeful, window)
        for done, (_, entry, plain, (variances, weights)) in enumerate(searched, 1):
            if "dropped_at" not in entry:
                sums = ProbeSums(self.bursts, axes, self.probed.start)
                for block in next(streams).blocks(*feed.spans()[0]):
                    sums.add(block)
                entry["signals"] = sums.snr_above(
                    plain, variances, weights, self.search.search.spectral_indices
                )
            tick(0.7 + 0.3 * done / len(self.plans))
            yield entry

    def _sample(self, stream: ChainStream) -> Iterator[CleanBlock]:
        """About a quarter of the data: one piece of each window or, under a guard, every fourth window."""
        window = self.interval.window
        piece = stream.plan.window
        for number, start in enumerate(range(0, self.interval.nt, window)):
            if not stream.plan.guard:
                first = start + number * piece % window
                yield from stream.blocks(first, first + piece)
            elif number % 4 == 0:
                yield from stream.blocks(start, start + window)

    def _variances(self, stream: ChainStream) -> Doubles:
        squares, counts = np.zeros((2, self.search.axes.nfreq))
        for block in self._sample(stream):
            assert block.intensity is not None
            squares += np.einsum("ct,ct->c", block.intensity, block.intensity)
            counts += np.bitwise_count(block.mask).sum(axis=1)
        return squares / np.maximum(counts, 1)

    def _search(
        self, plan: ChainPlan, stream: ChainStream, filler: MaskFiller | None, plain: ProbeSums
    ) -> Entry:
        searcher = Searcher(
            self.search, own=(0, self.interval.nt), extent=(0, self.interval.nt), filler=filler
        )
        kept = 0
        pace: list[float] = []
        for start in range(0, self.interval.nt, self.interval.window):
            for block in stream.blocks(start, start + self.interval.window):
                searcher.feed(block)
                plain.add(block)
                kept += _count_kept(block)
            pace.append(self._severity(_pulses(group_events(searcher.candidates, self.search, plan))))
            if self._is_hopeless(pace):
                return {"dropped_at": self.most_leak, "pace": pace}
        events = _pulses(group_events([searcher.finish().candidates], self.search, plan))
        pace.append(self._severity(events))
        if self._is_hopeless(pace):
            return {"dropped_at": self.most_leak, "pace": pace}
        return {"events": events.to_dict("list"), "kept": kept, "pace": pace}

    def _severity(self, events: pd.DataFrame) -> float:
        return float(severities(events[self.sky.is_false(events)], self.min_snr).sum())

    def _is_hopeless(self, pace: list[float]) -> bool:
        if not self.pace or (usual := self.pace[len(pace) - 1]) < thresholds.FAIR_SAMPLE * self.pace[-1]:
            return False
        return pace[-1] > self.most_leak * usual + thresholds.CHANCE


@dataclass(frozen=True)
class FullTrial(TuningTask):
    """One chain through the whole search, as `rfireplay run` does it, with labels unless it has `bursts`."""

    plan: ChainPlan
    search: SearchPlan
    bursts: Sequence[Burst] = ()
    measure: bool = False  # whether to describe the culprits

    def entries(self, faults: Faults, tick: Tick) -> Iterator[Entry]:
        feed = IntervalFeed(self.interval, faults, self.bursts)
        (whole,) = feed.spans()
        (stream,) = chain_streams(feed, [self.plan], self.interval.window)
        filler = self._filler(self.search, stream.blocks(*whole))
        searcher = Searcher(
            self.search, own=(0, self.interval.nt), extent=(0, self.interval.nt), filler=filler
        )
        labeller = Labeller(self.search)
        finder = CulpritFinder(self.search.axes)
        kept = []
        for block in stream.blocks(*whole):
            searcher.feed(block)
            if not self.bursts:
                labeller.feed(block)
            if self.measure:
                finder.add(block)
            kept.append((block.start, _count_kept(block)))
            tick(min(block.start / self.interval.nt, 1.0))
        events = group_events([searcher.finish().candidates], self.search, self.plan)
        table = _pulses(events) if self.bursts else labeller.table(events)[EVENT_COLUMNS]
        yield {
            "events": table.to_dict("list"),
            "kept": kept,
            "culprits": list(map(asdict, finder.culprits())),
        }


@dataclass(frozen=True)
class QuickLook(TuningTask):
    """How much structure the chain leaves in one window, which takes no search to tell."""

    plan: ChainPlan

    def entries(self, faults: Faults, tick: Tick) -> Iterator[Entry]:
        finder = CulpritFinder(self.plan.axes)
        for block in self._one_pass(self.plan, faults):
            finder.add(block)
        yield {"significance": max(finder.significances().values(), default=0.0)}


@dataclass(frozen=True)
class ResidualImage(TuningTask):
    """What a chain leaves, in sigma of each `cell`. The picture is of rows `rows` of the first seconds."""

    plan: ChainPlan
    cell: CellSize
    rows: tuple[int, int]

    def entries(self, faults: Faults, tick: Tick) -> Iterator[Entry]:
        df, dt = self.cell
        rows = self.plan.axes.nfreq // df
        parts = []
        for block in self._one_pass(self.plan, faults):
            sums, counts = (
                each[: rows * df].reshape(rows, df, -1).sum(axis=1).reshape(rows, -1, dt).sum(axis=2)
                for each in in_noise_units(block)
            )
            parts.append(sums / np.sqrt(np.where(counts > 0, counts, np.nan)))
        sigmas = np.hstack(parts).astype(float)
        excess = np.nansum(sigmas**2 - 1, axis=1) / sigmas.shape[1]
        picture = sigmas[slice(*self.rows), :MOST_COLUMNS]
        yield {"excess": excess.round(3).tolist(), "picture": picture.round(1).tolist()}


def _count_kept(block: CleanBlock) -> int:
    return int(np.bitwise_count(block.mask.view(np.uint64)).sum())


def _pulses(events: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(events[PULSE_COLUMNS])
