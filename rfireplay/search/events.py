"""From candidates to events: one row for each pulse.

A bright pulse makes candidates at many wrong DMs and times, wherever a trial's sweep crosses its own. These
are its *echoes*. From the brightest down, each candidate takes from the fainter ones the S/N that it could
have put there, subband by subband (`kernels/search/grouping.py` has the formula). A candidate of S/N r is a
pulse of its own if what it keeps is at least r / 4, and more than noise could add to an echo.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles
from rfireplay.chain import ChainPlan, PolynomialDetrender
from rfireplay.kernels.search import grouping
from rfireplay.kernels.search.grouping import Candidates, GroupingBand, GroupingScratch
from rfireplay.search.network import scattering_samples
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import CANDIDATE, EVENT, Records
from rfireplay.sweeps import share_of_sweep

_NOISE_SNR = 6.3  # what noise can add to an echo, over the many trials in which a bright pulse leaves one
_NOISE_SHARE = 0.9  # of a low threshold, in place of that; or else a faint pulse would have nothing to spare
_OWN_SHARE = 0.25  # of its S/N, that a pulse must keep: a bright echo's size is known no better
_RINGING_WIDTH = 1 / 64  # of a detrender's window. Ringing is smooth, so narrower candidates are not that
_RINGING_OF_WIDEST = 1 / 4  # the same, of the widest pulse, for a window far longer than any filter
_LEAST_COVERAGE = 0.01  # keeps a ratio of two coverages finite
_TAIL_WIDTHS = 0.5, 3  # a tail goes as f^-4, but is seen neither below the rise nor beyond a few widths
_DM_ERROR = 0.4  # widths, by which noise may move the sweep of a faint pulse


def group_events(candidates: Sequence[Records], plan: SearchPlan, chain: ChainPlan | None = None) -> Records:
    """One row of EVENT per pulse, in time order, from the candidates of all of a beam's segments.

    A detrender makes a bright pulse ring for as long as its window. `chain` is the one that cleaned the
    data. Without it the window is taken to be the search's block, of about a second.
    """
    table = np.concatenate([np.empty(0, CANDIDATE), *map(_upgraded, candidates)])
    keys = "scattering_ms", "spectral_index", "tree", "snr", "dm", "time_s"  # the last counts most
    table = table[np.lexsort([table[key] for key in keys])]
    window = _detrending_window(chain) if chain else plan.block
    pulses = table[_are_pulses(table, plan, window)] if len(table) else table
    pulses = pulses[_within_dm_range(pulses, plan)]
    events = np.zeros(len(pulses), EVENT)
    for name in set(EVENT.names or ()) & set(CANDIDATE.names or ()):
        events[name] = pulses[name]
    events["concentration"], events["peak_freq_mhz"] = _concentration(pulses, plan)
    return events


def _within_dm_range(pulses: Records, plan: SearchPlan) -> NDArray[np.bool_]:
    """A pulse from beyond the range has explained its echoes by now, so none of them takes its place."""
    beyond = np.maximum(plan.dm_min - pulses["dm"], pulses["dm"] - plan.dm_max) * plan.axes.sweep_s(1)
    fitted = np.isfinite(pulses["bin_s"])  # those of an earlier release come from another plan
    return np.asarray(~fitted | (beyond <= _DM_ERROR * pulses["width_s"] + 2 * pulses["bin_s"]))


def _detrending_window(chain: ChainPlan) -> int:
    """In samples, or 0. A detrender in a subpipeline changes only the mask, so it does not count."""
    steps = [step for step in chain.steps if isinstance(step, PolynomialDetrender)]
    return max((step.length for step in steps if step.axis == "time"), default=0)


def _upgraded(candidates: Records) -> Records:
    """Candidates of an earlier release, with NaN in the fields that they lack."""
    table = np.empty(len(candidates), CANDIDATE)
    for name in CANDIDATE.names or ():
        table[name] = candidates[name] if name in (candidates.dtype.names or ()) else np.nan
    return table


def _tracks(table: Records, plan: SearchPlan, window: int) -> Doubles:
    """The candidates as `select_pulses` takes them."""
    axes = plan.axes
    tail_s = scattering_samples(1, plan.centres_mhz(np.array([0, axes.nfreq])), axes) * axes.dt_s
    tracks = np.empty((len(table), 6))
    tracks[:, grouping.TIME] = table["time_s"]
    tracks[:, grouping.SWEEP] = (table["dm"] - axes.ref_dm) * axes.sweep_s(1)
    # Rounded delays and a tail both widen a filter.
    rounding_s = np.fmax(table["bin_s"], axes.dt_s / 2)
    tracks[:, grouping.WIDTH] = table["width_s"] + rounding_s + table["scattering_ms"] * tail_s
    tracks[:, grouping.SNR] = table["snr"]
    tracks[:, grouping.COVERAGE] = np.maximum(1 - table["masked_fraction"], _LEAST_COVERAGE)
    tracks[:, grouping.COVERAGE] *= np.fmin(table["summed_fraction"], 1)
    # Ringing is best fitted by a wide filter, unless the tree has none.
    narrowest = min(_RINGING_WIDTH * window * axes.dt_s, _RINGING_OF_WIDEST * plan.max_width_ms * 1e-3)
    smooth = bool(plan.search.trees) | (tracks[:, grouping.WIDTH] > narrowest)
    tracks[:, grouping.RINGING] = smooth & (window > 0)
    return tracks


def _are_pulses(table: Records, plan: SearchPlan, window: int) -> NDArray[np.bool_]:
    axes = plan.axes
    centres = plan.centres_mhz(plan.subbands)
    snrs = table["snr"].astype(np.float64)
    found = Candidates(
        _tracks(table, plan, window),
        np.ascontiguousarray(table["time_s"]),
        np.ascontiguousarray(table["shares"][:, : len(centres)] * table["snr"][:, None], np.float32),
        snrs - np.maximum(min(_NOISE_SNR, _NOISE_SHARE * plan.search.threshold), _OWN_SHARE * snrs),
        np.unique(np.floor(table["time_s"]), return_inverse=True)[1],
    )
    band = GroupingBand(
        share_of_sweep(axes, axes.edges_mhz()[plan.subbands]),
        np.clip((centres.mean() / centres) ** 4, *_TAIL_WIDTHS),
        axes.nfreq / len(centres),
        (window or plan.block) * axes.dt_s,  # with no detrender, it still bounds the reach of a tail
        *(sweep * axes.dt_s for sweep in plan.sweep_limits),
    )
    far = np.zeros(found.seconds[-1] + 1, np.int64)
    votes = np.zeros(grouping.PIVOT_BINS, np.int64)
    scratch = GroupingScratch(far, votes, np.zeros(len(centres), np.float32))
    grouping.select_pulses(found, np.argsort(-snrs, kind="stable"), band, scratch)
    return found.spare >= 0


def _concentration(pulses: Records, plan: SearchPlan) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """The share of the S/N in the strongest two neighbouring subbands, and where the stronger one is."""
    centres = plan.centres_mhz(plan.subbands)
    shares = np.pad(pulses["shares"][:, : len(centres)].astype(np.float32), ((0, 0), (0, 1)))
    pairs = shares[:, :-1] + shares[:, 1:]
    rows = np.arange(len(pulses))
    best = pairs.argmax(axis=1)
    stronger = np.minimum(best + (shares[rows, best + 1] > shares[rows, best]), len(centres) - 1)
    return np.clip(pairs[rows, best], 0, 1), centres[stronger]
