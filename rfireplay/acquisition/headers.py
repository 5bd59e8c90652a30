"""Reads the headers of one folder, unless the index has them, and sorts data from damage and from strays."""

import functools
import hashlib
import marshal
import pickle
import secrets
import time
import zlib
from collections.abc import Container, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rfireplay.acquisition.discovery import Folder, FoundPath
from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.grouping import DataFile, grouped
from rfireplay.acquisition.index import (
    Stamp,
    digest_of,
    entry_name,
    is_settled,
    recall,
    remember,
    stamp_of,
    stamps_of,
)
from rfireplay.caching import turn_to_make
from rfireplay.formats import (
    SUFFIXES,
    BadFile,
    CompressedFile,
    LostSamples,
    OtherContent,
    UnknownFormat,
    blaming,
    open_source,
)

_THREADS = 16
_BATCH = 128
_UNFINISHED_COPY = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".download", "~")


class Reject(NamedTuple):
    """A file whose header could not be read."""

    fault: Fault
    is_stray: bool  # it is no data, so nothing is lost
    is_named: bool = False  # the user asked for it
    is_archive: bool = False  # it may hold data, once it is unpacked


class FolderSummary(NamedTuple):
    """What a folder held when it was last looked at. This is all that the driver gets to see of it."""

    numbers: frozenset[int]  # of the beams that have files in it
    rejects: list[Reject]
    stamp: Stamp | None = None  # of the folder itself
    stamps: str = ""  # a digest of those of its files. It is random if one was too new to be sure of

    @property
    def digest(self) -> str:
        return digest_of(self.stamps, self.rejects)


class _FolderHeaders(NamedTuple):
    digest: str  # of the summary that they belong to
    by_beam: dict[int, bytes]  # apart, so that one beam of a shared folder costs only its share

    def of(self, number: int) -> list[tuple[Stamp | None, DataFile]]:
        return pickle.loads(zlib.decompress(self.by_beam[number])) if number in self.by_beam else []


def summarise_folder(folder: Folder, checked: Container[int] | None = None) -> FolderSummary:
    """Each file is checked against the index if the folder holds a beam in `checked`, or if that is None.

    For the folders of other beams it is enough that no file has come or gone, which takes one `stat`.
    """
    known: FolderSummary | None = recall(_summary_name(folder))
    if known and known.stamp and checked is not None and all(each.is_stray for each in known.rejects):
        is_wanted = any(number in checked for number in known.numbers)
        if not is_wanted and known.stamp == stamp_of(folder.path):
            return known
    try:
        return _bring_up_to_date(folder, known)
    except OSError as error:
        return FolderSummary(frozenset(), [Reject(Fault(folder.path, str(error.strerror)), is_stray=False)])


def files_of_beam(folder: Folder, summary: FolderSummary, number: int) -> tuple[list[DataFile], bool]:
    """The headers of one beam in a folder, and whether they are still those that `summary` describes."""
    headers = _headers_of(folder, summary.digest)
    return [file for _, file in headers.of(number)], headers.digest == summary.digest


@functools.lru_cache(maxsize=64)
def _headers_of(folder: Folder, digest: str) -> _FolderHeaders:
    stored: _FolderHeaders | None = recall(_headers_name(folder))
    if stored and stored.digest == digest:
        return stored
    # This node has another cache folder, or none.
    return _read_folder(_look_at(folder), stored)[1]


def _summary_name(folder: Folder) -> str:
    return entry_name("summary", folder.path, folder.searched, folder.given)


def _headers_name(folder: Folder) -> str:
    return entry_name("headers", folder.path)


class _FolderState(NamedTuple):
    """What the file system says of a folder. A stamp is None if it is too new to be sure of."""

    folder: Folder
    stamp: Stamp | None
    names: list[str]
    stamps: list[Stamp | None]
    digest: str


def _look_at(folder: Folder) -> _FolderState:
    now_ns = time.time_ns()
    own = stamp_of(folder.path)
    names = folder.names()
    stamps = stamps_of(folder.path, names)
    if is_settled(max(filter(None, [own, *stamps]), default=(0, 0, 0)), now_ns):
        # Version 2 of marshal is several times as quick as `repr`, and like it depends on the values alone.
        return _FolderState(
            folder, own, names, stamps, hashlib.sha256(marshal.dumps((names, stamps), 2)).hexdigest()
        )
    settled = [stamp if stamp and is_settled(stamp, now_ns) else None for stamp in stamps]
    return _FolderState(folder, None, names, settled, secrets.token_hex(16))


def _bring_up_to_date(folder: Folder, known: FolderSummary | None) -> FolderSummary:
    state = _look_at(folder)
    if known and _still_holds(known, state):
        return known
    # The shards of an array start together, and one reading will do for all of them.
    with turn_to_make(_headers_name(folder)):
        if (known := recall(_summary_name(folder))) and _still_holds(known, state):
            return known
        summary, headers = _read_folder(state, recall(_headers_name(folder)))
        remember(_headers_name(folder), headers)
        remember(_summary_name(folder), summary)
    return summary


def _still_holds(known: FolderSummary, state: _FolderState) -> bool:
    """Bad files are always tried again, since a disk that was away comes back with no change to them."""
    if (known.stamp, known.stamps) != (state.stamp, state.digest):
        return False
    bad = sorted({Path(reject.fault.path).name for reject in known.rejects})
    again = [(found, _read_header(found)) for _, found in state.folder.files(bad)]
    return known.rejects == [_reject(found, each) for found, each in again if isinstance(each, BadFile)]


def _read_folder(state: _FolderState, old: _FolderHeaders | None) -> tuple[FolderSummary, _FolderHeaders]:
    """Only the files that are new or have changed since `old` are opened."""
    old = old or _FolderHeaders("", {})
    earlier: dict[tuple[str, Stamp | None], DataFile] = {
        (file.path, stamp): file for number in old.by_beam for stamp, file in old.of(number) if stamp
    }
    stamps = dict(zip(state.names, state.stamps, strict=True))
    stamped = [(found, stamps[name]) for name, found in state.folder.files(state.names)]
    unknown = [found for found, stamp in stamped if (found.path, stamp) not in earlier]
    outcomes = dict(zip(unknown, (each for batch in _in_batches(unknown) for each in batch), strict=True))
    files: list[tuple[Stamp | None, DataFile]] = []
    rejects = []
    for found, stamp in stamped:
        outcome = outcomes.get(found) or replace(earlier[found.path, stamp], stream=found.stream)
        if isinstance(outcome, DataFile):
            files.append((stamp, outcome))
            continue
        rejects.append(_reject(found, outcome))
        if isinstance(outcome, LostSamples) and not rejects[-1].is_stray:
            files.append(
                (None, DataFile(found.path, 0, 0, outcome.format, outcome.header, found.stream, True))
            )
    by_beam = {
        own[0][1].header.beam: zlib.compress(pickle.dumps(own), 1)
        for own in grouped(files, lambda pair: pair[1].header.beam)
    }
    summary = FolderSummary(frozenset(by_beam), rejects, state.stamp, state.digest)
    return summary, _FolderHeaders(summary.digest, by_beam)


def _reject(found: FoundPath, error: BadFile) -> Reject:
    fault = Fault(found.path, error.cause, has_remedy=isinstance(error, CompressedFile))
    return Reject(
        fault, found.stream is None and _is_stray(error), found.named, isinstance(error, CompressedFile)
    )


def _in_batches(paths: Sequence[FoundPath]) -> Iterator[list[DataFile | BadFile]]:
    """Threads hide a network disk's waits, but slow a local one, so they start on demand."""

    def read(batch: Sequence[FoundPath]) -> list[DataFile | BadFile]:
        return [_read_header(found) for found in batch]

    batches = (paths[first : first + _BATCH] for first in range(0, len(paths), _BATCH))
    began = time.monotonic()
    began_cpu = time.thread_time()
    for batch in batches:
        yield read(batch)
        if time.monotonic() - began > 0.1 + 4 * (time.thread_time() - began_cpu):
            break
    pool = ThreadPoolExecutor(_THREADS)
    try:
        yield from pool.map(read, batches)
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the remaining files


def _read_header(found: FoundPath) -> DataFile | BadFile:
    try:
        source = open_source(found.path)
        with blaming(found.path):
            status = Path(found.path).stat()
    except BadFile as error:
        return error
    return DataFile(found.path, status.st_size, status.st_mtime_ns, type(source), source.header, found.stream)


def _is_stray(error: BadFile) -> bool:
    path = Path(error.path)
    if isinstance(error, OtherContent) or error.path.lower().endswith(_UNFINISHED_COPY):
        return True
    if not isinstance(error, UnknownFormat) or path.suffix.lower() in SUFFIXES:
        return False
    unpacked = path.with_suffix("")  # `a.fil.gz` is data that goes unread, unless `a.fil` lies beside it
    return (
        not (isinstance(error, CompressedFile) and unpacked.suffix.lower() in SUFFIXES) or unpacked.exists()
    )
