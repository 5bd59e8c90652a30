"""What a run was asked to do, how it is cut into segments, and how far it has come."""

from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal

from rfireplay import __version__
from rfireplay.errors import InputError
from rfireplay.products.cells import Cell
from rfireplay.samples import Axes
from rfireplay.spans import Span as Span
from rfireplay.times import Clock

FORMAT = "rfireplay-run"
VERSION = 3
State = Literal["unfinished", "failed", "finished"]


@dataclass(frozen=True)
class Segment:
    """Whole windows of one beam. The first may begin below sample 0, and the last end past the data."""

    start: int
    stop: int
    work: int  # channels times samples that its task replays, lead-in included


@dataclass(frozen=True)
class BeamEntry:
    number: int
    acquisition: int
    label: str
    axes: Axes
    clock: Clock
    nt: int
    start: int
    stop: int
    steps: list[str]
    segments: list[Segment]
    phase: int = 0  # the windows begin this many samples before the first


@dataclass(frozen=True)
class Recipe:
    """All that decides a run's products, apart from the data. A run resumes only with an equal recipe."""

    chain: dict[str, Any]
    search: dict[str, Any] | None
    waterfall: Cell | None
    triggers: bool
    inject: dict[str, Any] | None
    phase: int | str  # as it was given: samples, or "l1"
    only_beams: list[int]
    start: float | str | None
    stop: float | str | None
    ifs: str = "auto"


@dataclass(frozen=True)
class Manifest:
    inputs: list[str]
    recipe: Recipe
    beams: list[BeamEntry]
    state: State = "unfinished"
    shards: int | None = None
    shard_plan: list[int] | None = None  # the shard of each segment, once new input has added some
    faults: dict[str, str] = field(default_factory=dict)  # path: why it became a gap
    failures: dict[str, str] = field(default_factory=dict)  # beam label: why it was not replayed in full
    rows: dict[str, int] = field(default_factory=dict)  # of each CSV file, so that a cut one is noticed
    checksums: dict[str, int] = field(default_factory=dict)  # their CRC-32, which also shows an edit
    program_version: str = __version__  # the latest that has made a segment
    begun_by: str = __version__
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    def segments(self) -> list[tuple[BeamEntry, Segment]]:
        return [(beam, segment) for beam in self.beams for segment in beam.segments]

    def shard_numbers(self, shards: int) -> list[int]:
        """For each of `segments()`, its shard from 1 to `shards`."""
        if self.shard_plan and shards == self.shards:
            return self.shard_plan
        return spread_over_shards([segment.work for _, segment in self.segments()], shards)

    def under_way(self, shards: int | None) -> "Manifest":
        plan = self.shard_plan if shards == self.shards else None
        return replace(self, state="unfinished", shards=shards, shard_plan=plan)

    def to_dict(self) -> dict[str, Any]:
        content = asdict(replace(self, beams=[]))
        del content["beams"]
        recipe = content.pop("recipe")
        return {
            "format": FORMAT,
            "version": VERSION,
            **content,
            **recipe,
            "beams": list(map(_stored, self.beams)),
        }

    @classmethod
    def from_dict(cls, content: Any, path: Path) -> "Manifest":
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(f"{path}: is not the manifest of an rfireplay run; choose another folder")
        if content.get("version") not in range(1, VERSION + 1):
            raise InputError(
                f"{path}: has format version {content.get('version')}, and rfireplay {__version__} reads "
                f"versions up to {VERSION}; upgrade rfireplay"
            )
        # Version 2 added these. Its beams also have a phase each, which was the recipe's.
        content = {"shard_plan": None, "ifs": "auto", "begun_by": content.get("program_version")} | content
        content = {"rows": {}, "checksums": {}} | content  # since version 3
        own: dict[str, Any] = {name: content[name] for name in cls.__dataclass_fields__ if name != "recipe"}
        recipe = {name: content[name] for name in Recipe.__dataclass_fields__}
        recipe["waterfall"] = recipe["waterfall"] and tuple(recipe["waterfall"])
        beams = [_beam({"phase": recipe["phase"]} | beam) for beam in content["beams"]]
        own.update(recipe=Recipe(**recipe), beams=beams)
        return cls(**own)


def spread_over_shards(work: list[int], shards: int) -> list[int]:
    """Shard numbers from 1, which give each shard a row of segments with about equal work."""
    total = sum(work)
    middles = (2 * end - own for end, own in zip(accumulate(work), work, strict=True))
    return [1 + middle * shards // (2 * total) for middle in middles]


def _stored(beam: BeamEntry) -> dict[str, Any]:
    """What `asdict` gives, but it would take a second for the steps of a thousand beams."""
    segments = [dict(vars(segment)) for segment in beam.segments]
    return vars(beam) | {
        "axes": asdict(beam.axes),
        "clock": asdict(beam.clock),
        "steps": list(beam.steps),
        "segments": segments,
    }


def _beam(stored: dict[str, Any]) -> BeamEntry:
    parts: dict[str, Any] = {
        "axes": Axes(**stored["axes"]),
        "clock": Clock.from_dict(stored["clock"]),
        "segments": [Segment(**segment) for segment in stored["segments"]],
    }
    return BeamEntry(**stored | parts)
