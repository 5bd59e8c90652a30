"""What a transform can do to the data that it is given."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rfireplay.array_types import Words
from rfireplay.chain.resolution import Resolution
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.chain.bitmask import widen


def padded(count: int) -> int:
    """Rounded up to whole vectors."""
    return -(-count // LANES) * LANES


class Scratch:
    """Buffers that are reused from window to window, since fresh memory costs a page fault to touch."""

    def __init__(self) -> None:
        self._arrays: dict[Any, NDArray[Any]] = {}

    def array(self, name: Any, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
        """Zeros at first, and then whatever the last user of this name and shape left."""
        if (name, shape) not in self._arrays:
            self._arrays[name, shape] = aligned_zeros(shape, dtype)
        return self._arrays[name, shape]

    def words(self, name: str, nfreq: int, nt: int) -> Words:
        """A mask of zeros, with its rows of words padded to whole vectors."""
        words = self.array(name, (nfreq, padded(padded(nt) // LANES)), np.uint16)
        words.fill(0)
        return words

    def columns(self, nfreq: int, chosen: NDArray[np.bool_]) -> Words:
        """A mask of the `chosen` time samples, whose number is padded to whole vectors."""
        words = self.words("flagged", nfreq, chosen.size)
        words[:, : chosen.size // LANES] = np.packbits(chosen, bitorder="little").view(np.uint16)
        return words

    def rows(self, chosen: NDArray[np.bool_], nt: int) -> Words:
        """A mask of the `chosen` channels."""
        words = self.words("flagged", chosen.size, nt)
        words[chosen] = 0xFFFF
        return words


class Frame(ABC):
    """`nt` samples at a `resolution`: the input as it was read (`InputWindow`), or floats (`Plane`).

    Methods that mask return how much they masked: samples in the stream itself, and summed weight in a
    downsampled copy, where one entry stands for many samples.
    """

    def __init__(self, resolution: Resolution, nt: int, scratch: Scratch) -> None:
        self.resolution, self.nt, self.scratch = resolution, nt, scratch

    @abstractmethod
    def divide_channels(self, gains: NDArray[np.float32]) -> None: ...

    @abstractmethod
    def _mask(self, flagged: Words, df: int) -> float: ...

    def mask(self, flagged: Words, df: int = 1, dt: int = 1) -> float:
        """Mask every cell of `df` by `dt` samples whose bit is set in `flagged`, from `Scratch.words`."""
        if dt > 1:
            cells, flagged = flagged, self.scratch.words("widened", len(flagged), self.nt)
            widen(cells, self.nt // dt, dt, flagged)
        return self._mask(flagged, df)

    def mask_channels(self, channels: NDArray[np.bool_]) -> float:
        return self.mask(self.scratch.rows(channels, self.nt)) if channels.any() else 0
