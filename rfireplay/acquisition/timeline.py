"""Lays the files of an acquisition on one time line, at its finest binning."""

from collections.abc import Iterator, Sequence

from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.file_spans import FileSpan, touching
from rfireplay.acquisition.grouping import TIME_SLACK_S, Acquisition, DataFile
from rfireplay.formats.base import Header


def lay_out(acquisition: Acquisition, index: int) -> Beam:
    """The beam that is acquisition `index` of its number."""
    files = [acquisition.files[key] for key in sorted(acquisition.files)]
    finest = min((file.header for file in files), key=lambda header: (header.binning, -header.runs[0].nt))
    spans = _without_overlaps(list(_placed(files, finest)))
    first = files[0]
    return Beam(
        number=first.header.beam,
        acquisition=index,
        axes=finest.axes,
        nt=spans[-1].stop,
        clock=first.header.clock,
        files=tuple(spans),
        format=first.format.name,
        origin=first.origin,
        prelude=first.stream.prelude if first.stream else (),
    )


def _placed(files: Sequence[DataFile], finest: Header) -> Iterator[FileSpan]:
    """Each file is placed from the end of the one before, so that no error in the sample time adds up."""
    dt_s = finest.axes.dt_s
    stop, stop_s = 0, files[0].header.start_s
    for file in files:
        header = file.header
        gap_s = header.start_s - stop_s
        start = max(stop + (round(gap_s / dt_s) if abs(gap_s) > TIME_SLACK_S else 0), 0)
        stretch = header.binning // finest.binning
        for run in header.runs:
            span = FileSpan(
                path=file.path,
                size=file.size,
                mtime_ns=file.mtime_ns,
                fingerprint=header.fingerprint,
                start=start + run.offset * stretch,
                nt=run.nt * stretch,
                skip=run.first * stretch,
                stretch=stretch,
                has_realtime_mask=header.has_realtime_mask,
            )
            yield span
        stop, stop_s = span.stop, header.stop_s


def _without_overlaps(spans: list[FileSpan]) -> list[FileSpan]:
    """Finer samples win. Then the later file does, as the end of the earlier one may be padding."""
    laid: list[FileSpan] = []
    for span in sorted(spans, key=lambda span: (-span.stretch, span.start)):
        under = touching(laid, span.start, span.stop)
        covered = laid[under]
        before = [old.cut(old.start, span.start) for old in covered[:1] if old.start < span.start]
        after = [old.cut(span.stop, old.stop) for old in covered[-1:] if old.stop > span.stop]
        laid[under] = [*before, span, *after]
    return laid
