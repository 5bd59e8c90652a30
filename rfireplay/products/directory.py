"""Where a run keeps its files, and how processes share them.

Locks keep apart two commands that create, replace or work on the same run. Even on a file system that has
none, repeats of one command do no harm: each writes the same content, and renames a whole file into place.
"""

import contextlib
import errno
import fcntl
import functools
import gzip
import json
import logging
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

from rfireplay.acquisition import RUN_MARKER, Beam
from rfireplay.bursts import Burst
from rfireplay.errors import InputError
from rfireplay.formats import SUFFIXES, remove_partials
from rfireplay.products.files import DamagedProduct, read_json, write_bytes, write_json
from rfireplay.products.manifest import BeamEntry, Manifest, Segment
from rfireplay.spans import joined

log = logging.getLogger(__name__)
_BEAM_FILES = "segment-*.h5", "beam.h5", "source.json", "bursts.json", ".*.partial"
_LOG_FILES = "commands.jsonl", "run.log", "merge.log", "shard-*-of-*.log"
_TABLES = "events.csv", "groups.csv", "injections.csv"


@dataclass(frozen=True)
class RunDirectory:
    path: Path

    @property
    def manifest(self) -> Path:
        return self.path / "manifest.json"

    @property
    def spare_manifest(self) -> Path:
        """A copy, since the manifest is the one file that cannot be made again from the others."""
        return self.path / ".manifest.json.gz"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    @property
    def events(self) -> Path:
        return self.path / "events.csv"

    @property
    def injections(self) -> Path:
        return self.path / "injections.csv"

    @property
    def scratch(self) -> Path:
        """Where tasks leave checkpoints for each other."""
        return self.path / ".scratch"

    def folder(self, label: str) -> Path:
        return self.path / "beams" / label

    def source(self, label: str) -> Path:
        return self.folder(label) / "source.json"

    def bursts(self, label: str) -> Path:
        """Where versions 1 and 2 kept what is now a part of the source."""
        return self.folder(label) / "bursts.json"

    def index(self, label: str) -> Path:
        return self.folder(label) / "beam.h5"

    def segment(self, label: str, segment: Segment) -> Path:
        return self.folder(label) / _segment_name(segment)

    def has_manifest(self) -> bool:
        return self.manifest.exists() or self.spare_manifest.exists()

    def read_manifest(self, *, or_spare: bool = False) -> Manifest:
        if not self.has_manifest():
            cause = "has no manifest.json, so it is not a run" if self.path.exists() else "does not exist"
            raise InputError(f"{self.path}: {cause}; give the --out folder of `rfireplay run`")
        try:
            return _read_manifest(self.manifest)
        except DamagedProduct as damage:
            try:
                spare = _read_manifest(self.spare_manifest)
            except DamagedProduct:
                raise InputError(
                    f"{self.manifest}: is damaged; restore it, or replay again with --overwrite"
                ) from None
            if not or_spare:
                raise damage from None
            return spare

    def write_manifest(self, manifest: Manifest) -> None:
        content = manifest.to_dict()
        write_json(self.manifest, content | {"crc32": _checksum(content)}, indent=1)
        write_bytes(self.spare_manifest, gzip.compress(self.manifest.read_bytes(), 1, mtime=0))

    def restore_manifest(self) -> bool:
        """Replace a damaged manifest by the spare, and say whether there was need. Needs its lock."""
        try:
            self.read_manifest()
        except DamagedProduct:
            write_bytes(self.manifest, gzip.decompress(self.spare_manifest.read_bytes()))
            return True
        return False

    def finished_segments(self, beam: BeamEntry) -> list[Segment]:
        """One listing of a folder costs a shared disk far less than a look at each file."""
        try:
            names = set(os.listdir(self.folder(beam.label)))  # noqa: PTH208
        except FileNotFoundError:
            return []
        return [segment for segment in beam.segments if _segment_name(segment) in names]

    def missing_segments(self, manifest: Manifest) -> dict[int, str]:
        """The beam of each segment that has no file, by the segment's position in the manifest."""
        done = {(beam.label, segment) for beam in manifest.beams for segment in self.finished_segments(beam)}
        segments = enumerate(manifest.segments())
        return {i: beam.label for i, (beam, segment) in segments if (beam.label, segment) not in done}

    def check_free(self) -> None:
        """Refuse a folder where a run would replace files that no run made."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file; give --out a folder")
        taken = [path for path in self._top_files() if path.exists()]
        if taken and not (self.path / RUN_MARKER).exists():
            if not self.has_manifest():
                raise InputError(f"{taken[0]}: is in the way and is not part of a run; choose another --out")
            self.read_manifest(or_spare=True)  # a copy of a run may have lost its hidden marker

    def has_segments(self) -> bool:
        return any(self.path.glob("beams/*/segment-*.h5"))

    def clear(self) -> None:
        """Delete the run's own files, and nothing else. The manifest goes last."""
        for folder in list(self.path.glob("beams/*/")):
            self.clear_beam(folder.name)
        self.clear_scratch()
        logs = [path for pattern in _LOG_FILES for path in self.logs.glob(pattern)]
        for path in [*logs, *self._top_files()]:
            path.unlink(missing_ok=True)

    def clear_beam(self, label: str) -> None:
        for path in [path for pattern in _BEAM_FILES for path in self.folder(label).glob(pattern)]:
            path.unlink()
        with contextlib.suppress(OSError):  # it holds something of the user's
            self.folder(label).rmdir()

    def clear_scratch(self) -> None:
        """Delete what only a run that is under way needs, and what killed writers left at the top."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        remove_partials(self._top_files())

    def new_token(self) -> Path:
        """For a file that workers must find. No node can answer for a new name from its cache."""
        return self.path / f".worker-test-{secrets.token_hex(6)}"

    def clear_tokens(self) -> None:
        """Those of killed commands. No other command may be running."""
        for path in self.path.glob(".worker-test-*"):
            path.unlink(missing_ok=True)

    def clear_partials(self, label: str) -> None:
        """Only once all the beam's segments are there, since then nobody is writing one."""
        for path in self.folder(label).glob(".*.partial"):
            path.unlink(missing_ok=True)

    def claimed(self, positions: Iterable[int]) -> set[int] | None:
        """Which of these segments a running command has claimed, or None if this disk has no locks."""
        found = set()
        try:
            with (self.path / RUN_MARKER).open("rb", buffering=0) as file:
                for position in positions:
                    file.seek(1 + position)
                    try:
                        os.lockf(file.fileno(), os.F_TEST, 1)  # which only looks, so it is in nobody's way
                    except (BlockingIOError, PermissionError):
                        found.add(position)
        except FileNotFoundError:
            pass
        except OSError:
            return None
        return found

    @contextlib.contextmanager
    def locks(self) -> Iterator["Locks"]:
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / RUN_MARKER).open("ab") as file:
            yield Locks(self.path, file)

    def _top_files(self) -> list[Path]:
        return [*(self.path / name for name in _TABLES), self.spare_manifest, self.manifest]


def runs_in(path: Path) -> list[Path]:
    """The folder itself if it is a run, or its variants if it is that of a comparison. Otherwise none."""
    if (path / RUN_MARKER).exists() or (RunDirectory(path).has_manifest() and (path / "beams").is_dir()):
        return [path]
    variants = sorted(marker.parent for marker in path.glob(f"runs/*/{RUN_MARKER}"))
    others = (each for each in path.iterdir() if each.name != "runs") if variants else ()
    holds_data = any(each.is_dir() or each.suffix in SUFFIXES for each in others)
    return [] if holds_data else variants


def _segment_name(segment: Segment) -> str:
    return f"segment-{max(segment.start, 0):012d}-{segment.stop:012d}.h5"


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def _read_manifest(path: Path) -> Manifest:
    def build(content: Any) -> Manifest:
        manifest = Manifest.from_dict(content, path)
        if "crc32" in content and content.pop("crc32") != _checksum(content):
            _warn_of_edit(path, path.stat().st_ctime_ns)
        return manifest

    return read_json(path, build)


@functools.cache
def _warn_of_edit(path: Path, ctime_ns: int) -> None:
    """Once for each state of the file, though a command reads it several times."""
    log.warning(
        "%s: has been edited or garbled, and is taken as it stands; to have it as it was written, delete it "
        "and repeat the `rfireplay run` command",
        path,
    )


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


class BeamSource(NamedTuple):
    """What a beam of a run was made from: its files, and the bursts that were added to them."""

    beam: Beam
    bursts: list[Burst]


def write_source(directory: RunDirectory, source: BeamSource) -> None:
    label = source.beam.label
    directory.folder(label).mkdir(parents=True, exist_ok=True)
    write_json(directory.source(label), source.beam.to_dict() | {"bursts": list(map(asdict, source.bursts))})
    directory.bursts(label).unlink(missing_ok=True)


def read_source(directory: RunDirectory, label: str) -> BeamSource:
    def as_bursts(rows: list[dict[str, Any]]) -> list[Burst]:
        return [Burst(**row) for row in rows]

    def build(stored: dict[str, Any]) -> BeamSource:
        if "bursts" in stored:
            bursts = as_bursts(stored.pop("bursts"))
        else:
            bursts = read_json(directory.bursts(label), as_bursts) if directory.bursts(label).exists() else []
        return BeamSource(Beam.from_dict(stored).compressed(), bursts)

    return read_json(directory.source(label), build)
