"""Tasks on the workers, with every result stored as it arrives, so that none is worked out twice."""

import contextlib
import hashlib
import json
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rfireplay.errors import InputError
from rfireplay.progress import Progress
from rfireplay.replay import COMPILING, Outcome, Pool
from rfireplay.tuning.intervals import TrialInterval
from rfireplay.tuning.tasks import Entries, Entry, TuningTask

log = logging.getLogger(__name__)
KeyedTask = tuple[TuningTask, list[str]]  # a task, and the key of each of its trials


def key_of(interval: TrialInterval, *more: Any) -> str:
    """A name for a trial, from its data and from whatever else decides its result."""
    versions = [(file.mtime_ns, file.fingerprint) for file in interval.beam.files]
    return _digest(layout_of(interval), versions, more)


def layout_of(interval: TrialInterval) -> str:
    """A name for the data that stays the same if its files are moved or copied."""
    beam = interval.beam
    files = [(Path(file.path).name, file.size, file.start) for file in beam.files]
    return _digest(beam.label, beam.axes, beam.clock, interval.start, interval.stop, files)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class Journal:
    """`path` has a line of JSON for each trial. One that a kill has cut short is left out.

    `ends` is when the budget does, by `time.time()`.
    """

    def __init__(self, path: Path, pool: Pool, slots: int, progress: Progress, ends: float) -> None:
        self.slots, self.faults = slots, dict[str, str]()
        self.entries: dict[str, Entry] = {}
        self._path, self._pool, self._progress = path, pool, progress
        self._done = self._expected = 0
        self._began, self._ends = time.time(), ends
        stored = path.read_bytes() if path.exists() else b""
        for line in stored.splitlines():
            with contextlib.suppress(ValueError, TypeError):
                key, self.entries[key] = json.loads(line)
        self._separator = "\n" * (not stored.endswith(b"\n") and bool(stored))

    def expect(self, trials: int) -> None:
        """Tell the progress bar how many more trials there may be."""
        self._expected = self._done + trials
        self._progress.update(self._done, self._expected, "finished")

    def complete(self, jobs: Sequence[KeyedTask]) -> list[Entry]:
        """The entry of each job of one trial, from the journal if it is there."""
        self.run([(task, keys) for task, keys in jobs if keys[0] not in self.entries])
        return [self.entries[keys[0]] for _, keys in jobs]

    def run(self, jobs: Sequence[KeyedTask]) -> None:
        if self._done:  # no more are expected than the budget leaves time for
            now = time.time()
            self._expected = min(
                self._expected, round(self._done * (self._ends - self._began) / (now - self._began))
            )
        self._expected = max(self._expected, self._done + sum(len(keys) for _, keys in jobs))

        def on_tick(position: int, share: float) -> None:
            if share == COMPILING:
                self._progress.compiling(position)
            else:
                self._progress.update(share * len(jobs[position][1]), self._expected, position)

        def on_outcome(position: int, outcome: Entries | Outcome) -> None:
            task, keys = jobs[position]
            if isinstance(outcome, Outcome):
                raise InputError(f"{task}: {outcome.error}")
            for path in sorted(outcome.faults.keys() - self.faults.keys()):
                log.warning("%s: %s; it is left as a gap", path, outcome.faults[path])
            self.faults |= outcome.faults
            self._store(dict(zip(keys, outcome.entries, strict=False)), durable=not outcome.faults)
            self._done += len(outcome.entries)
            self._progress.update(0, self._expected, position)
            self._progress.update(self._done, self._expected, "finished")

        if jobs:
            self._pool.run([task for task, _ in jobs], on_tick, on_outcome)

    def _store(self, entries: dict[str, Entry], durable: bool) -> None:
        """What was worked out around a bad file is not kept, since the file may be mended."""
        self.entries |= entries
        if durable:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(self._separator + "".join(f"{json.dumps(pair)}\n" for pair in entries.items()))
            self._separator = ""
