"""What a stored run holds for each beam, less whatever in it is damaged."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from rfireplay.acquisition import Beam
from rfireplay.errors import InputError
from rfireplay.products import (
    BeamEntry,
    BeamSource,
    DamagedProduct,
    Manifest,
    RunDirectory,
    Segment,
    SegmentFile,
    is_sound,
    is_untouched,
    read_source,
)
from rfireplay.replay.planning.job import Job
from rfireplay.replay.workers.dispatch import Dispatcher
from rfireplay.replay.workers.graph import Needs
from rfireplay.replay.workers.local import LocalWorkers
from rfireplay.spans import joined, within, without


@dataclass
class StoredBeams:
    """All by the beam's label."""

    sources: dict[str, BeamSource] = field(default_factory=dict)
    done: dict[str, dict[Segment, SegmentFile]] = field(default_factory=dict)
    damaged: list[Path] = field(default_factory=list)  # segments, which must be replayed again
    rebuilt: set[str] = field(default_factory=set)  # the beams whose source had to be worked out again
    unexamined: set[str] = field(default_factory=set)  # other shards' beams, which the index shows unchanged


def read_records(directory: RunDirectory, stored: Manifest, job: Job, *, examine_all: bool) -> StoredBeams:
    records = StoredBeams()
    present = {beam.label: beam for beam in job.beams}
    changed = {present[label].number for label in present.keys() - {entry.label for entry in stored.beams}}
    for entry in stored.beams:
        try:
            records.sources[entry.label] = read_source(directory, entry.label)
        except DamagedProduct:
            records.rebuilt.add(entry.label)
        if entry.label in records.rebuilt or records.sources[entry.label].beam != present.get(entry.label):
            changed.add(entry.number)
        else:  # one copy of its files is enough
            records.sources[entry.label] = records.sources[entry.label]._replace(beam=present[entry.label])
    if not examine_all:
        unchanged = job.trusted - changed
        records.unexamined = {entry.label for entry in stored.beams if entry.number in unchanged}

    paths = {
        (entry.label, segment): directory.segment(entry.label, segment)
        for entry in stored.beams
        if entry.label not in records.unexamined
        for segment in directory.finished_segments(entry)
    }
    records.damaged = damaged_among(list(paths.values()), job.options.workers)
    records.done = {entry.label: {} for entry in stored.beams}
    sound = set(paths.values()) - set(records.damaged)
    for (label, segment), path in paths.items():
        if path in sound:
            records.done[label][segment] = SegmentFile.read(path)
    for entry in stored.beams:
        if entry.label in records.rebuilt:
            beam = _beam_as_it_was(directory, entry, present.get(entry.label), records.done[entry.label])
            records.sources[entry.label] = BeamSource(beam, job.bursts(beam))
    return records


def damaged_among(paths: list[Path], workers: int | None) -> list[Path]:
    """Only local workers are asked. A remote one that lacked the disk would condemn sound files."""
    suspects = [path for path in paths if not is_untouched(path)]
    with Dispatcher(LocalWorkers(workers), Needs()) as dispatcher:
        verdicts = dispatcher.spread(is_sound, suspects)
    return [path for path, sound in zip(suspects, verdicts, strict=True) if not sound]


def _beam_as_it_was(
    directory: RunDirectory, entry: BeamEntry, present: Beam | None, done: dict[Segment, SegmentFile]
) -> Beam:
    """A lost source, from the present files that the segments can have read.

    They get no modification times, so each is compared with the segments' checksums before it is believed.
    """
    read = joined(span for file in done.values() for span in file.spans)
    if (
        present is None
        or (present.axes, present.clock) != (entry.axes, entry.clock)
        or without(read, present.spans())
    ):
        raise InputError(
            f"{directory.source(entry.label)}: is missing or damaged, and the input is no longer all that "
            "this beam read; put the input back, or replay what is left with --overwrite"
        )
    gaps = without([(file.start, file.stop) for file in done.values()], read)
    files = [
        file for file in present.files if file.start < entry.nt and not within(gaps, file.start, file.stop)
    ]
    return replace(present, nt=entry.nt, files=tuple(file._replace(mtime_ns=0) for file in files))
