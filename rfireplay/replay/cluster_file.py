"""The file that `--cluster` takes: which jobs to ask Slurm or PBS for."""

import shutil
from pathlib import Path
from typing import Any, Literal

from dask.utils import parse_bytes
from pydantic import BaseModel, ConfigDict, Field, field_validator

from rfireplay.errors import InputError
from rfireplay.text import load_yaml, validate

VERSION = 1
LOOPBACK = "127.0.0.1"
_SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}
_OURS = {"version", "kind", "jobs", "interface", "host"}


class ClusterFile(BaseModel):
    """The keys that are not in `_OURS` are dask-jobqueue's own, and go to it as they are."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    version: int = VERSION
    kind: Literal["slurm", "pbs"]
    jobs: int = Field(1, ge=1, le=10_000)
    cores: int = Field(ge=1, le=4096)
    memory: str = Field(coerce_numbers_to_str=True)
    walltime: str = Field("04:00:00", coerce_numbers_to_str=True)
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

    def jobqueue_options(self) -> dict[str, Any]:
        """One single-threaded worker for each core, and everything on loopback unless the file says not."""
        scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        worker = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if self.host or not self.interface:
            scheduler["host"] = self.host or LOOPBACK
        if not self.host and not self.interface:
            worker += ["--host", LOOPBACK]
        return self.model_dump(exclude=_OURS, exclude_none=True) | {
            "processes": self.cores,
            "job_name": "rfireplay",
            "interface": self.interface or "",  # None would take one from dask's own config
            "scheduler_options": scheduler,
            "worker_extra_args": worker,
        }

    def start(self, path: Path) -> Any:
        """A dask-jobqueue cluster with its scheduler running, and no job yet."""
        if not shutil.which(_SUBMIT[self.kind]):
            raise InputError(f"{path}: {_SUBMIT[self.kind]} is not on the PATH; run this on a login node")
        try:
            from dask_jobqueue import PBSCluster, SLURMCluster
        except ImportError:
            raise InputError(f"{path}: --cluster needs dask-jobqueue; pip install dask-jobqueue") from None
        try:
            return {"slurm": SLURMCluster, "pbs": PBSCluster}[self.kind](**self.jobqueue_options())
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{path}: {str(error).splitlines()[0]}; correct the file") from None


def load_cluster_file(path: Path) -> ClusterFile:
    return validate(ClusterFile, load_yaml(path), str(path))
