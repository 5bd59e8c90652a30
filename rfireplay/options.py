"""What a replay is asked to do, checked and turned into plain values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Union

from rfireplay import arguments
from rfireplay.errors import InputError
from rfireplay.remap import Moves, RemapLike, as_moves
from rfireplay.times import as_time

if TYPE_CHECKING:
    import pandas as pd

    from rfireplay.bursts import Burst, Injections
    from rfireplay.chain import Chain
    from rfireplay.search import Search

MAX_CELL = 65536
MAX_SHARDS = 100_000
MAX_WORKERS = 4096
MAX_PHASE = 10**12
MAX_BEAM = 999_999
SEARCH_FLAGS = {
    "threshold": "--threshold",
    "dm_min": "--dm-min",
    "dm_max": "--dm-max",
    "max_width_ms": "--max-width",
}

Inputs = Sequence[str | Path] | str | Path
SearchChoice = Union[str, Path, "Search", None]
InjectChoice = Union[str, Path, "Injections", "Burst", Sequence["Burst"], "pd.DataFrame", None]


@dataclass(frozen=True)
class Variant:
    """One chain of a job, and the run directory for its products."""

    chain: "Chain"
    out: Path


@dataclass(frozen=True)
class Shard:
    number: int  # from 1 to `count`
    count: int

    def __str__(self) -> str:
        return f"{self.number}/{self.count}"


@dataclass(frozen=True)
class Options:
    """The flags of `rfireplay run`, which all variants of a job share. `rfireplay.run` describes each.

    Making one checks every value, and accepts whatever `rfireplay.run` does. The files of `search` and
    `inject` are read when the job is planned, which is also before anything is written.
    """

    search: SearchChoice = "default"
    threshold: float | None = None
    waterfall: str | Sequence[int] | None = "16x16"
    triggers: bool = False
    inject: InjectChoice = None
    phase: int | str = 0
    beams: int | str | Sequence[int] | None = ()
    start: float | str | datetime | None = None
    stop: float | str | datetime | None = None
    remap: RemapLike = ()
    strict: bool = False
    segment_s: float | None = None
    workers: int | None = None
    scheduler: str | Path | None = None
    cluster: str | Path | None = None
    shard: str | Sequence[int] | None = None
    overwrite: bool = False
    progress: bool = False
    dm_min: float | None = None
    dm_max: float | None = None
    max_width_ms: float | None = None
    ifs: str = "auto"

    def __post_init__(self) -> None:
        for name, convert in _CONVERTERS.items():
            object.__setattr__(self, name, convert(name, getattr(self, name)))
        places = [name for name in ("workers", "scheduler", "cluster") if getattr(self, name) is not None]
        if len(places) > 1:
            raise InputError(f"--{places[0]} and --{places[1]} both say where to run; give one of them")
        if self.shard and self.overwrite:
            raise InputError("--overwrite with --shard would delete the other shards; use a new --out")

    def cell(self) -> tuple[int, int] | None:
        """The channels and samples in a cell of the waterfall."""
        return None if self.waterfall == "none" else _pair(self.waterfall, "x")

    def own_shard(self) -> Shard | None:
        """Shard 0 is the last one, so that a job array may count from 0 or from 1."""
        pair = _pair(self.shard, "/")
        return Shard(pair[0] or pair[1], pair[1]) if pair else None

    def beam_numbers(self) -> tuple[int, ...]:
        """Empty for all beams."""
        return as_beam_numbers(self.beams)

    def moves(self) -> Moves:
        return as_moves(self.remap)


def as_inputs(inputs: Inputs) -> list[str]:
    """The text of each path or glob, exactly as it was given."""
    names = arguments.listed(inputs)
    if not names:
        raise InputError("inputs is empty; give a file, a folder, a glob, a stream file or a run-list")
    for name in names:
        arguments.path("inputs", name)
    return [name if isinstance(name, str) else str(Path(name)) for name in names]


def as_beam_numbers(beams: Any) -> tuple[int, ...]:
    """From a number, a list of numbers, or text such as `72,1072-1075`."""
    numbers: set[int] = set()
    for item in arguments.listed(beams):
        if not isinstance(item, str):
            numbers.add(arguments.whole("beams", item, least=0))
            continue
        for word in re.sub(r" *- *", "-", item).replace(",", " ").replace(";", " ").split() or [""]:
            ends = word.split("-")
            if len(ends) > 2 or not all(end.isdecimal() and len(end) <= len(str(MAX_BEAM)) for end in ends):
                raise InputError(f"--beams {item}: give numbers and ranges, as in 72,1072-1075")
            numbers.update(range(min(map(int, ends)), max(map(int, ends)) + 1))
    return tuple(sorted(numbers))


def as_phase(phase: Any) -> int | Literal["l1"]:
    if isinstance(phase, str) and phase.strip().lower() == "l1":
        return "l1"
    remedy = f"give l1, or the samples before the first at which a window begins, from 0 to {MAX_PHASE:g}"
    return _within("--phase", 0 if phase is None else phase, 0, MAX_PHASE, remedy)


def _within(flag: str, value: Any, least: int, most: int, remedy: str) -> int:
    try:
        if (number := arguments.whole(flag, value, least=least)) <= most:
            return number
    except InputError:
        pass
    raise InputError(f"{flag} {value!s:.80}: {remedy}")


def _pair(value: Any, separator: str) -> tuple[int, int] | None:
    """Two whole numbers, from text such as `16x16` or from a list."""
    text = separator.join(map(str, arguments.plain(arguments.listed(value)))).lower()
    match = re.fullmatch(rf" *(\d{{1,9}}) *{separator} *(\d{{1,9}}) *", text)
    return (int(match[1]), int(match[2])) if match else None


def _waterfall(_: str, value: Any) -> str:
    if str(value).strip().lower() == "none":
        return "none"
    cell = _pair(value, "x")
    if not cell or not all(1 <= size <= MAX_CELL for size in cell):
        remedy = f"give channels by samples, each from 1 to {MAX_CELL}, as in 16x16, or none"
        raise InputError(f"--waterfall {value!s:.80}: {remedy}")
    return f"{cell[0]}x{cell[1]}"


def _shard(_: str, value: Any) -> str | None:
    if value is None:
        return None
    pair = _pair(value, "/")
    if not pair or not 1 <= pair[1] <= MAX_SHARDS or pair[0] > pair[1]:
        raise InputError(f"--shard {value!s:.80}: give I/N, with I from 1 to N, as in 3/8")
    return f"{pair[0]}/{pair[1]}"


def _switch(name: str, value: Any) -> bool:
    # Text is refused, since overwrite="no" would count as true and delete a run.
    if (given := arguments.plain(value)) is None or (isinstance(given, int) and given in (0, 1)):
        return bool(given)
    raise InputError(f"{name}={value!r:.80}: give True or False")


def _time(name: str, value: Any) -> float | datetime | None:
    try:
        return None if value is None else as_time(value)
    except InputError as error:
        raise InputError(f"--{name} {error}") from None


def _segment(_: str, value: Any) -> float | None:
    try:
        if value is None or (value := arguments.real("segment_s", value, above=0)) < 1e9:
            return value
    except InputError:
        pass
    raise InputError(f"--segment {value!s:.80}: give a length in seconds, above 0")


def _workers(_: str, value: Any) -> int | None:
    remedy = f"give a number from 1 to {MAX_WORKERS}"
    return None if value is None else _within("--workers", value, 1, MAX_WORKERS, remedy)


def _place(name: str, value: Any) -> str | None:
    """As text, since a Path would spoil tcp://HOST."""
    return None if value is None else value if isinstance(value, str) else str(arguments.path(name, value))


_CONVERTERS: dict[str, Any] = {
    **dict.fromkeys(["triggers", "strict", "overwrite", "progress"], _switch),
    **dict.fromkeys(["start", "stop"], _time),
    **dict.fromkeys(["scheduler", "cluster"], _place),
    **dict.fromkeys(SEARCH_FLAGS, lambda name, value: None if value is None else arguments.real(name, value)),
    "ifs": lambda _, value: str(value).strip().lower(),  # `find_beams` checks it
    "waterfall": _waterfall,
    "phase": lambda _, value: as_phase(value),
    "beams": lambda _, value: as_beam_numbers(value),
    "remap": lambda _, value: as_moves(value),
    "segment_s": _segment,
    "workers": _workers,
    "shard": _shard,
}


def options_among(given: dict[str, Any], **changes: Any) -> Options:
    """The options among the arguments of a public function, which gives its `locals()` before all else."""
    named = {each.name: given[each.name] for each in fields(Options) if each.name in given}
    return Options(**named | changes)
