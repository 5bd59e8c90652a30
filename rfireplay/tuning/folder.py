"""The folder of a tuning: what it was asked, its journal, and the files that it leaves."""

import contextlib
import fcntl
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rfireplay import __version__
from rfireplay.errors import InputError
from rfireplay.products import write_bytes, write_json

FORMAT, VERSION = "rfireplay-tuning", 1
RECORD, JOURNAL, HOTFIX, FOR_L1, TRIALS, PAGE = (
    *("tuning.json", "journal.jsonl"),
    *("best.yaml", "best.json", "trials.csv", "tuning.html"),
)
FIGURES = "tuning-tradeoff.png", "tuning-culprit.png", "tuning-events.png", "tuning-selection.png"
_RESULTS = HOTFIX, FOR_L1, TRIALS, PAGE, *FIGURES


class TuningFolder:
    """`request` is all that decides the result, as plain data. Only the same request resumes."""

    def __init__(self, path: Path, request: dict[str, Any]) -> None:
        self.path, self._request = path, json.loads(json.dumps(request))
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
        self._hotfixes = [*self._hotfixes[-1:], _digest(files[HOTFIX].encode())]
        self._record(result)
        for name in set(_RESULTS) - files.keys():
            (self.path / name).unlink(missing_ok=True)
        for name, text in files.items():
            write_bytes(self.path / name, text.encode(errors="surrogateescape"))

    def _record(self, result: dict[str, Any]) -> None:
        head = {"format": FORMAT, "version": VERSION, "program": __version__}
        write_json(
            self.path / RECORD,
            head | {"request": self._request, "result": result, "hotfixes": self._hotfixes},
            1,
        )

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
            self._hotfixes, program, finished = list(stored["hotfixes"]), stored["program"], stored["result"]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self.path / RECORD}: it is damaged; {remedy}") from None
        if changed:
            raise InputError(f"{self.path}: it holds a tuning with other {changed[0]}; {remedy}")
        if (
            finished
            and (self.path / HOTFIX).exists()
            and _digest((self.path / HOTFIX).read_bytes()) not in self._hotfixes
        ):
            raise InputError(f"{self.path / HOTFIX}: it has been edited; {remedy}")
        return bool(program == __version__)  # another version's search may give other events


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
