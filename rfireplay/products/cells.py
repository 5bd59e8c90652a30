"""Waterfalls as they are stored, which is as means over cells of `df` channels by `dt` samples.

A segment stores every cell that it touches, whole, so a cell that straddles a cut is the same in both
files. Columns in a gap are never written, and HDF5 gives them no space. An `Image` of any length of data
is built up from the columns, a few at a time.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Ints
from rfireplay.products.files import ProductWriter
from rfireplay.samples import Binned, CleanBlock
from rfireplay.spans import Span

Cell = tuple[int, int]
_CHUNK_VALUES = 2**18
_READ_VALUES = 2**22


def touched(start: int, stop: int, dt: int) -> range:
    """The columns that hold any of samples `start` to `stop`."""
    return range(start // dt, -(-stop // dt)) if start < stop else range(0)


class CellWriter(ProductWriter[CleanBlock]):
    """Turns the sums in the field `name` of consecutive pieces into means, in the dataset of that name."""

    def __init__(self, file: h5py.File, own: Span, nfreq: int, piece: int, name: str, cell: Cell) -> None:
        df, dt = cell
        columns = touched(*own, dt)
        self._name = name
        shape = -(-nfreq // df), len(columns)
        width = max(1, min(len(columns), piece // dt))
        chunks = min(shape[0], max(1, _CHUNK_VALUES // width)), width
        self._dataset = file.create_dataset(
            name, shape, np.float32, chunks=chunks if columns else None, fillvalue=np.nan
        )
        self._dataset.attrs.update(df=df, dt=dt, first_column=columns.start, units="input intensity")
        self._columns = columns
        self._open: Binned | None = None  # the last column so far, if the next piece may add to it

    def add(self, block: CleanBlock) -> None:
        binned: Binned = getattr(block, self._name)
        stop = block.start + block.nt
        if self._open and self._open.first == binned.first:
            binned = replace(binned, sums=binned.sums.copy(), counts=binned.counts.copy())
            binned.sums[:, :1] += self._open.sums
            binned.counts[:, :1] += self._open.counts
            self._open = None
        self.finish()
        whole = stop // binned.dt - binned.first
        if stop % binned.dt:
            last = np.s_[:, whole : whole + 1]
            sums = binned.sums[last].copy()
            counts = binned.counts[last].copy()
            self._open = replace(binned, first=binned.first + whole, sums=sums, counts=counts)
        self._write(binned, whole)

    def finish(self) -> None:
        if self._open:
            self._write(self._open, 1)
            self._open = None

    def _write(self, binned: Binned, count: int) -> None:
        origin = self._columns.start
        first = max(binned.first, origin)
        stop = min(binned.first + count, self._columns.stop)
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


@dataclass(frozen=True)
class Image:
    """Values by row and time, with one more edge than cells along each. NaN where there is nothing."""

    values: Floats
    row_edges: NDArray[np.float64]  # MHz from the top of the band, or DM from 0
    time_edges_s: NDArray[np.float64]

    def __repr__(self) -> str:
        rows, times = (f"{edges[0]:g} to {edges[-1]:g}" for edges in (self.row_edges, self.time_edges_s))
        return f"<image: .values {self.values.shape}, .row_edges {rows}, .time_edges_s {times}>"


def edges_of(start: int, stop: int, most: int, unit: int = 1) -> Ints:
    """The edges of at most `most` equal bins, each a multiple of `unit`. The last may be shorter."""
    step = max(1, -(-(stop - start) // (max(1, most) * unit))) * unit
    return np.append(np.arange(start, stop, step), stop)


def recorded(spans: Sequence[Span], edges: Ints) -> Ints:
    """How many samples of `spans` lie between each edge and the next."""
    if not spans:
        return np.zeros(len(edges) - 1, np.int64)
    starts, stops = np.array(spans).T
    before = np.concatenate([[0], np.cumsum(stops - starts)])
    begun = np.searchsorted(starts, edges)
    unfinished = np.where(begun > 0, np.maximum(stops[begun - 1] - edges, 0), 0)
    return np.diff(before[begun] - unfinished)


def bins_touching(edges: Ints, start: int, stop: int) -> slice:
    first = max(0, int(np.searchsorted(edges, start, "right")) - 1)
    return slice(first, min(len(edges) - 1, int(np.searchsorted(edges, stop))))


def mean_image(parts: Iterable[tuple[int, Floats]], rows: Ints, columns: Ints) -> Floats:
    """The means of the finite values in each bin, of parts given as (first column, values)."""
    sums, counts = np.zeros((2, len(rows) - 1, len(columns) - 1))
    for first, values in parts:
        bins = bins_touching(columns, first, first + values.shape[1])
        cuts = np.maximum(columns[bins] - first, 0)
        finite = np.isfinite(values)
        for total, each in (sums, np.where(finite, values, 0)), (counts, finite):
            total[:, bins] += np.add.reduceat(np.add.reduceat(each, cuts, 1, np.float32), rows[:-1], 0)
    with np.errstate(invalid="ignore"):
        return (sums / counts).astype(np.float32)


def peak_image(parts: Iterable[tuple[int, Floats]], rows: int, columns: Ints) -> Floats:
    """The largest value in each bin of columns."""
    peaks = np.full((rows, len(columns) - 1), np.nan, np.float32)
    for first, values in parts:
        bins = bins_touching(columns, first, first + values.shape[1])
        cuts = np.maximum(columns[bins] - first, 0)
        peaks[:, bins] = np.fmax(peaks[:, bins], np.fmax.reduceat(values, cuts, axis=1))
    return peaks
