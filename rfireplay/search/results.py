"""What a search gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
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
