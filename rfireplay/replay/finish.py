"""Finishing a run whose segments are written: its catalog, its statistics, and last its state.

Each beam's labels and `beam.h5` are a task. Only the comparison of beams is left to the driver.
"""

import logging
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rfireplay import arguments
from rfireplay.acquisition import Fault
from rfireplay.errors import InputError
from rfireplay.options import Options
from rfireplay.phrases import named
from rfireplay.products import (
    BeamEvents,
    DamagedProduct,
    Logbook,
    Manifest,
    Run,
    RunDirectory,
    catalog_files,
    count_rows,
    is_as_written,
    label_events,
    read_csv_file,
    write_bytes,
    write_index,
)
from rfireplay.replay.mending.records import damaged_among
from rfireplay.replay.planning.selection import unread_cause
from rfireplay.replay.workers.dispatch import PROCESS_BYTES, Dispatcher, choose_workers
from rfireplay.replay.workers.graph import Needs

log = logging.getLogger(__name__)
_MOST_NAMED = 50


def merge(out: str | Path | Run, *, workers: int | None = None, scheduler: str | Path | None = None) -> Run:
    """Finish a run that was made in shards: group its events, and write its statistics.

    Args:
        out: the folder that the shards wrote into, or the run. Nothing bulky in it is copied.
        workers: how many local processes share the beams. The default is as many as there are cores.
        scheduler: the address or the scheduler file of a running dask.distributed cluster to use instead.

    Returns:
        The finished run. If shards are missing, an `InputError` names them.

    Example:
        >>> for shard in "1/2", "2/2":
        ...     rfireplay.run("storm", "sharded", shard=shard)
        >>> run = rfireplay.merge("sharded")
    """
    path = out.path if isinstance(out, Run) else arguments.path("out", out)
    chosen = choose_workers(Options(workers=workers, scheduler=scheduler))
    directory = RunDirectory(path.absolute())  # a worker may have another working directory
    manifest = RunDirectory(path).read_manifest()
    slots = min(chosen.capacity(PROCESS_BYTES).slots, len(manifest.beams))
    with Logbook("merge") as logbook, directory.locks() as locks, locks.manifest():
        if manifest.state != "finished":
            logbook.keep_in(directory)
        with Dispatcher(chosen, Needs(outputs=[directory.path]), slots) as dispatcher:
            return Run(RunDirectory(path), finish_run(directory, record_failures(directory, {}), dispatcher))


def record_failures(directory: RunDirectory, failures: dict[str, str]) -> Manifest:
    """Add failures to the manifest, and drop those that have been made good. Needs the manifest's lock."""
    manifest = directory.read_manifest()
    if not manifest.failures and not failures:
        return manifest
    whole = {beam.label for beam in manifest.beams} - set(directory.missing_segments(manifest).values())
    failures = {label: cause for label, cause in (manifest.failures | failures).items() if label not in whole}
    if failures != manifest.failures:
        manifest = replace(manifest, failures=failures)
        directory.write_manifest(manifest)
    return manifest


def finish_run(directory: RunDirectory, manifest: Manifest, dispatcher: Dispatcher) -> Manifest:
    """Of a run that is already finished, only what is damaged is made again. Needs the manifest's lock."""
    if missing := [
        i for i, label in directory.missing_segments(manifest).items() if label not in manifest.failures
    ]:
        raise InputError(f"{directory.path}: {_what_is_missing(manifest, missing)}")
    # A task sees a run of its own beam alone.
    bare = replace(manifest, state="unfinished", shard_plan=None, faults={}, failures={})
    parts = {directory.index(entry.label): replace(bare, beams=[entry]) for entry in manifest.beams}
    spoilt = damaged_tables(directory, manifest) if manifest.state == "finished" else []
    for path in spoilt:
        _set_aside(path, manifest.rows.get(path.name))
    if manifest.state == "finished" and not spoilt:
        if damaged := damaged_among(list(parts), None):
            log.warning("%s had been lost or damaged, and will be made again", named("file", damaged))
            dispatcher.spread(
                partial(_finish_beam, directory, labels=False), [parts[path] for path in damaged]
            )
        return manifest

    finished = dispatcher.spread(partial(_finish_beam, directory, labels=True), list(parts.values()))
    run = Run(directory, replace(manifest, state="unfinished"))
    tables = catalog_files(run, [each.events for each in finished])
    for name, content in tables.items():
        write_bytes(directory.path / name, content)
    faults = dict(manifest.faults)
    failures = {}
    for entry, each in zip(manifest.beams, finished, strict=True):
        faults |= each.faults
        if each.faults and not each.samples:
            failures[entry.label] = unread_cause(Fault(*min(each.faults.items())))
    failures |= manifest.failures
    manifest = replace(
        manifest,
        state="failed" if failures else "finished",
        faults=dict(sorted(faults.items())),
        failures=failures,
        rows={name: count_rows(content) for name, content in tables.items()},
        checksums={name: zlib.crc32(content) for name, content in tables.items()},
    )
    directory.clear_scratch()
    directory.write_manifest(manifest)
    return manifest


class _FinishedBeam(NamedTuple):
    events: BeamEvents | None
    samples: int
    faults: dict[str, str]


def _finish_beam(directory: RunDirectory, manifest: Manifest, labels: bool) -> _FinishedBeam:
    (beam,) = Run(directory, manifest).beams.values()
    directory.clear_partials(beam.label)
    write_index(beam)
    faults = {path: cause for segment in beam.segments for path, cause in segment.faults.items()}
    return _FinishedBeam(label_events(beam) if labels else None, beam.samples, faults)


def damaged_tables(directory: RunDirectory, manifest: Manifest) -> list[Path]:
    """The CSV files of a finished run that are lost, cut short, garbled or edited."""
    if manifest.checksums:
        paths = {directory.path / name: crc32 for name, crc32 in manifest.checksums.items()}
        return [path for path, crc32 in paths.items() if not is_as_written(path, crc32)]
    try:
        read_csv_file(directory.events, None)
    except DamagedProduct:
        return [directory.events]
    return []


def _set_aside(path: Path, rows: int | None) -> None:
    """A table that has all its rows may hold someone's corrections, which must not be lost."""
    kept = path.with_suffix(".edited.csv")
    try:
        write_bytes(kept, read_csv_file(path, rows))
        log.warning("%s: had been changed, and will be made again; it is kept as %s", path, kept.name)
    except DamagedProduct as damage:
        log.warning("%s: %s, and will be made again", *damage.args)


def _what_is_missing(manifest: Manifest, missing: list[int]) -> str:
    if not (count := manifest.shards):
        total = len(manifest.segments())
        return f"{len(missing)} of {total} segments are missing; repeat `rfireplay run` to resume"
    numbers = manifest.shard_numbers(count)
    shards = sorted({numbers[i] for i in missing})
    names = [f"{n}/{count} (the same as 0/{count})" if n == count else f"{n}/{count}" for n in shards]
    verb, pronoun = ("are", "them") if len(shards) > 1 else ("is", "it")
    return (
        f"{named('shard', names, _MOST_NAMED)} {verb} missing or unfinished; run {pronoun}, then merge again"
    )
