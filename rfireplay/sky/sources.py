"""Which groups come from one pulsar or repeater, whatever beams and nights they are in."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky import limits
from rfireplay.sky.coincidence import arrivals_of
from rfireplay.sky.repetition import find_beat
from rfireplay.sky.rules import BURST, PULSAR, UNSURE, Verdicts


def find_sources(
    groups: Records, verdicts: Verdicts, positions: Doubles, axes: Axes, *, relabel: bool
) -> Iterator[Ints]:
    """The positions of each source's groups. `groups` has the brightest event of each, in order of time.

    `positions` has the fields of `SkyPosition` by group. With `relabel`, a group that keeps a pulsar's beat
    becomes `pulsar`: its own beam may have had too few pulses to show the period.
    """
    arrivals = arrivals_of(groups, axes)
    is_pulse = verdicts.label == PULSAR
    is_sure = is_pulse | (verdicts.label == BURST)
    free = (is_sure | (verdicts.label == UNSURE)) & ~groups["injected"]
    by_dm = np.flatnonzero(free)[np.argsort(arrivals.dm[free], kind="stable")]
    dm_slack = limits.SOURCE_SLACK * arrivals.dm_slack + limits.SOURCE_DM * arrivals.dm
    reach = 2 * limits.VAGUER * dm_slack
    firsts, stops = np.searchsorted(arrivals.dm[by_dm], [arrivals.dm - reach, arrivals.dm + reach])
    seeds = np.flatnonzero(free & (is_pulse | (is_sure & (stops - firsts >= limits.MIN_PULSES))))
    for seed in seeds[np.lexsort([-groups["snr"][seeds], ~is_pulse[seeds]])]:
        if not free[seed]:
            continue
        near = by_dm[firsts[seed] : stops[seed]]
        # A beat is such good evidence that a pulsar's pulses need agree only roughly.
        allowed = 2 * (dm_slack[near] + dm_slack[seed]) if is_pulse[seed] else dm_slack[near]
        least_deg = limits.PULSAR_DEG if is_pulse[seed] else limits.REPEATER_DEG
        near = np.sort(near[free[near] & (np.abs(arrivals.dm[near] - arrivals.dm[seed]) <= allowed)])
        near = near[~_lie_apart(positions[near], positions[seed], least_deg)]
        if not is_pulse[seed] and is_sure[near].sum() < limits.MIN_PULSES:
            continue
        if relabel:
            for transit in np.split(
                near, np.flatnonzero(np.diff(groups["time_s"][near]) > limits.LULL_S) + 1
            ):
                _mark_beat(transit, is_sure[transit], groups, verdicts, axes)
        pulses = near[verdicts.label[near] == PULSAR]
        members = pulses if len(pulses) else near[is_sure[near]]
        free[members] = False
        yield members


def _lie_apart(positions: Doubles, other: Doubles, least_deg: float) -> NDArray[np.bool_]:
    """Whether two positions differ by more than this and their errors. One that is NaN agrees with any."""
    offsets = (positions[:, :2] - other[:2] + 180) % 360 - 180
    offsets[:, 0] *= np.cos(np.radians(other[1]))
    errors = np.nan_to_num(np.hypot(positions[:, 2:], other[2:]))
    return np.asarray((np.abs(offsets) > least_deg + errors).any(axis=1))


def _mark_beat(
    transit: Ints, is_sure: NDArray[np.bool_], groups: Records, verdicts: Verdicts, axes: Axes
) -> None:
    others = verdicts.passed(transit)
    if others.any() and is_sure.sum() >= limits.MIN_PULSES:
        arrivals = arrivals_of(groups[transit], axes)
        beat = find_beat(groups[transit], arrivals.s_per_dm, arrivals.dm_slack, is_sure, axes)
        facts = {"count": beat.in_step.sum(), "dm": beat.dm, "period_s": beat.period_s}
        verdicts.give(transit[others & beat.in_step], "pulsar", **facts)
