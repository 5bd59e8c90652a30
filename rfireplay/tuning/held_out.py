"""The chosen hotfix against the unchanged chain, in the whole search, on data that was held out."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from astropy.stats import binom_conf_interval

from rfireplay.bursts import burst_table
from rfireplay.studies import Culprit
from rfireplay.tuning import thresholds
from rfireplay.tuning.choosing import SearchedInterval
from rfireplay.tuning.hotfix import TrialChain, cell_in_words
from rfireplay.tuning.journal import key_of
from rfireplay.tuning.limits import ALL, Probes
from rfireplay.tuning.streams import TrialInterval, masked_share
from rfireplay.tuning.tasks import Entry, KnownSky, ResidualImage
from rfireplay.tuning.trials import TrialRunner, events_of, kept_in

STATES = "before", "after"
IMAGED_WINDOWS = 4  # among which the worst is drawn
MOST_ROWS = 384  # of its picture
_FIRST_KEY = 1000  # of the draws, so that no burst is one that the tuning used


@dataclass(frozen=True)
class BeforeAndAfter:
    """A measure under both chains. Its ratio has a 68% interval, and rests on `count` events or bursts."""

    before: float
    after: float
    ratio: float = math.nan
    ratio_low: float = math.nan
    ratio_high: float = math.nan
    count: float = math.nan


@dataclass(frozen=True)
class CulpritImages:
    """The culprit in each state: pictures in sigma, and the excess variance by frequency."""

    pictures: dict[str, np.ndarray]
    extent: tuple[float, float, float, float]  # seconds, then MHz
    spectra: dict[str, np.ndarray]
    edges_mhz: np.ndarray
    where: str


@dataclass(frozen=True)
class HeldOut:
    """What the held-out data shows. `events` and `bursts` have a row for each under each `state`."""

    events: pd.DataFrame
    bursts: pd.DataFrame
    false: BeforeAndAfter  # events
    found: BeforeAndAfter  # injected bursts
    snr: dict[str, BeforeAndAfter]  # their mean recovered over injected S/N, by class
    masked: BeforeAndAfter
    real_losses: dict[str, float]
    images: CulpritImages | None
    caveats: list[str]

    @property
    def measures(self) -> pd.DataFrame:
        by_class = {f"S/N of {name} bursts": each for name, each in self.snr.items()}
        rows = {"false events": self.false, "bursts found": self.found, **by_class, "masked": self.masked}
        return pd.DataFrame(map(asdict, rows.values()), pd.Index(list(rows), name="measure"))


def check_held_out(
    trials: TrialRunner, storms: Sequence[SearchedInterval], parts: Sequence[TrialInterval], best: TrialChain
) -> HeldOut:
    """The whole of each storm is searched, since sweeps begin early, but only `parts` count."""
    setup = trials.setup
    chains = setup.builder.unchanged, best
    hotfixed = trials.journal.complete([setup.full_trial(best, storm.interval) for storm in storms])
    tables: dict[str, list[pd.DataFrame]] = {state: [] for state in STATES}
    kept = dict.fromkeys(STATES, 0)
    for storm, part, after in zip(storms, parts, hotfixed, strict=True):
        first = part.start - storm.interval.start
        sky = KnownSky(setup.axes).with_labelled(events_of(storm.entry)).with_labelled(events_of(after))
        for state, entry in zip(STATES, (storm.entry, after), strict=True):
            events = events_of(entry)
            events = events[events["time_s"] >= first * setup.axes.dt_s]
            events = events.assign(state=state, beam=part.beam.label, false=sky.is_false(events))
            tables[state].append(events.assign(time_s=events["time_s"] + storm.interval.origin_s))
            kept[state] += kept_in([entry], first)
    counts = [sum(setup.count(events[events["false"]]) for events in tables[state]) for state in STATES]

    bursts = _inject(trials, list(zip(storms, parts, strict=True)), chains)
    old, new = (bursts[bursts["state"] == state].reset_index(drop=True) for state in STATES)
    snr = _snr_by_class(old, new, setup.limits.classes)
    caveats = []
    if any(part.seconds < thresholds.SHORTEST_S / 2 for part in parts):
        caveats.append(
            "The held-out part is short, so its bursts were also injected into the data before it."
        )
    if any(each.ratio_low > 1 for each in snr.values()):
        caveats.append(
            "Some bursts gain S/N, because the storm had raised the noise that the search measures."
        )
    return HeldOut(
        events=pd.concat([*tables["before"], *tables["after"]], ignore_index=True),
        bursts=bursts,
        false=_count_ratio(*counts),
        found=BeforeAndAfter(old["found"].sum(), new["found"].sum(), count=len(old)),
        snr=snr,
        masked=BeforeAndAfter(*(masked_share(kept[state], parts) for state in STATES)),
        real_losses=setup.real_losses(tables["before"], tables["after"]),
        images=_images(trials, parts[0], chains, trials.culprits[0]) if trials.culprits else None,
        caveats=caveats,
    )


def _count_ratio(before: int, after: int) -> BeforeAndAfter:
    """Given their sum, one of two Poisson counts is binomial, with odds p / (1 - p) equal to their ratio."""
    if not before:
        return BeforeAndAfter(before, after, count=after)
    low, high = binom_conf_interval(after, before + after)
    return BeforeAndAfter(before, after, after / before, low / (1 - low), high / (1 - high), before + after)


def _snr_by_class(
    before: pd.DataFrame, after: pd.DataFrame, classes: Sequence[str]
) -> dict[str, BeforeAndAfter]:
    """The ratio R of the means of n pairs (old, new), with error std(new - R * old) / sqrt(n) / mean(old).

    The means leave out bursts that the storm hid, whose return would mask what the hotfix costs the others.
    They also leave out the fainter half, of which the storm lifts some over the search's threshold.
    """
    measures = {}
    comparable = (before["recovered_snr"] > 0) & (before["snr"] >= before["snr"].median())
    for name in ALL, *classes:
        chosen = before[name] & comparable
        old, new = ((each["recovered_snr"] / each["snr"])[chosen].to_numpy(float) for each in (before, after))
        if len(old) > 1:
            ratio = new.sum() / old.sum()
            error = (new - ratio * old).std(ddof=1) / math.sqrt(len(old)) / old.mean()
            measures[name] = BeforeAndAfter(
                old.mean(), new.mean(), ratio, ratio - error, ratio + error, len(old)
            )
    return measures


def _inject(
    trials: TrialRunner, parts: list[tuple[SearchedInterval, TrialInterval]], chains: Sequence[TrialChain]
) -> pd.DataFrame:
    """New bursts in the held-out parts, and what the whole search makes of them under each chain."""
    setup = trials.setup
    drawn: list[tuple[TrialInterval, Probes]] = []
    for key, (storm, part) in enumerate(parts * thresholds.MOST_INJECTIONS, _FIRST_KEY):
        if sum(len(probes.bursts) for _, probes in drawn) >= thresholds.HELD_OUT_BURSTS:
            break
        interval = storm.interval.probed(
            max(part.nt - part.window // 2, round(thresholds.SHORTEST_S / setup.axes.dt_s))
        )
        drawn.append((interval, setup.probes(interval, key)))
    jobs = [
        setup.full_trial(tried, interval, probes.bursts) for interval, probes in drawn for tried in chains
    ]
    entries = trials.journal.complete(jobs)
    tables = []
    for ((interval, probes), state), entry in zip(itertools.product(drawn, STATES), entries, strict=True):
        classes = {name: probes.members(name, setup.axes) for name in (ALL, *setup.limits.classes)}
        table = burst_table(probes.bursts).assign(beam=interval.beam.number, **classes, state=state)
        events = events_of(entry)
        snr = setup.recovered_snr(events.assign(time_s=events["time_s"] + interval.origin_s), table)
        ratio = np.where(snr > 0, snr / table["snr"], np.nan)
        tables.append(table.assign(recovered_snr=snr, snr_ratio=ratio, found=snr >= setup.min_snr))
    return pd.concat(tables, ignore_index=True)


def _images(
    trials: TrialRunner, part: TrialInterval, chains: Sequence[TrialChain], culprit: Culprit
) -> CulpritImages:
    """The worst of a few windows, around the culprit's band and in cells of half its size."""
    axes = trials.setup.axes
    df = max(culprit.df // 2, 1)
    dt = max(culprit.dt // 2, 1)
    edges_mhz = axes.edges_mhz()[::df]

    def image(windows: list[TrialInterval], shown: tuple[int, int]) -> list[Entry]:
        jobs = []
        for window, tried in itertools.product(windows, chains):
            task = ResidualImage(window, tried.plan(window.beam), (df, dt), shown, strict=trials.setup.strict)
            jobs.append((task, [key_of(window, "image", tried.key, df, dt, shown)]))
        return trials.journal.complete(jobs)

    margin_mhz = 0.1 * (culprit.high_mhz - culprit.low_mhz) + 4 * culprit.width_mhz
    limits = np.searchsorted(-edges_mhz, [-culprit.high_mhz - margin_mhz, -culprit.low_mhz + margin_mhz])
    top, bottom = limits.clip(0, len(edges_mhz) - 1).tolist()
    starts = np.linspace(part.start, part.stop - 1, IMAGED_WINDOWS + 1).astype(int)[:-1].tolist()
    windows = list({each.start: each for each in (part.between(s, s + 1) for s in starts)}.values())
    excess = np.reshape(
        [entry["excess"] for entry in image(windows, (0, 0))], (len(windows), len(STATES), -1)
    )
    worst = int(np.argmax(excess[:, 0, top:bottom].sum(axis=1)))
    if bottom - top > MOST_ROWS:  # too many to see, so draw the worst of them
        top += int(np.argmax(np.convolve(excess[worst, 0, top:bottom], np.hanning(MOST_ROWS), "valid")))
        bottom = top + MOST_ROWS
    pictures = [np.array(entry["picture"], float) for entry in image([windows[worst]], (top, bottom))]
    start_s = windows[worst].origin_s
    return CulpritImages(
        pictures=dict(zip(STATES, pictures, strict=True)),
        extent=(start_s, start_s + pictures[0].shape[1] * dt * axes.dt_s, edges_mhz[bottom], edges_mhz[top]),
        spectra=dict(zip(STATES, excess.mean(axis=0), strict=True)),
        edges_mhz=edges_mhz,
        where=f"Beam {part.beam.label}, in {cell_in_words(df, dt, axes)}",
    )
