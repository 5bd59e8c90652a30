"""Reading one beam of a run."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay import arguments
from rfireplay.acquisition import Beam
from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.errors import InputError, suggest
from rfireplay.products.cells import (
    Cell,
    Image,
    bins_touching,
    edges_of,
    mean_image,
    peak_image,
    read_columns,
    recorded,
    side_by_side,
    touched,
)
from rfireplay.products.dataset import dataset_of
from rfireplay.products.directory import read_source
from rfireplay.products.manifest import BeamEntry
from rfireplay.products.masks import WORD, MaskPiece, read_pieces, word_edges
from rfireplay.products.sealed import open_hdf5
from rfireplay.products.search_products import TriggerArray, read_weights, weights_dt
from rfireplay.products.segment import SegmentFile, raw_cell
from rfireplay.products.stored import StoredRun
from rfireplay.remap import move_all
from rfireplay.spans import Span, joined, length
from rfireplay.times import Time

if TYPE_CHECKING:
    import pandas as pd
    import xarray

log = logging.getLogger(__name__)


class BeamRun:
    """The products of one acquisition of one beam.

    Every `start` and `stop` counts samples (not seconds) from the beam's first, or from its end if it is
    negative. `sample_at` turns a time into a sample. Time that the run did not read is a gap: it is False
    in `mask` and NaN in images, and fractions leave it out.

    Attributes:
        axes: `nfreq`, `freq_lo_mhz`, `freq_hi_mhz` and `dt_s`, the seconds in a sample.
        clock: turns seconds from the first sample into `utc`, `mjd` or `fpga`.
        nt: the samples from the first to the last, with any gaps.
        start, stop: the samples that were asked for, moved outward to whole windows.
        phase: how many samples before the first one the chain's windows begin.
    """

    def __init__(self, run: StoredRun[BeamRun], entry: BeamEntry) -> None:
        self.run = run
        self.entry = entry
        self.number = entry.number
        self.acquisition = entry.acquisition
        self.label = entry.label
        self.axes = entry.axes
        self.clock = entry.clock
        self.nt = entry.nt
        self.start = entry.start
        self.stop = entry.stop
        self.phase = entry.phase

    def __repr__(self) -> str:
        masked = f", {self.masked_fraction:.1%} masked" if self.samples else ""
        size = f"{self.axes.nfreq} channels, {self.seconds:.1f} s"
        return f"<beam {self.label} of {self.run.path}: {size}{masked}>"

    @property
    def key(self) -> int | tuple[int, int]:
        return (self.number, self.acquisition) if self.acquisition else self.number

    @property
    def cell(self) -> Cell | None:
        """The channels and samples in a cell of the waterfall."""
        return self.run.recipe.waterfall

    @cached_property
    def source(self) -> Beam:
        """The input files, on the beam's time line."""
        beam = read_source(self.run.directory, self.label).beam
        paths = move_all([file.path for file in beam.files], self.run.remap)
        files = (file._replace(path=path) for file, path in zip(beam.files, paths, strict=True))
        return replace(beam, files=tuple(files))

    @cached_property
    def segments(self) -> list[SegmentFile]:
        """Those that are finished."""
        directory = self.run.directory
        done = self.entry.segments if self.run.finished else directory.finished_segments(self.entry)
        return [SegmentFile.read(directory.segment(self.label, segment)) for segment in done]

    @cached_property
    def spans(self) -> list[Span]:
        """The same as `read_spans()`."""
        return joined(
            span
            for segment in self.segments
            for span in (
                segment.spans_of_version_1(self.source)
                if segment.faults and segment.unread is None
                else segment.spans
            )
        )

    def read_spans(self) -> list[Span]:
        """The (start, stop) samples that the run really read: no gaps, bad files or unfinished segments."""
        return list(self.spans)

    @property
    def samples(self) -> int:
        """How many samples were read."""
        return length(self.spans)

    @property
    def seconds(self) -> float:
        """How long the data that was read lasts. Divide by this for a rate."""
        return self.samples * self.axes.dt_s

    @property
    def events(self) -> pd.DataFrame:
        events = self.run.events
        return events[(events["beam"] == self.number) & (events["acquisition"] == self.acquisition)]

    @property
    def masked_fraction(self) -> float:
        kept = sum(segment.kept for segment in self.segments)
        return 1 - kept / (self.samples * self.axes.nfreq) if self.samples else float("nan")

    def sample_at(self, time: Time) -> int:
        """The nearest sample to a time, or the nearest end of the beam.

        Args:
            time: seconds from the first sample, an MJD, or UTC as text, a datetime or an astropy `Time`.

        Example:
            >>> beam.masked_by_channel(beam.sample_at("2021-02-20T03:15"), beam.sample_at(600))
        """
        seconds = self.clock.seconds(time, self.nt * self.axes.dt_s)
        if math.isnan(seconds):
            raise InputError(f"{time} is not a time; give seconds, UTC or an MJD")
        if not -self.axes.dt_s < seconds < (self.nt + 1) * self.axes.dt_s and math.isfinite(seconds):
            length_s = self.nt * self.axes.dt_s
            log.warning(
                "%s is %g s from the start of a beam of %g s; its nearest end is used",
                time,
                seconds,
                length_s,
            )
        return round(min(max(seconds / self.axes.dt_s, 0), self.nt))

    def to_xarray(self) -> xarray.Dataset:
        """The products as a lazy Dataset of dask arrays, which are read only as far as they are used.

        Returns:
            `mask` by `freq_mhz` and `time_s`, which are the centres of the channels and the starts of the
            samples. `waterfall` by `cell_freq_mhz` and `cell_time_s`, if the run has one. The statistics
            `masked_by_channel`, `masked_by_time` and `masked_by_step`. `read` is False in gaps. Each time
            has a UTC coordinate beside it, if the data has UTC.

        Example:
            >>> data = beam.to_xarray()
            >>> data.waterfall.sel(cell_time_s=slice(500, 510)).mean("cell_time_s").plot()
        """
        return dataset_of(self)

    def mask(
        self,
        start: int = 0,
        stop: int | None = None,
        *,
        start_s: Time | None = None,
        stop_s: Time | None = None,
    ) -> NDArray[np.bool_]:
        """The mask that was applied, at full resolution.

        Args:
            start: the first sample.
            stop: the sample after the last. The default is the end, which takes 60 GB an hour at CHIME.
            start_s, stop_s: in place of those, in seconds from the first sample, or as `sample_at` takes.

        Returns:
            Booleans by channel (highest frequency first) and sample. True means kept.

        Example:
            >>> beam.mask(0, 4096).mean(axis=1)  # the share that each channel kept
        """
        start, stop = self._asked_for(start, stop, start_s, stop_s)
        mask = np.zeros((self.axes.nfreq, stop - start), np.bool_)
        for piece in self.mask_pieces(start, stop):
            a = max(start, piece.start)
            b = min(stop, piece.stop)
            mask[:, a - start : b - start] = piece.kept()[:, a - piece.start : b - piece.start]
        return mask

    def mask_pieces(self, start: int | None = None, stop: int | None = None) -> Iterator[MaskPiece]:
        """The stored pieces that touch the interval, in order."""
        start, stop = self._interval(start, stop)
        for file in self._files(start, stop):
            yield from read_pieces(file["mask"], start, stop)

    def waterfall(
        self,
        start: int = 0,
        stop: int | None = None,
        *,
        start_s: Time | None = None,
        stop_s: Time | None = None,
    ) -> Floats:
        """The detrended intensity, as the mean of the kept samples in each cell.

        Args:
            start: a sample in the first column, which is column `start // beam.cell[1]` of the whole.
            stop: the sample after the last. The default is the end.
            start_s, stop_s: in place of those, in seconds from the first sample, or as `sample_at` takes.

        Returns:
            Float32 by row (highest frequency first) and column, with NaN where nothing was kept.

        Example:
            >>> plt.imshow(beam.waterfall(0, 8192), aspect="auto")
        """
        df, dt = self._cell("waterfall")
        columns = touched(*self._asked_for(start, stop, start_s, stop_s), dt)
        return side_by_side(self._columns("waterfall", columns, dt), (-(-self.axes.nfreq // df),), columns)

    def overview(
        self,
        kind: Literal["raw", "waterfall", "masked"],
        start: int | None = None,
        stop: int | None = None,
        shape: tuple[int, int] = (256, 2000),
    ) -> Image:
        """Mean raw intensity, detrended intensity or masked fraction, no larger than `shape`."""
        start, stop = self._interval(start, stop)
        if len(sizes := arguments.listed(shape)) != 2:
            raise InputError(f"shape={shape!r:.80}: give the most rows and columns, as in (256, 2000)")
        most_rows, most_columns = (arguments.whole("shape", size) for size in sizes)
        df, dt = (1, 1) if kind == "masked" else self._cell(kind)
        columns = touched(start, stop, dt)
        rows = edges_of(0, -(-self.axes.nfreq // df), most_rows)
        bins = edges_of(columns.start, columns.stop, most_columns)
        if kind == "masked":
            values = self._masked_image(rows, bins)
        else:
            values = mean_image(self._columns(kind, columns, dt), rows, bins)
        freq_edges = self.axes.edges_mhz()[np.minimum(rows * df, self.axes.nfreq)]
        return Image(values, freq_edges, self._in_seconds(bins * dt))

    def dm_time(self, start: int | None = None, stop: int | None = None, columns: int = 2000) -> Image:
        """The highest S/N by DM and by arrival time at the lower band edge."""
        with self._searched() as file:  # the stored axes, since another release may plan other ones
            dt = int(file["dm_time"].attrs["dt"])
            dm_edges = np.asarray(file["dm_edges"], np.float64)
        cells = touched(*self._interval(start, stop), dt)
        bins = edges_of(cells.start, cells.stop, arguments.whole("columns", columns))
        values = peak_image(self._columns("dm_time", cells, dt), len(dm_edges) - 1, bins)
        return Image(values, dm_edges, self._in_seconds(bins * dt))

    def triggers(self, tree: int, start: int | None = None, stop: int | None = None) -> TriggerArray:
        """The coarse triggers of one of the search's trees, which `--triggers` saves."""
        with self._searched() as file:
            if not self.run.recipe.triggers:
                raise InputError(f"{self.run.path}: has no trigger arrays; replay it with --triggers")
            tree = arguments.whole("tree", tree)
            count = len(file["triggers"])
            if not 0 <= tree < count:
                raise InputError(f"{self.run.path}: has no tree {tree}; give 0 to {count - 1}")
            group = file[f"triggers/{tree}"]
            trials = [
                np.asarray(group[name], np.float64) for name in ("dm", "scattering_ms", "spectral_index")
            ]
            dt = int(group["snr"].attrs["dt"])
        columns = touched(*self._interval(start, stop), dt)
        snr = side_by_side(
            self._columns(f"triggers/{tree}/snr", columns, dt), tuple(map(len, trials)), columns
        )
        edges = self._in_seconds(np.arange(columns.start, columns.stop + 1) * dt)
        return TriggerArray(snr, trials[0], trials[1], trials[2], edges)

    def search_weights(self, start: int = 0, stop: int | None = None) -> Floats:
        """The weight from 0 to 1 that a search like `chime-l1` gave each channel, by channel and time.

        A column is `search_weights_dt` samples, and holds the value at its first. It is NaN where nothing
        was searched. `start` and `stop` are in samples.
        """
        return self._filler("weights", start, stop)

    def search_variances(self, start: int = 0, stop: int | None = None) -> Floats:
        """That search's running variance of each channel, laid out like `search_weights`."""
        return self._filler("variances", start, stop)

    @property
    def search_weights_dt(self) -> int:
        """The samples in a column of `search_weights`."""
        return weights_dt([segment.path for segment in self.segments], self.run.path)

    def masked_by_channel(self, start: int | None = None, stop: int | None = None) -> Doubles:
        """The masked share of each channel, over the samples that were read."""
        start, stop = self._interval(start, stop)
        kept = np.zeros(self.axes.nfreq, np.int64)
        for file in self._files(start, stop):
            if start <= file.attrs["start"] and file.attrs["stop"] <= stop:
                kept += file["mask/kept_by_channel"][:]
            else:
                for piece in read_pieces(file["mask"], start, stop):
                    kept += piece.cut(start, stop).kept_by_channel()
        return 1 - _share(kept, recorded(self.spans, np.array([start, stop])))

    def masked_by_time(
        self, start: int | None = None, stop: int | None = None, columns: int = 2000
    ) -> tuple[Doubles, Doubles]:
        """The edges of bins in seconds, and the masked fraction in each. Bins are multiples of 64 samples."""
        start, stop = self._interval(start, stop)
        edges = word_edges(start, stop, self.phase, arguments.whole("columns", columns))
        kept = np.zeros(len(edges) + 1)  # with a bin at each end for what lies outside
        for file in self._files(start, stop):
            counts = file["mask/kept_by_time"][:]
            samples = file["mask/start"][:][:, None] + WORD * np.arange(counts.shape[1])
            kept += np.bincount(np.searchsorted(edges, samples.ravel(), "right"), counts.ravel(), len(kept))
        return self._in_seconds(edges), 1 - _share(kept[1:-1], recorded(self.spans, edges) * self.axes.nfreq)

    def masked_by_step(self, start: int | None = None, stop: int | None = None) -> list[tuple[str, float]]:
        """The share missing in the files, then the share that each step masked, in the windows touched."""
        start, stop = self._interval(start, stop)
        counts = np.zeros(1 + len(self.entry.steps), np.int64)
        total = 0
        for file in self._files(start, stop):
            firsts = file["steps/start"][:]
            stops = file["steps/stop"][:]
            if (chosen := (firsts < stop) & (stops > start)).any():
                ends = np.array([firsts[chosen][0], stops[chosen][-1]])
                values = int(recorded(self.spans, ends)[0]) * self.axes.nfreq
                counts[0] += values - file["steps/present"][:][chosen].sum()
                counts[1:] += file["steps/masked"][...][chosen].sum(axis=0)
                total += values
        return list(zip(["missing", *self.entry.steps], _share(counts, total).tolist(), strict=True))

    def _searched(self) -> AbstractContextManager[h5py.File]:
        if self.run.recipe.search is None:
            raise InputError(f"{self.run.path}: was not searched; replay it with --search default")
        if not self.segments:
            raise InputError(f"{self.run.path}: has no finished segment of beam {self.label}; resume the run")
        return open_hdf5(self.segments[0].path)

    def _filler(self, name: Literal["weights", "variances"], start: int, stop: int | None) -> Floats:
        span = self._interval(start, self.nt if stop is None else stop)
        return read_weights([segment.path for segment in self.segments], self.run.path, name, *span)

    def _cell(self, kind: str) -> Cell:
        if kind not in ("raw", "waterfall"):
            raise InputError(
                f"there is no overview {kind!r}; {suggest(kind, ['raw', 'waterfall', 'masked'])}"
            )
        if self.cell is None:
            raise InputError(f"{self.run.path}: has no waterfall; replay it with --waterfall 16x16")
        return self.cell if kind == "waterfall" else raw_cell(self.axes)

    def _asked_for(self, start: int, stop: int | None, start_s: Time | None, stop_s: Time | None) -> Span:
        if (start_s is not None and start) or (stop_s is not None and stop is not None):
            raise InputError("an end is given both in samples and as a time; give start or start_s, not both")
        start = start if start_s is None else self.sample_at(start_s)
        stop = stop if stop_s is None else self.sample_at(stop_s)
        return self._interval(start, self.nt if stop is None else stop)

    def _interval(self, start: int | None, stop: int | None) -> Span:
        """Cut to the data. None stands for an end of what was replayed."""
        first = self.start if start is None else _as_sample("start", start)
        last = self.stop if stop is None else _as_sample("stop", stop)
        if floats := [each for each in (start, stop) if isinstance(each, float | np.floating)]:
            log.warning(
                "start and stop are samples here; if %g is seconds, give beam.sample_at of it", floats[0]
            )
        if last < 0:
            last += self.nt
        # An interval such as -100 to 400 just reaches past the first sample.
        if first < 0 and first + self.nt < last:
            first += self.nt
        first = min(max(first, 0), self.nt)
        return first, max(first, min(last, self.nt))

    def _files(self, start: int, stop: int) -> Iterator[h5py.File]:
        for segment in self.segments:
            if segment.start < stop and segment.stop > start:
                with open_hdf5(segment.path) as file:
                    yield file

    def _columns(self, name: str, columns: range, dt: int) -> Iterator[tuple[int, Floats]]:
        for file in self._files(columns.start * dt, columns.stop * dt):
            yield from read_columns(file[name], columns)

    def _masked_image(self, rows: Ints, columns: Ints) -> Floats:
        kept = np.zeros((len(rows) - 1, len(columns) - 1), np.int64)
        for piece in self.mask_pieces(int(columns[0]), int(columns[-1])):
            bins = bins_touching(columns, piece.start, piece.stop)
            kept[:, bins] += piece.kept_in_cells(rows, columns[bins.start : bins.stop + 1])
        return (1 - _share(kept, np.outer(np.diff(rows), recorded(self.spans, columns)))).astype(np.float32)

    def _in_seconds(self, samples: Ints) -> Doubles:
        return np.clip(samples, 0, self.nt).astype(np.float64) * self.axes.dt_s


def _as_sample(name: str, value: object) -> int:
    """A sample number that was worked out from a time may have a fraction, which is dropped."""
    try:
        return int(arguments.real(name, value))
    except InputError:
        raise InputError(f"{name}={value!r:.80}: give a number of samples from the beam's first") from None


def _share(part: Ints | Doubles, whole: Ints | int) -> Doubles:
    with np.errstate(invalid="ignore"):
        return part / whole
