"""From a storm to the smallest hotfix that should end it.

`diagnose` finds the storms in a run's catalog, cleans the data under their events again, names the culprit,
and tries a few hotfixes on those events, from the smallest up.
"""

import functools
import html
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from rfireplay.chain import Chain, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted, titled_lines
from rfireplay.products import Run, as_min_snr, as_run
from rfireplay.remap import RemapLike
from rfireplay.samples import Axes
from rfireplay.studies.diagnosis import thresholds, tracing
from rfireplay.studies.diagnosis.culprits import Culprit, CulpritFinder, RangeSet
from rfireplay.studies.diagnosis.storms import storm_table, storms_and_sources
from rfireplay.studies.diagnosis.tracing import Traces
from rfireplay.studies.injections import THRESHOLD

MOST_CULPRITS = 3  # that are named
MOST_LISTED = 8  # storms, sources or ranges in a summary
# In order of preference: the auxiliary clippers mask a quarter of a second at once, which costs bursts.
_MORE_ROUNDS = {"group": "round", "repeat": 6}
_MORE_CLIPPERS: dict[str, list[Any]] = {
    "six more rounds": [_MORE_ROUNDS],
    "the auxiliary clippers": ["auxiliary"],
    "six more rounds and the auxiliary clippers": [_MORE_ROUNDS, "auxiliary"],
}


@dataclass(frozen=True)
class Remedy:
    """A hotfix, and what it did to the traced events and their data."""

    name: str
    text: str
    masks: bool  # whether it adds static ranges
    clips: bool  # whether it adds clippers
    removed: float  # share of the events that were blamed on RFI
    cost: float  # share of all samples that it masks and the run's chain did not
    lasts: bool = True  # False for ranges that the culprit does not keep to

    @property
    def cures(self) -> bool:
        return self.removed >= thresholds.CURED

    @property
    def verdict(self) -> Literal["fixed", "dynamic", "mixed"]:
        """What the culprit is, if this is the best hotfix."""
        if not self.masks:
            return "dynamic"
        return "fixed" if self.removed >= thresholds.MOST and not self.clips else "mixed"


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
    ranges: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=tracing.RANGE_COLUMNS))
    events: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["origin"]))
    tried: tuple[Remedy, ...] = ()
    remedy: Remedy | None = None
    culprits: tuple[Culprit, ...] = ()

    @property
    def hotfix(self) -> str | None:
        """A chain config that extends the run's."""
        return self.remedy.text if self.remedy else None

    def summary(self) -> str:
        traced = []
        if len(self.events):
            counts = self.events["origin"].value_counts()
            origins = ", ".join(f"{count} {_ORIGINS[str(origin)]}" for origin, count in counts.items())
            traced.append(f"{counted(len(self.events), 'event')}: {origins}")
        verdict = _VERDICTS[self.verdict] if len(self.storms) else _NO_STORM
        if self.verdict == "dynamic" and self.culprits and self.culprits[0].stays:
            verdict = _SPREAD
        hotfix = [] if self.verdict == "none" else [_HOPELESS]
        if self.remedy:
            hotfix = [_remedy_line(self.remedy)] + ([] if self.remedy.cures else [_PARTIAL])
        sections = {
            "Storms": _listed(self.storms, _storm_line),
            "Sources": _listed(self.sources, _source_line),
            "Traced": traced,
            "Ranges": _listed(self.ranges, _range_line),
            "Culprit": list(map(str, self.culprits)),
            "Verdict": [verdict],
            "Tried": [_remedy_line(remedy) for remedy in self.tried if remedy != self.remedy],
            "Hotfix": hotfix,
        }
        return titled_lines(sections, width=9)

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
    min_snr = as_min_snr(min_snr)
    run = as_run(run, remap=remap)
    if run.search is None:
        raise InputError(
            f"{run.path}: it has no events, as there was no search; replay with --search chime-l1"
        )
    found = storms_and_sources(run, min_snr)
    diagnosis = Diagnosis("none", storm_table(run, found.storms), found.sources)
    if not found.storms:
        return diagnosis
    chain = load_chain(run.chain)
    check_extendable(chain)

    events, axes = _comparable(run, pd.concat(part.assign(storm=i) for i, part in enumerate(found.storms)))
    finder = CulpritFinder(axes)
    traces = tracing.trace(run, tracing.sample_events(events, axes), axes, chain, progress, finder)
    culprits = tuple(finder.culprits()[:MOST_CULPRITS])
    culprit = culprits[0] if culprits else None

    traceable = traces.snr >= thresholds.TRACEABLE * traces.events["snr"].to_numpy()
    blamed = traceable & ~tracing.from_the_sky(traces)
    if blamed.sum() >= thresholds.FEWEST_BLAMED:
        diagnosis = replace(diagnosis, ranges=tracing.rank_ranges(traces.only(blamed), culprit, min_snr))
        # A burst that crosses the culprit's band shows its quiet surroundings only once that is masked.
        masked = traces.without(_fixed_ranges(diagnosis.ranges))
        blamed &= traces.gone_in(masked, min_snr) | ~tracing.from_the_sky(masked)
    origin = np.select([blamed, traceable], ["rfi", "sky"], "unknown")
    diagnosis = replace(diagnosis, events=traces.events.drop(columns="run_time_s").assign(origin=origin))
    if blamed.sum() < thresholds.FEWEST_BLAMED:
        return diagnosis

    traces = traces.only(blamed)
    retrace = functools.partial(tracing.trace, run, traces.events, axes, progress=progress)
    stays = culprit is None or culprit.stays
    tried = tuple(_try_remedies(chain, diagnosis.ranges, stays, traces, retrace, min_snr))
    best = best_remedy(tried)
    remedy = best if best and best.removed >= thresholds.WORTHWHILE else None
    verdict = best.verdict if best else "dynamic"
    return replace(diagnosis, verdict=verdict, tried=tried, remedy=remedy, culprits=culprits)


def check_extendable(chain: Chain) -> None:
    """A hotfix names the file of the chain that it extends, so that must still be the same chain."""
    try:
        if load_chain(hotfix_text(chain)).steps == chain.steps:
            return
    except InputError:
        pass
    raise InputError(f"{chain.source}: it has changed or gone since the run; put it back, or replay again")


def _comparable(run: Run, events: pd.DataFrame) -> tuple[pd.DataFrame, Axes]:
    """The events of the beams that have the same axes as the stormiest."""
    keys = pd.MultiIndex.from_frame(events[["beam", "acquisition"]])
    beams = {(beam.number, beam.acquisition): beam.axes for beam in run.beams.values()}
    axes = beams[keys.value_counts().index[0]]
    return events[keys.isin([key for key in beams if beams[key] == axes])], axes


def _fixed_ranges(ranges: pd.DataFrame) -> RangeSet:
    return tracing.ranges_of(ranges[ranges["fixed"].astype(bool)])


def _try_remedies(
    chain: Chain,
    ranges: pd.DataFrame,
    stays: bool,
    traces: Traces,
    retrace: Callable[[Chain], Traces],
    min_snr: float,
) -> Iterator[Remedy]:
    """The fixed `ranges`, then all of them, then more clippers without and with the fixed, until one cures.

    `stays` says whether the culprit keeps to the same frequencies.
    """

    def effect(before: Traces, after: Traces) -> tuple[float, float]:
        return float(before.gone_in(after, min_snr).mean()), float(before.kept.sum() - after.kept.sum())

    def masking(mask: RangeSet, lasts: bool) -> Remedy:
        name = counted(len(mask), "static range")
        return Remedy(
            name, hotfix_text(chain, mask=mask), True, False, *effect(traces, traces.without(mask)), lasts
        )

    fixed = _fixed_ranges(ranges)
    narrow = masking(fixed, lasts=True)
    if fixed:
        yield narrow
    if len(ranges) > len(fixed):
        yield masking(tracing.ranges_of(ranges), lasts=stays)
    if fixed and narrow.cures:
        return
    before = retrace(chain)  # `traces` has read more samples, and a cost must compare the same ones
    for clippers, steps in _MORE_CLIPPERS.items():
        for mask in dict.fromkeys([(), fixed]):
            text = hotfix_text(chain, mask=mask, append=steps)
            changed = load_chain(text)
            try:
                changed.plan(traces.axes)
            except InputError:  # the clippers do not fit this data
                continue
            name = f"{narrow.name} and {clippers}" if mask else clippers
            remedy = Remedy(name, text, bool(mask), True, *effect(before, retrace(changed)))
            yield remedy
            if remedy.cures:
                return


def best_remedy(tried: Sequence[Remedy]) -> Remedy | None:
    """The cure that masks least, or else the first that is about as good as any."""
    lasting = [remedy for remedy in tried if remedy.lasts]
    if cures := [remedy for remedy in lasting if remedy.cures]:
        return min(cures, key=lambda remedy: remedy.cost)
    most = max((remedy.removed for remedy in lasting), default=0)
    return next((remedy for remedy in lasting if remedy.removed > most - thresholds.BETTER), None)


_ORIGINS = {"rfi": "from RFI", "sky": "like real bursts, and not blamed", "unknown": "not traceable"}
_VERDICTS = {
    "fixed": "The culprit is fixed in frequency.",
    "dynamic": "The culprit is dynamic: no narrow range of frequencies is to blame throughout.",
    "mixed": "One culprit is fixed in frequency, and another is dynamic.",
    "none": "Too few of these events come from RFI to blame anything.",
}
_SPREAD = "The culprit keeps to its frequencies, but masking narrow ranges does not end the storm."
_NO_STORM = "There is no storm, so nothing to fix. For fainter events, lower --min-snr."
_PARTIAL = "That is only a partial cure. `rfireplay tune` searches for a better one."
_HOPELESS = "None of these ends the storm. `rfireplay tune` searches among many more changes."


def _listed(table: pd.DataFrame, line: Callable[[dict[Any, Any]], str]) -> list[str]:
    lines = [line(row) for row in table.head(MOST_LISTED).to_dict("records")]
    if len(table) > MOST_LISTED:
        lines.append(f"and {len(table) - MOST_LISTED} more")
    return lines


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
    return f"{remedy.name}: {effect}" + ("" if remedy.lasts else ", but the culprit moves on")
