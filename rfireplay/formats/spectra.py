"""What filterbank and PSRFITS have in common: one spectrum after another, with no mark on bad ones."""

from abc import abstractmethod
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.typing import NDArray

from rfireplay.formats.base import Header, Source, check_channels, on_grid, require
from rfireplay.samples import Axes, FloatBlock, Floats
from rfireplay.times import unix_ns_of_mjd

BIT_DEPTHS = (1, 2, 4, 8, 16, 32)
MAX_POLARISATIONS = 4
FINGERPRINT_BYTES = 4096
# Dead channels are judged in fixed tiles of a file, so that the verdict does not depend on who asks.
TILE = 512
_BITS_BEYOND_CHANCE = 64  # so many bits of noise do not repeat

Raw = NDArray[np.number]  # (time, polarisation, stored channel)


class SpectraSource(Source):
    """A subclass sets `bits`, `header`, and `rows`, which is the row of each stored channel."""

    bits: int
    rows: NDArray[np.int64]

    @abstractmethod
    def raw(self, file: IO[bytes], start: int, stop: int) -> Raw:
        """The stored numbers of the polarisations that add up to total intensity."""

    def calibrated(self, file: IO[bytes], start: int, raw: Raw) -> tuple[Floats, Floats]:
        """Total intensity (time, stored channel), and weights that broadcast against it."""
        return raw.sum(axis=1, dtype=np.float32), np.ones(1, np.float32)

    @classmethod
    def longest_gap_s(cls, header: Header) -> float:
        """Room for two lost files of an observation. Nothing else tells two observations apart."""
        return 2.5 * (header.stop_s - header.start_s)

    def read(self, start: int, stop: int) -> FloatBlock:
        intensity = np.zeros((self.header.axes.nfreq, stop - start), np.float32)
        weights = np.zeros_like(intensity)
        total = sum(run.nt for run in self.header.runs)
        # The last tile takes in the remainder.
        edges = range(0, max(total - TILE, 0) + 1, TILE)
        with Path(self.path).open("rb", buffering=0) as file, np.errstate(all="ignore"):
            for first in edges[min(start // TILE, len(edges) - 1) : (stop - 1) // TILE + 1]:
                raw = self.raw(file, first, total if first == edges[-1] else first + TILE)
                values, weight = self.calibrated(file, first, raw)
                present = _live(raw, self.bits) & (weight > 0) & np.isfinite(values * weight)
                wanted = slice(max(start - first, 0), min(stop - first, len(raw)))
                place = self.rows, slice(first + wanted.start - start, first + wanted.stop - start)
                intensity[place] = np.where(present, values, np.float32(0))[wanted].T
                weights[place] = np.where(present, weight, np.float32(0))[wanted].T
        return FloatBlock(start, intensity, weights)


def _live(raw: Raw, bits: int) -> NDArray[np.bool_]:
    """False for padding, which is spectra that are zero or that repeat, and for constant channels."""
    padding = np.zeros(len(raw), np.bool_)
    if raw[0].size * bits >= _BITS_BEYOND_CHANCE:
        repeats = (raw[1:] == raw[:-1]).all(axis=(1, 2))
        padding |= ~raw.any(axis=(1, 2))
        padding[1:] |= repeats
        padding[:-1] |= repeats
    real = raw[~padding] if padding.any() else raw
    varies = np.ones(raw.shape[2], np.bool_)
    if len(real) * bits >= _BITS_BEYOND_CHANCE:
        varies = (real != real[0]).any(axis=(0, 1))
    return ~padding[:, None] & varies


def check_spectrum(nchan: int, npol: int, bits: int) -> None:
    check_channels(nchan)
    require(0 < npol <= MAX_POLARISATIONS, f"it claims {npol} polarisations")
    require(bits in BIT_DEPTHS, f"it claims {bits} bits a sample, not one of {BIT_DEPTHS}")


def unpack_numbers(data: bytes, bits: int, kind: str, order: Literal["little", "big"]) -> Raw:
    """`kind` is "u", "i" or "f". In little order, the first sample of a byte is in its low bits."""
    if bits >= 8:
        return np.frombuffer(data, f"{'<' if order == 'little' else '>'}{kind}{bits // 8}")
    shifts = np.arange(0, 8, bits)[:: 1 if order == "little" else -1]
    table = (np.arange(256)[:, None] >> shifts) % 2**bits
    if kind == "i" and bits > 1:
        table -= (table >> (bits - 1)) << bits
    return table.astype(np.int8).take(np.frombuffer(data, np.uint8), axis=0).ravel()


def channel_grid(centres_mhz: NDArray[np.float64], dt_s: float) -> tuple[Axes, NDArray[np.int64]]:
    """The axes of channels in any order, and the row of each. Rows that no channel fills stay masked."""
    order = np.argsort(centres_mhz)
    width, positions = on_grid(centres_mhz[order], "frequencies")
    rows = np.empty_like(positions)
    rows[order] = positions[-1] - positions
    low, high = centres_mhz[order[0]] - width / 2, centres_mhz[order[-1]] + width / 2
    return Axes(int(positions[-1]) + 1, float(low), float(high), dt_s), rows


def start_ns(mjd: float, seconds: float = 0.0) -> int | None:
    """The Unix time of a start, or None where the writer left it at 0."""
    require(0 <= mjd < 1e6 and abs(seconds) < 1e9, f"it claims to start at MJD {mjd:g} + {seconds:g} s")
    return unix_ns_of_mjd(mjd, seconds) if mjd else None
