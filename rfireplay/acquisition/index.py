"""The index: what earlier surveys found, kept in the cache folder so that a header is read only once.

It is only ever a shortcut. An entry is used while the file system shows that nothing under it has changed,
and anything else is read again. The input itself is never written to.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

from rfireplay.caching import cache_folders, read_cached, source_digest, write_cached
from rfireplay.times import DAY_S

Argument = TypeVar("Argument")
Result = TypeVar("Result")
# A file's ctime, mtime and size. No program can set the ctime, so it shows even a disguised edit.
Stamp = tuple[int, int, int]
_KEPT_S = 30 * DAY_S


class Spread(Protocol):
    """Applies a function to each item, wherever it likes, and gives the results in order.

    `on_done` is told the position of each item that is done.
    """

    def __call__(
        self,
        function: Callable[[Argument], Result],
        items: Sequence[Argument],
        on_done: Callable[[int], None] | None = None,
    ) -> list[Result]: ...


def one_by_one(
    function: Callable[[Argument], Result],
    items: Sequence[Argument],
    on_done: Callable[[int], None] | None = None,
) -> list[Result]:
    """The `Spread` that stays in this process."""
    results = []
    for position, item in enumerate(items):
        results.append(function(item))
        if on_done:
            on_done(position)
    return results


def stamps_of(folder: str, names: Iterable[str]) -> list[Stamp | None]:
    """None for a file that is not there. A repeated command spends most of its time in this loop."""
    try:
        descriptor = os.open(folder, getattr(os, "O_PATH", os.O_RDONLY))
    except OSError:
        return [None for _ in names]
    stamps: list[Stamp | None] = []
    try:
        for name in names:
            try:
                status = os.stat(name, dir_fd=descriptor)
                stamps.append((status.st_ctime_ns, status.st_mtime_ns, status.st_size))
            except OSError:
                stamps.append(None)
    finally:
        os.close(descriptor)
    return stamps


def stamp_of(folder: str) -> Stamp | None:
    """A folder's own, which changes when a file is added, removed or renamed."""
    try:
        status = Path(folder).stat()
    except OSError:
        return None
    return status.st_ctime_ns, status.st_mtime_ns, status.st_size


def is_settled(stamp: Stamp, now_ns: int) -> bool:
    """Whether a change after `now_ns` would show. One in the same tick of the disk's clock does not."""
    changed_ns = stamp[0]
    tick_ns = 50_000_000 if changed_ns % 10**9 else 2 * 10**9
    return now_ns - changed_ns > tick_ns


def digest_of(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="surrogateescape")).hexdigest()[:32]


def entry_name(*key: object) -> str:
    return f"index/{digest_of(_code_digest(), *key)}"


def recall(name: str) -> Any:
    """None if there is no such entry."""
    stored = read_cached(name)
    return None if stored is None else pickle.loads(stored)


def remember(name: str, value: object) -> None:
    write_cached(name, pickle.dumps(value))


def forget_old_entries() -> None:
    """Delete what was written over a month ago. It looks once a day."""
    now = time.time()
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            marker = folder / "index/.tidied"
            if not marker.exists() or now - marker.stat().st_mtime > DAY_S:
                marker.touch()
                for path in marker.parent.iterdir():
                    if path.is_file() and now - path.stat().st_mtime > _KEPT_S:
                        path.unlink()


@functools.cache
def _code_digest() -> bytes:
    """Other readers of headers, or other rules for joining files, may find something else."""
    return source_digest(Path(__file__).with_name("survey.py"))
