"""Finds the beams in what the user named, from their headers.

`discovery.py` lists the folders. `headers.py` reads the headers of one folder, and `timeline.py` lays out one
beam, so workers can share those two stages. Each looks in the index first, and what comes back is small.
"""

import logging
import os
import random
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from rfireplay import arguments
from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.discovery import RUN_MARKER, Folder, discover
from rfireplay.acquisition.file_spans import Fault
from rfireplay.acquisition.grouping import TIME_SLACK_S
from rfireplay.acquisition.headers import FolderSummary, Reject, summarise_folder
from rfireplay.acquisition.index import Spread, forget_old_entries, one_by_one
from rfireplay.acquisition.timeline import BeamSurvey, DatedBeam, survey_beam, with_epoch
from rfireplay.errors import InputError, suggest
from rfireplay.phrases import counted, html_table
from rfireplay.remap import Moves, RemapLike, as_moves

IFS_CHOICES = ("auto", "stokes", "coherence")
_MAX_WARNINGS = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Survey:
    beams: list[Beam]  # by number, then by time
    faults: list[Fault]  # data that is lost
    ignored: list[Fault]  # strays and copies, whose absence loses nothing
    # The beam numbers in each folder, also those that were not asked for.
    folders: dict[str, frozenset[int]] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        return f"<survey: {self._counts()}>"

    def _repr_html_(self) -> str:
        return html_table(list(map(_row, self.beams)), [self._counts()])

    def _counts(self) -> str:
        kinds: dict[str, Sized] = {"beam": self.beams, "bad file": self.faults, "ignored file": self.ignored}
        return ", ".join(counted(len(found), kind) for kind, found in kinds.items())


def _row(beam: Beam) -> dict[str, str]:
    return {
        "beam": beam.label,
        "format": beam.format,
        "UTC": beam.clock.iso(0) or "",
        "seconds": f"{beam.duration_s:.1f}",
        "gaps": str(len(beam.gaps())),
        "channels": str(beam.axes.nfreq),
        "MHz": f"{beam.axes.freq_lo_mhz:g} to {beam.axes.freq_hi_mhz:g}",
        "sample (ms)": f"{beam.axes.dt_s * 1e3:g}",
        "files": str(beam.outline.files),
    }


def find_beams(
    inputs: Iterable[str | Path] | str | Path,
    *,
    remap: RemapLike = (),
    strict: bool = False,
    ifs: str = "auto",
    progress: Callable[[int, int], None] | None = None,
) -> Survey:
    """Group data files into beams, each on one time line, without replaying them.

    Args:
        inputs: files, folders, globs, stream files or run-lists. One needs no list.
        remap: where the files that a stream file or run-list names are now: `"OLD=NEW"`, a dict, or a
            list of such texts or of (old, new) pairs of folders.
        strict: raise `InputError` at a file that cannot be read. Otherwise it is a gap, with a warning.
        ifs: what a filterbank of four IFs holds: "stokes" (I, Q, U, V), "coherence" (AA, BB and their
            cross terms), or "auto" to tell from its samples.
        progress: called with the number of headers read so far, and the number of files.

    Returns:
        A survey, whose `beams` are in order of number and time. Its `faults` are the files that are lost,
        and `ignored` the strays and copies. A beam's `nt`, `spans()` and `gaps()` are in samples.

    Example:
        >>> beam = rfireplay.find_beams("storm").beams[0]
        >>> beam.number, beam.duration_s, beam.gaps()
    """
    named = arguments.listed(inputs)
    for each in named:
        arguments.path("inputs", each)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress={progress!r:.80}: give a function of two numbers, or leave it out")
    survey = Surveyor(named, as_moves(remap), ifs, progress=progress).survey(strict=strict)
    return replace(survey, beams=[beam.expanded() for beam in survey.beams])


class Surveyor:
    """One survey of some input. The beams that it gives have their files compressed."""

    def __init__(
        self,
        inputs: Sequence[str | Path],
        moves: Moves,
        ifs: str,
        spread: Spread = one_by_one,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        self._inputs = inputs
        self._ifs = _ifs_choice(ifs)
        self._spread = spread
        self._progress = progress
        self.folders, self._faults = discover(inputs, moves)
        self._summaries: dict[Folder, FolderSummary] = {}
        self._surveys: dict[int, BeamSurvey] = {}

    def fill_index(self) -> None:
        """Read the headers of the folders that the index lacks, and report nothing."""
        self._summarise(self.folders, ())

    def survey(
        self,
        only: Collection[int] = (),
        trusted: Mapping[int, list[Beam]] | None = None,
        strict: bool = False,
    ) -> Survey:
        """The beams with the numbers `only`, or all of them.

        Each of their files is checked against the index, except in the `trusted` beams. A shard gives those
        of the other shards, as its run has them. They are checked only if the index says something else.
        """
        trusted = trusted or {}
        self._summarise(
            self.folders, _Wanted(frozenset(only), frozenset(trusted)) if only or trusted else None
        )
        beams = self._beams(only)
        if doubted := {number for number, own in trusted.items() if beams.get(number) != own}:
            self._summarise([each for each in self.folders if self._summaries[each].numbers & doubted], None)
            self._surveys = {number: each for number, each in self._surveys.items() if number not in doubted}
            beams = self._beams(only)
        forget_old_entries()
        return self._reported(beams, strict)

    def _summarise(self, folders: list[Folder], checked: Container[int] | None) -> None:
        # Commands that start together, as shards do, then take different folders first.
        shuffled = random.Random().sample(folders, len(folders))
        total = sum(folder.size for folder in folders)
        done = 0

        def on_done(position: int) -> None:
            nonlocal done
            done += shuffled[position].size
            if self._progress:
                self._progress(done, total)

        summaries = self._spread(partial(summarise_folder, checked=checked), shuffled, on_done)
        self._summaries.update(zip(shuffled, summaries, strict=True))

    def _lay_out(self, only: Collection[int]) -> list[int]:
        """Survey the beams of these numbers, or all, and return the numbers that were found."""
        holders = defaultdict(list)
        for folder in self.folders:
            summary = self._summaries[folder]
            for number in summary.numbers:
                holders[number].append((folder, summary))
        numbers = sorted(holders.keys() & set(only) if only else holders)
        requests = [(number, holders[number]) for number in numbers if number not in self._surveys]
        surveys = self._spread(partial(survey_beam, ifs=self._ifs), requests)
        self._surveys.update(zip((number for number, _ in requests), surveys, strict=True))
        return numbers

    def _beams(self, only: Collection[int]) -> dict[int, list[Beam]]:
        timelines = {number: self._surveys[number].timelines for number in self._lay_out(only)}
        if any(_lacks_utc(each.beam) for own in timelines.values() for each in own):
            epochs = _Epochs(each for number in self._lay_out(()) for each in self._surveys[number].timelines)
            timelines = {number: list(map(epochs.lend, own)) for number, own in timelines.items()}
        beams = {}
        for number, own in timelines.items():
            in_order = sorted(
                own, key=lambda each: (each.beam.clock.unix_ns or 0, each.start_s, each.first_path)
            )
            beams[number] = [replace(each.beam, acquisition=index) for index, each in enumerate(in_order)]
        return beams

    def _reported(self, by_number: dict[int, list[Beam]], strict: bool) -> Survey:
        """Warn of all that is left out."""
        beams = [beam for own in by_number.values() for beam in own]
        surveys = [self._surveys[number] for number in by_number]
        folders = {folder.path: self._summaries[folder].numbers for folder in self.folders}
        rejects = [reject for folder in self.folders for reject in self._summaries[folder].rejects]
        strays = [reject for reject in rejects if reject.is_stray]
        faults = self._faults + [reject.fault for reject in rejects if not reject.is_stray]
        faults += [fault for survey in surveys for fault in survey.faults]
        others = {number for numbers in folders.values() for number in numbers} - by_number.keys()
        if not beams and (by_number or not others):
            raise _no_data(self._inputs, faults, strays)
        if strict and faults:
            raise _with_remedy(faults[0], "copy it again, or run without --strict to mask what is lost")

        copies = [copy for survey in surveys for copy in survey.copies]
        _warn(faults, "left as a gap")
        _warn([stray.fault for stray in strays if stray.is_named] + copies, "ignored")
        _tell_notes(surveys)
        if self._ifs != "auto" and not any(beam.ifs for beam in beams):
            log.warning("--ifs %s has no effect, since no input is a filterbank of four IFs", self._ifs)
        return Survey(beams, faults, [stray.fault for stray in strays] + copies, folders)


@dataclass(frozen=True)
class _Wanted:
    """The beam numbers whose files must be checked one by one."""

    only: frozenset[int]
    trusted: frozenset[int]

    def __contains__(self, number: object) -> bool:
        return number not in self.trusted and (not self.only or number in self.only)


def _lacks_utc(beam: Beam) -> bool:
    return beam.clock.first_fpga is not None and beam.clock.unix_ns is None


class _Epochs:
    """Only some of CHIME's chunks hold the UTC of FPGA count 0. A beam with none can borrow it.

    The lenders are the other beams that were saved at the same counts, in its folder or in one beside it.
    """

    def __init__(self, timelines: Iterable[DatedBeam]) -> None:
        # By the folder above, and then by time and epoch, which all the beams of one dump share.
        self._known: dict[str, dict[tuple[float, float, int], set[int]]] = defaultdict(
            lambda: defaultdict(set)
        )
        for each in timelines:
            if each.epoch_ns is not None:
                self._known[self._place(each)][each.start_s, each.stop_s, each.epoch_ns].add(each.beam.number)

    def lend(self, timeline: DatedBeam) -> DatedBeam:
        beam = timeline.beam
        slack_s = beam.axes.dt_s + TIME_SLACK_S
        lenders = self._known[self._place(timeline)] if _lacks_utc(beam) else {}
        epochs = {
            epoch_ns
            for (start_s, stop_s, epoch_ns), numbers in lenders.items()
            if start_s <= timeline.stop_s + slack_s
            and timeline.start_s <= stop_s + slack_s
            and numbers != {beam.number}
        }
        if len(epochs) != 1:
            return timeline
        return timeline._replace(beam=replace(beam, clock=with_epoch(beam.clock, epochs.pop())))

    @staticmethod
    def _place(timeline: DatedBeam) -> str:
        return timeline.beam.origin.rpartition("/")[0]


def _ifs_choice(ifs: object) -> str:
    choice = str(ifs).strip().lower()
    if choice not in IFS_CHOICES:
        raise InputError(f"--ifs {ifs}: it is not a choice; {suggest(choice, IFS_CHOICES)}")
    return choice


def _no_data(inputs: Sequence[str | Path], faults: list[Fault], strays: Sequence[Reject]) -> InputError:
    named = [stray.fault for stray in strays if stray.is_named]
    if telling := faults or named or [stray.fault for stray in strays if stray.is_archive]:
        # Of a run-list's faults, one that knows its remedy is the most useful.
        best = next((fault for fault in telling if fault.has_remedy), telling[0])
        return _with_remedy(best, "no data is left to read, so check the input")
    for run in (name for name in inputs if os.path.lexists(Path(name) / RUN_MARKER)):
        return InputError(f"{run}: it is a run directory, which is not searched for data; give its input")
    remedy = "give CHIME msgpack, HDF5, filterbank or PSRFITS files, or name a stream file or run-list"
    return InputError(f"{', '.join(map(str, inputs[:3])) or 'INPUT'}: no data was found; {remedy}")


def _with_remedy(fault: Fault, remedy: str) -> InputError:
    return InputError(str(fault) if fault.has_remedy else f"{fault}; {remedy}")


def _warn(faults: Sequence[Fault], outcome: str) -> None:
    for fault in faults[:_MAX_WARNINGS]:
        log.warning("%s (%s)", fault, outcome)
    if len(faults) > _MAX_WARNINGS:
        log.warning("%d more files are %s", len(faults) - _MAX_WARNINGS, outcome)


def _tell_notes(surveys: Sequence[BeamSurvey]) -> None:
    """A header's note is told once, however many files it is true of."""
    alike = defaultdict(list)
    for survey in surveys:
        for note in survey.notes:
            log.warning("%s", note)
        for note, first_and_count in survey.header_notes.items():
            alike[note].append(first_and_count)
    for note, files in alike.items():
        others = sum(count for _, count in files) - 1
        log.warning(
            "%s: %s%s", files[0][0], note, f" (also in {counted(others, 'other file')})" if others else ""
        )
