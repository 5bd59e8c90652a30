"""Lays the files of an acquisition on one time line, at its finest binning."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.file_spans import FileSpan, touching
from rfireplay.acquisition.grouping import TIME_SLACK_S, DataFile
from rfireplay.acquisition.subbands import Acquisition
from rfireplay.formats import Header
from rfireplay.times import FPGA_COUNT_NS, Clock


def lay_out(acquisition: Acquisition, index: int, clock: Clock, ifs: str) -> Beam:
    """The beam that is acquisition `index` of its number."""
    first = acquisition.first
    by_time = sorted(acquisition.files(), key=lambda file: file.header.start_s)
    finest = min(by_time, key=lambda file: (file.header.binning, file.lost, -file.header.spans[0].nt)).header
    spans: list[FileSpan] = []
    nt = 0
    for series, channel in zip(acquisition.series, acquisition.channels, strict=True):
        files = series.in_order()
        placed = list(_placed(files, finest, first.header.start_s))
        nt = max(nt, _claimed_stop(files, placed), *(span.stop for span in placed))
        lost = {file.path for file in files if file.lost}
        laid = _without_overlaps([span for span in placed if span.path not in lost])
        if acquisition.band:
            laid = [span._replace(channel=channel, nfreq=series.first.header.axes.nfreq) for span in laid]
        spans += laid
    return Beam(
        number=first.header.beam,
        acquisition=index,
        axes=replace(acquisition.band, dt_s=finest.axes.dt_s) if acquisition.band else finest.axes,
        nt=nt,
        clock=clock,
        files=tuple(sorted(spans, key=lambda span: span.start)),
        format=first.format.name,
        origin=first.origin,
        prelude=first.stream.prelude if first.stream else (),
        ifs=ifs,
        keywords=dict(first.header.keywords),
    )


def clock_of(acquisition: Acquisition, others: Sequence[Acquisition]) -> Clock:
    """Only some of CHIME's chunks hold the UTC of FPGA count 0. Any of them will do.

    If a beam has none, the beams that were saved beside it at the same counts may.
    """
    clock = acquisition.first.header.clock
    if clock.first_fpga is None or clock.unix_ns is not None:
        return clock
    epochs = _epochs(acquisition) or {
        epoch for other in others if _saved_together(acquisition, other) for epoch in _epochs(other)
    }
    return (
        replace(clock, unix_ns=epochs.pop() + clock.first_fpga * FPGA_COUNT_NS) if len(epochs) == 1 else clock
    )


def _epochs(acquisition: Acquisition) -> set[int]:
    observations = (file.header.observation for file in acquisition.files())
    return next(({each} for each in observations if isinstance(each, int)), set())


def _saved_together(one: Acquisition, other: Acquisition) -> bool:
    """Whether they are different beams, of one time, in one folder or in folders side by side."""
    (a, *_) = one.series
    (b, *_) = other.series
    return (
        isinstance(b.observation, int)
        and a.first.header.beam != b.first.header.beam
        and a.meets(b)
        and b.meets(a)
        and a.first.origin.rpartition("/")[0] == b.first.origin.rpartition("/")[0]
    )


def _placed(files: Sequence[DataFile], finest: Header, origin_s: float) -> Iterator[FileSpan]:
    """Each file is placed from the end of the one before, so that no error in the sample time adds up."""
    dt_s = finest.axes.dt_s
    stop = 0
    stop_s = origin_s
    for file in files:
        header = file.header
        gap_s = header.start_s - stop_s
        start = max(stop + (round(gap_s / dt_s) if abs(gap_s) > TIME_SLACK_S else 0), 0)
        binning = header.binning // finest.binning
        for stored in header.spans:
            span = FileSpan(
                path=file.path,
                size=file.size,
                mtime_ns=file.mtime_ns,
                fingerprint=header.fingerprint,
                start=start + stored.offset * binning,
                nt=stored.nt * binning,
                skip=stored.first * binning,
                binning=binning,
                has_realtime_mask=header.has_realtime_mask,
            )
            yield span
        stop = span.stop
        stop_s = header.stop_s


def _claimed_stop(files: Sequence[DataFile], placed: Sequence[FileSpan]) -> int:
    """Where a truncated last file says that it ends, if the others show that files are so long.

    A short sample of a long observation claims a length too, and that is no gap.
    """
    last = files[-1]
    longest = max((sum(span.nt for span in file.header.spans) for file in files[:-1]), default=0)
    if not last.header.damage or last.header.claimed_nt > longest:
        return 0
    return next(span.start for span in placed if span.path == last.path) + last.header.claimed_nt


def _without_overlaps(spans: list[FileSpan]) -> list[FileSpan]:
    """Finer samples win. Then the later file does, as the end of the earlier one may be padding."""
    laid: list[FileSpan] = []
    for span in sorted(spans, key=lambda span: (-span.binning, span.start)):
        under = touching(laid, span.start, span.stop)
        covered = laid[under]
        before = [old.cut(old.start, span.start) for old in covered[:1] if old.start < span.start]
        after = [old.cut(span.stop, old.stop) for old in covered[-1:] if old.stop > span.stop]
        laid[under] = [*before, span, *after]
    return laid
