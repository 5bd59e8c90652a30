"""How far a run has come, by shard and by beam, and what finishes it. Looking changes nothing."""

import shlex
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from rfireplay.options import Shard
from rfireplay.phrases import ranges
from rfireplay.products import CommandRecord, RunDirectory, log_name, read_commands
from rfireplay.replay.finish import damaged_tables
from rfireplay.replay.mending.records import damaged_among

DONE = "done"
UNDER_WAY = "under way"
FAILED = "failed"
STOPPED = "stopped"  # by a kill, a time limit or Ctrl-C
NOT_BEGUN = "not begun"
_STATES = DONE, FAILED, UNDER_WAY, STOPPED, NOT_BEGUN
_MOST_DETAILS = 5


class ShardStatus(NamedTuple):
    state: str
    latest: CommandRecord | None


class RunStatus:
    """A run that was not made in shards counts as one shard."""

    def __init__(self, path: Path) -> None:
        self._directory = RunDirectory(path)
        self.manifest = self._directory.read_manifest()
        self.missing = self._directory.missing_segments(self.manifest)
        self._claimed = self._directory.claimed(self.missing)
        self.damaged = self._find_damage() if self.manifest.state != "unfinished" else []
        self._commands = [each for each in read_commands(self._directory) if each.verb == "run"]
        self._count = self.manifest.shards or 1
        self._shard_of = self.manifest.shard_numbers(self._count)
        left = defaultdict(list)
        for position in self.missing:
            left[self._shard_of[position]].append(position)
        latest = {each.shard: each for each in self._commands}
        self.shards = {}
        for number in range(1, self._count + 1):
            record = latest.get(f"{number}/{self._count}" if self.manifest.shards else None)
            self.shards[number] = ShardStatus(self._state(left[number], record), record)

    def _find_damage(self) -> list[Path]:
        """Not while the run is under way, when `info` may be called often and its files come and go."""
        directory = self._directory
        paths = [directory.index(beam.label) for beam in self.manifest.beams]
        segments = enumerate(self.manifest.segments())
        paths += [
            directory.segment(beam.label, each) for i, (beam, each) in segments if i not in self.missing
        ]
        return damaged_tables(directory, self.manifest) + damaged_among(paths, None)

    def _state(self, left: list[int], latest: CommandRecord | None) -> str:
        if not left:
            return DONE
        if self._claimed and not self._claimed.isdisjoint(left):
            return UNDER_WAY
        if latest is None:
            return NOT_BEGUN
        if self._claimed is None and latest.ended is None:  # without locks, a kill does not show
            return UNDER_WAY
        if latest.error:
            return FAILED
        return STOPPED if latest.stopped or latest.ended is None else NOT_BEGUN  # or it has new work

    def beams(self) -> dict[str, str]:
        """The state of each, by its label: the most pressing of those of the shards that it waits for."""
        waits = defaultdict(set)
        for position, label in self.missing.items():
            waits[label].add(self.shards[self._shard_of[position]].state)
        states = {
            each.label: min(waits[each.label], key=_STATES.index, default=DONE)
            for each in self.manifest.beams
        }
        return states | {label: FAILED for label in self.manifest.failures if UNDER_WAY not in waits[label]}

    def lines(self, everything: bool = False) -> Iterator[tuple[str, str]]:
        """Headings and text for a terminal."""
        manifest = self.manifest
        total = len(self._shard_of)
        search = manifest.recipe.search
        done = f"{total - len(self.missing)} of {total} segments"
        yield "run", f"{self._directory.path}: {manifest.state}, with {done}"
        yield (
            "recipe",
            f"chain {manifest.recipe.chain['name']}, search {search['name'] if search else 'none'}",
        )
        if manifest.shards:
            yield from _by_state("shards", {str(number): each.state for number, each in self.shards.items()})
        yield from _by_state("beams", self.beams())
        details = [(FAILED, f"beam {label}: {cause}") for label, cause in manifest.failures.items()]
        details += [("damaged", str(path)) for path in self.damaged]
        details += self._shard_details()
        yield from details if everything else details[:_MOST_DETAILS]
        if not everything and len(details) > _MOST_DETAILS:
            yield "", f"and {len(details) - _MOST_DETAILS} more; --all lists them"
        if self._claimed is None and self.missing:
            yield "note", "this disk has no locks, so a command that was killed still shows as under way"
        if manifest.faults:
            yield "faults", f"{len(manifest.faults)} of the input files are gaps, listed in manifest.json"
        yield from (("next", step) for step in self.next_steps())

    def _shard_details(self) -> Iterator[tuple[str, str]]:
        for state in FAILED, STOPPED, UNDER_WAY:
            for number, shard in self.shards.items():
                if shard.state == state and (record := shard.latest):
                    name = f"shard {number}" if record.shard else "the command"
                    job = f" as job {record.job_id}" if record.job_id else ""
                    log = self._directory.logs / (
                        log_name(Shard(number, self._count)) if record.shard else "run.log"
                    )
                    cause = f": {record.error}" if record.error else ""
                    yield state, f"{name}, begun at {record.began} on {record.host}{job} (see {log}){cause}"

    def next_steps(self) -> list[str]:
        merge = f"rfireplay merge {shlex.quote(str(self._directory.path.absolute()))}"
        if self.damaged:
            return [f"make the damaged files again: {self._command()}"]
        idle = [number for number, shard in self.shards.items() if shard.state not in (DONE, UNDER_WAY)]
        if not self.missing:
            if self.manifest.state == "unfinished":
                return [f"all segments are there, so finish it: {merge}"]
            return [f"mend what failed, and then: {self._command()}"] if self.manifest.failures else []
        if not self.manifest.shards:
            return [f"resume it: {self._command()}"] if idle else ["wait, since the command finishes it"]
        if not idle:
            return [f"wait for the shards, and then: {merge}"]
        steps = [
            f"run the shards {ranges(idle)}, each like this: {self._command(f'{idle[0]}/{self._count}')}",
            f"when all shards are done: {merge}",
        ]
        if all(shard.state != UNDER_WAY for shard in self.shards.values()):
            steps.append(f"or do both in one command: {self._command()}")
        return steps

    def _command(self, shard: str | None = None) -> str:
        """The latest command line of the run, for this shard or for none."""
        latest = self._commands[-1] if self._commands else None
        if latest is None or latest.argv[1:2] not in (["run"], ["compare"]):  # an earlier release, or Python
            return (
                f"repeat the command or call that began it, with {f'shard {shard}' if shard else 'no shard'}"
            )
        # The run may have been moved or copied since. That of a comparison is only a part of its --out.
        changed = {"--shard": shard} | (
            {"--out": str(self._directory.path.absolute())} if latest.argv[1] == "run" else {}
        )
        words = []
        for previous, word in pairwise(latest.argv):
            if previous not in changed and word.partition("=")[0] not in (*changed, "--overwrite"):
                words.append(word)
        line = shlex.join(
            ["rfireplay", *words, *(f"{flag}={value}" for flag, value in changed.items() if value)]
        )
        return line if latest.folder == str(Path.cwd()) else f"cd {shlex.quote(latest.folder)} && {line}"


def _by_state(heading: str, states: dict[str, str]) -> Iterator[tuple[str, str]]:
    for state in _STATES:
        if names := [name for name, own in states.items() if own == state]:
            numbers = ranges(int(name) for name in names if name.isdecimal())
            others = [name for name in names if not name.isdecimal()]
            yield heading, f"{len(names)} {state}: {' '.join([numbers, *others]).strip()}"
            heading = ""
