"""The place of a file on a time line, and the record of one that could not be read."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rfireplay.spans import Span, joined


@dataclass(frozen=True)
class Fault:
    """A file that was left out, and why."""

    path: str
    cause: str

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


class FileSpan(NamedTuple):
    """Samples `start` to `start + nt` of a beam, all from one file. Most files are one span."""

    path: str
    size: int  # of the whole file, in bytes
    mtime_ns: int
    fingerprint: int
    start: int
    nt: int
    skip: int = 0  # samples of the file that come before this span, at the beam's resolution
    binning: int = 1  # samples of the beam for each stored one
    has_realtime_mask: bool = False
    channel: int = 0  # the beam's channel at which a subband's file begins
    nfreq: int = 0  # the channels in a subband's file, or 0 if it holds the whole band

    @property
    def stop(self) -> int:
        return self.start + self.nt

    @property
    def stretch(self) -> int:
        """What releases 0.1 and 0.2 called `binning`."""
        return self.binning

    def cut(self, start: int, stop: int) -> "FileSpan":
        start = max(start, self.start)
        stop = min(stop, self.stop)
        return self._replace(start=start, nt=stop - start, skip=self.skip + start - self.start)


def covering(spans: Sequence[FileSpan], start: int, stop: int) -> Sequence[FileSpan]:
    """Those of a beam's spans that hold some of the samples `start` to `stop`."""
    if spans and spans[0].nfreq:  # subbands overlap in time, so their ends are in no order
        return [span for span in spans if max(span.start, start) < min(span.stop, stop)]
    return spans[touching(spans, start, stop)]


def touching(spans: Sequence[FileSpan], start: int, stop: int) -> slice:
    """Which of these spans, in order and apart, hold some of the samples `start` to `stop`."""
    first = bisect_right(spans, start, key=lambda span: span.stop)
    return slice(first, bisect_left(spans, stop, key=lambda span: span.start) if stop > start else first)


def spans_of(files: Iterable[FileSpan]) -> list[Span]:
    """The samples that these files cover."""
    return joined((file.start, file.stop) for file in files)
