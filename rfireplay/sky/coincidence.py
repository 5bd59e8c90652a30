"""Which events of several beams are one pulse, and whether a point on the sky could have lit those beams."""

from collections.abc import Collection

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.kernels.sky import Arrivals, follow_leaders
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky import limits
from rfireplay.sky.geometry import Pointing, row_response
from rfireplay.sky.rules import Verdicts

_CELL_S = 0.25  # events are looked up by their arrival, in cells of this length


def arrivals_of(events: Records, axes: Axes) -> Arrivals:
    """An error in DM turns a sweep about the middle of its range of frequency, so its time is taken there."""
    top_s = axes.time_to_edge_s(1, events["freq_hi_mhz"])
    bottom_s = axes.time_to_edge_s(1, events["freq_lo_mhz"])
    s_per_dm = (top_s + bottom_s) / 2
    slack_s = events["width_s"] + min(limits.SLACK_S, limits.SLACK_SAMPLES * axes.dt_s)
    dm_slack = slack_s / np.maximum(top_s - bottom_s, limits.LEAST_SWEEP_SHARE * axes.sweep_s(1))
    dm = np.array(events["dm"], float)
    return Arrivals(events["time_s"] - dm * s_per_dm, s_per_dm, dm, slack_s, dm_slack)


def find_leaders(events: Records, axes: Axes) -> Ints:
    """For each event, the position of the brightest one of its group. Times are on one clock.

    From the brightest down, an event follows the brightest leader that it coincides with, or else leads a
    group of its own. Leaders do not coincide, so few lie near any time, however many beams see a storm.
    """
    arrivals = arrivals_of(events, axes)
    cells, cell_of = np.unique(events["time_s"] // _CELL_S, return_inverse=True)
    reach_s = (1 + limits.VAGUER) * (arrivals.slack_s + arrivals.dm_slack * axes.sweep_s(1))
    firsts = np.searchsorted(cells, (events["time_s"] - reach_s) // _CELL_S)
    stops = np.searchsorted(cells, (events["time_s"] + reach_s) // _CELL_S, "right")
    order = np.argsort(-events["snr"], kind="stable")
    steps = np.column_stack([order, cell_of[order], firsts[order], stops[order]])
    leaders = np.empty(len(events), np.int64)
    lists = np.full((2, len(events)), -1)
    follow_leaders(arrivals, steps, limits.VAGUER, lists, leaders)
    return leaders


def mark_many_rows(
    members: Ints, events: Records, verdicts: Verdicts, recorded: Collection[Pointing], axes: Axes
) -> None:
    """Judge a group's events by the rows that they lie in. Formed beams come first, brightest first.

    Columns say nothing here: through sidelobes and grating lobes a source can be as bright in all four.
    `recorded` has the beams near the group that have data at its time.
    """
    passed = members[verdicts.passed(members)]
    best = events[passed[0]]
    # In a storm some event coincides by chance, but seldom one with the same spectrum.
    low_mhz = events["freq_lo_mhz"][members]
    high_mhz = events["freq_hi_mhz"][members]
    shared_mhz = np.minimum(high_mhz, best["freq_hi_mhz"]) - np.maximum(low_mhz, best["freq_lo_mhz"])
    together_mhz = np.maximum(high_mhz, best["freq_hi_mhz"]) - np.minimum(low_mhz, best["freq_lo_mhz"])
    witnesses = events[members[(shared_mhz > together_mhz / 2) & (events["row"][members] >= 0)]]
    peak = witnesses[witnesses["snr"].argmax()]
    strong = witnesses[witnesses["snr"] >= limits.SIDELOBE * peak["snr"]]
    compact = np.ptp(strong["row"]) < limits.LIT_ROWS
    if not (compact or _is_saturated(events[members], strong) or _flank_a_source(strong, recorded, axes)):
        farthest = strong[np.abs(strong["row"] - peak["row"]).argmax()]
        verdicts.give(passed, "many rows", one=peak["beam"], other=farthest["beam"])
    else:
        far = np.abs(events["row"][passed] - peak["row"]) > 2 * limits.SIDELOBE_ROWS
        faint = (events["snr"][passed] < limits.SIDELOBE * peak["snr"]) & (events["row"][passed] >= 0)
        verdicts.give(passed[far & faint], "sidelobe", beam=peak["beam"])


def _is_saturated(events: Records, strong: Records) -> bool:
    """Clippers cut a very bright burst down to its sidelobes' S/N, but it still fades in the outer rows."""
    if events["clipped"].max() < limits.DENTED_SHARE or np.ptp(strong["row"]) > 2 * (
        limits.SIDELOBE_ROWS + 1
    ):
        return False
    rows = events["row"][events["row"] >= 0]
    ends = [events["snr"][events["row"] == row].max() for row in (rows.min(), rows.max())]
    return bool(min(ends) < limits.FADED * strong["snr"].max())


def _flank_a_source(strong: Records, recorded: Collection[Pointing], axes: Axes) -> bool:
    """Whether these events fit the sidelobes of a source between them, in a beam that was not recorded."""
    if np.ptp(strong["row"]) > 2 * limits.SIDELOBE_ROWS:
        return False
    source_deg = np.linspace(strong["y_deg"].min(), strong["y_deg"].max(), 21)
    freq_mhz = np.linspace(axes.freq_lo_mhz, axes.freq_hi_mhz, 64)

    def gains(beam_deg: Doubles) -> Doubles:
        return row_response(beam_deg[:, None, None], source_deg[:, None], freq_mhz).mean(axis=-1)

    fits = np.ones(len(source_deg), bool)
    for column in np.unique(strong["column"]):
        own = strong[strong["column"] == column]
        # The S/N that the source would have on a beam's centre: each beam gives it, or a limit to it.
        implied = own["snr"][:, None] / gains(own["y_deg"])
        weak_deg = [each.y_deg for each in recorded if each.column == column and each.row not in own["row"]]
        most = limits.SIDELOBE * strong["snr"].max() / gains(np.array(weak_deg))
        fits &= implied.max(axis=0) <= limits.SIDELOBE_ERROR * np.vstack([implied, most]).min(axis=0)
    return bool(fits.any())
