"""When a dispersed pulse passes each frequency, in the data as it is stored.

Cold plasma delays frequency f by K_DM * DM * f^-2, with f in MHz, DM in pc cm^-3 and the delay in seconds
(Lorimer & Kramer 2005, Handbook of Pulsar Astronomy, chapter 4). A file may have had some of that removed:

    between channels:  `Axes.ref_dm`, so the sweep that is left is that of DM - ref_dm
    inside a channel:  `Axes.coherent_dm`, so the smearing that is left is that of |DM - coherent_dm|

Every `dm` here is the pulse's true DM, as in events.csv. Never subtract anything from it. Every `time_s` is
an arrival at the lower edge of the band. Arguments are numbers or arrays, and broadcast as in numpy.
"""

import numpy as np
from numpy.typing import ArrayLike

from rfireplay.array_types import Doubles
from rfireplay.samples import K_DM, Axes


def delay_s(axes: Axes, dm: ArrayLike, freq_mhz: ArrayLike) -> Doubles:
    """How long before its arrival a pulse passes a frequency. It is negative for a DM below `ref_dm`."""
    return _delay_between_s(np.asarray(dm, float) - axes.ref_dm, axes.freq_lo_mhz, freq_mhz)


def passing_s(axes: Axes, time_s: ArrayLike, dm: ArrayLike, freq_mhz: ArrayLike) -> Doubles:
    """When a pulse passes a frequency."""
    return np.asarray(time_s, float) - delay_s(axes, dm, freq_mhz)


def duration_s(axes: Axes, dm: ArrayLike) -> Doubles:
    """How long a pulse takes to cross the band, in whichever direction."""
    return np.abs(delay_s(axes, dm, axes.freq_hi_mhz))


def extent_s(axes: Axes, time_s: ArrayLike, dm: ArrayLike) -> tuple[Doubles, Doubles]:
    """When a sweep begins and ends. Below `ref_dm` it runs backwards, and so begins with the arrival."""
    top_s = passing_s(axes, time_s, dm, axes.freq_hi_mhz)
    return np.minimum(top_s, time_s), np.maximum(top_s, time_s)


def share_of_sweep(axes: Axes, freq_mhz: Doubles) -> Doubles:
    """The share of its sweep that a pulse of any DM has left at a frequency: 1 at the top of the band."""
    return axes.time_to_edge_s(1, freq_mhz) / axes.sweep_s(1)


def smearing_s(axes: Axes, dm: ArrayLike, freq_mhz: ArrayLike) -> Doubles:
    """How long a pulse takes to cross a channel that is centred on a frequency."""
    centre_mhz = np.asarray(freq_mhz, float)
    low_mhz = np.maximum(centre_mhz - axes.channel_mhz / 2, axes.freq_lo_mhz)
    return _delay_between_s(
        np.abs(np.asarray(dm, float) - axes.coherent_dm), low_mhz, low_mhz + axes.channel_mhz
    )


def _delay_between_s(dm: Doubles, low_mhz: Doubles | float, high_mhz: ArrayLike) -> Doubles:
    return K_DM * dm * (low_mhz**-2.0 - np.asarray(high_mhz, float) ** -2.0)
