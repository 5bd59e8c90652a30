"""Reading a run directory."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rfireplay import arguments
from rfireplay.acquisition import Fault
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration, html_table, named
from rfireplay.products import catalog
from rfireplay.products.beam import BeamRun
from rfireplay.products.directory import RunDirectory
from rfireplay.products.files import DamagedProduct, is_as_written, read_csv_file
from rfireplay.products.logbook import read_commands
from rfireplay.products.manifest import Manifest
from rfireplay.products.stored import BeamKey, StoredRun
from rfireplay.remap import Moves, RemapLike, as_moves

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)
_MOST_ROWS = 20


class Beams(dict[BeamKey, BeamRun]):
    """By beam number, and by (number, acquisition) for the later acquisitions of a beam."""

    def __missing__(self, key: BeamKey | str) -> BeamRun:
        if isinstance(key, tuple) and key[1:] == (0,):
            return self[key[0]]
        for beam in self.values():
            if isinstance(key, str) and key in (beam.label, str(beam.key)):
                return beam
        raise KeyError(f"there is no beam {key!r}; this run has {', '.join(map(str, self))}")


class Run(StoredRun[BeamRun]):
    """A run directory, as it was when it was opened.

    Attributes:
        state: "finished", "unfinished", or "failed" if it ran to its end but some beam could not be replayed.
        failures: the cause for each such beam, by its label.
        beams: the products of each beam, by its number. Data with no number is beam 0.
        events: the catalog, as a DataFrame. Its times are in seconds.
        groups: the events of all beams joined into one row for each pulse, with its position on the sky.
        chain, search: what was applied, with every value resolved. `search` is None if there was none.
        phase: as it was given, in samples or "l1". Each beam has its own in samples.
        path: the folder.
    """

    beams: Beams

    def __init__(self, directory: RunDirectory, record: Manifest, remap: Moves = ()) -> None:
        super().__init__(directory, record, remap)
        beams = [BeamRun(self, entry) for entry in record.beams]
        self.beams = Beams({beam.key: beam for beam in beams})

    def __repr__(self) -> str:
        beams = named("beam", [beam.label for beam in self.record.beams])
        return f"<{self.state} run {self.path}: {beams}; {self._made_with()}>"

    def _repr_html_(self) -> str:
        notes = [f"Beam {label} failed: {cause}" for label, cause in self.failures.items()]
        if self.faults:
            notes.append(f"{counted(len(self.faults), 'file')} could not be read; see .faults")
        beams = list(self.beams.values())
        if len(beams) > _MOST_ROWS:
            notes.insert(0, f"{len(beams) - _MOST_ROWS} more beams are not shown")
        title = escape(f"{self.state.capitalize()} run {self.path}: {self._made_with()}")
        return f"<p><b>{title}</b></p>" + html_table(
            list(map(_cells, beams[:_MOST_ROWS])), notes[:_MOST_ROWS]
        )

    def _made_with(self) -> str:
        search = self.recipe.search
        return f"chain {self.recipe.chain['name']}, " + (
            f"search {search['name']}" if search else "no search"
        )

    @cached_property
    def events(self) -> pd.DataFrame:
        """The rows of events.csv. For an unfinished run, the events of the segments that are done."""
        events = self._table("events.csv", catalog.read_events)
        if "group" not in events:
            catalog.group_stored_events(self, events)
        return events

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The rows of groups.csv. For a run of release 0.1 or 0.2, they are worked out from its events."""
        if self.state == "unfinished" or "groups.csv" in self.record.rows:
            return self._table("groups.csv", catalog.read_groups)
        return catalog.read_groups(catalog.group_stored_events(self, self.events))

    def _table(self, name: str, parse: Callable[[bytes], pd.DataFrame]) -> pd.DataFrame:
        if self.state == "unfinished":
            return parse(self._tables_so_far[name])
        path = self.path / name
        record = self.record
        if not is_as_written(path, record.checksums.get(name)):
            record = self.directory.read_manifest()  # the run may only have grown since it was opened
        content = read_csv_file(path, record.rows.get(name))
        try:
            table = parse(content)
        except (ValueError, TypeError, KeyError):
            raise DamagedProduct(path) from None
        if record.checksums.get(name) not in (None, zlib.crc32(content)):
            log.warning("%s: has been edited or garbled; repeating `rfireplay run` makes it again", path)
        return table

    @cached_property
    def _tables_so_far(self) -> dict[str, bytes]:
        return catalog.catalog_files(self, list(map(catalog.label_events, self.beams.values())))

    @cached_property
    def injections(self) -> pd.DataFrame | None:
        """The injected bursts that arrive in the replayed interval."""
        return catalog.injection_table(self) if self.recipe.inject else None

    @cached_property
    def faults(self) -> list[Fault]:
        """The files that became gaps."""
        found = dict(self.record.faults)
        if self.state == "unfinished":
            for segment in (segment for beam in self.beams.values() for segment in beam.segments):
                found |= segment.faults
        return [Fault(path, cause) for path, cause in sorted(found.items())]

    @property
    def cpu_seconds(self) -> float:
        """The processor time of the finished segments, lead-ins included."""
        return sum(segment.cpu_seconds for beam in self.beams.values() for segment in beam.segments)

    @property
    def commands(self) -> list[dict[str, Any]]:
        """A record of each command that worked on the run: its line, hosts, job, times and versions."""
        return list(map(asdict, read_commands(self.directory)))

    def segments_done(self) -> tuple[int, int]:
        """How many segments are finished, and of how many."""
        total = len(self.record.segments())
        return total - len(self.directory.missing_segments(self.record)), total


def as_run(run: StoredRun[BeamRun] | str | Path, *, remap: RemapLike = ()) -> Run:
    """The run itself, or the one in that folder. With `remap`, it looks for its input in a new place."""
    if not isinstance(run, Run):
        return open_run(arguments.path("run", run), remap=remap)
    moves = as_moves(remap)
    return Run(run.directory, run.record, moves) if moves else run


def as_beam(beam: BeamRun | Run | str | Path) -> BeamRun:
    """The beam itself, or the only beam of a run."""
    if isinstance(beam, BeamRun):
        return beam
    run = as_run(beam)
    if len(run.beams) > 1:
        raise InputError(
            f"{run.path}: has {len(run.beams)} beams; give one, as in run.beams[{next(iter(run.beams))}]"
        )
    return next(iter(run.beams.values()))


def open_run(path: str | Path, *, remap: RemapLike = ()) -> Run:
    """Open the folder that a replay wrote. One that is not finished opens too, with a warning.

    Args:
        path: the `--out` folder of the replay.
        remap: where the input is now, if it has moved since: `"OLD=NEW"`, `{old: new}` or a list of
            (old, new) folders. It matters only to what reads the input again, such as `read_interval`.

    Returns:
        The run. Its masks and waterfalls are read from disk when they are asked for.

    Example:
        >>> run = rfireplay.open_run("storm-run")
        >>> run.events.nlargest(3, "snr")
        >>> mask = run.beams[72].mask(0, 4096)
    """
    path = path.path if isinstance(path, Run) else path
    directory = RunDirectory(arguments.path("path", path))
    run = Run(directory, directory.read_manifest(), as_moves(remap))
    if run.state == "unfinished":
        remedy = f"`rfireplay info {path}` says how to finish it"
        log.warning("%s is unfinished (%d of %d segments); %s", path, *run.segments_done(), remedy)
    for label, cause in run.failures.items():
        log.warning("%s: beam %s failed: %s", path, label, cause)
    return run


def _cells(beam: BeamRun) -> dict[str, str]:
    axes = beam.axes
    cells = {
        "beam": str(beam.key),
        "first sample (UTC)": (beam.clock.iso(0) or "")[:19].replace("T", " "),
        "channels": str(axes.nfreq),
        "band (MHz)": f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g}",
        "data read": duration(beam.seconds),
        "masked": f"{beam.masked_fraction:.1%}" if beam.samples else "",
    }
    # The events of an unfinished run would have to be grouped first, which is too slow for a glance.
    searched = beam.run.recipe.search and beam.run.state != "unfinished"
    return cells | ({"events": str(len(beam.events))} if searched else {})
