"""The search's products in a segment: candidates, the DM-time image and, on request, all the triggers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.products.cells import touched
from rfireplay.spans import Span

if TYPE_CHECKING:
    from rfireplay.search import SearchPlan, SearchResult, Triggers

_CHUNK_COLUMNS = 16


@dataclass(frozen=True)
class TriggerArray:
    """One tree's coarse triggers: S/N by DM, scattering, spectral index and time. NaN where there is none."""

    snr: Floats
    dm: NDArray[np.float64]
    scattering_ms: NDArray[np.float64]  # at 1 GHz
    spectral_index: NDArray[np.float64]
    time_edges_s: NDArray[np.float64]  # of arrival at the lower band edge


class TriggerWriter:
    def __init__(self, group: h5py.Group, plan: SearchPlan, own: Span) -> None:
        self._datasets = []
        for tree in range(len(plan.trees)):
            axes, inner = plan.trigger_axes(tree), group.create_group(str(tree))
            inner.update(dm=axes.dm, scattering_ms=axes.scattering_ms, spectral_index=axes.spectral_index)
            trials = len(axes.dm), len(axes.scattering_ms), len(axes.spectral_index)
            columns = touched(*own, axes.dt)
            chunks = *trials, min(len(columns), _CHUNK_COLUMNS)
            snr = inner.create_dataset("snr", (*trials, len(columns)), "f4", chunks=chunks, fillvalue=np.nan)
            snr.attrs.update(dt=axes.dt, first_column=columns.start)
            self._datasets.append((snr, columns.start))

    def add(self, triggers: Triggers) -> None:
        dataset, origin = self._datasets[triggers.tree]
        first = triggers.first - origin
        dataset[..., first : first + triggers.snr.shape[-1]] = triggers.snr


def write_result(file: h5py.File, result: SearchResult) -> None:
    image = result.dm_time
    file.update(candidates=result.candidates, dm_time=image.snr, dm_edges=image.dm_edges)
    file["dm_time"].attrs.update(dt=image.dt, first_column=image.first, units="S/N")
    file["dm_edges"].attrs["units"] = "pc cm^-3"
