"""The running weights and variances of L1's mask filler, as a segment stores them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import h5py
import numpy as np

from rfireplay.array_types import Floats, Ints
from rfireplay.errors import InputError
from rfireplay.products.cells import read_columns, side_by_side, touched
from rfireplay.products.files import open_hdf5

if TYPE_CHECKING:
    from rfireplay.search import FillerState, SearchPlan

GROUP_NAME = "mask_filler"
_COLUMN_S = 4.0  # production's weights move by at most 0.01 in this time


def column_samples(plan: SearchPlan) -> int:
    """The samples from one stored state to the next: a whole number of the search's blocks."""
    return plan.block * max(round(_COLUMN_S / (plan.block * plan.axes.dt_s)), 1)


class WeightsWriter:
    """Stores the state at the first sample of each column that touches the samples `own`."""

    def __init__(self, file: h5py.File, plan: SearchPlan, own: tuple[int, int]) -> None:
        self._dt = column_samples(plan)
        self._columns = touched(max(own[0], 0), own[1], self._dt)
        self._group, nfreq = file.create_group(GROUP_NAME), plan.axes.nfreq
        for name, units in {"weights": "0 to 1", "variances": "input intensity squared"}.items():
            chunks = (nfreq, 1) if self._columns else None
            dataset = self._group.create_dataset(
                name, (nfreq, len(self._columns)), np.float32, chunks=chunks, fillvalue=np.nan
            )
            dataset.attrs.update(dt=self._dt, first_column=self._columns.start, units=units)

    def add(self, state: FillerState) -> None:
        if (column := state.position // self._dt) in self._columns:
            self._group["weights"][:, column - self._columns.start] = state.weights
            self._group["variances"][:, column - self._columns.start] = state.variances


def has_weights(segments: Sequence[Path]) -> bool:
    if not segments:
        return False
    with open_hdf5(segments[0]) as file:
        return GROUP_NAME in file


def weights_dt(segments: Sequence[Path], run: Path) -> int:
    """The samples in a column of a beam's stored weights."""
    if not has_weights(segments):
        raise InputError(f"{run}: holds no channel weights; replay it with --search chime-l1")
    with open_hdf5(segments[0]) as file:
        return int(file[GROUP_NAME]["weights"].attrs["dt"])


def read_weights(
    segments: Sequence[Path], run: Path, name: Literal["weights", "variances"], start: int, stop: int
) -> Floats:
    """The columns that hold samples `start` to `stop`, with NaN where the beam was not searched."""
    columns, nfreq = touched(start, stop, weights_dt(segments, run)), 0
    parts: list[tuple[int, Floats]] = []
    for path in segments:
        with open_hdf5(path) as file:
            dataset = file[GROUP_NAME][name]
            nfreq = len(dataset)
            parts += read_columns(dataset, columns)
    return side_by_side(parts, (nfreq,), columns)


def sample_weights(segments: Sequence[Path], columns: Ints) -> tuple[Floats, Floats]:
    """The weights and variances of a few columns, so that hours can be drawn without reading them all."""
    found: Floats | None = None
    for path in segments:
        with open_hdf5(path) as file:
            weights, variances = file[GROUP_NAME]["weights"], file[GROUP_NAME]["variances"]
            if found is None:
                found = np.full((2, len(weights), len(columns)), np.nan, np.float32)
            stored = columns - weights.attrs["first_column"]
            for i in np.flatnonzero((stored >= 0) & (stored < weights.shape[1]) & np.isnan(found[0, 0])):
                found[:, :, i] = weights[:, stored[i]], variances[:, stored[i]]
    assert found is not None
    return found[0], found[1]
