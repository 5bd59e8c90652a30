"""Reads any interval of a beam from its files."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.acquisition.file_spans import Fault, FileSpan, covering, unbroken
from rfireplay.acquisition.unbinning import unbin
from rfireplay.formats import BadFile, InputFile, blaming, open_source, require
from rfireplay.samples import Axes, Block, FloatBlock, PackedBlock


class RealtimeMask(NamedTuple):
    kept: NDArray[np.bool_]  # (channel of the stored mask, sample)
    valid: NDArray[np.bool_]  # (sample,): whether L1 stored a mask there


class Reader:
    def __init__(
        self, spans: Sequence[FileSpan], axes: Axes, on_fault: Callable[[Fault], None] | None, *, stokes: bool
    ) -> None:
        self._spans, self._axes, self._on_fault, self._stokes = spans, axes, on_fault, stokes
        self._failed: set[str] = set()
        self._latest: dict[int, InputFile] = {}  # for each subband, by its first channel

    def read(self, start: int, stop: int) -> list[Block]:
        """The blocks that touch samples `start` to `stop`, in order. Gaps are absent.

        A `PackedBlock` is a whole chunk and may reach outside. A `FloatBlock` is cut to the interval.
        """
        spans = covering(self._spans, start, stop)
        if spans and spans[0].nfreq:
            bands = (self._read_subbands(max(a, start), min(b, stop)) for a, b in unbroken(spans))
            return [band for band in bands if band]
        blocks = []
        for span in spans:
            with self._reporting(span.path):
                blocks.append(self._read_span(span, span.cut(start, stop)))
        return blocks

    def realtime_mask(self, start: int, stop: int) -> RealtimeMask | None:
        """The mask that L1 stored with samples `start` to `stop`, or None if it stored none."""
        found = None
        for span in covering(self._spans, start, stop):
            if not span.has_realtime_mask or span.stretch > 1:
                continue
            with self._reporting(span.path):
                packed = self._source(span).realtime_mask()
                assert packed is not None
                found = found or RealtimeMask(
                    np.zeros((len(packed), stop - start), np.bool_), np.zeros(stop - start, np.bool_)
                )
                require(len(packed) == len(found.kept), "its real-time mask has other channels than the rest")
                wanted = span.cut(start, stop)
                kept = np.unpackbits(packed, axis=1, bitorder="little")
                found.kept[:, wanted.start - start : wanted.stop - start] = kept[:, wanted.skip :][
                    :, : wanted.nt
                ]
                found.valid[wanted.start - start : wanted.stop - start] = True
        return found

    def _read_subbands(self, start: int, stop: int) -> FloatBlock | None:
        """Where subbands overlap, the lower one is read."""
        intensity, weights = (np.zeros((self._axes.nfreq, stop - start), np.float32) for _ in range(2))
        band = None
        for span in sorted(covering(self._spans, start, stop), key=lambda span: span.channel):
            with self._reporting(span.path):
                part = self._read_span(span, span.cut(start, stop)).decoded()
                first = part.start - start
                place = np.s_[span.channel : span.channel + span.nfreq, first : first + part.nt]
                intensity[place], weights[place] = part.intensity, part.weights
                band = FloatBlock(start, intensity, weights)
        return band

    def _read_span(self, span: FileSpan, wanted: FileSpan) -> Block:
        source = self._source(span)
        first, last = wanted.skip, wanted.skip + wanted.nt
        if span.stretch > 1:
            whole = source.read(0, source.header.spans[0].nt).decoded()
            seed = source.header.beam, round(source.header.start_s * 1000)
            block: Block = unbin(whole, span.stretch, first, last, seed)
        else:
            block = source.read(first, last)
        if isinstance(block, PackedBlock):
            if span.nt == block.nt and span.start % block.nt == 0:
                return replace(block, start=span.start)
            floats = block.decoded()
            block = FloatBlock(
                0, floats.intensity[:, first:last].copy(), floats.weights[:, first:last].copy()
            )
        return replace(block, start=wanted.start)

    def _source(self, span: FileSpan) -> InputFile:
        source = self._latest.get(span.channel)
        if source is None or source.path != span.path:
            source = self._latest[span.channel] = open_source(span.path)
            source.stokes = self._stokes
        header = source.header
        unchanged = (
            header.fingerprint == span.fingerprint
            and header.axes.nfreq == (span.nfreq or self._axes.nfreq)
            and header.has_realtime_mask == span.has_realtime_mask
            and sum(stored.nt for stored in header.spans) * span.stretch >= span.skip + span.nt
        )
        require(unchanged, "it has changed or shrunk since its header was read")
        return source

    @contextlib.contextmanager
    def _reporting(self, path: str) -> Iterator[None]:
        try:
            with blaming(path):
                yield
        except BadFile as error:
            if self._on_fault is None:
                raise
            if path not in self._failed:
                self._failed.add(path)
                self._on_fault(Fault(path, error.cause))
