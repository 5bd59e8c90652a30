"""Files that appear under their final name only when they are whole."""

import contextlib
import io
import os
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any


class Sink(io.FileIO):
    """A file that keeps a failed write to itself until `check` is called.

    HDF5 cannot close a file after a write has failed, and may crash as it tries. It must never see one.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        done = 0
        with self._deferring():
            while done < len(whole) and not self.error:
                done += super().write(whole[done:])
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """HDF5 reads back space that it has not written yet, and expects zeros there."""
        whole = memoryview(buffer).cast("B")
        done = super().readinto(whole) or 0
        whole[done:] = bytes(len(whole) - done)
        return done

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self.error:
            raise OSError(self.error.errno, self.error.strerror, str(Path(self.name).parent))

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextlib.contextmanager
def whole_file(path: str | Path) -> Iterator[Sink]:
    """Write under a name that no other process uses, and rename when all is safely on disk."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{secrets.token_hex(6)}.partial"
    try:
        with Sink(partial, "x+") as sink:
            try:
                yield sink
            finally:
                sink.check()  # a failed write is the cause of whatever went wrong after it
            os.fsync(sink.fileno())
        partial.replace(path)
    except OSError as error:
        if str(error.filename) == str(partial):  # a name that the user has never seen
            error.filename = str(path)
        raise
    finally:
        with contextlib.suppress(OSError):  # this must not hide why the write failed
            partial.unlink()


def remove_partials(paths: Sequence[Path]) -> None:
    """Delete what killed writers of `paths` left behind."""
    wanted = set(paths)
    for folder in {path.parent for path in paths}:
        for partial in folder.glob(".*.partial"):
            if folder / partial.name[1:].rsplit(".", 2)[0] in wanted:
                partial.unlink(missing_ok=True)
