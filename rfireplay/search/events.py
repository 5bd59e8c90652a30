"""From candidates to events: one row per pulse, and the beams in which each was seen."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay.kernels.grouping import COVERAGE, PIVOT_BINS, SMOOTH, SNR, SWEEP, TIME, WIDTH, select_pulses
from rfireplay.samples import Axes

from .plan import Doubles, SearchPlan, scattering_samples
from .results import CANDIDATE, EVENT, Records

_NOISE_SNR = 6.3  # what noise can add to an echo, over the many trials in which a bright pulse leaves one
_OWN_SHARE = 0.25  # of its S/N, that a pulse must keep
_RINGING_WIDTH = 1 / 64  # of a window
_COINCIDENCE_S = 0.02


def group_events(candidates: Sequence[Records], plan: SearchPlan) -> Records:
    """One row of EVENT per pulse, in time order, from the candidates of all of a beam's segments."""
    table = np.concatenate([np.empty(0, CANDIDATE), *candidates])
    table = table[
        np.lexsort([table[key] for key in ("scattering_ms", "spectral_index", "tree", "snr", "dm", "time_s")])
    ]
    pulses = table[_are_pulses(table, plan)] if len(table) else table
    events = np.zeros(len(pulses), EVENT)
    for name in set(EVENT.names or ()) & set(CANDIDATE.names or ()):
        events[name] = pulses[name]
    events["concentration"], events["peak_freq_mhz"] = _concentration(pulses, plan)
    return events


def _tracks(table: Records, plan: SearchPlan) -> Doubles:
    """The candidates as `select_pulses` takes them."""
    axes = plan.axes
    bin_s = np.array([tree.binning / tree.phases for tree in plan.trees])[table["tree"]] * axes.dt_s
    tail_s = (
        table["scattering_ms"]
        * scattering_samples(1, plan.centres_mhz(np.array([0, axes.nfreq])), axes)
        * axes.dt_s
    )
    tracks = np.empty((len(table), 6))
    tracks[:, TIME] = table["time_s"]
    tracks[:, SWEEP] = table["dm"] * axes.sweep_s(1)
    tracks[:, WIDTH] = table["width_s"] + bin_s + tail_s  # rounded delays and a tail both widen a filter
    tracks[:, SNR] = table["snr"]
    tracks[:, COVERAGE] = 1 - table["masked_fraction"]
    # Ringing is best fitted by a wide filter, unless the tree has none.
    tracks[:, SMOOTH] = bool(plan.search.trees) | (
        tracks[:, WIDTH] > _RINGING_WIDTH * plan.window * axes.dt_s
    )
    return tracks


def _are_pulses(table: Records, plan: SearchPlan) -> NDArray[np.bool_]:
    axes, centres = plan.axes, plan.centres_mhz(plan.subbands)
    snrs, window = table["snr"].astype(np.float64), plan.window * axes.dt_s
    windows = np.unique(table["time_s"] // window, return_inverse=True)[1]
    spare = snrs - np.maximum(min(_NOISE_SNR, 0.9 * plan.search.threshold), _OWN_SHARE * snrs)
    select_pulses(
        _tracks(table, plan),
        np.argsort(-snrs, kind="stable"),
        np.ascontiguousarray(table["shares"][:, : len(centres)] * table["snr"][:, None], np.float32),
        spare,
        plan.leads(axes.edges_mhz()[plan.subbands]),
        np.clip((centres.mean() / centres) ** 4, 0.5, 3),
        axes.nfreq / len(centres),
        window,
        plan.sweep * axes.dt_s,
        windows,
        np.zeros(windows[-1] + 1, np.int64),
        np.zeros(PIVOT_BINS, np.int64),
        np.zeros(len(centres), np.float32),
    )
    return spare >= 0


def _concentration(pulses: Records, plan: SearchPlan) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """The share of the S/N in the strongest two neighbouring subbands, and where the stronger one is."""
    centres = plan.centres_mhz(plan.subbands)
    shares = np.pad(pulses["shares"][:, : len(centres)].astype(np.float32), ((0, 0), (0, 1)))
    pairs = shares[:, :-1] + shares[:, 1:]
    rows, best = np.arange(len(pulses)), pairs.argmax(axis=1)
    stronger = np.minimum(best + (shares[rows, best + 1] > shares[rows, best]), len(centres) - 1)
    return np.clip(pairs[rows, best], 0, 1), centres[stronger]


def count_coincident_beams(
    beam: ArrayLike, time_s: ArrayLike, dm: ArrayLike, width_s: ArrayLike, axes: Axes
) -> NDArray[np.int64]:
    """For each event, the beams that have one at the same time and DM, its own included.

    Times are on one clock for all beams. Two events coincide if, at both ends of the band, they are
    closer than 20 ms plus twice the width of the first.
    """
    beams, times = np.asarray(beam), np.asarray(time_s, np.float64)
    tops = times - np.asarray(dm, np.float64) * axes.sweep_s(1)
    slack = _COINCIDENCE_S + 2 * np.asarray(width_s, np.float64)
    counts = np.zeros(len(times), np.int64)
    for number in np.unique(beams):
        theirs = np.flatnonzero(beams == number)
        theirs = theirs[np.argsort(times[theirs])]
        at, stop = (
            np.searchsorted(times[theirs], times - slack),
            np.searchsorted(times[theirs], times + slack, "right"),
        )
        seen = beams == number
        # Step all events through their few neighbours in time together.
        open_ = np.flatnonzero(~seen & (at < stop))
        while len(open_):
            seen[open_] = np.abs(tops[theirs[at[open_]]] - tops[open_]) <= slack[open_]
            at[open_] += 1
            open_ = open_[~seen[open_] & (at[open_] < stop[open_])]
        counts += seen
    return counts
