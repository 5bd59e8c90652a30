"""Bringing a run's plan up to date with the input, and keeping every segment that is still right."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from rfireplay import __version__
from rfireplay.acquisition import Beam, FileSpan, spans_of
from rfireplay.bursts import Burst
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration, named
from rfireplay.products import (
    BeamEntry,
    Manifest,
    RunDirectory,
    Segment,
    SegmentFile,
)
from rfireplay.replay.mending.changes import DataCheck, changed_bursts, compare_data, outdated_segments
from rfireplay.replay.mending.records import read_records
from rfireplay.replay.mending.timelines import overlay
from rfireplay.replay.planning.job import Job
from rfireplay.replay.planning.layout import plan_entries, share_out
from rfireplay.replay.planning.selection import nothing_between
from rfireplay.replay.task import depended_on, input_of
from rfireplay.spans import Span, common, joined, length, within, without

START_AFRESH = "choose another --out, or replace the run with --overwrite"


@dataclass(frozen=True)
class RunPlan:
    """What a run directory should hold. Nothing is written until `store_plan`."""

    manifest: Manifest
    beams: dict[str, Beam]  # by label, as are the next two
    bursts: dict[str, list[Burst]] = field(default_factory=dict)  # only for the beams to write afresh
    blocked: dict[str, str] = field(default_factory=dict)  # why a beam could not take in what is new
    outdated: frozenset[Path] = frozenset()  # segment files that must go
    notes: Sequence[str] = ()
    new_data: bool = False  # whether any beam's samples are other than the run recorded
    damaged: frozenset[Path] = frozenset()  # those of `outdated` that cannot be read


class Revision:
    """Works through a run's beam numbers. With `keep=False`, no segment counts as still right."""

    def __init__(
        self, directory: RunDirectory, stored: Manifest, job: Job, variant: int, keep: bool = True
    ) -> None:
        self.directory = directory
        self.stored = stored
        self.job = job
        self.variant = variant
        self.keep = keep
        self.entries = {entry.label: entry for entry in stored.beams}
        # A finished run's list of faults is made afresh from its segments, so then all are needed.
        lists_faults = stored.state != "unfinished" and bool(stored.faults)
        self.records = read_records(
            directory, stored, job, examine_all=lists_faults or stored.program_version != __version__
        )
        self.recorded = {label: source.beam for label, source in self.records.sources.items()}
        self.done = self.records.done
        self.beams: dict[str, Beam] = {}
        self.bursts: dict[str, list[Burst]] = {}
        self.kept: dict[str, list[Segment]] = {}
        self.settled: set[str] = set()  # beams whose entries stand as they are
        self.blocked: dict[str, str] = {}
        self.away: list[FileSpan] = []
        self.unchecked_s = 0.0
        self.new_data = False
        self.recognised = False  # whether anything that the run read is still in the input

    def plan(self) -> RunPlan:
        stored = self.stored
        job = self.job
        by_number: dict[int, tuple[list[Beam], list[Beam]]] = defaultdict(lambda: ([], []))
        for label in self.entries:
            by_number[self.recorded[label].number][0].append(self.recorded[label])
        for beam in job.beams:
            by_number[beam.number][1].append(beam)
        for number in sorted(by_number):
            self._take_number(*by_number[number])
        self._check_same_input()
        unsettled = [beam for label, beam in self.beams.items() if label not in self.settled]
        entries = plan_entries(job, self.variant, unsettled, self.kept)
        entries += [self.entries[label] for label in self.settled]
        if not entries:
            raise nothing_between(job.beams[0])
        entries.sort(key=lambda entry: (entry.number, entry.acquisition))
        beams = {entry.label: self.beams[entry.label] for entry in entries}
        kept = {(label, segment) for label in beams for segment in self.kept.get(label, [])}
        files = {(label, part): file for label, done in self.done.items() for part, file in done.items()}
        outdated = frozenset(file.path for key, file in files.items() if key not in kept)
        damaged = frozenset(self.records.damaged)
        faults = self._faults([file for key, file in files.items() if key in kept])
        failures = {label: cause for label, cause in stored.failures.items() if label in beams}
        failures |= {label: cause for label, cause in job.failures.items() if label not in beams}
        recipe = replace(stored.recipe, only_beams=job.recipes[self.variant].only_beams)
        manifest = replace(
            stored, inputs=job.inputs, recipe=recipe, beams=entries, faults=faults, failures=failures
        )
        if outdated or damaged or (entries, failures) != (stored.beams, stored.failures):
            manifest = replace(manifest, state="unfinished")
        if outdated or entries != stored.beams:
            manifest = share_out(manifest, stored, kept, job.options.own_shard())
        bursts = {label: own for label, own in self.bursts.items() if label in beams}
        return RunPlan(
            manifest,
            beams,
            bursts,
            self.blocked,
            outdated | damaged,
            self._notes(outdated),
            self.new_data,
            damaged,
        )

    def _take_number(self, recorded: list[Beam], present: list[Beam]) -> None:
        """The acquisitions of one beam number, as the run has them and as they are now."""
        if recorded and recorded[0].label in self.records.unexamined:
            for beam in recorded:
                self.beams[beam.label] = beam
                self.kept[beam.label] = self.entries[beam.label].segments
                self.settled.add(beam.label)
            self.recognised = True
            return
        # A later release may lay the same files out differently, which is no reason to redo a run.
        if self.keep and self.stored.program_version != __version__ and _stamps(recorded) == _stamps(present):
            present = recorded
        lines = overlay(recorded, present)
        beams = {beam.label: beam for beam in lines.beams}
        bursts = {label: self._bursts_of(beam, label in lines.aligned) for label, beam in beams.items()}
        kept = {}
        settled = set()
        obstacle = ""
        for old in recorded:
            label = old.label
            done = self.done[old.label]
            check = DataCheck()
            stale = segments = self.entries[label].segments
            if label in lines.aligned:
                check, stale = self._check(old, beams[label], bursts[label])
                kept[label] = sorted(set(segments) - set(stale), key=lambda segment: segment.start)
                if not stale and not check.changed and _describes(self.entries[label], beams[label]):
                    settled.add(label)
            read = [span for file in done.values() for span in file.spans]
            self.recognised |= bool(check.equal or common(without(lines.same[label], check.changed), read))
            self.unchecked_s += length(check.unchecked) * old.axes.dt_s
            self.new_data |= bool(check.changed)
            self.away += lines.away[label]
            lost = joined(spans_of(lines.away[label]) + check.unreadable)
            obstacle = obstacle or self._obstacle(old, [part for part in stale if part in done], lost)
        if obstacle:
            self.blocked[recorded[0].label] = obstacle
            beams = {beam.label: beam for beam in recorded}
            bursts = {}
            settled = {label for label, beam in beams.items() if _describes(self.entries[label], beam)}
            kept = {x: self.entries[x].segments if x in settled else list(self.done[x]) for x in beams}
        self.beams |= beams
        self.kept |= kept
        self.settled |= settled
        self.bursts |= {
            x: own for x, own in bursts.items() if not self.keep or beams[x] != self.recorded.get(x)
        }

    def _bursts_of(self, beam: Beam, aligned: bool) -> list[Burst]:
        old = self.recorded.get(beam.label)
        if self.keep and aligned and old and (old.spans(), old.nt) == (beam.spans(), beam.nt):
            return self.records.sources[beam.label].bursts
        return self.job.bursts(beam)

    def _check(self, old: Beam, new: Beam, bursts: list[Burst]) -> tuple[DataCheck, list[Segment]]:
        """How the data has changed, and the segments that this outdates."""
        if old.prelude != new.prelude:
            cause = f"the transforms in the stream file of beam {old.label} have changed"
            raise InputError(f"{self.directory.path}: holds a run of other input: {cause}; {START_AFRESH}")
        segments = self.entries[old.label].segments
        done = self.done[old.label]
        check = compare_data(old, new, list(done.values()))
        if not self.keep:
            return check, segments
        changed = check.changed + changed_bursts(self.records.sources[old.label].bursts, bursts, new)
        if old.nt != new.nt and self.stored.recipe.search:
            end = min(old.nt, new.nt)
            changed.append((end - 1, end))  # the last segment also has the sweeps that leave the data
        unread = {
            segment: file.spans_unread(old, self._needs(old, segment)) for segment, file in done.items()
        }
        stale = set(
            outdated_segments(segments, unread, joined(changed), new, lambda part: self._needs(old, part))
        )
        if not _describes(self.entries[old.label], old):  # a kill came between the source and the manifest
            stale |= set(segments) - done.keys()
        return check, list(stale | self._too_long(new, set(segments) - done.keys()))

    def _too_long(self, beam: Beam, pending: set[Segment]) -> set[Segment]:
        """A shorter --segment applies to what is still to do, so that it can fit into a job's time limit."""
        if not (seconds := self.job.options.segment_s) or not pending:
            return set()
        window = math.lcm(*(chain.window for chain in self.job.plans.of(beam)[0]))
        spans = beam.spans()
        most = max(seconds / beam.axes.dt_s + 1, window)
        return {part for part in pending if length(within(spans, part.start, part.stop)) > most}

    def _needs(self, beam: Beam, segment: Segment) -> Span:
        (chains, search) = self.job.plans.of(beam)
        recipe = self.stored.recipe
        span = depended_on((max(segment.start, 0), segment.stop), beam.axes, search, recipe.waterfall)
        return input_of(span, chains[self.variant], self.entries[beam.label].phase, recipe.inject is not None)

    def _obstacle(self, beam: Beam, stale: Sequence[Segment], lost: list[Span]) -> str:
        """Why replaying these again would lose finished output: they read files that cannot be read now."""
        for segment in stale if lost else []:
            file = self.done[beam.label][segment]
            span = self._needs(beam, segment)
            if gone := without(within(lost, *span), file.spans_unread(beam, span)):
                return (
                    f"the input has changed under {file.path}, which cannot be made again without "
                    f"{beam.part(*gone[0]).files[0].path}; put that back, or delete the segment "
                    "to do without it"
                )
        return ""

    def _check_same_input(self) -> None:
        cause = ""
        if not self.recognised and any(file.spans for done in self.done.values() for file in done.values()):
            cause = "nothing that it read is in the input now"
        # Another shard may have seen a file that arrived after this one had listed the input.
        elif self.away and not (self.job.options.shard and self.job.inputs == self.stored.inputs):
            present = {path for beam in self.job.beams for path in beam.sizes} | self.job.faults.keys()
            unlisted = (file.path for file in self.away if file.path not in present)
            if not self.job.failures and (path := next(filter(os.path.isfile, unlisted), None)):
                cause = f"{path} is no longer among the inputs"
        if cause:
            raise InputError(f"{self.directory.path}: holds a run of other input: {cause}; {START_AFRESH}")

    def _faults(self, kept: Sequence[SegmentFile]) -> dict[str, str]:
        """A file that is bad now is no fault of the segments that read it while it was sound."""
        present = {path for beam in self.job.beams for path in beam.sizes} if self.away else set()
        away = {Path(file.path).parts[-2:] for file in self.away if file.path not in present}
        faults = {path: cause for path, cause in self.job.faults.items() if Path(path).parts[-2:] not in away}
        for file in kept:
            faults |= file.faults
        return dict(sorted((self.stored.faults | faults if self.blocked else faults).items()))

    def _notes(self, outdated: frozenset[Path]) -> list[str]:
        damaged = [*self.records.damaged, *map(self.directory.source, sorted(self.records.rebuilt))]
        notes = (
            [f"{named('file', damaged)} had been lost or damaged, and will be made again"] if damaged else []
        )
        if paths := sorted({file.path for file in self.away}):
            notes.append(
                f"{counted(len(paths), 'file')} of its input, such as {paths[0]}, cannot be read now; "
                "finished segments are kept, and any others have gaps until the files are back"
            )
        if self.unchecked_s:
            notes.append(
                f"{duration(self.unchecked_s)} of its input has new modification times, and is taken to be "
                "the same data because its sizes and headers are; if it is not, replay with --overwrite"
            )
        if outdated:
            notes.append(f"new or repaired input outdates {counted(len(outdated), 'segment')}")
        return notes


def _stamps(beams: Sequence[Beam]) -> set[tuple[str, int, int]]:
    return {(file.path, file.size, file.mtime_ns) for beam in beams for file in beam.files}


def _describes(entry: BeamEntry, beam: Beam) -> bool:
    uncovered = without(
        within(beam.spans(), entry.start, entry.stop), [(s.start, s.stop) for s in entry.segments]
    )
    return (entry.nt, entry.clock, entry.axes.dt_s) == (beam.nt, beam.clock, beam.axes.dt_s) and not uncovered
