"""What every format provides, and the checks and file access that they share."""

import contextlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Bytes
from rfireplay.errors import InputError
from rfireplay.samples import Axes, Block
from rfireplay.times import DAY_S, Clock

HEAD_BYTES = 512
MAX_CHANNELS = 2**17
FREQUENCY_LIMITS_MHZ = (1e-3, 1e6)
SAMPLE_TIME_LIMITS_S = (1e-7, 1e3)

Keyword = int | float | str


class BadFile(InputError):
    """A file that cannot be read."""

    remedy = "copy it again, or leave it out"

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}; {self.remedy}"


class UnknownFormat(BadFile):
    """A file that no format recognises. It may be damaged data, or a stray."""


class OtherContent(BadFile):
    """A sound HDF5, FITS or SIGPROC file that holds something other than intensity."""


class CompressedFile(UnknownFormat):
    """A file that must be unpacked before anything can be said about its content. The cause says how."""

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


class SampleSpan(NamedTuple):
    """Stored samples `first` to `first + nt`, which begin `offset` sample times after the file's first."""

    first: int
    offset: int
    nt: int


@dataclass(frozen=True, slots=True)
class Header:
    """Where a file belongs. Files can share a time line if their `beam` and `observation` agree."""

    axes: Axes
    start_s: float  # on any scale that the files of an observation share
    spans: tuple[SampleSpan, ...]
    fingerprint: int  # equal for copies; tells them from other data with the same time
    clock: Clock
    beam: int = 0
    # The source's name or, at CHIME, the Unix time of FPGA count 0 in ns. None agrees with any other.
    observation: int | str | None = ""
    binning: int = 1
    has_realtime_mask: bool = False
    damage: str = ""  # why a part of the file is left out
    claimed_nt: int = 0  # the length that a file which is cut short says it should have
    unnamed_ifs: bool = False  # it has four IFs, and does not say whether they are Stokes parameters
    keywords: tuple[tuple[str, Keyword], ...] = ()  # source, position and telescope, by SIGPROC's names
    notes: tuple[str, ...] = ()  # what the user should hear about how the file is read

    def __post_init__(self) -> None:
        axes = self.axes
        check_channels(axes.nfreq)
        lowest, highest = FREQUENCY_LIMITS_MHZ
        band = f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g} MHz"
        require(lowest <= axes.freq_lo_mhz < axes.freq_hi_mhz <= highest, f"it claims a band of {band}")
        check_sample_time(axes.dt_s)
        require(abs(self.start_s) < 1e14, f"it claims to start at {self.start_s:g} s")
        require(0 <= self.beam < 10**6, f"it claims to be beam {self.beam}")
        require(bool(self.spans) and all(span.nt > 0 for span in self.spans), "it holds no samples")

    @property
    def stop_s(self) -> float:
        return self.start_s + (self.spans[-1].offset + self.spans[-1].nt) * self.axes.dt_s


class LostSamples(BadFile):
    """A file whose samples cannot be read, but whose header still says where they belong."""

    def __init__(self, path: str, cause: str, header: Header, format: "type[InputFile]") -> None:
        super().__init__(path, cause)
        self.args = path, cause, header, format
        self.header = header
        self.format = format


class InputFile(ABC):
    """One file. Making it reads the header only, and it keeps nothing open. Faults are `ValueError`."""

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]  # only to tell a damaged file from a stray
    magic: ClassVar[bytes]  # found within the first `magic_within` bytes
    magic_within: ClassVar[int]
    path: str
    header: Header
    stokes = False  # whether unnamed IFs are I, Q, U and V, and not two powers and their cross terms

    @abstractmethod
    def __init__(self, path: str, file: IO[bytes]) -> None: ...

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Stored samples `start` to `stop`, or the whole of a packed chunk."""

    def realtime_mask(self) -> Bytes | None:
        """The mask that L1 stored: (channel, nt / 8), lowest bit first, 1 = kept."""
        return None

    @contextlib.contextmanager
    def keeping_place(self, header: Header) -> Iterator[None]:
        """For checks that come after the header is known. A fault there does not move the time line."""
        try:
            with blaming(self.path):
                yield
        except BadFile as error:
            raise LostSamples(self.path, error.cause, header, type(self)) from None

    @classmethod
    def longest_gap_s(cls, header: Header) -> float:
        """After a longer silence, this file starts a new acquisition."""
        return DAY_S


def require(condition: bool | np.bool_, cause: str) -> None:
    if not condition:
        raise ValueError(cause)


def check_channels(nfreq: int) -> None:
    require(0 < nfreq <= MAX_CHANNELS, f"it claims {nfreq} channels, and the limit is {MAX_CHANNELS}")


def check_sample_time(dt_s: float) -> None:
    shortest, longest = SAMPLE_TIME_LIMITS_S
    require(shortest <= dt_s <= longest, f"it claims samples of {dt_s:g} s")


@contextlib.contextmanager
def blaming(path: str) -> Iterator[None]:
    """Turn what our parsers, the system and h5py raise into a `BadFile`."""
    try:
        yield
    except FileNotFoundError:
        raise BadFile(path, "there is no such file") from None
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        raise BadFile(path, " ".join(cause.split())[:200]) from None


def read_at(file: IO[bytes], offset: int, size: int) -> bytes:
    data = os.pread(file.fileno(), size, offset)
    require(len(data) == size, f"it is cut short before byte {offset + size}")
    return data


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def on_grid(values: NDArray[np.floating], what: str) -> tuple[float, NDArray[np.int64]]:
    """The step and the positions of rising values that lie on an even grid, which may have holes."""
    require(len(values) > 1 and np.all(np.abs(values) < 1e14), f"its {what} are too few or not finite")
    steps = np.diff(values.astype(np.float64))
    span = steps.sum()
    require(steps.min() > span * 1e-12, f"its {what} repeat or are out of order")
    unit = steps[steps < 1.5 * steps.min()].mean()
    positions = np.concatenate([[0], np.rint(steps / unit).cumsum()]).astype(np.int64)
    step = float(span / positions[-1])
    require(np.abs(values - values[0] - step * positions).max() < step / 8, f"its {what} are unevenly spaced")
    return step, positions


def spans_of(positions: NDArray[np.int64], length: int = 1) -> tuple[SampleSpan, ...]:
    """The unbroken spans among rows of `length` samples, from each row's position."""
    firsts = [0, *(np.flatnonzero(np.diff(positions) != 1) + 1).tolist()]
    return tuple(
        SampleSpan(first * length, int(positions[first] - positions[0]) * length, (stop - first) * length)
        for first, stop in zip(firsts, [*firsts[1:], len(positions)], strict=True)
    )
