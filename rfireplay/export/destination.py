"""Checks, before anything is written, that an export can go where it was sent."""

from pathlib import Path

from rfireplay import arguments
from rfireplay.errors import InputError
from rfireplay.export.inf import is_ours
from rfireplay.products import BeamRun


def check_destination(beam: BeamRun, given: str | Path, overwrite: bool) -> Path:
    path, run = arguments.path("path", given), beam.run
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist; make it first")
    if not path.exists():
        return path
    if path.is_dir():
        raise InputError(f"{path}: it is a folder; name a file")
    sources = [*run.record.inputs, *(name for each in run.beams.values() for name in each.source.sizes)]
    if any(Path(source).exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path}: it is an input of the run; choose another name")
    real = path.resolve()
    own_files = (run.directory.manifest.resolve(), run.directory.events.resolve())
    if real in own_files or real.is_relative_to(run.directory.folder(beam.label).parent.resolve()):
        raise InputError(f"{path}: it is a part of the run; choose another name")
    # An .inf that an earlier export left holds nothing that the new one lacks.
    if not (overwrite or (path.suffix == ".inf" and is_ours(path))):
        raise InputError(f"{path}: it exists; choose another name, or replace it with --overwrite")
    return path
