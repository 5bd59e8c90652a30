"""The folder of a tuning, and its journal of trials.

Every trial's result is stored as it arrives from the workers, under a key that names its data and its chain.
So none is worked out twice, and a tuning that was stopped goes on where it was.
"""

import contextlib
import fcntl
import hashlib
import json
import logging
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rfireplay import __version__
from rfireplay.errors import InputError
from rfireplay.products import write_bytes, write_json
from rfireplay.progress import Progress
from rfireplay.replay import COMPILING, Outcome, Pool
from rfireplay.tuning.streams import TrialInterval
from rfireplay.tuning.tasks import Entries, Entry, TuningTask

log = logging.getLogger(__name__)
KeyedTask = tuple[TuningTask, list[str]]  # a task, and the key of each of its trials

FORMAT = "rfireplay-tuning"
VERSION = 1
RECORD = "tuning.json"
JOURNAL = "journal.jsonl"
HOTFIX = "best.yaml"
FOR_L1 = "best.json"
TRIALS = "trials.csv"
PAGE = "tuning.html"
FIGURES = "tradeoff", "culprit", "events", "selection"
_RESULTS = HOTFIX, FOR_L1, TRIALS, PAGE, *(f"tuning-{name}.png" for name in FIGURES)


class TuningFolder:
    """`request` is all that decides the result, as plain data. Only the same request resumes."""

    def __init__(self, path: Path, request: dict[str, Any]) -> None:
        self.path = path
        self._request = json.loads(json.dumps(request))
        self._hotfixes: list[str] = []  # digests of what we wrote, to tell it from a user's edit

    @contextlib.contextmanager
    def claimed(self, overwrite: bool) -> Iterator[Path]:
        """Hold the folder against other tunings, and give the path of the journal."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: this is a file; give --out a folder")
        resumes = not overwrite and self._check()
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / JOURNAL).open("a") as journal:
            try:
                fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{self.path}: another tuning is at work here; wait, or use another --out"
                ) from None
            except OSError:
                pass  # some cluster file systems have no locks
            if not resumes:
                journal.truncate(0)
                self._record({})
            yield self.path / JOURNAL

    def finish(self, files: dict[str, str], result: dict[str, Any]) -> None:
        """Replace the earlier results, if any, with `files`."""
        self._hotfixes = [*self._hotfixes[-1:], _digest(files[HOTFIX].encode())[:16]]
        self._record(result)
        for name in set(_RESULTS) - files.keys():
            (self.path / name).unlink(missing_ok=True)
        for name, text in files.items():
            write_bytes(self.path / name, text.encode(errors="surrogateescape"))

    def _record(self, result: dict[str, Any]) -> None:
        head = {"format": FORMAT, "version": VERSION, "program": __version__}
        body = {"request": self._request, "result": result, "hotfixes": self._hotfixes}
        write_json(self.path / RECORD, head | body, 1)

    def _check(self) -> bool:
        """Whether the journal can be used. Anything that would be lost is an `InputError`."""
        remedy = "add --overwrite to replace it, or use another --out"
        if not (self.path / RECORD).exists():
            for name in (name for name in _RESULTS if (self.path / name).exists()):
                raise InputError(f"{self.path / name}: it is not from a tuning; {remedy}")
            return False
        try:
            stored = json.loads((self.path / RECORD).read_bytes())
            if stored["version"] != VERSION:
                raise InputError(f"{self.path}: it is from a newer rfireplay; upgrade, or {remedy}")
            changed = [key for key, value in self._request.items() if stored["request"].get(key) != value]
            self._hotfixes = list(stored["hotfixes"])
            same_program = stored["program"] == __version__  # another version's search may give other events
            finished = stored["result"]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self.path / RECORD}: it is damaged; {remedy}") from None
        if changed:
            raise InputError(f"{self.path}: it holds a tuning with other {changed[0]}; {remedy}")
        hotfix = self.path / HOTFIX
        if finished and hotfix.exists() and _digest(hotfix.read_bytes())[:16] not in self._hotfixes:
            raise InputError(f"{hotfix}: it has been edited; {remedy}")
        return bool(same_program)


def key_of(interval: TrialInterval, *more: Any) -> str:
    """A name for a trial, from its data and from whatever else decides its result."""
    versions = [(file.mtime_ns, file.fingerprint) for file in interval.beam.files]
    return _digest((layout_of(interval), versions, more))


def layout_of(interval: TrialInterval) -> str:
    """A name for the data that stays the same if its files are moved or copied."""
    beam = interval.beam
    files = [(Path(file.path).name, file.size, file.start) for file in beam.files]
    return _digest((beam.label, beam.axes, beam.clock, interval.start, interval.stop, files))


def _digest(content: bytes | tuple[Any, ...]) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else repr(content).encode()).hexdigest()[:24]


class Journal:
    """`path` has a line of JSON for each trial. One that a kill has cut short is left out.

    `ends` is when the budget does, by `time.time()`.
    """

    def __init__(self, path: Path, pool: Pool, slots: int, progress: Progress, ends: float) -> None:
        self.slots = slots
        self.faults: dict[str, str] = {}
        self.entries: dict[str, Entry] = {}
        self._path = path
        self._pool = pool
        self._progress = progress
        self._done = self._expected = 0
        self._began = time.time()
        self._ends = ends
        stored = path.read_bytes() if path.exists() else b""
        for line in stored.splitlines():
            with contextlib.suppress(ValueError, TypeError):
                key, self.entries[key] = json.loads(line)
        self._separator = "\n" if stored and not stored.endswith(b"\n") else ""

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
            budgets = (self._ends - self._began) / (time.time() - self._began)
            self._expected = min(self._expected, round(self._done * budgets))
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
