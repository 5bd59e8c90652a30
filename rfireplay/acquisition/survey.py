"""Finds the beams in what the user named, from their headers."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from rfireplay import arguments
from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.chunk_grid import check_chunks
from rfireplay.acquisition.discovery import RUN_MARKER, discover
from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.grouping import DataFile, group_files
from rfireplay.acquisition.headers import read_headers
from rfireplay.acquisition.subbands import Acquisition, join_subbands
from rfireplay.acquisition.timeline import clock_of, lay_out
from rfireplay.errors import InputError, suggest
from rfireplay.formats import BadFile, SpectraFile, blaming, kind_of_ifs, open_source
from rfireplay.phrases import counted, html_table
from rfireplay.remap import RemapLike, as_moves

IFS_CHOICES = ("auto", "stokes", "coherence")
_MAX_WARNINGS = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Survey:
    beams: list[Beam]  # by number, then by time
    faults: list[Fault]  # data that is lost
    ignored: list[Fault]  # strays and copies, whose absence loses nothing

    def __repr__(self) -> str:
        return f"<survey: {self._counts()}>"

    def _repr_html_(self) -> str:
        return html_table(list(map(_row, self.beams)), [self._counts()])

    def _counts(self) -> str:
        kinds: dict[str, Sized] = {"beam": self.beams, "bad file": self.faults, "ignored file": self.ignored}
        return ", ".join(counted(len(found), kind) for kind, found in kinds.items())


def _row(beam: Beam) -> dict[str, str]:
    return {
        "beam": beam.label,
        "format": beam.format,
        "UTC": beam.clock.iso(0) or "",
        "seconds": f"{beam.duration_s:.1f}",
        "gaps": str(len(beam.gaps())),
        "channels": str(beam.axes.nfreq),
        "MHz": f"{beam.axes.freq_lo_mhz:g} to {beam.axes.freq_hi_mhz:g}",
        "sample (ms)": f"{beam.axes.dt_s * 1e3:g}",
        "files": str(len(beam.sizes)),
    }


def find_beams(
    inputs: Iterable[str | Path] | str | Path,
    *,
    remap: RemapLike = (),
    strict: bool = False,
    ifs: str = "auto",
    progress: Callable[[int, int], None] | None = None,
) -> Survey:
    """Group data files into beams, each on one time line, without replaying them.

    Args:
        inputs: files, folders, globs, stream files or run-lists. One needs no list.
        remap: where the files that a stream file or run-list names are now: `"OLD=NEW"`, a dict, or a
            list of such texts or of (old, new) pairs of folders.
        strict: raise `InputError` at a file that cannot be read. Otherwise it is a gap, with a warning.
        ifs: what a filterbank of four IFs holds: "stokes" (I, Q, U, V), "coherence" (AA, BB and their
            cross terms), or "auto" to tell from its samples.
        progress: called with the number of headers read so far, and the number of files.

    Returns:
        A survey, whose `beams` are in order of number and time. Its `faults` are the files that are lost,
        and `ignored` the strays and copies. A beam's `nt`, `spans()` and `gaps()` are in samples.

    Example:
        >>> beam = rfireplay.find_beams("storm").beams[0]
        >>> beam.number, beam.duration_s, beam.gaps()
    """
    named = arguments.listed(inputs)
    for each in named:
        arguments.path("inputs", each)
    ifs = _ifs_choice(ifs)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress={progress!r:.80}: give a function of two numbers, or leave it out")
    paths, faults = discover(named, as_moves(remap))
    headers = read_headers(paths, progress)
    bad = {fault.path for fault in headers.faults}
    files, misplaced = check_chunks(headers.files, bad - {file.path for file in headers.files})
    faults += headers.faults + [fault for fault in misplaced if fault.path not in bad]
    acquisitions = [each for each in join_subbands(group_files(files)) if _readable(each)]
    if not acquisitions:
        raise _no_data(named, faults or headers.named_strays or headers.archives)
    used = [file for acquisition in acquisitions for file in _readable(acquisition)]
    faults += [Fault(file.path, file.header.damage) for file in used if file.header.damage]
    if strict and faults:
        raise _with_remedy(faults[0], "copy it again, or run without --strict to mask what is lost")
    copies = [copy for each in acquisitions for series in each.series for copy in series.duplicates]
    _warn(faults, "left as a gap")
    _warn(headers.named_strays + copies, "ignored")
    _tell_notes(used)
    if ifs != "auto" and not any(file.header.unnamed_ifs for file in used):
        log.warning("--ifs %s has no effect, since no input is a filterbank of four IFs", ifs)
    return Survey(_beams(acquisitions, ifs), faults, headers.strays + copies)


def _ifs_choice(ifs: object) -> str:
    choice = str(ifs).strip().lower()
    if choice not in IFS_CHOICES:
        raise InputError(f"--ifs {ifs}: it is not a choice; {suggest(choice, IFS_CHOICES)}")
    return choice


def _readable(acquisition: Acquisition) -> list[DataFile]:
    return [file for file in acquisition.files() if not file.lost]


def _beams(acquisitions: Sequence[Acquisition], ifs: str) -> list[Beam]:
    timed = [(each.first, clock_of(each, acquisitions), each) for each in acquisitions]
    timed.sort(key=lambda row: (row[0].header.beam, row[1].unix_ns or 0, row[0].header.start_s, row[0].path))
    return [
        lay_out(acquisition, index, clock, _ifs_of(acquisition, ifs))
        for _, of_one_beam in groupby(timed, lambda row: row[0].header.beam)
        for index, (_, clock, acquisition) in enumerate(of_one_beam)
    ]


def _ifs_of(acquisition: Acquisition, choice: str) -> str:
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
        log.warning(
            "%s: its samples do not show what its four IFs are, so the first two are added, as for AA and "
            "BB; if they are I, Q, U and V, give --ifs stokes",
            path,
        )
    return kind or "coherence"


def _no_data(inputs: Sequence[str | Path], faults: Sequence[Fault]) -> InputError:
    if faults:
        # Of a run-list's faults, one that knows its remedy is the most useful.
        telling = next((fault for fault in faults if ";" in fault.cause), faults[0])
        return _with_remedy(telling, "no data is left to read, so check the input")
    for run in (name for name in inputs if os.path.lexists(Path(name) / RUN_MARKER)):
        return InputError(f"{run}: it is a run directory, which is not searched for data; give its input")
    remedy = "give CHIME msgpack, HDF5, filterbank or PSRFITS files, or name a stream file or run-list"
    return InputError(f"{', '.join(map(str, inputs[:3])) or 'INPUT'}: no data was found; {remedy}")


def _with_remedy(fault: Fault, remedy: str) -> InputError:
    return InputError(str(fault) if ";" in fault.cause else f"{fault}; {remedy}")


def _warn(faults: Sequence[Fault], outcome: str) -> None:
    for fault in faults[:_MAX_WARNINGS]:
        log.warning("%s (%s)", fault, outcome)
    if len(faults) > _MAX_WARNINGS:
        log.warning("%d more files are %s", len(faults) - _MAX_WARNINGS, outcome)


def _tell_notes(files: Iterable[DataFile]) -> None:
    """Each note once, however many files it is true of."""
    paths = defaultdict(list)
    for file in files:
        for note in file.header.notes:
            paths[note].append(file.path)
    for note, (first, *others) in paths.items():
        log.warning(
            "%s: %s%s", first, note, f" (also in {counted(len(others), 'other file')})" if others else ""
        )
