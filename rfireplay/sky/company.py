"""Judges an event by the company that it keeps: a transmitter gives many events in one part of the band."""

import numpy as np

from rfireplay.array_types import Doubles
from rfireplay.samples import Axes
from rfireplay.search import Records, SearchPlan
from rfireplay.sky.evidence import same_range
from rfireplay.sky.names import BURST, RFI, UNSURE
from rfireplay.sky.repetition import dm_reach
from rfireplay.sky.rules import Verdicts, is_chirp, may_be_chirp, owes_much_to_noise

# Within so many seconds, so many events at other DMs are no coincidence; or fewer, if some are plain chirps.
_CROWDS, _PLAIN_CHIRPS = ((10.0, 7, 5), (60.0, 12, 8)), 3
_CROWD_BAND = 0.6  # of the whole band: a wider spectrum is no transmitter's signature
_STORM_S = 15.0  # interference within this time says how noisy a subband is
_STORM_SIGMA = 4.0  # the third strongest of its events is taken to be at most this far out in that noise
_STANDS_OUT = 1.5  # times the S/N of the third brightest of the crowd
_PLAIN_SWEEP, _LONE_S = 10.0, 60.0  # widths that no blip sweeps by chance, and a time in which radars repeat
_STORM_TAIL_SNR = 9.0  # interference is not Gaussian, so a few of a storm's events reach this
_LOOK_ALIKES, _ALIKE_WIDTHS = 3, 2.1  # so many `rfi` events, whose widths are within one step of the search


def storm_noise(events: Records, rfi: Records, plan: SearchPlan) -> Doubles:
    """By (event, subband): the least variance that explains the S/N which the `rfi` near it has there.

    This catches what the coarse waterfall cannot see, such as a few loud channels that the search trusts.
    """
    axes, edges = plan.axes, plan.axes.edges_mhz()[plan.subbands]
    delays_s = axes.time_to_edge_s(1, (edges[1:] + edges[:-1]) / 2)
    ours, theirs = (
        each["time_s"][:, None] - (each["dm"] - axes.ref_dm)[:, None] * delays_s for each in (events, rfi)
    )
    squares = np.fmax(rfi["subband_snr"][:, : len(delays_s)], 0) ** 2
    noise = np.ones(ours.shape)
    for subband in range(len(delays_s)):
        loud = np.flatnonzero(squares[:, subband] > _STORM_SIGMA**2)
        loud = loud[np.argsort(theirs[loud, subband], kind="stable")]
        firsts, stops = (
            np.searchsorted(theirs[loud, subband], ours[:, subband] + side * _STORM_S) for side in (-1, 1)
        )
        for index in np.flatnonzero(stops - firsts >= 3):
            near = loud[firsts[index] : stops[index]]
            # A narrower filter gathers less of slow interference.
            scaled = squares[near, subband] * np.minimum(events["width_s"][index] / rfi["width_s"][near], 1)
            noise[index, subband] = max(np.partition(scaled, -3)[-3] / _STORM_SIGMA**2, 1)
    return noise


def mark_crowds(events: Records, evidence: Records, verdicts: Verdicts, axes: Axes) -> None:
    """Label `rfi` what is one of many chirps in the same part of the band, at unrelated DMs.

    Over a short range a chirp can pass for a sweep, but then its fellows give it away.
    """
    low, high, chirps = evidence["loud_low_mhz"], evidence["loud_high_mhz"], is_chirp(evidence)
    limited = high - low <= _CROWD_BAND * (axes.freq_hi_mhz - axes.freq_lo_mhz)
    passed = limited & may_be_chirp(evidence) & np.isin(verdicts.label, [BURST, UNSURE])
    alike = np.flatnonzero(passed | (limited & chirps))
    times, snr, reach = events["time_s"][alike], evidence["local_snr"], dm_reach(events, evidence, axes)
    for index in np.flatnonzero(passed):
        time_s, dm = events["time_s"][index], events["dm"][index]
        for within_s, enough, if_plain_chirps in _CROWDS:
            near = alike[slice(*np.searchsorted(times, [time_s - within_s, time_s + within_s]))]
            near = near[np.abs(events["dm"][near] - dm) > min(reach[index], 0.05 * dm)]
            shared = np.minimum(high[near], high[index]) - np.maximum(low[near], low[index])
            touching = near[shared > (high[index] - low[index]) / 3]
            if chirps[touching].sum() >= _PLAIN_CHIRPS:
                # There is surely a transmitter, and it may have only a few rates.
                crowd, is_crowded = touching, len(touching) >= if_plain_chirps
            else:
                crowd = near[same_range(evidence[index], evidence[near])]
                dms = np.sort(events["dm"][crowd])
                is_crowded = 1 + (np.diff(dms) > 0.02 * dms[1:]).sum() >= enough  # a repeater counts once
            if is_crowded and snr[index] < _STANDS_OUT * np.sort(snr[crowd])[-3]:
                where = f"{np.median(low[crowd]):.0f}-{np.median(high[crowd]):.0f} MHz"
                verdicts.give(index, RFI, f"one of {len(crowd) + 1} chirps at unrelated DMs in {where}")
                break


def spare_lone_sweeps(events: Records, evidence: Records, verdicts: Verdicts, plan: SearchPlan) -> None:
    """Label `unsure` a narrowband event that plainly sweeps through two subbands, and is alone there."""
    low, high, times = evidence["loud_low_mhz"], evidence["loud_high_mhz"], events["time_s"]
    subband_mhz = np.diff(plan.subbands).max() * plan.axes.channel_mhz
    sweeping = (evidence["sweep_widths"] >= _PLAIN_SWEEP) & (high - low > 1.01 * subband_mhz)
    clear = ~owes_much_to_noise(events, evidence) & ~is_chirp(evidence)
    for index in np.flatnonzero((verdicts.label == RFI) & sweeping & clear):
        near = slice(*np.searchsorted(times, times[index] + np.array([-_LONE_S, _LONE_S])))
        others = (verdicts.label[near] == RFI) & (low[near] < high[index]) & (high[near] > low[index])
        if verdicts.reason[index].startswith("narrowband") and others.sum() == 1:
            where = f"{low[index]:.0f}-{high[index]:.0f} MHz"
            verdicts.give(index, UNSURE, f"it sweeps through {where} only: narrower than nearly all bursts")


def mark_look_alikes(events: Records, evidence: Records, verdicts: Verdicts) -> None:
    """Label `rfi` what barely passed in a noisy band, if most of the storm's events there are as wide."""
    low, high, widths = evidence["loud_low_mhz"], evidence["loud_high_mhz"], events["width_s"]
    barely = (evidence["local_snr"] < _STORM_TAIL_SNR) & owes_much_to_noise(events, evidence)
    rfi = np.flatnonzero(verdicts.label == RFI)
    times = events["time_s"][rfi]
    for index in np.flatnonzero(barely & np.isin(verdicts.label, [BURST, UNSURE])):
        near = rfi[slice(*np.searchsorted(times, events["time_s"][index] + np.array([-1, 1]) * _STORM_S))]
        shared = np.minimum(high[near], high[index]) - np.maximum(low[near], low[index])
        near = near[shared > (high[index] - low[index]) / 2]
        count = int((np.abs(np.log(widths[near] / widths[index])) < np.log(_ALIKE_WIDTHS)).sum())
        if count >= max(_LOOK_ALIKES, len(near) / 2):
            local = f"only S/N {evidence['local_snr'][index]:.1f} against the local noise"
            verdicts.give(index, RFI, f"like {count} rfi events near it in width and band: {local}")
