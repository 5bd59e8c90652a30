"""Reads the header of every file that was found, and sorts data from damage and from strays."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from rfireplay.acquisition.discovery import FoundPath
from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.grouping import DataFile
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


@dataclass
class Headers:
    files: list[DataFile] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)  # data that is lost
    strays: list[Fault] = field(default_factory=list)  # no data
    named_strays: list[Fault] = field(default_factory=list)  # those of them that the user asked for
    archives: list[Fault] = field(default_factory=list)  # those of them that may hold data, once unpacked


def read_headers(paths: Sequence[FoundPath], progress: Callable[[int, int], None] | None) -> Headers:
    headers = Headers()
    done = 0
    for batch in _in_batches(paths):
        for found, outcome in zip(paths[done : done + len(batch)], batch, strict=True):
            _add(headers, found, outcome)
        done += len(batch)
        if progress:
            progress(done, len(paths))
    return headers


def _add(headers: Headers, found: FoundPath, outcome: DataFile | BadFile) -> None:
    if isinstance(outcome, DataFile):
        headers.files.append(outcome)
        return
    fault = Fault(found.path, outcome.cause)
    if found.stream is None and _is_stray(outcome):
        headers.strays.append(fault)
        if found.named:
            headers.named_strays.append(fault)
        if isinstance(outcome, CompressedFile):
            headers.archives.append(fault)
        return
    headers.faults.append(fault)
    if isinstance(outcome, LostSamples):
        headers.files.append(DataFile(found.path, 0, 0, outcome.format, outcome.header, found.stream, True))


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
