"""From a storm to the smallest hotfix that should end it."""

import functools
import html
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from rfireplay import arguments
from rfireplay.chain import load_chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.products import Run, as_run
from rfireplay.remap import RemapLike
from rfireplay.samples import Axes
from rfireplay.studies.diagnosis.culprits import RANGE_COLUMNS, bands_in, from_the_sky, gone, rank_ranges
from rfireplay.studies.diagnosis.remedies import (
    WORTHWHILE,
    Remedy,
    best_remedy,
    check_extendable,
    try_remedies,
)
from rfireplay.studies.diagnosis.scales import Culprit, ScaleMeter
from rfireplay.studies.diagnosis.storms import sort_events, storm_table
from rfireplay.studies.diagnosis.tracing import sample_events, trace
from rfireplay.studies.injections import THRESHOLD

MIN_EVENTS = 5  # fewer say nothing about a culprit
TRACEABLE = 0.3  # of an event's S/N must be in the data. With less, it came from L1's noise fill
MAX_CULPRITS = 3
MAX_LISTED = 8


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found.

    Attributes:
        verdict: whether the culprit is `fixed` in frequency, `dynamic` or `mixed`, or that there is `none`.
        storms: as from `find_storms`.
        sources: the pulsars and repeaters that were set aside.
        ranges: the frequency ranges that supply the S/N, the worst first.
        events: the traced events, with their `origin`: `rfi`, `sky` or `unknown`.
        tried: every hotfix that was tested, and `remedy` the one to use, if any.
        culprits: how wide and how fast the interference is that passes the chain, and where.
    """

    verdict: Literal["fixed", "dynamic", "mixed", "none"]
    storms: pd.DataFrame
    sources: pd.DataFrame
    ranges: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=RANGE_COLUMNS.split()))
    events: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["origin"]))
    tried: tuple[Remedy, ...] = ()
    remedy: Remedy | None = None
    culprits: tuple[Culprit, ...] = ()

    @property
    def hotfix(self) -> str | None:
        """A chain config that extends the run's."""
        return self.remedy.text if self.remedy else None

    def summary(self) -> str:
        lines = _listed("Storms", self.storms, _storm_line) + _listed("Sources", self.sources, _source_line)
        if len(self.events):
            origins = ", ".join(
                f"{n} {_ORIGINS[str(key)]}" for key, n in self.events["origin"].value_counts().items()
            )
            lines.append(("Traced", f"{counted(len(self.events), 'event')}: {origins}"))
        lines += _listed("Ranges", self.ranges, _range_line)
        lines += [("" if i else "Culprit", str(culprit)) for i, culprit in enumerate(self.culprits)]
        lines.append(("Verdict", _VERDICTS[self.verdict] if len(self.storms) else _NO_STORM))
        lines += [("Tried", _remedy_line(remedy)) for remedy in self.tried if remedy != self.remedy]
        if self.remedy:
            lines.append(("Hotfix", _remedy_line(self.remedy)))
            lines += [("", _PARTIAL)] * (not self.remedy.cures)
        elif self.verdict != "none":
            lines.append(("Hotfix", _HOPELESS))
        return "\n".join(f"{label:9}{text}" for label, text in lines)

    def __repr__(self) -> str:
        hotfix = self.remedy.name if self.remedy else "no hotfix"
        return f"<Diagnosis: {counted(len(self.storms), 'storm')}, {self.verdict}, {hotfix}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def diagnose(
    run: Run | str | Path, *, min_snr: float = THRESHOLD, remap: RemapLike = (), progress: bool = False
) -> Diagnosis:
    """Take a quick look at what causes a run's storms, and try a few hotfixes on their events.

    This reads the run's input again. `tune` searches far more widely, and also measures the cost in bursts.

    Args:
        run: a run with a search, or its folder.
        min_snr: the S/N from which an event counts.
        remap: where the run's input is now, if it has moved: `"OLD=NEW"` or `{old: new}`.
        progress: whether to show a progress bar.

    Returns:
        The storms, the culprit and the hotfixes that were tried. Nothing is written.

    Example:
        >>> diagnosis = rfireplay.diagnose("storm-run")
        >>> print(diagnosis.summary(), diagnosis.hotfix)
    """
    min_snr, run = arguments.real("min_snr", min_snr, above=0), as_run(run, remap=remap)
    if run.search is None:
        raise InputError(
            f"{run.path}: it has no events, as there was no search; replay with --search chime-l1"
        )
    sorting = sort_events(run, min_snr)
    diagnosis = Diagnosis("none", storm_table(run, sorting.storms), sorting.sources)
    if not sorting.storms:
        return diagnosis
    chain = load_chain(run.chain)
    check_extendable(chain)
    events, axes = _comparable(run, pd.concat(part.assign(storm=i) for i, part in enumerate(sorting.storms)))
    meter = ScaleMeter(axes)
    traces = trace(run, sample_events(events, axes), axes, chain, progress, meter)
    traceable = traces.snr >= TRACEABLE * traces.events["snr"].to_numpy()
    blamed = traceable & ~from_the_sky(traces, axes)
    if blamed.sum() >= MIN_EVENTS:
        diagnosis = replace(diagnosis, ranges=rank_ranges(traces.only(blamed), axes, min_snr))
        # A burst that crosses the culprit's band shows its quiet surroundings only once that is masked.
        masked = traces.without(bands_in(_fixed(diagnosis), traces))
        blamed &= gone(traces, masked, min_snr) | ~from_the_sky(masked, axes)
    origin = np.select([blamed, traceable], ["rfi", "sky"], "unknown")
    diagnosis = replace(diagnosis, events=traces.events.drop(columns="run_time_s").assign(origin=origin))
    if blamed.sum() < MIN_EVENTS:
        return diagnosis
    traces = traces.only(blamed)
    retrace = functools.partial(trace, run, traces.events, axes, progress=progress)
    culprits = tuple(meter.culprits()[:MAX_CULPRITS])
    stays = not culprits or culprits[0].stays
    tried = tuple(try_remedies(chain, axes, diagnosis.ranges, stays, traces, retrace, min_snr))
    best = best_remedy(tried)
    remedy = best if best and best.removed >= WORTHWHILE else None
    verdict = best.verdict if best else "dynamic"
    return replace(diagnosis, verdict=verdict, tried=tried, remedy=remedy, culprits=culprits)


def _fixed(diagnosis: Diagnosis) -> pd.DataFrame:
    return diagnosis.ranges[diagnosis.ranges["fixed"].astype(bool)]


def _comparable(run: Run, events: pd.DataFrame) -> tuple[pd.DataFrame, Axes]:
    """The events of the beams that have the same axes as the stormiest."""
    keys = pd.MultiIndex.from_frame(events[["beam", "acquisition"]])
    beams = {(beam.number, beam.acquisition): beam.axes for beam in run.beams.values()}
    axes = beams[keys.value_counts().index[0]]
    return events[keys.isin([key for key in beams if beams[key] == axes])], axes


_ORIGINS = {"rfi": "from RFI", "sky": "like real bursts, and not blamed", "unknown": "not traceable"}
_VERDICTS = {
    "fixed": "The culprit is fixed in frequency.",
    "dynamic": "The culprit is dynamic: no narrow range of frequencies is to blame throughout.",
    "mixed": "One culprit is fixed in frequency, and another is dynamic.",
    "none": "Too few of these events come from RFI to blame anything.",
}
_NO_STORM = "There is no storm, so nothing to fix. For fainter events, lower --min-snr."
_PARTIAL = "That is only a partial cure. `rfireplay tune` searches for a better one."
_HOPELESS = "None of these ends the storm. `rfireplay tune` searches among many more changes."


def _listed(label: str, table: pd.DataFrame, line: Callable[[dict[Any, Any]], str]) -> list[tuple[str, str]]:
    texts = [line(row) for row in table.head(MAX_LISTED).to_dict("records")]
    texts += [f"and {len(table) - MAX_LISTED} more"] * (len(table) > MAX_LISTED)
    return [("" if i else label, text) for i, text in enumerate(texts)]


def _storm_line(storm: dict[Any, Any]) -> str:
    events = f"{counted(storm['events'], 'event')} in {counted(len(storm['beams']), 'beam')}"
    dms = f"DM {storm['dm_low']:.0f} to {storm['dm_high']:.0f}"
    when = f"{storm['start_s']:.1f} to {storm['stop_s']:.1f} s"
    return f"{when}: {events}, {dms}, S/N up to {storm['peak_snr']:.1f}"


def _source_line(source: dict[Any, Any]) -> str:
    pulses = f"{source['pulses']} pulses at DM {source['dm']:.1f} in beam {source['beam']}"
    return f"{pulses}: a pulsar or a repeater, not blamed"


def _range_line(row: dict[Any, Any]) -> str:
    where = f"{row['low_mhz']:.7g} to {row['high_mhz']:.7g} MHz ({row['band_fraction']:.1%} of the band)"
    when = f"{row['first_s']:.0f} to {row['last_s']:.0f} s"
    return f"{where}: {row['snr_share']:.0%} of the S/N, {counted(row['events'], 'event')}, {when}"


def _remedy_line(remedy: Remedy) -> str:
    effect = f"removes {remedy.removed:.0%} of the RFI events, masks {remedy.cost:.1%} more of the data"
    return f"{remedy.name}: {effect}" + ", but the culprit moves on" * (not remedy.lasts)
