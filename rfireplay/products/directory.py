"""Where a run keeps its files, and how processes share them.

Locks keep apart two commands that create, replace or work on the same run. Even on a file system that has
none, repeats of one command do no harm: each writes the same content, and renames a whole file into place.
"""

import contextlib
import errno
import fcntl
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO

from rfireplay.acquisition import RUN_MARKER, Beam
from rfireplay.bursts import Burst
from rfireplay.errors import InputError
from rfireplay.formats import remove_partials
from rfireplay.products.files import read_json, write_json
from rfireplay.products.manifest import Manifest, Segment
from rfireplay.remap import Moves, move_all
from rfireplay.spans import joined

_BEAM_FILES = "segment-*.h5", "beam.h5", "source.json", "bursts.json", ".*.partial"


@dataclass(frozen=True)
class RunDirectory:
    path: Path

    @property
    def manifest(self) -> Path:
        return self.path / "manifest.json"

    @property
    def events(self) -> Path:
        return self.path / "events.csv"

    @property
    def injections(self) -> Path:
        return self.path / "injections.csv"

    @property
    def scratch(self) -> Path:
        """Where the tasks of a command leave checkpoints for each other."""
        return self.path / ".scratch"

    def folder(self, label: str) -> Path:
        return self.path / "beams" / label

    def source(self, label: str) -> Path:
        return self.folder(label) / "source.json"

    def bursts(self, label: str) -> Path:
        return self.folder(label) / "bursts.json"

    def index(self, label: str) -> Path:
        return self.folder(label) / "beam.h5"

    def segment(self, label: str, segment: Segment) -> Path:
        return self.folder(label) / f"segment-{max(segment.start, 0):012d}-{segment.stop:012d}.h5"

    def read_manifest(self) -> Manifest:
        if not self.manifest.is_file():
            cause = "has no manifest.json, so it is not a run" if self.path.exists() else "does not exist"
            raise InputError(f"{self.path}: {cause}; give the --out folder of `rfireplay run`")
        return read_json(self.manifest, lambda content: Manifest.from_dict(content, self.manifest))

    def write_manifest(self, manifest: Manifest) -> None:
        write_json(self.manifest, manifest.to_dict(), indent=1)

    def check_free(self) -> None:
        """Refuse a folder where a run would replace files that no run made."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file; give --out a folder")
        taken = [path for path in self._top_files() if path.exists()]
        if taken and not (self.path / RUN_MARKER).exists():
            if not self.manifest.exists():
                raise InputError(f"{taken[0]}: is in the way and is not part of a run; choose another --out")
            self.read_manifest()  # a copy of a run may have lost its hidden marker

    def has_segments(self) -> bool:
        return any(self.path.glob("beams/*/segment-*.h5"))

    def clear(self) -> None:
        """Delete the run's own files, and nothing else. The manifest goes last."""
        for folder in list(self.path.glob("beams/*/")):
            self.clear_beam(folder.name)
        self.clear_scratch()
        remove_partials(self._top_files())
        for path in self._top_files():
            path.unlink(missing_ok=True)

    def clear_beam(self, label: str) -> None:
        for path in [path for pattern in _BEAM_FILES for path in self.folder(label).glob(pattern)]:
            path.unlink()
        with contextlib.suppress(OSError):  # it holds something of the user's
            self.folder(label).rmdir()

    def clear_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)

    @contextlib.contextmanager
    def locks(self) -> Iterator["Locks"]:
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / RUN_MARKER).open("ab") as file:
            yield Locks(self.path, file)

    def _top_files(self) -> list[Path]:
        return [self.events, self.injections, self.manifest]


@dataclass(frozen=True)
class Locks:
    """Locks on the marker file: byte 0 for the manifest, then one byte for each segment.

    The system drops them when a process dies, so there is never a stale lock to remove.
    """

    path: Path
    file: IO[bytes]

    @contextlib.contextmanager
    def manifest(self) -> Iterator[None]:
        self._lock(fcntl.LOCK_EX, 0, 1)
        try:
            yield
        finally:
            self._lock(fcntl.LOCK_UN, 0, 1)

    def claim(self, positions: Sequence[int]) -> None:
        """Take these segments until the locks are closed."""
        for start, stop in joined((position, position + 1) for position in positions):
            self._lock(fcntl.LOCK_EX | fcntl.LOCK_NB, 1 + start, stop - start)

    def claim_all(self) -> bool:
        """Whether that is certain, which it is not on a file system without locks."""
        return self._lock(fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 0)

    def is_alone(self) -> bool | None:
        """Whether no other process holds a segment, or None if that cannot be known. It drops our own."""
        try:
            certain = self.claim_all()
        except InputError:
            return False
        self._lock(fcntl.LOCK_UN, 1, 0)
        return certain or None

    def _lock(self, operation: int, first: int, count: int) -> bool:
        try:
            fcntl.lockf(self.file, operation, count, first)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise InputError(
                    f"{self.path}: another process is replaying the same segments; wait for it, or stop it"
                ) from None
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            return False
        return True


def write_source(directory: RunDirectory, beam: Beam, bursts: Sequence[Burst]) -> None:
    directory.folder(beam.label).mkdir(parents=True, exist_ok=True)
    write_json(directory.source(beam.label), beam.to_dict())
    if bursts:
        write_json(directory.bursts(beam.label), [asdict(burst) for burst in bursts])
    else:  # a run that was killed before it wrote its manifest may have left some
        directory.bursts(beam.label).unlink(missing_ok=True)


def read_source(directory: RunDirectory, label: str, moves: Moves = ()) -> Beam:
    beam = read_json(directory.source(label), Beam.from_dict)
    if not moves:
        return beam
    paths = move_all([file.path for file in beam.files], moves)
    files = (file._replace(path=path) for file, path in zip(beam.files, paths, strict=True))
    return replace(beam, files=tuple(files))


def read_bursts(directory: RunDirectory, label: str) -> list[Burst]:
    path = directory.bursts(label)
    return read_json(path, lambda rows: [Burst(**row) for row in rows]) if path.exists() else []
