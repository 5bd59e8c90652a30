"""One segment's products, in one HDF5 file."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay.acquisition import Beam
from rfireplay.products.cells import Cell, CellWriter
from rfireplay.products.files import ProductWriter
from rfireplay.products.manifest import FORMAT, VERSION, BeamEntry
from rfireplay.products.masks import WORD, MaskWriter
from rfireplay.products.sealed import NewFile, open_hdf5, read_seal, writing_hdf5
from rfireplay.products.search_products import CoarseWriter, TriggerWriter, WeightsWriter, write_result
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import SearchPlan, SearchResult
from rfireplay.spans import Span, clipped, joined, overlap, within, without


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


class SegmentLayout(NamedTuple):
    """What a segment's file is to hold."""

    beam: BeamEntry
    own: Span  # its samples
    piece: int  # the samples in each block that the chain gives
    waterfall: Cell | None
    search: SearchPlan | None
    triggers: bool


class SegmentWriter:
    """Hands the blocks of a replay to the writer of each product. A new product needs only a line here.

    `triggers` and `weights` are the writers for the search to call, or None if it has nothing for them.
    """

    def __init__(self, new: NewFile, layout: SegmentLayout) -> None:
        file = new.hdf5
        beam, own, piece, waterfall, search, triggers = layout
        describe_beam(file, beam)
        file.attrs.update(start=own[0], stop=own[1])
        self._file = file
        self._new = new
        self._beam = beam
        self._own = own
        self._windows: list[list[int]] = []

        nfreq = beam.axes.nfreq
        self._writers: list[ProductWriter[CleanBlock]] = [MaskWriter(file, own, nfreq, piece)]
        if waterfall:
            self._writers.append(CellWriter(file, own, nfreq, piece, "waterfall", waterfall))
            self._writers.append(CellWriter(file, own, nfreq, piece, "raw", raw_cell(beam.axes)))
        if search:
            # The labels need the sweeps of the first events, which begin before the beam's first segment.
            first = -sys.maxsize if own[0] == beam.start else own[0]
            self._writers.append(CoarseWriter(file, (first, own[1]), beam.axes))
        self.triggers = TriggerWriter(file, own, search) if search and triggers else None
        self.weights = WeightsWriter(file, own, search) if search and search.search.running_variance else None

    def add(self, block: CleanBlock) -> None:
        for writer in self._writers:
            writer.add(block)
        self._new.sink.check()

    def add_window(self, start: int, stop: int, present: int, masked: NDArray[np.int64]) -> None:
        """Record how many samples a window held, and how many of them each step masked."""
        if overlap((start, stop), self._own):
            self._windows.append([start, stop, present, *masked])

    def finish(self, read: InputRecord, result: SearchResult | None, cpu_seconds: float) -> None:
        for writer in filter(None, [*self._writers, self.triggers, self.weights]):
            writer.finish()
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
        self._new.facts.update(_facts_of(self._file))


@contextlib.contextmanager
def writing_segment(path: Path, layout: SegmentLayout) -> Iterator[SegmentWriter]:
    with writing_hdf5(path) as new:
        yield SegmentWriter(new, layout)


def _facts_of(file: h5py.File) -> dict[str, Any]:
    """The fields of a `SegmentFile`."""
    return {
        "start": int(file.attrs["start"]),
        "stop": int(file.attrs["stop"]),
        "spans": file["spans"][:].tolist(),
        "kept": int(file["mask/kept_by_channel"][:].sum()),
        "faults": json.loads(file.attrs["faults"]),
        "cpu_seconds": float(file.attrs["cpu_seconds"]),
        "unread": file["input/unread"][:].tolist() if "input" in file else None,
    }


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
        if seal := read_seal(path):
            facts = seal.facts
        else:
            with open_hdf5(path) as file:
                facts = _facts_of(file)
        for name in "spans", "unread":
            facts[name] = facts[name] and list(map(tuple, facts[name]))
        return cls(path, **facts)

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
