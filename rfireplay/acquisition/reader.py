"""Reads any interval of a beam from its files."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.acquisition.file_spans import Fault, FileSpan, covering, spans_of
from rfireplay.array_types import Floats
from rfireplay.formats import BadFile, InputFile, blaming, open_source, require
from rfireplay.samples import Axes, Block, FloatBlock, PackedBlock


class RealtimeMask(NamedTuple):
    kept: NDArray[np.bool_]  # (channel of the stored mask, sample)
    valid: NDArray[np.bool_]  # (sample,): whether L1 stored a mask there


class Reader:
    def __init__(
        self, spans: Sequence[FileSpan], axes: Axes, on_fault: Callable[[Fault], None] | None, *, stokes: bool
    ) -> None:
        self._spans = spans
        self._axes = axes
        self._on_fault = on_fault
        self._stokes = stokes
        self._failed: set[str] = set()
        self._latest: dict[int, InputFile] = {}  # for each subband, by its first channel

    def read(self, start: int, stop: int) -> list[Block]:
        """The blocks that touch samples `start` to `stop`, in order. Gaps are absent.

        A `PackedBlock` is a whole chunk and may reach outside. A `FloatBlock` is cut to the interval.
        """
        spans = covering(self._spans, start, stop)
        if spans and spans[0].nfreq:
            bands = (self._read_subbands(max(a, start), min(b, stop)) for a, b in spans_of(spans))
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
            if not span.has_realtime_mask or span.binning > 1:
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
                intensity[place] = part.intensity
                weights[place] = part.weights
                band = FloatBlock(start, intensity, weights)
        return band

    def _read_span(self, span: FileSpan, wanted: FileSpan) -> Block:
        source = self._source(span)
        first = wanted.skip
        last = wanted.skip + wanted.nt
        if span.binning > 1:
            whole = source.read(0, source.header.spans[0].nt).decoded()
            seed = source.header.beam, round(source.header.start_s * 1000)
            block: Block = unbin(whole, span.binning, first, last, seed)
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
            and sum(stored.nt for stored in header.spans) * span.binning >= span.skip + span.nt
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


_TILE = 256  # samples that share a random stream, so that any interval gets the same numbers
_CLIP = 4.0


def unbin(block: FloatBlock, factor: int, start: int, stop: int, seed: tuple[int, ...]) -> FloatBlock:
    """Samples `start` to `stop` of `block` at `factor` times its resolution.

    This puts the coarser chunks of an event dump on the time line of its finest ones. A stored sample is the
    mean of `b` that were not kept. Repeating it `b` times would give noise that is weaker and correlated, so
    that clippers and S/N would be wrong on each side of the change. We draw the lost detail instead:
    `x + sigma (z - mean z)`, for `b` unit normal `z` and the channel's unbinned noise `sigma`. Noise is then
    white at one level along the whole dump, and each bin keeps its mean.
    """
    sigma = (noise_level(block) * np.float32(np.sqrt(factor)))[:, None]
    nfreq = len(sigma)
    width = max(_TILE // factor, 1)
    intensity = np.empty((nfreq, stop - start), np.float32)
    weights = np.empty_like(intensity)
    for tile in range(start // (width * factor), (stop - 1) // (width * factor) + 1):
        stored = np.s_[:, tile * width : (tile + 1) * width]
        detail = np.random.default_rng([*seed, tile]).standard_normal((factor, nfreq, width), np.float32)
        fine = block.intensity[stored] + sigma * (detail - detail.mean(axis=0))
        first = tile * width * factor
        low = max(start, first)
        high = min(stop, first + width * factor)
        source = np.s_[:, low - first : high - first]
        target = np.s_[:, low - start : high - start]
        weights[target] = block.weights[stored].repeat(factor, axis=1)[source]
        intensity[target] = fine.transpose(1, 2, 0).reshape(nfreq, -1)[source]
    intensity[weights == 0] = 0
    return FloatBlock(start, intensity, weights)


@np.errstate(all="ignore")
def noise_level(block: FloatBlock) -> Floats:
    """Each channel's rms, from clipped differences of neighbours, which ignore drifts and bursts of RFI."""
    usable = (block.weights[:, 1:] > 0) & (block.weights[:, :-1] > 0)
    squares = np.square(np.diff(block.intensity, axis=1))
    variance = np.square(np.sqrt(squares).sum(axis=1, where=usable) / usable.sum(axis=1)) * np.pi / 2
    for _ in range(3):
        kept = usable & (squares <= (_CLIP**2 * variance).astype(np.float32)[:, None])
        variance = squares.sum(axis=1, where=kept) / kept.sum(axis=1)
    return np.nan_to_num(np.sqrt(variance / 2), posinf=0.0).astype(np.float32)
