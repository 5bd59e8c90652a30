"""The file that `--cluster` takes: which jobs to ask Slurm or PBS for."""

import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes
from pydantic import BaseModel, ConfigDict, Field, field_validator

from rfireplay.errors import InputError
from rfireplay.replay.workers.queue_jobs import SUBMIT, QueueKind
from rfireplay.text import load_yaml, validate

VERSION = 1
LOOPBACK = "127.0.0.1"
_OURS = {"version", "kind", "jobs", "interface", "host"}
_WORDS = "walltime", "interface", "host", "queue", "account"
_LINES = "python", "log_directory", "local_directory", "resource_spec", "job_extra_directives"
_QUOTED = "local_directory", "queue", "account", "walltime", "resource_spec"
_VARIABLE = r"\$\w+|\$\{\w+(?::?-[\w./]*)?\}"  # $NAME, ${NAME} or ${NAME:-/default}


class ClusterFile(BaseModel):
    """The keys that are not in `_OURS` are dask-jobqueue's own, and go to it as they are."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    version: int = VERSION
    kind: QueueKind
    jobs: int = Field(1, ge=1, le=10_000)
    cores: int = Field(ge=1, le=4096)
    memory: str
    walltime: str = "04:00:00"
    interface: str | None = None
    host: str | None = None
    queue: str | None = None
    account: str | None = None
    python: str | None = None
    log_directory: str | None = None
    local_directory: str | None = None
    resource_spec: str | None = None
    job_extra_directives: list[str] | None = None
    job_directives_skip: list[str] | None = None
    job_script_prologue: list[str] | None = None

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"this rfireplay reads version {VERSION}, not {version}; upgrade rfireplay")
        return version

    @field_validator("kind", mode="before")
    @classmethod
    def _any_case(cls, kind: Any) -> Any:
        return kind.lower() if isinstance(kind, str) else kind

    @field_validator("memory")
    @classmethod
    def _has_unit(cls, memory: str) -> str:
        try:
            if "," not in memory and parse_bytes(memory) >= 2**20:
                return memory
        except (ValueError, OverflowError):
            pass
        raise ValueError(f"{memory!r} is not the memory of a job; give it with a unit, as in 64GiB")

    @field_validator(*_WORDS, *_LINES)
    @classmethod
    def _on_one_line(cls, value: str | list[str] | None) -> str | list[str] | None:
        """A second line would be run as a command by the job script."""
        if value is None:
            return None
        lines = [text.strip() for text in ([value] if isinstance(value, str) else value)]
        if any(re.search(r"[\r\n\0]", line) for line in lines):
            raise ValueError("holds a line break; write it on one line")
        return lines[0] if isinstance(value, str) else lines

    @field_validator("interface", "host")
    @classmethod
    def _one_word(cls, name: str | None) -> str | None:
        if name and not re.fullmatch(r"[\w.:/@%\[\]-]+", name):
            raise ValueError(f"{name!r} is not one name; give one, such as ib0 or 10.0.0.1")
        return name

    def jobqueue_options(self) -> dict[str, Any]:
        """One single-threaded worker for each core, and everything on loopback unless the file says not."""
        scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        worker = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if self.host or not self.interface:
            scheduler["host"] = self.host or LOOPBACK
        if not self.host and not self.interface:
            worker += ["--host", LOOPBACK]
        given = self.model_dump(exclude=_OURS, exclude_none=True)
        given |= {key: _quoted(given[key]) for key in _QUOTED if given.get(key)}
        return given | {
            "python": self._python(),
            "processes": self.cores,
            "job_name": "rfireplay",
            "interface": self.interface or "",  # None would take one from dask's own config
            "scheduler_options": scheduler,
            "worker_extra_args": worker,
        }

    def _python(self) -> str:
        """`python` is a path, or a command with arguments such as `singularity exec image.sif python`."""
        python = self.python or sys.executable
        first = python.split()[0]
        is_command = "/" not in first or shutil.which(first)
        return python if is_command and not os.path.exists(python) else _quoted(python)  # noqa: PTH110

    def script(self, cluster: Any, name: str) -> str:
        """The script of one job for the `cluster` that `start` gave. Its workers' names begin with `name`."""
        spec = cluster.new_spec
        script: str = spec["cls"](cluster.scheduler_address, name, **spec["options"]).job_script()
        if self.log_directory:  # which dask-jobqueue also creates, so it could not be quoted beforehand
            directive = rf"(?m)^(#\w+ -[eo] )({re.escape(self.log_directory)}/.*)$"
            script = re.sub(directive, lambda match: match[1] + _quoted(match[2]), script)
        return script

    def start(self, path: Path) -> Any:
        """A dask-jobqueue cluster with its scheduler running, and no job yet."""
        if not shutil.which(SUBMIT[self.kind]):
            raise InputError(f"{path}: {SUBMIT[self.kind]} is not on the PATH; run this on a login node")
        try:
            from dask_jobqueue import PBSCluster, SLURMCluster
        except ImportError:
            raise InputError(f"{path}: --cluster needs dask-jobqueue; pip install dask-jobqueue") from None
        try:
            return {"slurm": SLURMCluster, "pbs": PBSCluster}[self.kind](**self.jobqueue_options())
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(f"{path}: {str(error).splitlines()[0]}; correct the file") from None


def _quoted(path: str) -> str:
    """`path` as one word of a job script, in which `~` and `$TMPDIR` still expand, and nothing is run."""
    if re.fullmatch(rf"([\w@%+=:,./~-]|{_VARIABLE})*+", path) or re.fullmatch(r"'[^']*'", path):
        return path
    if re.fullmatch(r'"[^"]*"', path):  # the user has quoted it, but that would not stop a command in it
        path = path[1:-1]
    home, rest = ("~/", path[2:]) if path.startswith("~/") else ("", path)
    escaped = re.sub(rf'({_VARIABLE})|["`\\$]', lambda match: match[1] or f"\\{match[0]}", rest)
    return f'{home}"{escaped}"'


def load_cluster_file(path: Path) -> ClusterFile:
    return validate(ClusterFile, load_yaml(path, as_text=_WORDS), str(path))
