"""The chosen hotfix against the unchanged chain, in the whole search, on data that was held out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from astropy.stats import binom_conf_interval

from rfireplay.bursts import burst_table
from rfireplay.sky import is_sky
from rfireplay.studies import Culprit
from rfireplay.tuning.choosing import Searched
from rfireplay.tuning.counting import KnownSky, recovered_snr
from rfireplay.tuning.hotfix import Built
from rfireplay.tuning.intervals import TrialInterval, masked_share
from rfireplay.tuning.journal import key_of
from rfireplay.tuning.limits import ALL
from rfireplay.tuning.probes import Probes, draw_probes
from rfireplay.tuning.tasks import Entry, Portrait
from rfireplay.tuning.trials import MOST_PROBED_BYTES, TrialRunner, events_of, full_trial, real_losses

STATES = "before", "after"
WANTED_BURSTS, MOST_PASSES = 80, 3  # each pass searches the data again, with other bursts
SHORTEST_S = 20.0  # in which bursts are injected; a shorter held-out part takes in the data before it
PORTRAITS, MOST_ROWS = 4, 384  # windows, among which the worst is drawn, and the rows of its picture
_FIRST_KEY = 1000  # of the draws, so that no burst is one that the tuning used


@dataclass(frozen=True)
class Likeness:
    """The culprit `before` and `after`: pictures in sigma, and the excess variance by frequency."""

    pictures: dict[str, np.ndarray]
    extent: tuple[float, float, float, float]  # seconds, then MHz
    spectra: dict[str, np.ndarray]
    edges_mhz: np.ndarray
    where: str


@dataclass(frozen=True)
class HeldOut:
    """`events` and `bursts` have a row for each under each `state`. `measures` has 68% intervals."""

    events: pd.DataFrame
    bursts: pd.DataFrame
    measures: pd.DataFrame
    real_losses: dict[str, float]
    likeness: Likeness | None
    caveats: list[str]


def check_held_out(
    trials: TrialRunner, storms: Sequence[Searched], parts: Sequence[TrialInterval], best: Built
) -> HeldOut:
    """The whole of each storm is searched, since sweeps begin early, but only `parts` count."""
    workshop, goal, builts = trials.workshop, trials.goal, (trials.unchanged, best)
    after = trials.journal.complete([full_trial(workshop, goal, best, storm.interval) for storm in storms])
    tables: dict[str, list[pd.DataFrame]] = {state: [] for state in STATES}
    kept = dict.fromkeys(STATES, 0)
    for storm, part, entry in zip(storms, parts, after, strict=True):
        entries, first = (storm.entry, entry), part.start - storm.interval.start
        sky = KnownSky(workshop.axes).with_labelled(events_of(entries[0])).with_labelled(events_of(entry))
        for state, each in zip(STATES, entries, strict=True):
            events = events_of(each)
            events = events[events["time_s"] >= first * workshop.axes.dt_s]
            false = ~(sky.explains(events) | is_sky(events))
            times = events["time_s"] + storm.interval.origin_s
            tables[state].append(events.assign(state=state, beam=part.beam.label, false=false, time_s=times))
            kept[state] += sum(count for start, count in each["kept"] if start >= first)
    events = pd.concat([table for state in STATES for table in tables[state]], ignore_index=True)
    bursts = _inject(trials, [storm.interval for storm in storms], parts, builts)
    counts = [
        int((events["false"] & (events["snr"] >= goal.min_snr) & (events["state"] == s)).sum())
        for s in STATES
    ]
    rows = [_false_row(*counts), *_burst_rows(bursts, goal.limits.classes)]
    rows.append(("masked", *(masked_share(kept[state], parts) for state in STATES), *[math.nan] * 4))
    measures = pd.DataFrame(rows, columns=["measure", *STATES, "ratio", "ratio_low", "ratio_high", "count"])
    likeness = _portray(trials, parts[0], builts, trials.culprits[0]) if trials.culprits else None
    real = real_losses(tables["before"], tables["after"], goal)
    caveats = []
    if any(part.seconds < SHORTEST_S / 2 for part in parts):
        caveats.append(
            "The held-out part is short, so its bursts were also injected into the data before it."
        )
    if (measures["ratio_low"][1:] > 1).any():
        caveats.append(
            "Some bursts gain S/N, because the storm had raised the noise that the search measures."
        )
    return HeldOut(events, bursts, measures.set_index("measure"), real, likeness, caveats)


def _false_row(before: int, after: int) -> tuple[str | float, ...]:
    """Given their sum, two Poisson counts are a binomial one."""
    if not before:
        return "false events", before, after, math.nan, math.nan, math.nan, after
    low, high = binom_conf_interval(after, before + after)
    return "false events", before, after, after / before, low / (1 - low), high / (1 - high), before + after


def _burst_rows(bursts: pd.DataFrame, classes: Sequence[str]) -> list[tuple[str | float, ...]]:
    """How many are found, and the mean of recovered over injected S/N by class.

    The mean leaves out bursts that the storm hid, whose return would mask what the hotfix costs the others.
    It also leaves out the fainter half, of which the storm lifts some over the search's threshold.
    """
    before, after = (bursts[bursts["state"] == state].reset_index(drop=True) for state in STATES)
    found = "bursts found", before["found"].sum(), after["found"].sum(), *[math.nan] * 3, len(before)
    rows: list[tuple[str | float, ...]] = [found]
    comparable = (before["recovered_snr"] > 0) & (before["snr"] >= before["snr"].median())
    for name in ALL, *classes:
        chosen = before[name] & comparable
        old, new = ((each["recovered_snr"] / each["snr"])[chosen].to_numpy(float) for each in (before, after))
        if len(old) > 1 and old.sum():
            ratio = new.sum() / old.sum()
            error = (new - ratio * old).std(ddof=1) / math.sqrt(len(old)) / old.mean()
            rows.append(
                (
                    f"S/N of {name} bursts",
                    old.mean(),
                    new.mean(),
                    ratio,
                    ratio - error,
                    ratio + error,
                    len(old),
                )
            )
    return rows


def _inject(
    trials: TrialRunner,
    wholes: Sequence[TrialInterval],
    parts: Sequence[TrialInterval],
    builts: Sequence[Built],
) -> pd.DataFrame:
    workshop, goal, axes = trials.workshop, trials.goal, trials.workshop.axes
    drawn: list[tuple[TrialInterval, Probes]] = []
    for key in range(MOST_PASSES * len(parts)):
        if sum(len(probes.bursts) for _, probes in drawn) >= WANTED_BURSTS:
            break
        whole, part = wholes[key % len(parts)], parts[key % len(parts)]
        samples = max(part.nt - part.window // 2, round(SHORTEST_S / axes.dt_s))
        interval = whole.ending(min(samples, MOST_PROBED_BYTES // whole.bytes_per_sample))
        drawn.append(
            (
                interval,
                draw_probes(goal.population, goal.limits.classes, axes, interval.spans_s(), _FIRST_KEY + key),
            )
        )
    jobs = [
        full_trial(workshop, goal, built, interval, probes) for interval, probes in drawn for built in builts
    ]
    entries, tables = iter(trials.journal.complete(jobs)), []
    for interval, probes in drawn:
        classes = {name: probes.members(name, axes) for name in (ALL, *goal.limits.classes)}
        table = burst_table(probes.bursts).assign(beam=interval.beam.number, **classes)
        for state in STATES:
            events = events_of(next(entries))
            snr = recovered_snr(events.assign(time_s=events["time_s"] + interval.origin_s), table, axes)
            ratio = np.where(snr > 0, snr / table["snr"], np.nan)
            tables.append(
                table.assign(state=state, recovered_snr=snr, snr_ratio=ratio, found=snr >= goal.min_snr)
            )
    return pd.concat(tables, ignore_index=True)


def _portray(trials: TrialRunner, part: TrialInterval, builts: Sequence[Built], culprit: Culprit) -> Likeness:
    axes = trials.workshop.axes
    df, dt = max(culprit.df // 2, 1), max(culprit.dt // 2, 1)
    rows, margin = axes.nfreq // df, 0.1 * (culprit.high_mhz - culprit.low_mhz) + 4 * culprit.width_mhz
    edges = axes.edges_mhz()[::df][: rows + 1]
    top, bottom = (
        np.searchsorted(-edges, [-culprit.high_mhz - margin, -culprit.low_mhz + margin])
        .clip(0, rows)
        .tolist()
    )
    starts = np.linspace(part.start, part.stop - 1, PORTRAITS + 1).astype(int)[:-1]
    windows = list({each.start: each for each in (part.between(int(s), int(s) + 1) for s in starts)}.values())

    def portraits(intervals: list[TrialInterval], shown: tuple[int, int]) -> list[Entry]:
        pairs = [(interval, built) for interval in intervals for built in builts]
        tasks = [
            Portrait(
                each, trials.workshop.plan(built.chain, each.beam), (df, dt), shown, strict=trials.goal.strict
            )
            for each, built in pairs
        ]
        keys = [[key_of(each, "portrait", built.key, df, dt, shown)] for each, built in pairs]
        return trials.journal.complete(list(zip(tasks, keys, strict=True)))

    excess = np.array([entry["excess"] for entry in portraits(windows, (0, 0))]).reshape(
        len(windows), 2, rows
    )
    worst = int(np.argmax(excess[:, 0, top:bottom].sum(axis=1)))
    if bottom - top > MOST_ROWS:  # too many to see, so draw the worst of them
        top += int(np.argmax(np.convolve(excess[worst, 0, top:bottom], np.hanning(MOST_ROWS), "valid")))
        bottom = top + MOST_ROWS
    pictures = [np.array(entry["picture"], float) for entry in portraits([windows[worst]], (top, bottom))]
    start_s = windows[worst].origin_s
    extent = start_s, start_s + pictures[0].shape[1] * dt * axes.dt_s, edges[bottom], edges[top]
    cell = f"{df * axes.channel_mhz:.2g} MHz by {1000 * dt * axes.dt_s:.3g} ms"
    where = f"Beam {part.beam.label}, in cells of {cell}"
    spectra = dict(zip(STATES, excess.mean(axis=0), strict=True))
    return Likeness(dict(zip(STATES, pictures, strict=True)), extent, spectra, edges, where)
