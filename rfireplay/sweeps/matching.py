"""Which sweeps meet: those of a beam's events with a burst's, and those of events in different beams.

Two sweeps are apart by (time_1 - time_2) - (DM_1 - DM_2) * delay(f), where delay(f) is that of a unit of DM.
Only the difference of the DMs counts, so it does not matter here whether the data was dedispersed before.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.sweeps.delays import passing_s, smearing_s

if TYPE_CHECKING:
    import pandas as pd

COINCIDENCE_S = 0.02  # two beams' fits of a faint pulse differ by this much
_NOISE_SNR = 5.0  # what the best of many noise trials adds to an event
_SLACK_SAMPLES = 2  # for the rounding of delays


class BurstLike(Protocol):
    """What matching needs to know of a `Burst`."""

    @property
    def time_s(self) -> float: ...
    @property
    def dm(self) -> float: ...
    @property
    def width_s(self) -> float: ...
    @property
    def snr(self) -> float: ...
    def spectrum(self, freq_mhz: Doubles, /) -> Doubles: ...
    def tail_s(self, freq_mhz: Doubles, /) -> Doubles: ...


class Tracks:
    """The sweeps of a beam's events, indexed so that a million of them are quick to query."""

    def __init__(self, events: "pd.DataFrame", axes: Axes) -> None:
        self._axes = axes
        self._time_s, self._dm, self._width_s, self.snr = (
            events[name].to_numpy(float) for name in ("time_s", "dm", "width_s", "snr")
        )
        self._order = np.argsort(self._time_s, kind="stable")
        self._sorted_s = self._time_s[self._order]
        self._widest_s = self._width_s.max(initial=0)
        self._longest_s = axes.sweep_s(self._dm.max(initial=0))

    def crossing(self, burst: BurstLike) -> tuple[Ints, Doubles, Doubles]:
        """The events near a burst, the share of its signal on each one's sweep, and the S/N so lent."""
        axes = self._axes
        rising_mhz = np.linspace(axes.freq_lo_mhz, axes.freq_hi_mhz, 257)
        power = burst.spectrum((rising_mhz[1:] + rising_mhz[:-1]) / 2) ** 2
        share_below = np.cumsum([0, *power]) / (power.sum() or 1)
        low_mhz = np.array(
            np.interp(0.25, share_below, rising_mhz)
        )  # three quarters of the burst are sharper
        length_s = burst.width_s + smearing_s(axes, burst.dm, low_mhz) + 2 * burst.tail_s(low_mhz)
        slack_s = _SLACK_SAMPLES * axes.dt_s

        # The earliest event that can cross the burst has DM 0, and the latest has the highest DM.
        margin_s = length_s + self._widest_s + slack_s
        limits_s = burst.time_s - axes.sweep_s(burst.dm) - margin_s, burst.time_s + self._longest_s + margin_s
        near = self._order[slice(*np.searchsorted(self._sorted_s, limits_s))]
        width_s = self._width_s[near]

        # The two sweeps touch over one range of frequency: where |late - extra_dm * delay(f)| < reach.
        reach_s = (length_s + width_s) / 2 + slack_s
        late_s = self._time_s[near] - burst.time_s
        extra_dm = self._dm[near] - burst.dm
        extra_dm[extra_dm == 0] = 1e-9
        delay_per_dm = axes.time_to_edge_s(1, rising_mhz)
        ends = [
            np.interp((late_s + side * reach_s) / extra_dm, delay_per_dm, share_below) for side in (-1, 1)
        ]
        shared = np.abs(ends[1] - ends[0])
        # They overlap fully over only a part of that range, and a wider boxcar adds noise.
        overlap = np.sqrt(length_s * width_s) / (length_s + width_s)
        return near, shared, burst.snr * shared * overlap


def could_explain(lent: Doubles, snr: Doubles) -> NDArray[np.bool_]:
    """Whether the S/N that a burst lends could be all of an event's.

    Searches weight channels in their own ways, so an event may get up to twice its share.
    """
    return 2 * lent >= np.maximum(snr - _NOISE_SNR, 1)


class Coincidences:
    """Finds the events that arrive together in several beams, whose times are on one clock.

    An event coincides with another if, at both ends of the band, they are closer than 20 ms plus twice its
    own width.
    """

    def __init__(self, time_s: ArrayLike, dm: ArrayLike, width_s: ArrayLike, axes: Axes) -> None:
        self._bottom_s = np.asarray(time_s, float)
        self._top_s = passing_s(axes, time_s, dm, axes.freq_hi_mhz)
        self._slack_s = COINCIDENCE_S + 2 * np.asarray(width_s, float)
        self._order = np.argsort(self._bottom_s, kind="stable")
        self._sorted_s = self._bottom_s[self._order]

    def of(self, event: int) -> Ints:
        """The positions of the events that this one coincides with, its own included."""
        limits_s = self._bottom_s[event] + np.array([-1, 1]) * self._slack_s[event]
        near = self._order[slice(*np.searchsorted(self._sorted_s, limits_s))]
        return near[self._meet_on_top(event, near)]

    def with_any(self, others: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """For each event, whether it coincides with one of `others`."""
        theirs = self._order[others[self._order]]
        at = np.searchsorted(self._bottom_s[theirs], self._bottom_s - self._slack_s)
        stop = np.searchsorted(self._bottom_s[theirs], self._bottom_s + self._slack_s, "right")
        found = others.copy()
        # A storm has millions of events, so all step through their few neighbours in time together.
        pending = np.flatnonzero(~found & (at < stop))
        while len(pending):
            found[pending] = self._meet_on_top(pending, theirs[at[pending]])
            at[pending] += 1
            pending = pending[~found[pending] & (at[pending] < stop[pending])]
        return found

    def _meet_on_top(self, events: Ints | int, others: Ints) -> NDArray[np.bool_]:
        return np.abs(self._top_s[others] - self._top_s[events]) <= self._slack_s[events]


def count_coincident_beams(
    beam: ArrayLike, time_s: ArrayLike, dm: ArrayLike, width_s: ArrayLike, axes: Axes
) -> Ints:
    """For each event, the beams that have one that it coincides with, its own included."""
    beams = np.asarray(beam)
    coincidences = Coincidences(time_s, dm, width_s, axes)
    counts = np.zeros(len(beams), np.int64)
    for number in np.unique(beams):
        counts += coincidences.with_any(beams == number)
    return counts
