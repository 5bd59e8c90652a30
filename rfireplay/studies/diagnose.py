"""From a storm to the smallest hotfix that should end it."""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from rfireplay.chain import Chain, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.products.run import Run, open_run
from rfireplay.phrases import counted
from rfireplay.samples import Axes
from rfireplay.studies.completeness import THRESHOLD
from rfireplay.studies.culprits import RANGE_COLUMNS, bands_in, from_the_sky, gone, rank_ranges
from rfireplay.studies.storms import sort_events, storm_table
from rfireplay.studies.tracing import Traces, sample_events, trace

# For a culprit that moves, in order of preference: the auxiliary clippers mask a quarter of a second at once.
MORE_ROUNDS = {"group": "round", "repeat": 6}
DYNAMIC_FIXES: dict[str, list[Any]] = {
    "six more rounds": [MORE_ROUNDS],
    "the auxiliary clippers": ["auxiliary"],
    "six more rounds and the auxiliary clippers": [MORE_ROUNDS, "auxiliary"],
}
CURED, WORTHWHILE = 0.9, 0.5  # shares of the events: enough to stop looking, and enough to offer a hotfix
BETTER = 0.1  # a larger hotfix must remove this much more
MIN_EVENTS = 5  # fewer say nothing about a culprit
TRACEABLE = 0.5  # of an event's S/N must be in the data, and not in a search's noise fill


@dataclass(frozen=True)
class Remedy:
    """A hotfix, and what it did to the traced events and their data."""

    name: str
    text: str
    removed: float  # share of the events that were blamed on RFI
    cost: float  # share of all samples that it masks and the run's chain did not


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found.

    Attributes:
        verdict: whether the culprit is `fixed` in frequency, `dynamic` or `mixed`; `none` if no RFI is blamed.
        storms: as from `find_storms`.
        sources: the pulsars and repeaters that were set aside.
        ranges: the frequency ranges that supply the S/N, the worst first.
        events: the traced events, with their `origin`: `rfi`, `sky` or `unknown`.
        tried: every hotfix that was tested, and `remedy` the one to use, if any.
    """

    verdict: Literal["fixed", "dynamic", "mixed", "none"]
    storms: pd.DataFrame
    sources: pd.DataFrame
    ranges: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=RANGE_COLUMNS.split()))
    events: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["origin"]))
    tried: tuple[Remedy, ...] = ()
    remedy: Remedy | None = None

    @property
    def hotfix(self) -> str | None:
        """A chain config that extends the run's."""
        return self.remedy.text if self.remedy else None

    def summary(self) -> str:
        lines = [("Storm", _storm_line(storm)) for storm in self.storms.head(8).to_dict("records")]
        lines += [("", f"and {len(self.storms) - 8} more")] * (len(self.storms) > 8)
        lines += [("Source", _source_line(source)) for source in self.sources.head(8).to_dict("records")]
        if len(self.events):
            origins = ", ".join(
                f"{n} {_ORIGINS[str(key)]}" for key, n in self.events["origin"].value_counts().items()
            )
            lines.append(("Traced", f"{counted(len(self.events), 'event')}: {origins}"))
        for rank, row in enumerate(self.ranges.head(8).to_dict("records")):
            lines.append(("" if rank else "Ranges", _range_line(row)))
        lines.append(("Verdict", _VERDICTS[self.verdict] if len(self.storms) else _NO_STORM))
        lines += [("Tried", _remedy_line(remedy)) for remedy in self.tried if remedy != self.remedy]
        if self.remedy:
            lines.append(("Hotfix", _remedy_line(self.remedy)))
            lines += [("", _PARTIAL)] * (self.remedy.removed < CURED)
        elif self.verdict != "none":
            lines.append(("Hotfix", _HOPELESS))
        return "\n".join(f"{label:9}{text}" for label, text in lines)


def diagnose(run: Run | str | Path, *, threshold: float = THRESHOLD, progress: bool = False) -> Diagnosis:
    """Find what causes a run's storms, and test hotfixes on their events. This reads the run's input again."""
    run = run if isinstance(run, Run) else open_run(run)
    if run.search is None:
        raise InputError(
            f"{run.path}: it has no events, as there was no search; replay with --search chime-l1"
        )
    sorting = sort_events(run, threshold)
    diagnosis = Diagnosis("none", storm_table(run, sorting.storms), sorting.sources)
    if not sorting.storms:
        return diagnosis
    events, axes = _comparable(run, pd.concat(part.assign(storm=i) for i, part in enumerate(sorting.storms)))
    traces = trace(run, sample_events(events, axes), axes, run.chain, progress)
    traceable = traces.snr >= TRACEABLE * traces.events["snr"].to_numpy()
    blamed = traceable & ~from_the_sky(traces, axes)
    if blamed.sum() >= MIN_EVENTS:
        diagnosis = replace(diagnosis, ranges=rank_ranges(traces.only(blamed), axes, threshold))
        # A burst that crosses the culprit's band shows its quiet surroundings only once that is masked.
        masked = traces.without(bands_in(diagnosis.ranges.query("fixed"), traces))
        blamed &= gone(traces, masked, threshold) | ~from_the_sky(masked, axes)
    origin = np.select([blamed, traceable], ["rfi", "sky"], "unknown")
    diagnosis = replace(diagnosis, events=traces.events.drop(columns="run_time_s").assign(origin=origin))
    if blamed.sum() < MIN_EVENTS:
        return diagnosis
    return _prescribe(diagnosis, run, traces.only(blamed), axes, threshold, progress)


def _comparable(run: Run, events: pd.DataFrame) -> tuple[pd.DataFrame, Axes]:
    """The events of the beams that have the same axes as the stormiest."""
    keys = pd.MultiIndex.from_frame(events[["beam", "acquisition"]])
    beams = {(beam.number, beam.acquisition): beam.axes for beam in run.beams.values()}
    axes = beams[keys.value_counts().index[0]]
    return events[keys.isin([key for key in beams if beams[key] == axes])], axes


def _prescribe(
    diagnosis: Diagnosis, run: Run, traces: Traces, axes: Axes, threshold: float, progress: bool
) -> Diagnosis:
    """Try static ranges, and then more clippers on top of them, until one is enough."""
    fixed = diagnosis.ranges.query("fixed").sort_values("low_mhz")
    mask = list(zip(fixed["low_mhz"].tolist(), fixed["high_mhz"].tolist(), strict=True))
    tried, best, static = [], None, 0.0
    if mask:
        bands = bands_in(fixed, traces)
        static = float(gone(traces, traces.without(bands), threshold).mean())
        text = hotfix_text(run.chain, mask=mask)
        best = Remedy(counted(len(mask), "static range"), text, static, float(traces.kept[bands].sum()))
        tried.append(best)
    cured = static >= CURED or (bool(mask) and (1 - static) * len(traces.events) < MIN_EVENTS)
    if not cured:
        # Again, for these events alone, so that both sides of each cost come from the same samples.
        before = trace(run, traces.events, axes, run.chain, progress)
        for name, steps in DYNAMIC_FIXES.items():
            text = hotfix_text(run.chain, mask=mask, append=steps)
            if (chain := _fitting(text, axes)) is None:
                continue
            after = trace(run, traces.events, axes, chain, progress)
            removed, cost = gone(before, after, threshold).mean(), before.kept.sum() - after.kept.sum()
            tried.append(
                Remedy(f"static ranges and {name}" if mask else name, text, float(removed), float(cost))
            )
            if best is None or removed >= min(best.removed + BETTER, CURED):
                best = tried[-1]
            if removed >= CURED:
                break
    remedy = best if best and best.removed >= WORTHWHILE else None
    verdict: Any = "fixed" if cured else "mixed" if static >= 2 * BETTER else "dynamic"
    return replace(diagnosis, verdict=verdict, tried=tuple(tried), remedy=remedy)


def _fitting(text: str, axes: Axes) -> Chain | None:
    """The chain of a hotfix, unless its clippers do not fit the data."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hotfix.yaml"
        path.write_text(text, encoding="utf-8")
        chain = load_chain(path)
    try:
        chain.plan(axes)
    except InputError:
        return None
    return chain


_ORIGINS = {"rfi": "from RFI", "sky": "like real bursts, and not blamed", "unknown": "not in the data itself"}
_VERDICTS = {
    "fixed": "The culprit is fixed in frequency.",
    "dynamic": "The culprit is dynamic: no range of frequencies is to blame throughout.",
    "mixed": "One culprit is fixed in frequency, and another is dynamic.",
    "none": "Too few of these events come from RFI to blame anything.",
}
_NO_STORM = "There is no storm, so nothing to fix. For fainter events, lower --threshold."
_PARTIAL = "That is only a partial cure: no hotfix of these kinds is likely to end this storm."
_HOPELESS = "None. Static ranges, more rounds and the auxiliary clippers are all unlikely to end this storm."


def _storm_line(storm: dict[Any, Any]) -> str:
    when = f"{storm['start_s']:.1f} to {storm['stop_s']:.1f} s"
    events = f"{counted(storm['events'], 'event')} in {counted(len(storm['beams']), 'beam')}"
    return f"{when}: {events}, DM {storm['dm_low']:.0f} to {storm['dm_high']:.0f}, S/N up to {storm['peak_snr']:.1f}"


def _source_line(source: dict[Any, Any]) -> str:
    return f"beam {source['beam']}: {source['pulses']} pulses at DM {source['dm']:.1f}; a pulsar or repeater, not blamed"


def _range_line(row: dict[Any, Any]) -> str:
    where = f"{row['low_mhz']:g} to {row['high_mhz']:g} MHz ({row['band_fraction']:.1%} of the band)"
    when = f"{row['first_s']:.0f} to {row['last_s']:.0f} s"
    return f"{where}: {row['snr_share']:.0%} of the S/N, {counted(row['events'], 'event')}, {when}"


def _remedy_line(remedy: Remedy) -> str:
    return f"{remedy.name}: removes {remedy.removed:.0%} of the RFI events, masks {remedy.cost:.1%} more of the data"
