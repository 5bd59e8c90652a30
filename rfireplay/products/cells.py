"""Waterfalls as they are stored: means over cells of `df` channels by `dt` samples.

A segment stores every cell that it touches, whole, so a cell that straddles a cut is the same in both
files. Columns in a gap are never written, and HDF5 gives them no space.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import h5py
import numpy as np

from rfireplay.array_types import Floats
from rfireplay.samples import Binned

Cell = tuple[int, int]
_CHUNK_VALUES = 2**18
_READ_VALUES = 2**22


def touched(start: int, stop: int, dt: int) -> range:
    """The columns that hold any of samples `start` to `stop`."""
    return range(start // dt, -(-stop // dt)) if start < stop else range(0)


class CellWriter:
    """Turns the sums of consecutive pieces into the means of `columns`."""

    def __init__(
        self, file: h5py.File, name: str, nfreq: int, cell: Cell, columns: range, piece: int
    ) -> None:
        df, dt = cell
        shape = -(-nfreq // df), len(columns)
        width = max(1, min(len(columns), piece // dt))
        chunks = min(shape[0], max(1, _CHUNK_VALUES // width)), width
        self._dataset = file.create_dataset(
            name, shape, np.float32, chunks=chunks if columns else None, fillvalue=np.nan
        )
        self._dataset.attrs.update(df=df, dt=dt, first_column=columns.start, units="input intensity")
        self._columns = columns
        self._open: Binned | None = None  # the last column so far, if the next piece may add to it

    def add(self, binned: Binned, stop: int) -> None:
        """Take the cells of the piece that ends before sample `stop`."""
        if self._open and self._open.first == binned.first:
            binned = replace(binned, sums=binned.sums.copy(), counts=binned.counts.copy())
            binned.sums[:, :1] += self._open.sums
            binned.counts[:, :1] += self._open.counts
            self._open = None
        self.finish()
        whole = stop // binned.dt - binned.first
        if stop % binned.dt:
            last = np.s_[:, whole : whole + 1]
            sums, counts = binned.sums[last].copy(), binned.counts[last].copy()
            self._open = replace(binned, first=binned.first + whole, sums=sums, counts=counts)
        self._write(binned, whole)

    def finish(self) -> None:
        if self._open:
            self._write(self._open, 1)
            self._open = None

    def _write(self, binned: Binned, count: int) -> None:
        origin = self._columns.start
        first, stop = max(binned.first, origin), min(binned.first + count, self._columns.stop)
        if first < stop and binned.counts.any():
            means = binned.means()[:, first - binned.first : stop - binned.first]
            self._dataset[:, first - origin : stop - origin] = means


def read_columns(dataset: h5py.Dataset, columns: range) -> Iterator[tuple[int, Floats]]:
    """Those of `columns` that are stored, a few at a time, as (first column, values)."""
    origin = int(dataset.attrs["first_column"])
    step = max(1, _READ_VALUES // math.prod(dataset.shape[:-1]))
    stop = min(columns.stop, origin + dataset.shape[-1])
    for first in range(max(columns.start, origin), stop, step):
        yield first, dataset[..., first - origin : min(first + step, stop) - origin]


def side_by_side(parts: Iterable[tuple[int, Floats]], leading: tuple[int, ...], columns: range) -> Floats:
    """One array of `columns` from its parts, with NaN where there are none."""
    whole = np.full((*leading, len(columns)), np.nan, np.float32)
    for first, values in parts:
        place = whole[..., first - columns.start :][..., : values.shape[-1]]
        np.copyto(place, values, where=~np.isnan(values))
    return whole
