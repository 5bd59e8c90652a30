"""Which sweeps meet: those of a beam's events with a burst's.

Two sweeps are apart by (time_1 - time_2) - (DM_1 - DM_2) * delay(f), where delay(f) is that of a unit of DM.
Only the difference of the DMs counts, so it does not matter here whether the data was dedispersed before.
"""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.sweeps.delays import smearing_s

if TYPE_CHECKING:
    import pandas as pd

COINCIDENCE_S = 0.02  # two fits of a faint pulse differ by this much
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
