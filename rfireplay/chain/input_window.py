"""One window of the input, left as it was read, under a mask of bits.

The opening steps of a chain only mask, so they need no float copy at full resolution. For CHIME that copy
would be 512 MiB. The later steps get their floats one `Piece` at a time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats, Words
from rfireplay.chain.frame import Frame, Plane, Resolution, Scratch
from rfireplay.kernels import LANES
from rfireplay.kernels.chain.bitmask import clear_bits, keep_only, weights_above
from rfireplay.kernels.chain.cell_sums import CellSums, sum_cells
from rfireplay.kernels.chain.downsample import Packed, copy_finite, downsample_packed, find_present
from rfireplay.samples import Binned, Block, PackedBlock

MAX_SCALE = 1e20  # scales and offsets up to this cannot overflow the float32 sums of the 8-bit kernels
_ROWS_AT_ONCE = 16  # so that a product stays in the cache


@dataclass(frozen=True)
class CellLayout:
    """Where the cells of a waterfall fall in a piece."""

    df: int
    dt: int
    nfreq: int
    nt: int  # of a piece

    def cells(self, start: int, already: int = 1) -> tuple[Binned, CellSums]:
        """Zeros for the piece at `start`, and the same for a kernel whose rows hold `already` channels."""
        first, offset = divmod(start, self.dt)
        shape = -(-self.nfreq // self.df), -(-(offset + self.nt) // self.dt)
        sums, counts = np.zeros((2, *shape), np.float32)
        for_kernel = CellSums(sums, counts, self.df // already, self.dt, offset)
        return Binned(self.df, self.dt, first, sums, counts), for_kernel


@dataclass(frozen=True)
class GuardedPulses:
    """What the burst guard keeps out of the chain's way, and adds to its output again.

    It is intensity from sample `start` on, in rows of `df` channels, and 0 away from the pulses.
    """

    start: int
    df: int
    intensity: Floats

    def part(self, start: int, stop: int) -> "GuardedPulses | None":
        """These samples, or None if they hold no pulse."""
        intensity = self.intensity[:, start - self.start : stop - self.start]
        return GuardedPulses(start, self.df, intensity) if (intensity != 0).any() else None

    def add_to(self, plane: Plane, factor: Floats | float, column: int = 0) -> None:
        """Add it, times a `factor` for all channels or for each, to a plane with as many rows or more."""
        rows, nt = self.intensity.shape
        factors = np.broadcast_to(np.asarray(factor, np.float32), plane.resolution.nfreq).reshape(rows, -1, 1)
        target = plane.intensity.reshape(rows, factors.shape[1], -1)[..., column : column + nt]
        touched = np.flatnonzero((self.intensity != 0).any(axis=1))
        for first in range(touched[0], touched[-1] + 1, _ROWS_AT_ONCE) if touched.size else ():
            some = slice(first, first + _ROWS_AT_ONCE)
            target[some] += factors[some] * self.intensity[some, None]
        plane.invalidate()

    def in_cells(self, df: int, dt: int) -> Floats:
        """Its mean in cells of `df` of the input's channels by `dt` samples."""
        shared = math.gcd(df, self.df)
        rows = self.intensity.repeat(self.df // shared, axis=0)
        return rows.reshape(-1, df // shared, rows.shape[1] // dt, dt).mean(axis=(1, 3))


class Piece:
    """The blocks of one piece of a window, and its mask."""

    def __init__(self, blocks: Sequence[Block], start: int, kept: Words) -> None:
        self.start = start
        self.stop = start + kept.shape[1] * LANES
        self.kept = kept
        self.blocks = [b for b in blocks if b.start < self.stop and b.start + b.nt > start]
        self.scanned = not self.blocks  # whether `kept` is filled in yet
        self.raw: Binned | None = None
        self.pulses: GuardedPulses | None = None  # pulses that the chain's steps are not to see
        if not self.blocks:
            kept.fill(0)
        self.packed = self._pack()

    def overlap(self, block: Block) -> tuple[int, int, int]:
        """The block's first and last column in this piece, and the piece's column where they go."""
        start = max(block.start, self.start)
        stop = min(block.start + block.nt, self.stop)
        return start - block.start, stop - block.start, start - self.start

    def _pack(self) -> Packed | None:
        """The piece as one set of 8-bit arrays, if it suits the 8-bit kernels."""
        blocks = [b for b in self.blocks if isinstance(b, PackedBlock) and self._suits(b)]
        if len(blocks) < len(self.blocks) or len({b.nupfreq for b in blocks}) != 1:
            return None
        first = blocks[0]
        arrays: list[NDArray[Any]] = [first.data, first.scales, first.offsets]
        if (first.start, first.start + first.nt) != (self.start, self.stop):
            units = 1, LANES, LANES  # samples in a column of each array
            nt = self.stop - self.start
            arrays = [np.zeros((len(a), nt // unit), a.dtype) for a, unit in zip(arrays, units, strict=True)]
            for block in blocks:
                start, stop, to = self.overlap(block)
                given: list[NDArray[Any]] = [block.data, block.scales, block.offsets]
                for out, part, unit in zip(arrays, given, units, strict=True):
                    out[:, to // unit : (to + stop - start) // unit] = part[:, start // unit : stop // unit]
        # Numba would compile once for mapped arrays and again for writable or misaligned ones.
        data, scales, offsets = (np.require(array, requirements=("C", "A")).view() for array in arrays)
        data.flags.writeable = scales.flags.writeable = offsets.flags.writeable = False
        return data, scales, offsets

    def _suits(self, block: PackedBlock) -> bool:
        regular = block.nt_per_packet == LANES and (block.start - self.start) % LANES == 0
        bounded = all(a.min() > -MAX_SCALE and a.max() < MAX_SCALE for a in (block.scales, block.offsets))
        return regular and bounded and block.nupfreq <= 1024


class InputWindow(Frame):
    def __init__(
        self, resolution: Resolution, nt: int, piece: int, scratch: Scratch, raw: CellLayout | None
    ) -> None:
        super().__init__(resolution, nt, scratch)
        self.pieces: list[Piece] = []
        self.present = 0
        self.gains: NDArray[np.float32] | None = None
        self._raw = raw
        self._kept = scratch.array("kept", (nt // piece, resolution.nfreq, piece // LANES), np.uint16)
        # Its memory is free until it is touched.
        self._plane = Plane(resolution, piece, scratch, is_copy=False)

    def open(self, blocks: Sequence[Block], start: int, pulses: GuardedPulses | None = None) -> None:
        self.pieces = [Piece(blocks, start + k * self._plane.nt, kept) for k, kept in enumerate(self._kept)]
        for piece in self.pieces:
            piece.pulses = pulses and pulses.part(piece.start, piece.stop)
        self.present = 0
        self.gains = None

    def packed(self, piece: Piece) -> Packed | None:
        """The piece's 8-bit arrays, while they still hold its intensity."""
        return piece.packed if self.gains is None else None

    def scan(self, piece: Piece) -> None:
        """Fill in the piece's mask, if nothing has yet."""
        if piece.scanned:
            return
        if piece.packed is None or self._raw:
            self.load(piece)
        else:
            self.present += find_present(piece.packed[0], piece.kept)
            piece.scanned = True

    def load(self, piece: Piece) -> Plane:
        """The piece as floats, in a buffer that the next call reuses."""
        plane = self._plane
        if piece.packed is not None:
            self._downsample_packed(piece, 1, plane, 0)
        else:
            plane.weights.fill(0)
            for block in piece.blocks:
                start, stop, to = piece.overlap(block)
                given = block.decoded()
                copy_finite(given.intensity, given.weights, start, stop, plane.intensity, plane.weights, to)
            if piece.scanned:
                keep_only(plane.weights, piece.kept)
            else:
                self.present += weights_above(plane.weights, plane.nt, 0.0, piece.kept)
                self._sum_raw(piece, 1, plane, 0)
        plane.invalidate()
        if piece.pulses:
            piece.pulses.add_to(plane, -1)
        if self.gains is not None:
            plane.divide_channels(self.gains)
        return plane

    def restore(self, piece: Piece, plane: Plane) -> None:
        """Add the guarded pulses to the piece that `load` gave."""
        if piece.pulses:
            piece.pulses.add_to(plane, 1 if self.gains is None else np.reciprocal(self.gains))

    def _downsample_packed(self, piece: Piece, df: int, out: Plane, to: int) -> None:
        assert piece.packed is not None
        if self._raw and self._raw.df % df:
            self.scan(piece)
        self.present += downsample_packed(
            piece.packed, piece.kept, not piece.scanned, df, *out.columns_from(to)
        )
        if not piece.scanned:
            self._sum_raw(piece, df, out, to)

    def _sum_raw(self, piece: Piece, df: int, plane: Plane, start: int) -> None:
        """Take the raw overview from the first float copy that is made anyway."""
        piece.scanned = True
        if self._raw:
            piece.raw, cells = self._raw.cells(piece.start, df)
            sum_cells(*plane.columns_from(start), self._plane.nt, df > 1, cells)

    def downsampled(self, df: int, dt: int) -> Plane:
        """A copy with the weighted mean and summed weight of each cell."""
        copy = self._copy(df, dt)
        nt = self._plane.nt // dt
        for k, piece in enumerate(self.pieces):
            columns = np.s_[:, k * nt : (k + 1) * nt]
            if not piece.blocks:
                copy.intensity[columns] = copy.weights[columns] = 0
            elif dt == 1 and self.packed(piece) is not None and not (piece.pulses and piece.pulses.df % df):
                self._downsample_packed(piece, df, copy, k * nt)
                if piece.pulses:
                    piece.pulses.add_to(copy, -1, k * nt)
            else:
                cells = self.load(piece).cells(df, dt)
                copy.intensity[columns] = cells.intensity[:, :nt]
                copy.weights[columns] = cells.weights[:, :nt]
        copy.invalidate()
        return copy

    def _mask(self, flagged: Words, df: int) -> float:
        count = 0
        for k, piece in enumerate(self.pieces):
            self.scan(piece)
            count += clear_bits(piece.kept, flagged, k * piece.kept.shape[1], df)
        return count

    def divide_channels(self, gains: NDArray[np.float32]) -> None:
        self.gains = gains if self.gains is None else self.gains * gains
