"""One segment's products, in one HDF5 file."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay.acquisition import Beam
from rfireplay.formats import Sink, whole_file
from rfireplay.products.cells import Cell, CellWriter, touched
from rfireplay.products.files import open_hdf5
from rfireplay.products.manifest import FORMAT, VERSION, BeamEntry
from rfireplay.products.masks import WORD, MaskWriter
from rfireplay.products.triggers import TriggerWriter, write_result
from rfireplay.products.weights import WeightsWriter
from rfireplay.samples import Axes, CleanBlock
from rfireplay.spans import Span, clipped, joined, within, without

if TYPE_CHECKING:
    from rfireplay.products.coarse import CoarseWriter
    from rfireplay.search import SearchPlan, SearchResult


def raw_cell(axes: Axes) -> Cell:
    """The cell of the overview of raw intensity: at most 256 rows, and small beside the input."""
    df = -(-axes.nfreq // 256)
    return df, 64 if df >= 16 else 256


def describe_beam(file: h5py.File, beam: BeamEntry) -> None:
    """The attributes and axis that let a file be understood alone."""
    clock = {f"first_sample_{key.removeprefix('first_')}": value for key, value in asdict(beam.clock).items()}
    file.attrs.update(format=FORMAT, version=VERSION, beam=beam.number, acquisition=beam.acquisition)
    file.attrs.update(asdict(beam.axes), nt=beam.nt)
    file.attrs.update({key: np.int64(value) for key, value in clock.items() if value is not None})
    file["freq_mhz"] = beam.axes.centres_mhz()
    file["freq_mhz"].attrs["units"] = "MHz, channel centres"


@dataclass(frozen=True)
class InputRecord:
    """What a segment met in its input, lead-in included. It tells a later command what has changed."""

    checksums: list[tuple[int, int, int]]  # the start, stop and checksum of each block that was read
    faults: dict[str, str]
    unread: list[Span]  # the places of those files


class SegmentWriter:
    """Takes the blocks of a replay in order, and keeps what belongs to samples `own`."""

    def __init__(
        self, file: h5py.File, sink: Sink, beam: BeamEntry, own: Span, piece: int, waterfall: Cell | None
    ) -> None:
        self._file, self._sink, self._beam, self._own = file, sink, beam, own
        describe_beam(file, beam)
        file.attrs.update(start=own[0], stop=own[1])
        nfreq = beam.axes.nfreq
        self._mask = MaskWriter(file.create_group("mask"), nfreq, piece)
        self._cells = {
            name: CellWriter(file, name, nfreq, cell, touched(*own, cell[1]), piece)
            for name, cell in {"waterfall": waterfall, "raw": waterfall and raw_cell(beam.axes)}.items()
            if cell
        }
        self._coarse: CoarseWriter | None = None
        self._windows: list[list[int]] = []

    def add(self, block: CleanBlock) -> None:
        if self._owns(block.start, block.start + block.nt):
            self._mask.add(block.start, block.mask)
        for name, cells in self._cells.items():
            cells.add(getattr(block, name), block.start + block.nt)
        # The labels need the sweeps of the first events, which begin before the beam's first segment.
        first = -math.inf if self._own[0] == self._beam.start else self._own[0]
        if block.intensity is not None and block.start < self._own[1] and block.start + block.nt > first:
            self._coarse_writer().add(block)
        self._sink.check()

    def add_window(self, start: int, stop: int, present: int, masked: NDArray[np.int64]) -> None:
        if self._owns(start, stop):
            self._windows.append([start, stop, present, *masked])

    def trigger_writer(self, plan: SearchPlan) -> TriggerWriter:
        return TriggerWriter(self._file.create_group("triggers"), plan, self._own)

    def weights_writer(self, plan: SearchPlan) -> WeightsWriter:
        return WeightsWriter(self._file, plan, self._own)

    def finish(self, read: InputRecord, result: SearchResult | None, cpu_seconds: float) -> None:
        self._mask.finish()
        for cells in self._cells.values():
            cells.finish()
        if self._coarse:
            self._coarse.finish()
        if result is not None:
            write_result(self._file, result)
        windows = np.array(self._windows, np.int64).reshape(-1, 3 + len(self._beam.steps))
        steps = self._file.create_group("steps")
        steps.update(start=windows[:, 0], stop=windows[:, 1], present=windows[:, 2], masked=windows[:, 3:])
        steps["names"] = np.array(self._beam.steps, h5py.string_dtype())
        spans = within(joined((start, stop) for start, stop, _ in read.checksums), *self._own)
        self._file["spans"] = np.array(spans, np.int64).reshape(-1, 2)
        self._file["input/checksums"] = np.array(read.checksums, np.int64).reshape(-1, 3)
        self._file["input/unread"] = np.array(read.unread, np.int64).reshape(-1, 2)
        self._file.attrs.update(faults=json.dumps(read.faults), cpu_seconds=cpu_seconds)

    def _coarse_writer(self) -> CoarseWriter:
        from rfireplay.products.coarse import CoarseWriter  # a run with no search starts sooner without it

        self._coarse = self._coarse or CoarseWriter(self._file, self._beam.axes)
        return self._coarse

    def _owns(self, start: int, stop: int) -> bool:
        return start < self._own[1] and stop > self._own[0]


@contextlib.contextmanager
def writing_segment(
    path: Path, beam: BeamEntry, own: Span, piece: int, waterfall: Cell | None
) -> Iterator[SegmentWriter]:
    with whole_file(path) as sink, h5py.File(sink, "w") as file:
        yield SegmentWriter(file, sink, beam, own, piece, waterfall)


@dataclass(frozen=True)
class SegmentFile:
    """A finished segment, with the few numbers that are worth holding in memory."""

    path: Path
    start: int
    stop: int
    spans: list[Span]
    kept: int
    faults: dict[str, str]
    cpu_seconds: float
    unread: list[Span] | None  # version 1 did not record it

    @classmethod
    def read(cls, path: Path) -> SegmentFile:
        with open_hdf5(path) as file:
            attrs, kept = file.attrs, int(file["mask/kept_by_channel"][:].sum())
            spans = [(a, b) for a, b in file["spans"][:].tolist()]
            own = int(attrs["start"]), int(attrs["stop"])
            unread = [(a, b) for a, b in file["input/unread"][:].tolist()] if "input" in file else None
            return cls(
                path, *own, spans, kept, json.loads(attrs["faults"]), float(attrs["cpu_seconds"]), unread
            )

    def checksums(self) -> list[list[int]]:
        with open_hdf5(self.path) as file:
            return file["input/checksums"][:].tolist() if "input" in file else []

    def spans_unread(self, source: Beam, span: Span) -> list[Span]:
        """The place within `span` of each file that failed."""
        if self.unread is not None or not self.faults:
            return clipped(self.unread or [], *span)
        names = {Path(path).name for path in self.faults}  # the folder may have moved since
        return clipped(
            [(f.start, f.stop) for f in source.part(*span).files if Path(f.path).name in names], *span
        )

    def spans_of_version_1(self, source: Beam) -> list[Span]:
        """Version 1 counted among `spans` the files that failed as they were read.

        A long file may have failed only in some windows, so those in which it kept a sample stay.
        """
        failed = self.spans_unread(source, (self.start, self.stop))
        with open_hdf5(self.path) as file:
            windows = list(zip(file["steps/start"][:].tolist(), file["steps/stop"][:].tolist(), strict=True))
            counts = file["mask/kept_by_time"][:]
            kept = (file["mask/start"][:][:, None] + WORD * np.arange(counts.shape[1]))[counts > 0]
        parts = (part for span in failed for part in clipped(windows, *span))
        return without(self.spans, [(a, b) for a, b in parts if not ((a <= kept) & (kept + WORD <= b)).any()])
