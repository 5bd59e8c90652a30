"""The data that a transform is given, and what it can do to it.

Any `Frame` can be masked, and knows its `Resolution`. A `Plane` is a frame that holds the intensity and the
weights as floats. It remembers their moments and cells until they change, so that of a hundred clippers in a
row only the first has to read every sample.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rfireplay.array_types import Doubles, Floats, Words
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.chain import moments
from rfireplay.kernels.chain.bitmask import widen
from rfireplay.kernels.chain.downsample import LARGEST, downsample
from rfireplay.kernels.chain.moments import Lines, Weighted
from rfireplay.samples import Axes


class Misfit(ValueError):
    """A step cannot work on this resolution."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause = cause
        self.remedy = remedy


@dataclass(frozen=True)
class Resolution:
    """The resolution at which a step of the chain sees the data."""

    axes: Axes  # of the original stream
    df: int = 1  # original channels in one channel here
    dt: int = 1  # original samples in one sample here

    @property
    def nfreq(self) -> int:
        return self.axes.nfreq // self.df

    def downsampled(self, df: int, dt: int) -> "Resolution":
        if self.nfreq % df:
            raise Misfit(f"df {df} does not divide the {self.nfreq} channels here", "choose one that does")
        return replace(self, df=self.df * df, dt=self.dt * dt)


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


class Frame(ABC):
    """`nt` samples at a `resolution`: the input as it was read (`InputWindow`), or floats (`Plane`).

    Methods that mask return how much they masked: samples in the stream itself, and summed weight in a
    downsampled copy, where one entry stands for many samples.
    """

    def __init__(self, resolution: Resolution, nt: int, scratch: Scratch) -> None:
        self.resolution = resolution
        self.nt = nt
        self.scratch = scratch
        self._copies: dict[tuple[int, int], Plane] = {}

    @abstractmethod
    def divide_channels(self, gains: NDArray[np.float32]) -> None: ...

    @abstractmethod
    def _mask(self, flagged: Words, df: int) -> float: ...

    def mask(self, flagged: Words, df: int = 1, dt: int = 1) -> float:
        """Mask every cell of `df` by `dt` samples whose bit is set in `flagged`, from `blank_mask`."""
        if dt > 1:
            cells = flagged
            flagged = self.scratch.words("widened", len(flagged), self.nt)
            widen(cells, self.nt // dt, dt, flagged)
        return self._mask(flagged, df)

    def blank_mask(self) -> Words:
        """Zeros for `mask`, in a buffer that the next call reuses."""
        return self.scratch.words("flagged", self.resolution.nfreq, self.nt)

    def channel_mask(self, chosen: NDArray[np.bool_]) -> Words:
        flagged = self.blank_mask()
        flagged[chosen] = 0xFFFF
        return flagged

    def sample_mask(self, chosen: NDArray[np.bool_]) -> Words:
        """A mask of the `chosen` time samples, whose number is padded to whole vectors."""
        flagged = self.blank_mask()
        flagged[:, : chosen.size // LANES] = np.packbits(chosen, bitorder="little").view(np.uint16)
        return flagged

    def mask_channels(self, chosen: NDArray[np.bool_]) -> float:
        return self.mask(self.channel_mask(chosen)) if chosen.any() else 0

    def _copy(self, df: int, dt: int) -> "Plane":
        """The memory for its cells of `df` by `dt` samples, as it was last left."""
        if (df, dt) not in self._copies:
            coarse = self.resolution.downsampled(df, dt)
            self._copies[df, dt] = Plane(coarse, self.nt // dt, self.scratch, is_copy=True)
        return self._copies[df, dt]


def _lines(count: int) -> Lines:
    return aligned_zeros((5, count), np.float64), aligned_zeros((3, count))


class Plane(Frame):
    """The intensity is always finite. The arrays are wider than `nt`: see `kernels.chain.moments`.

    Whoever writes to `intensity` or `weights`, other than through `mask`, must call `invalidate`.
    """

    def __init__(
        self,
        resolution: Resolution,
        nt: int,
        scratch: Scratch,
        is_copy: bool,
        within: "tuple[Plane, int] | None" = None,
    ) -> None:
        super().__init__(resolution, nt, scratch)
        self.is_copy = is_copy
        whole, self._start = within or (self, 0)
        # Weak, or the plane and its windows would form a cycle and outlive their user by many megabytes.
        self._whole = weakref.ref(whole)
        # One more vector per row also keeps the samples of a column out of each other's cache sets.
        stride = padded(nt) + LANES
        self._memory: Floats = (
            within[0]._memory if within else aligned_zeros((2, resolution.nfreq + 1, stride))
        )
        self.arrays = Weighted(*self.columns_from(self._start))
        self.intensity, self.weights = self.arrays
        self.settled: set[Hashable] = set()  # clippers that would change nothing
        self._windows: dict[int, list[Plane]] = {}
        self._rows = _lines(resolution.nfreq)
        self._columns = _lines(padded(nt))
        self._measured = False
        self._current_cells: tuple[int, int] | None = None
        self._changed = np.zeros((resolution.nfreq, padded(nt) // LANES), np.bool_)

    def columns_from(self, start: int) -> tuple[Floats, Floats]:
        """The intensity and weights of the whole plane from column `start` on, as contiguous arrays.

        Their rows keep their length, and so run on into the next row, where no kernel looks.
        """
        _, rows, stride = self._memory.shape
        intensity, weights = (
            part.reshape(-1)[start : start + (rows - 1) * stride].reshape(-1, stride) for part in self._memory
        )
        return intensity, weights

    def windows(self, length: int) -> Iterator["Plane"]:
        """Each window of `length` original samples in turn, or all at once for 0."""
        nt = length // self.resolution.dt
        if nt in (0, self.nt):
            yield self
        elif nt % LANES:
            yield from self._padded_windows(nt)
        else:
            if nt not in self._windows:
                self._windows[nt] = [
                    Plane(self.resolution, nt, self.scratch, self.is_copy, (self, start))
                    for start in range(0, self.nt, nt)
                ]
            yield from self._windows[nt]

    def _padded_windows(self, nt: int) -> Iterator["Plane"]:
        """Windows that are not whole vectors long are worked on as copies, which can be padded."""
        window = Plane(self.resolution, nt, self.scratch, self.is_copy)
        for start in range(0, self.nt, nt):
            window._memory[..., :nt] = self._memory[..., start : start + nt]
            window.invalidate()
            yield window
            self._memory[..., start : start + nt] = window._memory[..., :nt]
        self.invalidate()

    def _overlapping(self) -> Iterator["Plane"]:
        """This plane and every other view of some of its samples."""
        whole = self._whole()
        assert whole is not None, "a window is used only while its plane exists"
        yield whole
        for nt, windows in whole._windows.items():
            yield from windows[self._start // nt : -(-(self._start + self.nt) // nt)]

    def invalidate(self, spare: "Plane | None" = None) -> None:
        """Discard what is remembered of these samples, in every view of them but `spare`."""
        for plane in self._overlapping():
            if plane is not spare:
                plane.settled.clear()
                plane._measured = False
                plane._current_cells = None

    def _mask(self, flagged: Words, df: int) -> float:
        count, weight = moments.mask_flagged(
            self.arrays, flagged, df, self._measured, self._rows, self._columns, self._changed
        )
        if count:
            self.settled.clear()
            self.invalidate(spare=self)
        return weight if self.is_copy else count

    def divide_channels(self, gains: NDArray[np.float32]) -> None:
        values = self.intensity[:, : self.nt]
        with np.errstate(over="ignore"):
            values /= gains[:, None]
        values.clip(-LARGEST, LARGEST, out=values)
        self.invalidate()

    def moments(self, along_time: bool) -> tuple[Doubles, Floats]:
        """The total weight, mean and variance of each channel or time sample, and the lines' extent."""
        if not self._measured:
            moments.measure(self.intensity, self.weights, self.nt, self._rows, self._columns)
            self._measured = True
        lines = self._rows if along_time else self._columns
        out = np.empty((3, lines[0].shape[1]))
        moments.line_moments(self.intensity, self.weights, self.nt, along_time, lines, out)
        return out, lines[1]

    def downsampled(self, df: int, dt: int) -> "Plane":
        """A copy with the weighted mean and summed weight of each cell."""
        self._current_cells = None
        copy = self._refresh(df, dt)
        self._current_cells = None  # the caller is free to change it
        return copy

    def cells(self, df: int, dt: int) -> "Plane":
        """Like `downsampled`, but only to be read, so that it can be brought up to date cheaply."""
        return self if df == dt == 1 else self._refresh(df, dt)

    def _refresh(self, df: int, dt: int) -> "Plane":
        copy = self._copy(df, dt)
        everything = self._current_cells != (df, dt)
        if everything or self._changed.any():
            downsample(self.arrays, self.nt, df, dt, self._changed, everything, copy.arrays)
            self._changed.fill(False)
            self._current_cells = df, dt
            copy.invalidate()
        return copy
