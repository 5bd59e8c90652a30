"""How a band is divided for the search, from single channels up to eight wide subbands.

Each division is given by its *bounds*: the first channel of each subband, and then the number of channels.
They nest, so every bound of a coarser division is also one of each finer division.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.kernels.search.fitting import MOST_SUBBANDS
from rfireplay.kernels.search.pulse_filters import WIDEST_SUBBANDS
from rfireplay.samples import Axes
from rfireplay.statistics import split_evenly
from rfireplay.sweeps import share_of_sweep

SUBBANDS = MOST_SUBBANDS  # in which events are described
FEW_CHANNELS = 128
_MASK_SUBBANDS = 4 * SUBBANDS
# A sum into a ring rounds a channel's delay only once, but its cost grows with its number of channels.
# More subbands than the most would no longer fit in the second-level cache.
_CHANNELS_PER_RING = 28
_MOST_RING_SUBBANDS = 6 * _MASK_SUBBANDS


@dataclass(frozen=True)
class Division:
    """A delay is the share of its sweep that a pulse has left, and a span the share between two channels."""

    bounds: Ints
    delays: Doubles  # midway between each subband's first and last channel
    spans: Doubles  # from its first channel to its last

    def __len__(self) -> int:
        return len(self.delays)

    def firsts_in(self, finer: "Division") -> Ints:
        """These bounds, counted in the subbands of a finer division."""
        return np.searchsorted(finer.bounds, self.bounds)

    def holding(self, channels: Ints) -> Ints:
        return np.searchsorted(self.bounds, channels, side="right") - 1


@dataclass(frozen=True)
class BandLayout:
    channel_delays: Doubles
    stages: tuple[Division, ...]  # of dedispersion: the subbands that have rings first, and the widest last
    mask: Division  # in which kept samples are counted
    events: Division

    @property
    def rings(self) -> Division:
        return self.stages[0]

    @property
    def widest(self) -> Division:
        return self.stages[-1]


def split(count: int, parts: int) -> Ints:
    """The bounds of at most `parts` runs of nearly equal length."""
    return split_evenly(count, min(parts, count))


def centres_mhz(axes: Axes, bounds: Ints) -> Doubles:
    return axes.freq_hi_mhz - axes.channel_mhz * (bounds[1:] + bounds[:-1]) / 2


def smearing_at(axes: Axes, freq_mhz: Doubles) -> Doubles:
    """The share of a sweep that lies within one channel."""
    half = axes.channel_mhz / 2
    return share_of_sweep(axes, freq_mhz + half) - share_of_sweep(axes, freq_mhz - half)


@functools.lru_cache(maxsize=8)
def band_layout(axes: Axes) -> BandLayout:
    nfreq = axes.nfreq
    delays = share_of_sweep(axes, axes.centres_mhz())

    def division(bounds: Ints) -> Division:
        first = delays[bounds[:-1]]
        last = delays[bounds[1:] - 1]
        return Division(bounds, (first + last) / 2, first - last)

    events = split(nfreq, SUBBANDS)
    mask = rings = split(nfreq, nfreq if nfreq <= FEW_CHANNELS else _MASK_SUBBANDS)
    if (multiple := round(nfreq / _MASK_SUBBANDS / _CHANNELS_PER_RING)) > 1:
        rings = split(nfreq, min(multiple * _MASK_SUBBANDS, _MOST_RING_SUBBANDS))
    stages = [rings, _widest_bounds(axes, events)]
    if len(rings) > len(mask):
        stages.insert(1, _between(*stages))
    return BandLayout(delays, tuple(map(division, stages)), division(mask), division(events))


def _widest_bounds(axes: Axes, events: Ints) -> Ints:
    """Equal ratios of frequency, as a burst's bandwidth tends to be a fixed share of its frequency."""
    wanted = np.geomspace(axes.freq_hi_mhz, axes.freq_lo_mhz, WIDEST_SUBBANDS + 1)
    nearest = np.abs(axes.edges_mhz()[events] - wanted[:, None]).argmin(axis=1)
    return events[np.unique(nearest)]


def _between(fine: Ints, coarse: Ints) -> Ints:
    """A division with as many subbands in each coarse one as there are fine ones in each of its own."""
    runs = itertools.pairwise(np.searchsorted(fine, coarse))
    inner = [first + split(stop - first, round(math.sqrt(stop - first))) for first, stop in runs]
    return fine[np.unique(np.concatenate(inner))]
