"""Which events come from which bursts, judged by how much of a sweep they share."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.bursts.model import Burst, bursts_of
from rfireplay.samples import K_DM, Axes

if TYPE_CHECKING:
    import pandas as pd

FOLLOWS = 0.5  # an event is a detection of a burst if it stays on this share of the burst's sweep
NOISE_SNR = 5.0  # what the best of many noise trials adds to an event
SLACK_SAMPLES = 2


def match_events(events: "pd.DataFrame", bursts: "pd.DataFrame", axes: Axes) -> Ints:
    """For each event of a beam, the position of the burst that causes it, or -1. See `associate`."""
    return associate(events, bursts, axes)[0]


def associate(events: "pd.DataFrame", bursts: "pd.DataFrame", axes: Axes) -> tuple[Ints, NDArray[np.bool_]]:
    """For each event of a beam, the position of its burst or -1, and whether it is that burst's detection.

    A burst has at most one detection: the strongest event that follows its sweep. Its other events are
    side events, as are those that only cross its sweep but could have taken their S/N from it.
    """
    tracks = Tracks(events, axes)
    owner, best = np.full(len(events), -1), np.zeros(len(events))
    follows = np.zeros(len(events), bool)
    for position, burst in enumerate(bursts_of(bursts)):
        near, shared, lent = tracks.crossing(burst)
        on_sweep = shared >= FOLLOWS
        # To follow a burst counts for more than to borrow from any other.
        score = np.where(on_sweep, 1 + shared, lent / (1 + lent) * could_explain(lent, tracks.snr[near]))
        better = score > best[near]
        taken = near[better]
        owner[taken], best[taken], follows[taken] = position, score[better], on_sweep[better]
    strongest_first = np.flatnonzero(follows)[np.argsort(-tracks.snr[follows], kind="stable")]
    detection = np.zeros(len(events), bool)
    detection[strongest_first[np.unique(owner[strongest_first], return_index=True)[1]]] = True
    return owner, detection


def could_explain(lent: Doubles, snr: Doubles) -> NDArray[np.bool_]:
    """Searches weight channels in their own ways, so an event may get up to twice its share."""
    return 2 * lent >= np.maximum(snr - NOISE_SNR, 1)


class Tracks:
    """The sweeps of a beam's events, indexed so that a million of them are quick to query."""

    def __init__(self, events: "pd.DataFrame", axes: Axes) -> None:
        self._axes = axes
        self._time, self._dm, self._width, self.snr = (
            events[name].to_numpy(float) for name in ("time_s", "dm", "width_s", "snr")
        )
        self._order = np.argsort(self._time, kind="stable")
        self._sorted = self._time[self._order]
        self._widest, self._longest = self._width.max(initial=0), axes.sweep_s(self._dm.max(initial=0))

    def crossing(self, burst: Burst) -> tuple[Ints, Doubles, Doubles]:
        """The events near a burst, the share of its signal on each one's sweep, and the S/N so lent."""
        axes = self._axes
        freq = np.linspace(axes.freq_hi_mhz, axes.freq_lo_mhz, 257)
        weights = burst.spectrum((freq[1:] + freq[:-1]) / 2) ** 2
        lead = axes.time_to_edge_s(1, freq)  # falls to 0 at the lower edge
        below = np.cumsum([0, *weights[::-1]]) / (weights.sum() or 1)
        low = np.array(np.interp(0.25, below, freq[::-1]))  # three quarters of the burst are sharper
        smear = 2 * K_DM * abs(burst.dm - axes.coherent_dm) * axes.channel_mhz / low**3
        length = burst.width_s + smear + 2 * burst.tail_s(low)
        margin = length + self._widest + SLACK_SAMPLES * axes.dt_s
        limits = burst.time_s - axes.sweep_s(burst.dm) - margin, burst.time_s + self._longest + margin
        near = self._order[slice(*np.searchsorted(self._sorted, limits))]

        # The two sweeps are `late - excess * lead` apart, so they touch over one range of `lead`.
        reach = (length + self._width[near]) / 2 + SLACK_SAMPLES * axes.dt_s
        late, excess = self._time[near] - burst.time_s, self._dm[near] - burst.dm
        excess[excess == 0] = 1e-9
        ends = [np.interp((late + side * reach) / excess, lead[::-1], below) for side in (-1, 1)]
        shared = np.abs(ends[1] - ends[0])
        # They overlap fully over only a part of that range, and a wider boxcar adds noise.
        overlap = np.sqrt(length * self._width[near]) / (length + self._width[near])
        return near, shared, burst.snr * shared * overlap
