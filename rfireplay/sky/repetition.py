"""Finds the sources that repeat at one DM in a beam, and their periods."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky import limits
from rfireplay.sky.evidence import mean_of
from rfireplay.sky.rules import BURST, RFI, Verdicts
from rfireplay.sweeps import best_range

_MOST_TURNS = 200  # that are tried in the shortest gap between pulses
_TRIED_GAPS = 400  # these two bound the cost of finding a period


def dm_reach(events: Records, evidence: Records, axes: Axes) -> Doubles:
    """How far an event's DM may be from the truth: what sweeps across its range in two widths, and 1%."""
    low_mhz = np.maximum(evidence["low_mhz"], axes.freq_lo_mhz)
    high_mhz = np.maximum(evidence["high_mhz"], axes.freq_lo_mhz)
    s_per_dm = axes.time_to_edge_s(1, high_mhz) - axes.time_to_edge_s(1, low_mhz)
    blur_s = np.maximum(2 * events["width_s"], 4 * axes.dt_s)
    return 0.01 * events["dm"] + blur_s / np.maximum(s_per_dm, axes.sweep_s(1) / 50)


def mark_sources(events: Records, evidence: Records, verdicts: Verdicts, axes: Axes) -> None:
    """Label `pulsar` what repeats at one DM with a period, and say of other bursts that they repeat."""
    times_s = events["time_s"]
    dms = events["dm"].astype(float)
    reach = dm_reach(events, evidence, axes)
    middle_mhz = np.maximum(np.sqrt(evidence["low_mhz"] * evidence["high_mhz"]), axes.freq_lo_mhz)
    s_per_dm = axes.time_to_edge_s(1, middle_mhz)
    passed = np.flatnonzero(verdicts.passed())
    rfi = np.flatnonzero(verdicts.label == RFI)
    for transit in np.split(passed, np.flatnonzero(np.diff(times_s[passed]) > limits.LULL_S) + 1):
        for members in dm_peaks(dms[transit], reach[transit]):
            peak = transit[members]
            # A pulse that interference has spoilt is known by its DM, its width and its time.
            alike = np.abs(dms[rfi] - np.median(dms[peak])) <= np.median(reach[peak])
            alike &= events["width_s"][rfi] < 3 * np.median(events["width_s"][peak])
            tried = np.union1d(peak, rfi[alike])
            beat = find_beat(events[tried], s_per_dm[tried], reach[tried], np.isin(tried, peak), axes)
            if len(pulses := tried[beat.in_step]):
                rule = "radar" if _is_radar(events[pulses], evidence[pulses]) else "pulsar"
                verdicts.give(pulses, rule, count=len(pulses), dm=beat.dm, period_s=beat.period_s)
            elif len(bursts := peak[verdicts.label[peak] == BURST]) >= limits.MIN_PULSES:
                for index in bursts:
                    reason = verdicts.reason[index]
                    verdicts.give(index, "repeater", reason=reason, count=len(bursts), dm=beat.dm)


class Beat(NamedTuple):
    """A source's DM, its period or else 0, and which events fit both."""

    dm: float
    period_s: float
    in_step: NDArray[np.bool_]


def find_beat(
    events: Records, s_per_dm: Doubles, reach: Doubles, sure: NDArray[np.bool_], axes: Axes
) -> Beat:
    """The `sure` events give the DM and the period. The others must fit more closely, to be in step.

    An error in DM turns a sweep about the middle of its range, whose delay is `s_per_dm`, so times are
    compared there. `reach` is how far each DM may be off.
    """
    dm = float(np.median(events["dm"][sure]))
    offsets = events["dm"] - dm
    times_s = events["time_s"] - offsets * s_per_dm
    slack_s = max(0.75 * float(np.median(events["width_s"][sure])), 2 * axes.dt_s)
    known_s = np.sort(times_s[sure])
    if not (period_s := find_period(known_s, slack_s)):
        return Beat(dm, 0.0, np.zeros(len(events), bool))
    # Each event is held against the pulses around it, since the period is too rough to count many turns.
    count = min(2 * limits.BEAT_NEIGHBOURS + 1, len(known_s))
    firsts = np.clip(np.searchsorted(known_s, times_s) - limits.BEAT_NEIGHBOURS, 0, len(known_s) - count)
    apart_s = np.abs(times_s[:, None] - known_s[firsts[:, None] + np.arange(count)])
    allowed_s = np.where(sure, max(2 * slack_s, limits.BEAT_PHASE * period_s), slack_s)
    agree = (_residuals_s(apart_s, period_s) <= allowed_s[:, None]) & (apart_s > period_s / 2)
    agree &= sure[:, None] | (apart_s < limits.COUNTED_TURNS * period_s)
    same_dm = np.abs(offsets) <= np.maximum(reach, limits.DM_SCATTERS * np.median(np.abs(offsets[sure])))
    return Beat(dm, period_s, same_dm & (agree.sum(axis=1) >= 2))


def _is_radar(events: Records, evidence: Records) -> bool:
    """Whether periodic pulses, taken together, keep to a small part of the band and show no curve there."""
    if len(events) < limits.RADAR_PULSES or np.median(evidence["bend_widths"]) >= limits.CURVED_WIDTHS:
        return False
    usable = np.isfinite(events["subband_snr"]).T
    spectrum = mean_of(np.nan_to_num(events["subband_snr"]).T, usable)
    seen = usable.any(axis=1)
    first, stop, _ = best_range(spectrum, seen * 1.0)
    # The subbands at the two ends may be partly lit.
    outside = seen & (np.abs(np.arange(len(seen)) - (first + stop - 1) / 2) > (stop - first + 1) / 2)
    if outside.sum() <= seen.sum() / 2:
        return False
    confined = spectrum[outside].mean() < limits.RADAR_DARK * spectrum[first:stop].mean()
    return bool(confined and np.median(evidence["law_snr"] - evidence["chirp_snr"]) <= limits.LAW_MARGIN)


def dm_peaks(dms: Doubles, reach: Doubles) -> Iterator[Ints]:
    """The positions of the events in each narrow peak of the DMs. `reach` is how far each DM may be off."""
    ordered = np.sort(dms)
    core, around = (
        np.searchsorted(ordered, dms + k * reach, "right") - np.searchsorted(ordered, dms - k * reach)
        for k in (1, limits.DM_AROUND)
    )
    background = (around - core) / (limits.DM_AROUND - 1)
    peaks = core >= limits.MIN_PULSES + limits.DM_CONTRAST * background
    free = np.ones(len(dms), bool)
    for centre in np.lexsort([reach, -core]):  # the fullest first, and of equals the sharpest
        if not (peaks[centre] and free[centre]):
            continue
        # An event with a vague DM has many others within its reach. They must agree by their own measure.
        near = free & (np.abs(dms - dms[centre]) <= reach[centre])
        dm = np.median(dms[near])
        usual = min(np.median(reach[near]), reach[centre])
        members = free & (np.abs(dms - dm) <= usual + np.minimum(reach, 4 * usual))
        if (members & (np.abs(dms - dm) <= usual)).sum() >= max(limits.MIN_PULSES, near.sum() / 2):
            free &= ~members
            yield np.flatnonzero(members)


def _residuals_s(gaps_s: Doubles, period_s: Doubles | float) -> Doubles:
    return np.abs(gaps_s - np.rint(gaps_s / period_s) * period_s)


def find_period(times_s: Doubles, slack_s: float) -> float:
    """The period of which most gaps between sorted times are multiples, to within `slack_s`, or else 0."""
    gaps = np.diff(times_s)
    gaps = gaps[gaps > 2 * slack_s][:_TRIED_GAPS]
    if len(gaps) < limits.MIN_PULSES - 1:
        return 0.0
    # A short gap is a few turns. Several are tried, as a stray event may have made some of them.
    seeds = np.unique(np.quantile(gaps, [0, 0.1, 0.25, 0.5], method="lower"))
    turns = np.broadcast_to(np.arange(1, _MOST_TURNS + 1), (len(seeds), _MOST_TURNS))
    allowed = seeds[:, None] / turns >= limits.LEAST_PERIOD_WIDTHS * slack_s
    periods = (seeds[:, None] / turns)[allowed][:, None]
    turns = turns[allowed]
    if not len(periods):
        return 0.0
    for most_turns in 2, 8, np.inf:  # short gaps make a period exact enough to count the turns in longer ones
        counts = np.rint(gaps / periods)
        fits = (_residuals_s(gaps, periods) <= 2 * slack_s) & (counts <= most_turns * turns[:, None])
        fitted = (fits * counts * gaps).sum(axis=1) / np.maximum((fits * counts**2).sum(axis=1), 1)
        periods = np.where(fitted > 0, fitted, periods[:, 0])[:, None]
    # One gap gave the period, and so is no evidence. By Chernoff's bound, n others fit in a share s, where
    # each has the chance p, with a probability below exp(-n * (s ln(s / p) + (1 - s) ln((1 - s) / (1 - p)))).
    others = len(gaps) - 1
    share = np.clip(((_residuals_s(gaps, periods) <= slack_s).sum(axis=1) - 1) / others, 1e-9, 1 - 1e-9)
    chance = np.minimum(2 * slack_s / periods[:, 0], 0.5)
    surprise = others * (share * np.log(share / chance) + (1 - share) * np.log((1 - share) / (1 - chance)))
    # Trials of more turns are more numerous, and pay for it.
    surprise = np.where(share >= 0.5, surprise - 2 * np.log(turns) - np.log(len(seeds)), 0)
    best = surprise.argmax()
    return float(periods[best, 0]) if surprise[best] > -np.log(limits.PERIOD_CHANCE) else 0.0
