"""What a search gives back: candidates, events, triggers, and a small image of DM against time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.kernels.search.triggers import NO_TRIGGER, highest_by_row
from rfireplay.search.plan import IMAGE_ROWS, SearchPlan
from rfireplay.search.subbands import SUBBANDS

Records = NDArray[Any]  # a structured array

_SHARED_FIELDS = [
    ("time_s", "f8"),  # of the pulse's centre at the lower band edge, from the beam's first sample
    ("dm", "f4"),
    ("snr", "f4"),
    ("width_s", "f4"),
    ("spectral_index", "f4"),
    ("scattering_ms", "f4"),  # at 1 GHz
    ("masked_fraction", "f4"),  # of the samples along the sweep, missing ones included
    ("tree", "i2"),
    ("freq_lo_mhz", "f4"),  # the part of the band in which the pulse was seen
    ("freq_hi_mhz", "f4"),
    ("subband_snr", "f4", (SUBBANDS,)),  # of the same filter in each subband alone, or NaN for no data
]
# A local maximum of the triggers.
CANDIDATE = np.dtype(
    [
        *_SHARED_FIELDS,
        ("shares", "f2", (SUBBANDS,)),  # of its S/N, from each subband
        ("summed_fraction", "f4"),  # of the channels, which is 1 but for a subband trial
        ("bin_s", "f4"),
    ]
)
EVENT = np.dtype([*_SHARED_FIELDS, ("concentration", "f4"), ("peak_freq_mhz", "f4")])


@dataclass(frozen=True)
class Triggers:
    """Coarse-grained S/N of one tree: (DM, scattering, spectral index, time), NaN where there is no trigger.

    Column j is coarse bin `first + j` from the beam's first sample. `SearchPlan.trigger_axes` has the axes.
    """

    tree: int
    first: int
    snr: Floats


@dataclass(frozen=True)
class DmTime:
    """The highest S/N by (DM, time), NaN where there is no trigger.

    Column j starts at sample `(first + j) * dt`. Segments may share columns: join them with `np.fmax`.
    """

    first: int
    dt: int
    dm_edges: NDArray[np.float64]
    snr: Floats


@dataclass(frozen=True)
class SearchResult:
    candidates: Records
    dm_time: DmTime


class DmTimeDrawer:
    """Draws the image of samples `start` to `stop`."""

    def __init__(self, plan: SearchPlan, start: int, stop: int) -> None:
        self._plan = plan
        self._first = start // plan.image_dt
        self._snr = np.full((IMAGE_ROWS, max(-(-stop // plan.image_dt) - self._first, 0)), NO_TRIGGER)
        self._rows = []  # by tree: the rows that it reaches, and the coarse DMs of each
        sweeps = (plan.dm_edges - plan.axes.ref_dm) / plan.dm_per_sample
        for tree in plan.trees:
            edges = (sweeps - tree.first_sweep) / (tree.dm_coarse_graining * tree.sweep_step)
            count = tree.trials // tree.dm_coarse_graining
            rows = np.flatnonzero((edges[1:] > 0) & (edges[:-1] < count))
            firsts = np.maximum(edges[rows], 0).astype(np.int64)
            self._rows.append((rows, firsts, np.maximum(np.append(firsts[1:], count), firsts + 1)))

    def add(self, tree: int, first: int, triggers: Floats) -> None:
        """Take a tree's triggers by (plane, DM, coarse bin from `first`)."""
        rows, firsts, stops = self._rows[tree]
        size = self._plan.trees[tree].coarse_samples
        dt = self._plan.image_dt
        stop = min(-(-(first + triggers.shape[2]) * size // dt), self._first + self._snr.shape[1])
        columns = np.arange(first * size // dt, stop)
        if len(rows) and len(columns):
            highest = np.full((len(rows), triggers.shape[2]), NO_TRIGGER)
            highest_by_row(np.ascontiguousarray(triggers), firsts, stops, highest)
            highest = np.maximum.reduceat(highest, np.maximum(columns * dt // size - first, 0), axis=1)
            place = self._snr[rows[0] : rows[-1] + 1, columns[0] - self._first : stop - self._first]
            np.maximum(place, highest, out=place)

    def image(self) -> DmTime:
        return DmTime(self._first, self._plan.image_dt, self._plan.dm_edges, with_nans(self._snr))


def with_nans(snr: Floats) -> Floats:
    return np.where(snr == NO_TRIGGER, np.float32(np.nan), snr)
