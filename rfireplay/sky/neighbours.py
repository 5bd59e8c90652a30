"""Judges an event by those near it in time, in its own beam.

A transmitter gives many events in one part of the band, and a burst is alone. Events are in time order.
"""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.search import Records, SearchPlan
from rfireplay.sky import limits
from rfireplay.sky.repetition import dm_reach
from rfireplay.sky.rules import RFI, Verdicts, is_chirp, may_be_chirp, owes_much_to_noise
from rfireplay.sweeps import passing_s


def storm_noise(events: Records, rfi: Records, plan: SearchPlan) -> Doubles:
    """By (event, subband): the least variance that explains the S/N which the `rfi` near it has there.

    This catches what the coarse waterfall cannot see, such as a few loud channels that the search trusts.
    """
    edges_mhz = plan.axes.edges_mhz()[plan.subbands]
    noise = np.ones((len(events), len(edges_mhz) - 1))
    for subband, mhz in enumerate((edges_mhz[1:] + edges_mhz[:-1]) / 2):
        events_s = passing_s(plan.axes, events["time_s"], events["dm"], mhz)
        rfi_s = passing_s(plan.axes, rfi["time_s"], rfi["dm"], mhz)
        squares = np.fmax(rfi["subband_snr"][:, subband], 0) ** 2
        loud = np.flatnonzero(squares > limits.STORM_SIGMA**2)
        loud = loud[np.argsort(rfi_s[loud], kind="stable")]
        firsts, stops = np.searchsorted(rfi_s[loud], [events_s - limits.STORM_S, events_s + limits.STORM_S])
        for index in np.flatnonzero(stops - firsts >= 3):
            near = loud[firsts[index] : stops[index]]
            # A narrower filter gathers less of slow interference.
            scaled = squares[near] * np.minimum(events["width_s"][index] / rfi["width_s"][near], 1)
            noise[index, subband] = max(np.partition(scaled, -3)[-3] / limits.STORM_SIGMA**2, 1)
    return noise


def mark_chirp_trains(events: Records, evidence: Records, verdicts: Verdicts, axes: Axes) -> None:
    """Label `rfi` what is one of many chirps in the same part of the band, at unrelated DMs.

    Over a short range a chirp can pass for a sweep, but then the others give it away.
    """
    loud_mhz = _loud_mhz(evidence)
    limited = loud_mhz <= limits.TRANSMITTER_BAND * (axes.freq_hi_mhz - axes.freq_lo_mhz)
    chirps = is_chirp(evidence)
    suspects = limited & may_be_chirp(evidence) & verdicts.passed()
    alike = np.flatnonzero(suspects | (limited & chirps))
    alike_s = events["time_s"][alike]
    snr = evidence["local_snr"]
    reach = dm_reach(events, evidence, axes)
    for index in np.flatnonzero(suspects):
        dm = events["dm"][index]
        for within_s, enough, enough_if_plain in limits.CHIRP_TRAINS:
            near = alike[_around(alike_s, events["time_s"][index], within_s)]
            near = near[np.abs(events["dm"][near] - dm) > min(reach[index], limits.UNRELATED_DM * dm)]
            train = near[_shared_mhz(evidence, index, near) > loud_mhz[index] / 3]
            if chirps[train].sum() >= limits.PLAIN_CHIRPS:
                # There is surely a transmitter, and it may have only a few rates.
                is_train = len(train) >= enough_if_plain
            else:
                train = near[_same_range(evidence, index, near)]
                dms = np.sort(events["dm"][train])
                is_train = 1 + (np.diff(dms) > limits.SAME_DM * dms[1:]).sum() >= enough
            if is_train and snr[index] < limits.STANDS_OUT * np.sort(snr[train])[-3]:
                low_mhz = np.median(evidence["loud_low_mhz"][train])
                high_mhz = np.median(evidence["loud_high_mhz"][train])
                verdicts.give(index, "chirp train", count=len(train) + 1, low_mhz=low_mhz, high_mhz=high_mhz)
                break


def mark_storm_tails(events: Records, evidence: Records, verdicts: Verdicts) -> None:
    """Label `rfi` what barely passed in a noisy band, if most of the storm's events there are as wide."""
    barely = (evidence["local_snr"] < limits.STORM_TAIL_SNR) & owes_much_to_noise(events, evidence)
    rfi = np.flatnonzero(verdicts.label == RFI)
    rfi_s = events["time_s"][rfi]
    for index in np.flatnonzero(barely & verdicts.passed()):
        near = rfi[_around(rfi_s, events["time_s"][index], limits.STORM_S)]
        near = near[_shared_mhz(evidence, index, near) > _loud_mhz(evidence[index]) / 2]
        factors = events["width_s"][near] / events["width_s"][index]
        count = (np.abs(np.log(factors)) < np.log(limits.SIMILAR_WIDTHS)).sum()
        if count >= max(limits.SIMILAR_EVENTS, len(near) / 2):
            verdicts.give(index, "like the storm", count=count, local_snr=evidence["local_snr"][index])


def spare_lone_sweeps(events: Records, evidence: Records, verdicts: Verdicts, plan: SearchPlan) -> None:
    """Label `unsure` a narrowband event that plainly sweeps through two subbands, and is alone there."""
    subband_mhz = np.diff(plan.subbands).max() * plan.axes.channel_mhz
    sweeping = (evidence["sweep_widths"] >= limits.PLAIN_SWEEP_WIDTHS) & ~is_chirp(evidence)
    clear = (_loud_mhz(evidence) > 1.01 * subband_mhz) & ~owes_much_to_noise(events, evidence)
    for index in np.flatnonzero((verdicts.rule == "narrow") & sweeping & clear):
        near = _around(events["time_s"], events["time_s"][index], limits.LONE_S)
        if np.sum((verdicts.label[near] == RFI) & (_shared_mhz(evidence, index, near) > 0)) == 1:
            own = evidence[index]
            verdicts.give(index, "lone sweep", low_mhz=own["loud_low_mhz"], high_mhz=own["loud_high_mhz"])


def _around(sorted_s: Doubles, time_s: float, within_s: float) -> slice:
    return slice(*np.searchsorted(sorted_s, [time_s - within_s, time_s + within_s]))


def _loud_mhz(evidence: Records) -> Doubles:
    """How wide the range is in which each event is loudest."""
    return evidence["loud_high_mhz"] - evidence["loud_low_mhz"]


def _shared_mhz(evidence: Records, index: np.intp, others: Ints | slice) -> Doubles:
    """How much of one event's loudest range those of the others cover. It is negative if they lie apart."""
    low = evidence["loud_low_mhz"]
    high = evidence["loud_high_mhz"]
    return np.minimum(high[others], high[index]) - np.maximum(low[others], low[index])


def _same_range(evidence: Records, index: np.intp, others: Ints) -> NDArray[np.bool_]:
    """Whether the loudest ranges share more than half of what they cover together."""
    low = evidence["loud_low_mhz"]
    high = evidence["loud_high_mhz"]
    together_mhz = np.maximum(high[others], high[index]) - np.minimum(low[others], low[index])
    return _shared_mhz(evidence, index, others) > together_mhz / 2
