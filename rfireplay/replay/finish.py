"""Finishing a run whose segments are written: its catalog, its statistics, and last its state."""

from dataclasses import replace
from pathlib import Path

from rfireplay import arguments
from rfireplay.acquisition import Fault
from rfireplay.errors import InputError
from rfireplay.phrases import named
from rfireplay.products import Manifest, Run, RunDirectory, events_csv, write_bytes, write_index
from rfireplay.replay.planning.selection import unread_cause

_MOST_NAMED = 50


def merge(out: str | Path | Run) -> Run:
    """Finish a run that was made in shards: group its events, and write its statistics.

    Args:
        out: the folder that the shards wrote into, or the run. Nothing bulky in it is copied.

    Returns:
        The finished run. If shards are missing, an `InputError` names them.

    Example:
        >>> for shard in "1/2", "2/2":
        ...     rfireplay.run("storm", "sharded", shard=shard)
        >>> run = rfireplay.merge("sharded")
    """
    directory = RunDirectory(out.path if isinstance(out, Run) else arguments.path("out", out))
    directory.read_manifest()
    with directory.locks() as locks, locks.manifest():
        return Run(directory, finish_run(directory, record_failures(directory, {})))


def record_failures(directory: RunDirectory, failures: dict[str, str]) -> Manifest:
    """Add failures to the manifest, and drop those that have been made good. Needs the manifest's lock."""
    manifest = directory.read_manifest()
    if not manifest.failures and not failures:
        return manifest
    whole = {beam.label for beam in manifest.beams} - set(_missing(directory, manifest).values())
    failures = {label: cause for label, cause in (manifest.failures | failures).items() if label not in whole}
    if failures != manifest.failures:
        manifest = replace(manifest, failures=failures)
        directory.write_manifest(manifest)
    return manifest


def finish_run(directory: RunDirectory, manifest: Manifest) -> Manifest:
    """Needs the manifest's lock."""
    if missing := [i for i, label in _missing(directory, manifest).items() if label not in manifest.failures]:
        raise InputError(f"{directory.path}: {_what_is_missing(manifest, missing)}")
    if manifest.state == "finished" and directory.events.exists():
        return manifest
    run = Run(directory, replace(manifest, state="unfinished"))
    write_bytes(directory.events, events_csv(run))
    if run.injections is not None:
        write_bytes(directory.injections, run.injections.to_csv(index=False, lineterminator="\n").encode())
    for beam in run.beams.values():
        write_index(beam)
    faults = {fault.path: fault.cause for fault in run.faults}
    failures = _unread_beams(run) | manifest.failures
    manifest = replace(manifest, state="failed" if failures else "finished", faults=faults, failures=failures)
    directory.write_manifest(manifest)
    directory.clear_scratch()
    return manifest


def _unread_beams(run: Run) -> dict[str, str]:
    return {
        beam.label: unread_cause(Fault(*min(faults)))
        for beam in run.beams.values()
        if not beam.samples
        and (faults := [each for segment in beam.segments for each in segment.faults.items()])
    }


def _missing(directory: RunDirectory, manifest: Manifest) -> dict[int, str]:
    """The beam of each segment that has no file, by the segment's position."""
    segments = enumerate(manifest.segments())
    return {i: beam.label for i, (beam, part) in segments if not directory.segment(beam.label, part).exists()}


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
