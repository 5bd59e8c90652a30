"""Starting a run directory, or taking one up again if nothing that decides its products has changed."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rfireplay import __version__
from rfireplay.acquisition import Beam
from rfireplay.errors import InputError
from rfireplay.products.directory import RunDirectory
from rfireplay.products.manifest import Manifest
from rfireplay.products.sources import read_source
from rfireplay.replay.recipes import recipe_changes

_REMEDY = "choose another --out, or replace the run with --overwrite"


def earlier_run(directory: RunDirectory, wanted: Manifest, beams: Sequence[Beam]) -> Manifest | None:
    """The manifest of the run that is already there, if any. It must be the same run."""
    directory.check_free()
    if not directory.manifest.exists():
        if directory.has_segments():
            raise InputError(f"{directory.path}: holds a run that has lost its manifest.json; {_REMEDY}")
        return None
    stored = directory.read_manifest()
    for change in _changes(directory, stored, wanted, beams):
        raise InputError(f"{directory.path}: holds a run {change}; {_REMEDY}")
    return stored


def _changes(
    directory: RunDirectory, stored: Manifest, wanted: Manifest, beams: Sequence[Beam]
) -> Iterator[str]:
    yield from recipe_changes(stored.recipe, wanted.recipe)
    if stored.state != "finished" and stored.program_version != __version__:
        yield f"that rfireplay {stored.program_version} began, and this is {__version__}"
    before = [read_source(directory, entry.label) for entry in stored.beams]
    old_files, new_files = _stamps(before), _stamps(beams)
    yield from (f"of other input: {path} is new" for path in new_files if path not in old_files)
    for path, stamp in old_files.items():
        if path in new_files:
            if new_files[path] != stamp:
                yield f"of other input: {path} has changed"
        elif path in wanted.faults or not Path(path).exists():
            # One file lost among thousands must not cost a campaign: its segment will find a gap there.
            if stored.state == "finished":
                yield f"of other input: {path} has gone"
        else:
            yield f"of other input: {path} is no longer among the inputs"
    preludes = {beam.label: beam.prelude for beam in beams}
    for beam in before:
        if preludes.get(beam.label, beam.prelude) != beam.prelude:
            yield f"of other input: the transforms in the stream file of beam {beam.label} have changed"


def _stamps(beams: Sequence[Beam]) -> dict[str, tuple[int, int]]:
    return {str(file.path): (file.size, file.mtime_ns) for beam in beams for file in beam.files}
