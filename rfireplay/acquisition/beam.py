"""One acquisition of one beam."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from rfireplay.acquisition.file_spans import Fault, FileList, FileSpan, Outline, covering, spans_of
from rfireplay.acquisition.reader import Reader
from rfireplay.formats import Keyword
from rfireplay.phrases import counted
from rfireplay.samples import Axes
from rfireplay.times import FPGA_COUNT_S, Clock

L1_ALIGN = 4096  # L1 starts a window wherever the samples since FPGA count 0 are a multiple of this
_PROBE = 4096  # samples that are read at once to see whether a file works


def l1_phase(clock: Clock, axes: Axes) -> int | None:
    return (
        None if clock.first_fpga is None else clock.first_fpga // round(axes.dt_s / FPGA_COUNT_S) % L1_ALIGN
    )


@dataclass(frozen=True)
class Beam:
    """A time line of `nt` samples, counted from the first. What no file covers is a gap."""

    number: int
    acquisition: int  # 0, 1, ... among the acquisitions of this number, by time
    axes: Axes
    nt: int
    clock: Clock
    files: Sequence[FileSpan]  # by their starts; a file with jumps in time has several
    format: str = ""
    origin: str = ""  # the folder, stream file or run-list entry that it came from
    prelude: tuple[dict[str, Any], ...] = ()  # rf_pipelines transforms that its stream file runs first
    ifs: str = ""  # "stokes" or "coherence" for a filterbank of four IFs
    keywords: dict[str, Keyword] = field(default_factory=dict, hash=False)  # see `Header.keywords`

    def __repr__(self) -> str:
        size = f"{self.axes.nfreq} channels, {self.duration_s:.1f} s, {counted(self.outline.files, 'file')}"
        return f"<beam {self.label} of {self.origin}: {size}>"

    @property
    def label(self) -> str:
        return f"{self.number:04d}-{self.acquisition}" if self.acquisition else f"{self.number:04d}"

    @property
    def duration_s(self) -> float:
        return self.nt * self.axes.dt_s

    @property
    def l1_phase(self) -> int | None:
        """How many samples before the first one L1's window began. None if there is no FPGA count."""
        return l1_phase(self.clock, self.axes)

    @property
    def sizes(self) -> dict[str, int]:
        """The bytes in each file, by path."""
        return {file.path: file.size for file in self.files}

    @property
    def outline(self) -> Outline:
        return self.files.outline if isinstance(self.files, FileList) else Outline.of(self.files)

    @property
    def nbytes(self) -> int:
        return self.outline.nbytes

    @property
    def is_packed(self) -> bool:
        return self.outline.is_packed

    def spans(self) -> list[tuple[int, int]]:
        """The (start, stop) of each unbroken span of data."""
        return list(self.files.outline.spans) if isinstance(self.files, FileList) else spans_of(self.files)

    def gaps(self) -> list[tuple[int, int]]:
        """The (start, stop) of each span with no data. A bad first or last file leaves one at an end."""
        edges = [0, *(edge for span in self.spans() for edge in span), self.nt]
        return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]

    def part(self, start: int, stop: int) -> "Beam":
        """The same time line, with only the files that samples `start` to `stop` need."""
        return replace(self, files=tuple(covering(self.files, start, stop)))

    def compressed(self) -> "Beam":
        return replace(self, files=FileList.of(self.files))

    def expanded(self) -> "Beam":
        return replace(self, files=tuple(self.files))

    def reader(self, on_fault: Callable[[Fault], None] | None = None) -> Reader:
        """A file that fails becomes a gap and goes to `on_fault`. Without that, it raises `InputError`."""
        return Reader(self.files, self.axes, on_fault, stokes=self.ifs == "stokes")

    def is_readable(self, span: tuple[int, int]) -> bool:
        """Whether every file with some of these samples can be read now. All of them are read to see."""
        faults: list[Fault] = []
        reader = self.reader(faults.append)
        for start in range(*span, _PROBE):
            reader.read(start, min(start + _PROBE, span[1]))
            if faults:
                return False
        return True

    def to_dict(self) -> dict[str, Any]:
        stored = asdict(replace(self, files=()))
        return stored | {"files": FileList.of(self.files).to_dict(), "prelude": list(self.prelude)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Beam":
        files = stored["files"]  # a plain list in run directories of versions 1 and 2
        parts: dict[str, Any] = {
            "axes": Axes(**stored["axes"]),
            "clock": Clock.from_dict(stored["clock"]),
            "files": FileList.from_dict(files)
            if isinstance(files, dict)
            else tuple(FileSpan(*each) for each in files),
            "prelude": tuple(stored["prelude"]),
        }
        return cls(**(stored | parts))
