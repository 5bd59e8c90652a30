"""From the headers of one beam number to its acquisitions, each on a time line at its finest binning."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.chunk_grid import check_chunks
from rfireplay.acquisition.discovery import Folder
from rfireplay.acquisition.file_spans import Fault, FileSpan, touching
from rfireplay.acquisition.grouping import TIME_SLACK_S, DataFile, group_files
from rfireplay.acquisition.headers import FolderSummary, files_of_beam
from rfireplay.acquisition.index import entry_name, recall, remember
from rfireplay.acquisition.subbands import Acquisition, join_subbands
from rfireplay.formats import BadFile, Header, SpectraFile, blaming, kind_of_ifs, open_source
from rfireplay.times import FPGA_COUNT_NS, Clock


class DatedBeam(NamedTuple):
    """An acquisition before it has its number, and what is needed to compare it with those of other beams."""

    beam: Beam
    start_s: float  # on the scale of its headers
    stop_s: float
    epoch_ns: int | None  # at CHIME, the Unix time of FPGA count 0, which only some chunks hold
    first_path: str


@dataclass(frozen=True)
class BeamSurvey:
    """All that the headers say of one beam number."""

    timelines: list[DatedBeam]
    faults: list[Fault]  # files that are misplaced or damaged, though their headers could be read
    copies: list[Fault]
    notes: list[str]
    header_notes: dict[str, tuple[str, int]]  # the first file of which each is true, and how many there are


def survey_beam(request: tuple[int, list[tuple[Folder, FolderSummary]]], ifs: str) -> BeamSurvey:
    """The acquisitions of a beam number, from the folders that hold it or else from the index."""
    number, folders = request
    name = entry_name(
        "beam", number, ifs, [(folder.path, folder.searched, folder.given) for folder, _ in folders]
    )
    digests = [summary.digest for _, summary in folders]
    if (known := recall(name)) and known[0] == digests:
        return known[1]

    parts = [files_of_beam(folder, summary, number) for folder, summary in folders]
    files = [file for own, _ in parts for file in own]
    bad = {each.fault.path for _, summary in folders for each in summary.rejects if not each.is_stray}
    placed, misplaced = check_chunks(files, bad - {file.path for file in files})
    notes: list[str] = []
    acquisitions = [each for each in join_subbands(group_files(placed), notes) if _readable(each)]
    used = [file for acquisition in acquisitions for file in _readable(acquisition)]
    damaged = [Fault(file.path, file.header.damage) for file in used if file.header.damage]
    survey = BeamSurvey(
        timelines=[_timeline(each, _ifs_of(each, ifs, notes)) for each in acquisitions],
        faults=[fault for fault in misplaced if fault.path not in bad] + damaged,
        copies=[copy for each in acquisitions for series in each.series for copy in series.duplicates],
        notes=notes,
        header_notes=_header_notes(used),
    )
    # A note may say that samples could not be read, which can be over next time.
    if not notes and all(is_current for _, is_current in parts):
        remember(name, (digests, survey))
    return survey


def with_epoch(clock: Clock, epoch_ns: int | None) -> Clock:
    if epoch_ns is None or clock.first_fpga is None or clock.unix_ns is not None:
        return clock
    return replace(clock, unix_ns=epoch_ns + clock.first_fpga * FPGA_COUNT_NS)


def _readable(acquisition: Acquisition) -> list[DataFile]:
    return [file for file in acquisition.files() if not file.lost]


def _header_notes(files: Iterable[DataFile]) -> dict[str, tuple[str, int]]:
    paths = defaultdict(list)
    for file in files:
        for note in file.header.notes:
            paths[note].append(file.path)
    return {note: (own[0], len(own)) for note, own in paths.items()}


def _ifs_of(acquisition: Acquisition, choice: str, notes: list[str]) -> str:
    """One verdict for the whole beam, which is stored with it, so that every reader adds the same IFs."""
    files = [file for file in _readable(acquisition) if file.header.unnamed_ifs]
    if not files or choice != "auto":
        return choice if files else ""
    path = max(files, key=lambda file: file.header.spans[0].nt).path
    try:
        with blaming(path):
            source = open_source(path)
            kind = kind_of_ifs(source) if isinstance(source, SpectraFile) else None
    except BadFile:  # it is reported when its samples are read
        kind = None
    if kind is None:
        notes.append(
            f"{path}: its samples do not show what its four IFs are, so the first two are added, as for AA "
            "and BB; if they are I, Q, U and V, give --ifs stokes"
        )
    return kind or "coherence"


def _timeline(acquisition: Acquisition, ifs: str) -> DatedBeam:
    first = acquisition.first
    observations = (file.header.observation for file in acquisition.files())
    epoch_ns = next((each for each in observations if isinstance(each, int)), None)
    beam = _lay_out(acquisition, with_epoch(first.header.clock, epoch_ns), ifs)
    return DatedBeam(
        beam.compressed(), first.header.start_s, acquisition.series[0].stop_s, epoch_ns, first.path
    )


def _lay_out(acquisition: Acquisition, clock: Clock, ifs: str) -> Beam:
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
        acquisition=0,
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
