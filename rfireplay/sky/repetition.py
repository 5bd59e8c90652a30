"""Finds the sources that repeat at one DM in a beam, and their periods."""

from collections.abc import Iterator

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky.evidence import CURVED_WIDTHS
from rfireplay.sky.names import BURST, PULSAR, RFI, UNSURE
from rfireplay.sky.rules import Verdicts
from rfireplay.statistics import best_range, mean_of

LULL_S = 300.0  # events further apart than this are not taken for one source: a transit lasts about as long
MIN_PULSES = 4
_CONTRAST = 5  # a source has this many times more events at its DM than there are at the DMs around it
_AROUND = 8  # how many times further out those DMs reach
_PERIOD_CHANCE = 1e-3  # that events at random times show a period
_LEAST_PERIOD_WIDTHS = 6  # with a shorter period, a third of all times would be in step with it
_MOST_TURNS, _TRIED_GAPS = 200, 400  # in the shortest gap, and gaps that are tested: these bound the cost
_RADAR_PULSES = 8  # fewer may be a repeater whose bursts happen to be evenly spaced
_DARK = 0.08  # of the S/N in a subband: even a steep spectrum leaves more in the rest of the band
_LAW_MARGIN = 0.3  # S/N by which rounding to cells can favour the dispersion law over a straight line
_COUNTED_TURNS = 20  # over which the period is exact enough to say when a pulse is due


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
            # An error in DM turns a sweep about the middle of its range, where times are thus most exact.
            middle_mhz = np.median(np.sqrt(evidence["low_mhz"] * evidence["high_mhz"])[pulses])
            middle_s = times - (dms - dm) * axes.time_to_edge_s(1, float(middle_mhz))
            slack_s = max(0.75 * width_s, 2 * axes.dt_s)
            if period_s := find_period(np.sort(middle_s[pulses]), slack_s):
                # A pulse that interference has spoilt is known by its DM, its width and its time.
                alike = (np.abs(dms - dm) <= np.median(reach[pulses])) & (events["width_s"] < 3 * width_s)
                spoilt = np.flatnonzero(alike & (verdicts.label == RFI))
                after = np.minimum(np.searchsorted(times[pulses], times[spoilt]), len(pulses) - 1)
                apart = middle_s[spoilt] - middle_s[pulses[after]]
                in_step = (np.abs(apart) < _COUNTED_TURNS * period_s) & (
                    _off_beat(apart, period_s) <= slack_s
                )
                pulses = np.union1d(pulses, spoilt[in_step])
                beat = f"one of {len(pulses)} pulses at DM {dm:.1f} with a period of {period_s:.4g} s"
                if _is_radar(events[pulses], evidence[pulses]):
                    verdicts.give(pulses, RFI, f"{beat} but a chirp in one part of the band only")
                else:
                    verdicts.give(pulses, PULSAR, beat)
            elif len(bursts := pulses[verdicts.label[pulses] == BURST]) >= MIN_PULSES:
                verdicts.reason[bursts] += f"; one of {len(bursts)} at DM {dm:.1f} with no period"


def _is_radar(events: Records, evidence: Records) -> bool:
    """Whether periodic pulses, taken together, keep to a small part of the band and show no curve there."""
    if len(events) < _RADAR_PULSES or np.median(evidence["bend_widths"]) >= CURVED_WIDTHS:
        return False
    usable = np.isfinite(events["subband_snr"]).T
    spectrum, seen = mean_of(np.nan_to_num(events["subband_snr"]).T, usable), usable.any(axis=1)
    first, stop, _ = best_range(spectrum, seen * 1.0)
    # The subbands at the two ends may be partly lit.
    outside = seen & (np.abs(np.arange(len(seen)) - (first + stop - 1) / 2) > (stop - first + 1) / 2)
    confined = (
        outside.sum() > seen.sum() / 2 and spectrum[outside].mean() < _DARK * spectrum[first:stop].mean()
    )
    return bool(confined and np.median(evidence["law_snr"] - evidence["chirp_snr"]) <= _LAW_MARGIN)


def _dm_peaks(dms: Doubles, reach: Doubles) -> Iterator[Ints]:
    """The positions of the events in each narrow peak of the DMs."""
    ordered = np.sort(dms)
    core, around = (
        np.searchsorted(ordered, dms + k * reach, "right") - np.searchsorted(ordered, dms - k * reach)
        for k in (1, _AROUND)
    )
    peaks, free = core >= MIN_PULSES + _CONTRAST * (around - core) / (_AROUND - 1), np.ones(len(dms), bool)
    for centre in np.lexsort([reach, -core]):  # the fullest first, and of equals the sharpest
        if not (peaks[centre] and free[centre]):
            continue
        # An event with a vague DM has many others within its reach. They must agree by their own measure.
        near = free & (np.abs(dms - dms[centre]) <= reach[centre])
        dm, usual = np.median(dms[near]), min(np.median(reach[near]), reach[centre])
        members = free & (np.abs(dms - dm) <= usual + np.minimum(reach, 4 * usual))
        if (members & (np.abs(dms - dm) <= usual)).sum() >= max(MIN_PULSES, near.sum() / 2):
            free &= ~members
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
