"""The places of files on a time line, and the record of a file that could not be read."""

import base64
import functools
import json
import os
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rfireplay.formats import NT_CHUNK
from rfireplay.spans import Span, joined


@dataclass(frozen=True)
class Fault:
    """A file that was left out, and why."""

    path: str
    cause: str
    has_remedy: bool = field(default=False, compare=False, repr=False)  # the cause ends in what to do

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


class Outline(NamedTuple):
    """All that planning needs to know of a beam's files. It does not grow with their number."""

    spans: list[Span]  # the samples that they cover
    files: int
    nbytes: int
    is_packed: bool  # all are unbinned CHIME chunks, which stay at one byte a sample in memory
    folders: list[str]

    @classmethod
    def of(cls, files: Sequence[FileSpan]) -> "Outline":
        sizes = {file.path: file.size for file in files}
        return cls(
            spans=spans_of(files),
            files=len(sizes),
            nbytes=sum(sizes.values()),
            is_packed=all(file.nt == NT_CHUNK and file.binning == 1 for file in files),
            folders=sorted(set(map(os.path.dirname, sizes))),
        )


@dataclass(frozen=True, eq=False, repr=False)
class FileList(Sequence[FileSpan]):
    """A beam's files, compressed to about 15 bytes each until someone looks at one.

    An hour of all CHIME's beams is 3.7 million files. In this form the driver can hold them, and compare
    them with what a run recorded, without unpacking any.
    """

    outline: Outline
    compressed: bytes  # zlib of a JSON list, which has a list for each field of `FileSpan`

    @classmethod
    def of(cls, files: Sequence[FileSpan]) -> "FileList":
        if isinstance(files, FileList):
            return files
        columns = json.dumps(list(zip(*files, strict=True)), separators=(",", ":"))
        return cls(Outline.of(files), zlib.compress(columns.encode()))

    def __len__(self) -> int:
        return len(_expanded(self.compressed))

    def __getitem__(self, index: Any) -> Any:
        return _expanded(self.compressed)[index]

    def __iter__(self) -> Iterator[FileSpan]:
        return iter(_expanded(self.compressed))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, FileList) and self.compressed == other.compressed:
            return True
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(self.outline.nbytes)

    def to_dict(self) -> dict[str, Any]:
        packed = {
            "zlib_base64": base64.b64encode(self.compressed).decode(),
            "crc32": zlib.crc32(self.compressed),
        }
        return self.outline._asdict() | packed

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "FileList":
        outline = Outline(*(stored[name] for name in Outline._fields))
        compressed = base64.b64decode(stored["zlib_base64"])
        if zlib.crc32(compressed) != stored["crc32"]:
            raise ValueError("the list of files fails its checksum")
        return cls(outline._replace(spans=[(start, stop) for start, stop in outline.spans]), compressed)


@functools.lru_cache(maxsize=4)
def _expanded(compressed: bytes) -> tuple[FileSpan, ...]:
    return tuple(map(FileSpan._make, zip(*json.loads(zlib.decompress(compressed)), strict=True)))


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
