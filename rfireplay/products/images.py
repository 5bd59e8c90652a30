"""Images of any length of data, built up a piece at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Ints
from rfireplay.spans import Span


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
