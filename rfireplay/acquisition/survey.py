"""Finds the beams in what the user named, from headers alone."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.discovery import RUN_MARKER, Candidate, discover
from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.grouping import Acquisition, DataFile, group_files
from rfireplay.acquisition.streams import Remap
from rfireplay.acquisition.timeline import lay_out
from rfireplay.errors import InputError
from rfireplay.formats import SUFFIXES, open_source
from rfireplay.formats.base import BadFile, OtherContent, UnknownFormat, blaming

_THREADS = 16
_BATCH = 128
_MAX_WARNINGS = 10
_UNFINISHED_COPY = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".download", "~")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Survey:
    beams: list[Beam]  # by number, then by time
    faults: list[Fault]  # data that is lost
    ignored: list[Fault]  # strays and copies, whose absence loses nothing


@dataclass(frozen=True)
class _Stray:
    reason: Fault
    named: bool


def find_beams(
    inputs: Sequence[str | Path] | str | Path,
    *,
    remap: Remap = (),
    strict: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Survey:
    """Group files, folders, globs, stream files and run-lists into beams.

    `remap` holds (old, new) prefixes for listed paths. A file that cannot be read is a gap and a warning,
    or an `InputError` if `strict`. `progress` is told how many files are done, and of how many.
    """
    inputs = [inputs] if isinstance(inputs, str | Path) else inputs
    candidates, faults = discover(inputs, remap)
    outcomes = []
    for batch in _read_headers(candidates):
        outcomes += batch
        if progress:
            progress(len(outcomes), len(candidates))
    faults += [outcome for outcome in outcomes if isinstance(outcome, Fault)]
    strays = [outcome for outcome in outcomes if isinstance(outcome, _Stray)]
    named_strays = [stray.reason for stray in strays if stray.named]
    acquisitions = sorted(group_files(each for each in outcomes if isinstance(each, DataFile)), key=_order)
    if not acquisitions:
        raise _no_data(inputs, faults or named_strays)
    used = (file for acquisition in acquisitions for file in acquisition.files.values())
    faults += [Fault(file.path, file.header.damage) for file in used if file.header.damage]
    if strict and faults:
        raise _with_remedy(faults[0], "copy it again, or run without --strict to mask what is lost")
    copies = [copy for acquisition in acquisitions for copy in acquisition.duplicates]
    _warn(faults, "left as a gap")
    _warn(named_strays + copies, "ignored")
    beams = [
        lay_out(acquisition, index)
        for _, of_one_beam in groupby(acquisitions, lambda acquisition: acquisition.first.header.beam)
        for index, acquisition in enumerate(of_one_beam)
    ]
    return Survey(beams, faults, [stray.reason for stray in strays] + copies)


def _read_headers(candidates: Sequence[Candidate]) -> Iterator[list[DataFile | Fault | _Stray]]:
    """In batches. Threads hide a network disk's waits, but slow a local one, so they start on demand."""

    def read(batch: Sequence[Candidate]) -> list[DataFile | Fault | _Stray]:
        return [_read_header(candidate) for candidate in batch]

    batches = (candidates[first : first + _BATCH] for first in range(0, len(candidates), _BATCH))
    began, began_cpu = time.monotonic(), time.thread_time()
    for batch in batches:
        yield read(batch)
        if time.monotonic() - began > 0.1 + 4 * (time.thread_time() - began_cpu):
            break
    pool = ThreadPoolExecutor(_THREADS)
    try:
        yield from pool.map(read, batches)
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the remaining files


def _read_header(candidate: Candidate) -> DataFile | Fault | _Stray:
    path = candidate.path
    try:
        source = open_source(path)
        with blaming(path):
            status = Path(path).stat()
    except BadFile as error:
        fault = Fault(path, error.cause)
        return _Stray(fault, candidate.named) if candidate.stream is None and _is_stray(error) else fault
    return DataFile(path, status.st_size, status.st_mtime_ns, type(source), source.header, candidate.stream)


def _is_stray(error: BadFile) -> bool:
    name = error.path.lower()
    if isinstance(error, OtherContent) or name.endswith(_UNFINISHED_COPY):
        return True
    return isinstance(error, UnknownFormat) and Path(name).suffix not in SUFFIXES


def _order(acquisition: Acquisition) -> tuple[int, int, float, str]:
    header = acquisition.first.header
    return header.beam, header.clock.unix_ns or 0, header.start_s, acquisition.first.path


def _no_data(inputs: Sequence[str | Path], faults: Sequence[Fault]) -> InputError:
    if faults:
        # Of a run-list's faults, one that knows its remedy is the most useful.
        telling = next((fault for fault in faults if ";" in fault.cause), faults[0])
        return _with_remedy(telling, "no data is left to read, so check the input")
    for run in (name for name in inputs if os.path.lexists(Path(name) / RUN_MARKER)):
        return InputError(f"{run}: it is a run directory, which is not searched for data; give its input")
    remedy = "give CHIME msgpack or HDF5, filterbank or PSRFITS files, or name a stream file or run-list"
    return InputError(f"{', '.join(map(str, inputs[:3])) or 'INPUT'}: no data was found; {remedy}")


def _with_remedy(fault: Fault, remedy: str) -> InputError:
    return InputError(str(fault) if ";" in fault.cause else f"{fault}; {remedy}")


def _warn(faults: Sequence[Fault], outcome: str) -> None:
    for fault in faults[:_MAX_WARNINGS]:
        log.warning("%s (%s)", fault, outcome)
    if len(faults) > _MAX_WARNINGS:
        log.warning("%d more files are %s", len(faults) - _MAX_WARNINGS, outcome)
