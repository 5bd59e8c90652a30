"""Finds the sources that repeat at one DM in a beam, and their periods."""

from collections.abc import Iterator

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.labels.names import BURST, PULSAR, UNSURE
from rfireplay.labels.rules import Verdicts
from rfireplay.samples import Axes
from rfireplay.search.results import Records

LULL_S = 300.0  # events further apart than this are not taken for one source: a transit lasts about as long
MIN_PULSES = 4
_CONTRAST = 5  # a source has this many times more events at its DM than there are at the DMs around it
_AROUND = 8  # how many times further out those DMs reach
_PERIOD_CHANCE = 1e-3  # that events at random times show a period
_LEAST_PERIOD_WIDTHS, _MOST_TURNS, _TRIED_GAPS = 6, 200, 400


def dm_reach(events: Records, evidence: Records, axes: Axes) -> Doubles:
    """How far an event's DM may be from the truth: what sweeps across its range in two widths, and 1%."""
    low, high = (np.maximum(evidence[end], axes.freq_lo_mhz) for end in ("low_mhz", "high_mhz"))
    per_dm = axes.time_to_edge_s(1, high) - axes.time_to_edge_s(1, low)
    blur_s = np.maximum(2 * events["width_s"], 4 * axes.dt_s)
    return 0.01 * events["dm"] + blur_s / np.maximum(per_dm, axes.sweep_s(1) / 50)


def mark_sources(events: Records, evidence: Records, verdicts: Verdicts, axes: Axes) -> None:
    """Label `pulsar` what repeats at one DM with a period, and say of other bursts that they repeat."""
    times, dms, reach = events["time_s"], events["dm"].astype(float), dm_reach(events, evidence, axes)
    likely = np.flatnonzero(np.isin(verdicts.label, [BURST, UNSURE]))
    for bunch in np.split(likely, np.flatnonzero(np.diff(times[likely]) > LULL_S) + 1):
        for members in _dm_peaks(dms[bunch], reach[bunch]):
            pulses = bunch[members]
            dm, width_s = np.median(dms[pulses]), float(np.median(events["width_s"][pulses]))
            # An error in DM turns the sweep about the middle of the band, where times are thus most exact.
            middle_s = times - (dms - dm) * axes.sweep_s(1) / 3
            slack_s = max(0.75 * width_s, 2 * axes.dt_s)
            if period_s := find_period(np.sort(middle_s[pulses]), slack_s):
                drowned = np.flatnonzero(verdicts.doubtful & (np.abs(dms - dm) <= reach))
                nearest = np.clip(np.searchsorted(times[pulses], times[drowned]), 0, len(pulses) - 1)
                apart = middle_s[drowned] - middle_s[pulses[nearest]]
                in_step = (np.abs(apart) < 20 * period_s) & (_off_beat(apart, period_s) <= slack_s)
                pulses = np.union1d(pulses, drowned[in_step])
                verdicts.give(
                    pulses,
                    PULSAR,
                    f"one of {len(pulses)} pulses at DM {dm:.1f} with a period of {period_s:.4g} s",
                )
            elif len(bursts := pulses[verdicts.label[pulses] == BURST]) >= MIN_PULSES:
                verdicts.reason[bursts] += f"; one of {len(bursts)} at DM {dm:.1f} with no period"


def _dm_peaks(dms: Doubles, reach: Doubles) -> Iterator[Ints]:
    """The positions of the events in each narrow peak of the DMs."""
    ordered = np.sort(dms)
    core, around = (
        np.searchsorted(ordered, dms + k * reach, "right") - np.searchsorted(ordered, dms - k * reach)
        for k in (1, _AROUND)
    )
    peaks, free = core >= MIN_PULSES + _CONTRAST * (around - core) / (_AROUND - 1), np.ones(len(dms), bool)
    while (peaks & free).any():
        # Of equal peaks, the sharpest.
        centre = np.lexsort([reach, -core * (peaks & free)])[0]
        members = free & (np.abs(dms - dms[centre]) <= reach[centre] + np.minimum(reach, 4 * reach[centre]))
        free &= ~members
        if members.sum() >= MIN_PULSES:
            yield np.flatnonzero(members)


def _off_beat(gaps_s: Doubles, period_s: Doubles | float) -> Doubles:
    return np.abs(gaps_s - np.rint(gaps_s / period_s) * period_s)


def find_period(times_s: Doubles, slack_s: float) -> float:
    """The period of which most gaps between sorted times are multiples, to within `slack_s`, or else 0."""
    gaps = np.diff(times_s)
    gaps = gaps[gaps > 2 * slack_s][:_TRIED_GAPS]
    if len(gaps) < MIN_PULSES - 1:
        return 0.0
    # A short gap is a few turns. Several are tried, as a stray event may have made some of them.
    seeds = np.unique(np.quantile(gaps, [0, 0.1, 0.25, 0.5], method="lower"))
    turns = np.broadcast_to(np.arange(1, _MOST_TURNS + 1), (len(seeds), _MOST_TURNS))
    allowed = seeds[:, None] / turns >= _LEAST_PERIOD_WIDTHS * slack_s
    periods, turns = (seeds[:, None] / turns)[allowed][:, None], turns[allowed]
    if not len(periods):
        return 0.0
    for most_turns in 2, 8, np.inf:  # short gaps make a period exact enough to count the turns in longer ones
        counts = np.rint(gaps / periods)
        fits = (_off_beat(gaps, periods) <= 2 * slack_s) & (counts <= most_turns * turns[:, None])
        fitted = (fits * counts * gaps).sum(axis=1) / np.maximum((fits * counts**2).sum(axis=1), 1)
        periods = np.where(fitted > 0, fitted, periods[:, 0])[:, None]
    # One gap gave the period, and so is no evidence. The rest is Chernoff's bound on a binomial's tail.
    others = len(gaps) - 1
    share = np.clip(((_off_beat(gaps, periods) <= slack_s).sum(axis=1) - 1) / others, 1e-9, 1 - 1e-9)
    chance = np.minimum(2 * slack_s / periods[:, 0], 0.5)
    surprise = others * (share * np.log(share / chance) + (1 - share) * np.log((1 - share) / (1 - chance)))
    # Trials of more turns are more numerous, and pay for it.
    surprise = np.where(share >= 0.5, surprise - 2 * np.log(turns) - np.log(len(seeds)), 0)
    best = surprise.argmax()
    return float(periods[best, 0]) if surprise[best] > -np.log(_PERIOD_CHANCE) else 0.0
