"""What each command leaves in a run's folder `logs`: a record of itself, and a log with times.

`commands.jsonl` has a line of JSON when a command begins, and a fuller one when it ends. The log is plain
text, in `run.log`, `merge.log` or `shard-I-of-N.log`. No product depends on either, so trouble in writing
them stops nothing.
"""

import contextlib
import json
import logging
import os
import platform
import secrets
import sys
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from rfireplay.options import Shard
from rfireplay.phrases import printable
from rfireplay.products.directory import RunDirectory

_JOB_VARIABLES = (
    "SLURM_ARRAY_JOB_ID",
    "SLURM_ARRAY_TASK_ID",
    "SLURM_JOB_ID",
    "PBS_JOBID",
    "LSB_JOBID",
    "JOB_ID",
)
# Those whose arithmetic or file handling the products pass through.
_DEPENDENCIES = (
    "rfireplay numpy numba llvmlite scipy pandas h5py hdf5plugin astropy dask distributed pydantic"
)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class CommandRecord:
    """`ended` is None while the command runs, or if it was killed."""

    verb: str  # "run" or "merge"
    id: str = field(default_factory=lambda: secrets.token_hex(6))
    argv: list[str] = field(default_factory=lambda: list(sys.argv))
    folder: str = field(default_factory=os.getcwd)
    shard: str | None = None
    host: str = field(default_factory=platform.node)
    pid: int = field(default_factory=os.getpid)
    job: dict[str, str] = field(
        default_factory=lambda: {key: os.environ[key] for key in _JOB_VARIABLES if key in os.environ}
    )
    worker_hosts: list[str] = field(default_factory=list)
    began: str = field(default_factory=_now)
    ended: str | None = None
    stopped: bool = False  # by Ctrl-C or SIGTERM
    error: str = ""  # why it failed, if it did
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def job_id(self) -> str:
        """As the queue shows it, which is 1234_7 for a task of a Slurm array."""
        array = [self.job[key] for key in _JOB_VARIABLES[:2] if key in self.job]
        return "_".join(array) or next(iter(self.job.values()), "")


class Logbook(logging.Handler):
    """Collects the warnings of a command from its start, though it learns only later where they go."""

    def __init__(self, verb: str, shard: Shard | None = None) -> None:
        super().__init__(logging.WARNING)
        self.record = CommandRecord(verb, shard=str(shard) if shard else None)
        self._file_name = log_name(shard) if shard else f"{verb}.log"
        self._lines = [f"{self.record.began} began on {self.record.host}: {' '.join(self.record.argv)}"]
        self._folders: list[Path] = []

    def __enter__(self) -> Self:
        logging.getLogger("rfireplay").addHandler(self)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        logging.getLogger("rfireplay").removeHandler(self)
        self.record.ended = _now()
        self.record.stopped = not isinstance(error, Exception | None)
        if isinstance(error, Exception):
            self.record.error = str(error) or repr(error)
        if self.record.error:
            self.note(f"failed: {self.record.error}")
        else:
            self.note("stopped" if self.record.stopped else "done")
        for folder in self._folders:
            self._store_record(folder)

    def keep_in(self, directory: RunDirectory) -> None:
        self._folders.append(directory.logs)
        _append(directory.logs / self._file_name, self._lines)
        self._store_record(directory.logs)

    def note(self, text: str) -> None:
        line = f"{_now()} {text}"
        self._lines.append(line)
        for folder in self._folders:
            _append(folder / self._file_name, [line])

    def emit(self, record: logging.LogRecord) -> None:
        self.note(f"warning: {record.getMessage()}")
        others = [each for each in logging.getLogger("rfireplay").handlers if each is not self]
        if not others and not logging.root.handlers and logging.lastResort:  # which our being here turns off
            logging.lastResort.handle(record)

    def _store_record(self, folder: Path) -> None:
        loaded = (name for name in _DEPENDENCIES.split() if name in sys.modules)
        versions = {name: str(getattr(sys.modules[name], "__version__", "")) for name in loaded}
        self.record.versions = {"python": platform.python_version(), **versions}
        _append(folder / "commands.jsonl", [json.dumps(asdict(self.record))])


def log_name(shard: Shard) -> str:
    return f"shard-{shard.number}-of-{shard.count}.log"


def read_commands(directory: RunDirectory) -> list[CommandRecord]:
    """In the order in which they began. A line that a kill has cut short is left out."""
    records = {}
    with contextlib.suppress(OSError):
        for line in (directory.logs / "commands.jsonl").read_bytes().splitlines():
            with contextlib.suppress(ValueError, TypeError):
                record = CommandRecord(**json.loads(line))
                records[record.id] = record
    return list(records.values())


def _append(path: Path, lines: list[str]) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with path.open("a", encoding="utf-8") as file:
            with contextlib.suppress(OSError):  # appending from several nodes is not safe without it
                os.lockf(file.fileno(), os.F_LOCK, 0)
            file.write("".join(f"{printable(line)}\n" for line in lines))
