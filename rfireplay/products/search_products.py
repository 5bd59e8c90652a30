"""What a segment stores for the search.

That is its candidates and its DM-time image, the coarse waterfall on which events are labelled, all the
triggers if they are asked for, and the running weights and variances of L1's mask filler if there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Ints
from rfireplay.errors import InputError
from rfireplay.products.cells import read_columns, side_by_side, touched
from rfireplay.products.files import ProductWriter
from rfireplay.products.sealed import open_hdf5
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import FillerState, SearchPlan, SearchResult, Triggers
from rfireplay.sky import CoarseBlock, coarsen, column_samples
from rfireplay.spans import Span, overlap

_CHUNK_COLUMNS = 16


@dataclass(frozen=True)
class TriggerArray:
    """One tree's coarse triggers: S/N by DM, scattering, spectral index and time. NaN where there is none."""

    snr: Floats
    dm: NDArray[np.float64]
    scattering_ms: NDArray[np.float64]  # at 1 GHz
    spectral_index: NDArray[np.float64]
    time_edges_s: NDArray[np.float64]  # of arrival at the lower band edge


class TriggerWriter(ProductWriter[Triggers]):
    def __init__(self, file: h5py.File, own: Span, plan: SearchPlan) -> None:
        group = file.create_group("triggers")
        self._datasets = []
        for tree in range(len(plan.trees)):
            axes = plan.trigger_axes(tree)
            inner = group.create_group(str(tree))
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


_COARSE_GROUP = "coarse"  # with one entry for each block
_COARSE_VERSION = 1
_FIELDS = "start", "snr", "kept", "flicker"
_BLOCKS_PER_WRITE = 32


class CoarseWriter(ProductWriter[CleanBlock]):
    """Stores the coarse waterfall on which events are labelled."""

    def __init__(self, file: h5py.File, own: Span, axes: Axes) -> None:
        self._own = own
        self._file = file
        self._axes = axes
        self._held: list[CoarseBlock] = []

    def add(self, block: CleanBlock) -> None:
        if not overlap(block.span, self._own):
            return
        self._held.append(coarsen(block, self._axes))
        if len(self._held) == _BLOCKS_PER_WRITE:
            self.finish()

    def finish(self) -> None:
        if not self._held:
            return
        group = self._file.require_group(_COARSE_GROUP)
        group.attrs.update(version=_COARSE_VERSION, dt=column_samples(self._axes))
        for name in _FIELDS:
            values = np.array([getattr(block, name) for block in self._held])
            if name not in group:
                shape = values.shape[1:]
                chunks = (1 if name in ("snr", "kept") else _BLOCKS_PER_WRITE, *shape)
                group.create_dataset(name, (0, *shape), values.dtype, maxshape=(None, *shape), chunks=chunks)
            group[name].resize(len(group[name]) + len(values), axis=0)
            group[name][-len(values) :] = values
        self._held = []


def read_coarse(file: h5py.File, start: int, stop: int) -> list[CoarseBlock]:
    """The segment's blocks that touch samples `start` to `stop`."""
    if _COARSE_GROUP not in file:
        return []
    group = file[_COARSE_GROUP]
    starts = group["start"][:]
    nt = group["snr"].shape[2] * group.attrs["dt"]
    wanted = slice(*np.searchsorted(starts, [start - nt + 1, stop]))
    arrays = (group[name][wanted] for name in _FIELDS[1:])
    return [CoarseBlock(*fields) for fields in zip(starts[wanted].tolist(), *arrays, strict=True)]


_FILLER_GROUP = "mask_filler"
_COLUMN_S = 4.0  # production's weights move by at most 0.01 in this time


def weights_column_samples(plan: SearchPlan) -> int:
    """The samples from one stored state to the next: a whole number of the search's blocks."""
    return plan.block * max(round(_COLUMN_S / (plan.block * plan.axes.dt_s)), 1)


class WeightsWriter(ProductWriter[FillerState]):
    """Stores the state at the first sample of each column that touches the samples `own`."""

    def __init__(self, file: h5py.File, own: Span, plan: SearchPlan) -> None:
        self._dt = weights_column_samples(plan)
        self._columns = touched(max(own[0], 0), own[1], self._dt)
        self._group = file.create_group(_FILLER_GROUP)
        nfreq = plan.axes.nfreq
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
        return _FILLER_GROUP in file


def weights_dt(segments: Sequence[Path], run: Path) -> int:
    """The samples in a column of a beam's stored weights."""
    if not has_weights(segments):
        raise InputError(f"{run}: holds no channel weights; replay it with --search chime-l1")
    with open_hdf5(segments[0]) as file:
        return int(file[_FILLER_GROUP]["weights"].attrs["dt"])


def read_weights(
    segments: Sequence[Path], run: Path, name: Literal["weights", "variances"], start: int, stop: int
) -> Floats:
    """The columns that hold samples `start` to `stop`, with NaN where the beam was not searched."""
    columns = touched(start, stop, weights_dt(segments, run))
    nfreq = 0
    parts: list[tuple[int, Floats]] = []
    for path in segments:
        with open_hdf5(path) as file:
            dataset = file[_FILLER_GROUP][name]
            nfreq = len(dataset)
            parts += read_columns(dataset, columns)
    return side_by_side(parts, (nfreq,), columns)


def sample_weights(segments: Sequence[Path], columns: Ints) -> tuple[Floats, Floats]:
    """The weights and variances of a few columns, so that hours can be drawn without reading them all."""
    found: Floats | None = None
    for path in segments:
        with open_hdf5(path) as file:
            weights = file[_FILLER_GROUP]["weights"]
            variances = file[_FILLER_GROUP]["variances"]
            if found is None:
                found = np.full((2, len(weights), len(columns)), np.nan, np.float32)
            stored = columns - weights.attrs["first_column"]
            for i in np.flatnonzero((stored >= 0) & (stored < weights.shape[1]) & np.isnan(found[0, 0])):
                found[:, :, i] = weights[:, stored[i]], variances[:, stored[i]]
    assert found is not None
    return found[0], found[1]
