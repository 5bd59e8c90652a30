"""The mask as it is stored: packed in time, and with each run of equal channels kept once.

A chain that decides at 1024 channels gives 16 fine channels the same row, so this form is far smaller
than the packed mask, and every statistic is taken from it without unpacking.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Bytes, Ints
from rfireplay.products.cells import edges_of
from rfireplay.products.files import ProductWriter
from rfireplay.samples import CleanBlock
from rfireplay.spans import Span, overlap

WORD = 64  # samples in a 64-bit word of the mask: the time resolution of its statistics
_CHUNK_BYTES = 2**17


@dataclass(frozen=True)
class MaskPiece:
    """The mask from sample `start` on. Row `i` holds for the next `repeats[i]` channels."""

    start: int
    rows: Bytes  # lowest bit first, 1 = kept
    repeats: Ints

    @classmethod
    def of(cls, start: int, packed: Bytes) -> "MaskPiece":
        words = packed.view(np.uint64)
        differs = np.zeros(len(words) + 1, bool)
        differs[np.flatnonzero(words[1:] != words[:-1]) // words.shape[1] + 1] = True
        differs[[0, -1]] = True
        edges = np.flatnonzero(differs)
        return cls(start, packed[edges[:-1]], np.diff(edges))

    @property
    def stop(self) -> int:
        return self.start + self.rows.shape[1] * 8

    def kept(self) -> NDArray[np.bool_]:
        bits = np.unpackbits(self.rows, axis=1, bitorder="little")
        return np.repeat(bits, self.repeats, axis=0).view(np.bool_)

    def cut(self, start: int, stop: int) -> "MaskPiece":
        """The same piece with everything outside `start` to `stop` masked."""
        if start <= self.start and self.stop <= stop:
            return self
        samples = np.arange(self.start, self.stop)
        inside = np.packbits((start <= samples) & (samples < stop), bitorder="little")
        return MaskPiece(self.start, self.rows & inside, self.repeats)

    def kept_by_channel(self) -> Ints:
        return np.repeat(self._kept_in_words().sum(axis=1, dtype=np.int64), self.repeats)

    def kept_by_word(self) -> Ints:
        return self.repeats @ self._kept_in_words()

    def kept_in_cells(self, channel_edges: Ints, time_edges: Ints) -> Ints:
        """Kept samples between the given edges, which may lie outside the piece in time."""
        offsets = np.clip(time_edges - self.start, 0, self.stop - self.start)
        word, bit = np.divmod(offsets, WORD)
        words = np.pad(self.rows.view(np.uint64), ((0, 0), (0, 1)))
        counts = np.bitwise_count(words).astype(np.int64)
        low_bits = (np.uint64(1) << bit.astype(np.uint64)) - np.uint64(1)
        before = (counts.cumsum(axis=1) - counts)[:, word] + np.bitwise_count(words[:, word] & low_bits)
        by_row = np.diff(before, axis=1)
        # A channel edge falls inside a run of equal rows: take all runs up to its end, less the excess.
        ends = self.repeats.cumsum()
        run = np.searchsorted(ends, channel_edges)
        above = (by_row * self.repeats[:, None]).cumsum(axis=0)[run]
        return np.diff(above - (ends[run] - channel_edges)[:, None] * by_row[run], axis=0)

    def _kept_in_words(self) -> Bytes:
        return np.bitwise_count(self.rows.view(np.uint64))


class MaskWriter(ProductWriter[CleanBlock]):
    """Appends the masks of pieces of `piece` samples, and counts what they keep."""

    def __init__(self, file: h5py.File, own: Span, nfreq: int, piece: int) -> None:
        group = file.create_group("mask")
        self._group = group
        self._own = own
        self._chunk = max(1, _CHUNK_BYTES * 8 // piece)
        options = {"compression": "gzip", "compression_opts": 1}
        width = piece // 8
        self._rows = group.create_dataset(
            "rows", (0, width), np.uint8, maxshape=(None, width), chunks=(self._chunk, width), **options
        )
        self._repeats = group.create_dataset(
            "repeats", (0,), np.uint32, maxshape=(None,), chunks=(4096,), **options
        )
        self._waiting: list[MaskPiece] = []
        self._starts: list[int] = []
        self._first_rows = [0]
        self._written = 0
        self._by_word: list[Ints] = []
        self._by_channel = np.zeros(nfreq, np.int64)
        self._words = piece // WORD

    def add(self, block: CleanBlock) -> None:
        if not overlap(block.span, self._own):
            return
        piece = MaskPiece.of(block.start, block.mask)
        self._starts.append(block.start)
        self._first_rows.append(self._first_rows[-1] + len(piece.rows))
        self._by_word.append(piece.kept_by_word())
        self._by_channel += piece.kept_by_channel()
        self._waiting.append(piece)
        if self._first_rows[-1] - self._written >= 8 * self._chunk:
            self._flush()

    def finish(self) -> None:
        self._flush()
        self._group["start"] = np.array(self._starts, np.int64)
        self._group["first_row"] = np.array(self._first_rows, np.int64)
        self._group["kept_by_channel"] = self._by_channel
        self._group["kept_by_time"] = np.array(self._by_word, np.uint32).reshape(-1, self._words)
        self._group["kept_by_time"].attrs["samples_per_column"] = WORD
        self._group.attrs["layout"] = (
            "piece i begins at sample start[i]; with s = slice(first_row[i], first_row[i + 1]), its mask is "
            "unpackbits(repeat(rows[s], repeats[s], axis=0), axis=1, bitorder='little'); 1 = kept"
        )

    def _flush(self) -> None:
        if self._waiting:
            for dataset, name in (self._rows, "rows"), (self._repeats, "repeats"):
                dataset.resize(self._first_rows[-1], axis=0)
                dataset[self._written :] = np.concatenate([getattr(piece, name) for piece in self._waiting])
            self._written = self._first_rows[-1]
            self._waiting = []


def word_edges(start: int, stop: int, phase: int, most: int) -> Ints:
    """The edges of at most `most` bins that cover these samples, and that cut no word of the mask."""
    return edges_of(start - (start + phase) % WORD, stop + -(stop + phase) % WORD, most, WORD)


def read_pieces(group: h5py.Group, start: int, stop: int) -> Iterator[MaskPiece]:
    """The stored pieces that touch samples `start` to `stop`."""
    starts = group["start"][:]
    first_rows = group["first_row"][:]
    rows = group["rows"]
    repeats = group["repeats"]
    for i in np.flatnonzero((starts < stop) & (starts + rows.shape[1] * 8 > start)):
        part = slice(first_rows[i], first_rows[i + 1])
        yield MaskPiece(int(starts[i]), rows[part], repeats[part].astype(np.int64))
