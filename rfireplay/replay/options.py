"""What a replay is asked to do."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from rfireplay.errors import InputError

if TYPE_CHECKING:
    from rfireplay.bursts.injections import Injections
    from rfireplay.bursts.model import Burst
    from rfireplay.chain import Chain
    from rfireplay.search import Search

MAX_CELL, MAX_SHARDS, MAX_WORKERS, MAX_PHASE = 65536, 100_000, 4096, 10**12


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
    """The flags of `rfireplay run`, which all variants of a job share."""

    search: "str | Path | Search | None" = "default"
    threshold: float | None = None
    waterfall: str | None = "16x16"
    triggers: bool = False
    inject: "str | Path | Injections | list[Burst] | None" = None
    phase: int = 0
    beams: Sequence[int] = ()
    start: float | str | datetime | None = None
    stop: float | str | datetime | None = None
    remap: Sequence[tuple[str, str]] = ()
    strict: bool = False
    segment_s: float | None = None
    workers: int | None = None
    scheduler: str | Path | None = None
    cluster: str | Path | None = None
    shard: str | None = None
    overwrite: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        self.cell()
        places = [name for name in ("workers", "scheduler", "cluster") if getattr(self, name) is not None]
        if len(places) > 1:
            raise InputError(f"--{places[0]} and --{places[1]} both say where to run; give one of them")
        if self.own_shard() and self.overwrite:
            raise InputError("--overwrite with --shard would delete the other shards; use a new --out")
        if self.workers is not None and not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"--workers {self.workers}: give a number from 1 to {MAX_WORKERS}")
        if self.segment_s is not None and not 0 < self.segment_s < 1e9:
            raise InputError(f"--segment {self.segment_s}: give a length in seconds, above 0")
        if not 0 <= self.phase <= MAX_PHASE:
            raise InputError(
                f"--phase {self.phase}: give the samples before the first, from 0 to {MAX_PHASE:g}"
            )

    def cell(self) -> tuple[int, int] | None:
        """The channels and samples in a cell of the waterfall."""
        text = str(self.waterfall).strip().lower()
        if text == "none":
            return None
        match = re.fullmatch(r"(\d{1,9}) *x *(\d{1,9})", text)
        if not match or not all(1 <= int(size) <= MAX_CELL for size in match.groups()):
            raise InputError(
                f"--waterfall {self.waterfall}: give channels by samples, each from 1 to {MAX_CELL}, "
                "as in 16x16, or none"
            )
        return int(match[1]), int(match[2])

    def own_shard(self) -> Shard | None:
        """Shard 0 is the last one, so that a job array may count from 0 or from 1."""
        if self.shard is None:
            return None
        match = re.fullmatch(r" *(\d{1,9}) */ *(\d{1,9}) *", self.shard)
        if not match or not 1 <= int(match[2]) <= MAX_SHARDS or int(match[1]) > int(match[2]):
            raise InputError(f"--shard {self.shard}: give I/N, with I from 1 to N, as in 3/8")
        return Shard(int(match[1]) or int(match[2]), int(match[2]))
