"""What the driver costs for a whole telescope: python benchmarks/campaign.py [BEAMS] [FILES].

It writes BEAMS beams of FILES tiny filterbanks, and then of ten times as many. For the first command, a
repeated one and one shard, it measures the driver up to the start of the replay, or to its end if there is
nothing to replay. A straight line through the two sizes gives the figures for an hour of CHIME's files.
Last it times `merge` of a searched run with one worker and with two.
"""

import contextlib
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

FILES_IN_AN_HOUR = 3576  # of 1024 samples of 0.98 ms
NFREQ = 16
NT = 256
DT_S = 0.001
UNSEARCHED = "--chain", "none", "--search", "none", "--waterfall", "none"
SEARCHED = "--chain", "none", "--dm-max", "20", "--max-width", "4"
_FILE_EVENTS = {"open", "os.scandir", "os.listdir", "os.rename", "os.remove", "os.mkdir"}


def write_night(folder: Path, beams: int, files: int) -> None:
    """Noise, with a pulse at a random time in every third file."""
    import numpy as np

    from rfireplay.formats.sigproc_header import packed_header

    rng = np.random.default_rng(0)
    noises = rng.normal(100, 8, (61, NT, NFREQ))
    delays = np.rint(np.linspace(0, 20, NFREQ)).astype(int)
    keys = {"nchans": NFREQ, "nbits": 8, "nifs": 1, "fch1": 1500.0, "foff": -20.0, "tsamp": DT_S}
    for index in range(beams):
        number = 1000 * (index // 256) + index % 256
        (folder / f"beam_{number:04d}").mkdir(parents=True)
        for place in range(files):
            values = noises[rng.integers(len(noises))].copy()
            if (place + index) % 3 == 0:
                values[rng.integers(NT - 20) + delays, np.arange(NFREQ)] += 30
            header = packed_header(keys | {"ibeam": number, "tstart": 59000 + place * NT * DT_S / 86400})
            path = folder / f"beam_{number:04d}/chunk_{place:08d}.fil"
            path.write_bytes(header + values.astype(np.uint8).tobytes())


def driver(words: list[str]) -> None:
    """Run a command in this process, and print what it has cost when the first segment is handed out."""
    from rfireplay.cli.main import main
    from rfireplay.replay import engine

    operations = 0
    figures: dict[str, float] = {}

    def count(event: str, arguments: tuple[Any, ...]) -> None:
        nonlocal operations
        if event in _FILE_EVENTS:
            operations += 1

    def counting(function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any, **keywords: Any) -> Any:
            count("open", arguments)
            return function(*arguments, **keywords)

        return counted

    def measure() -> None:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        figures.setdefault("seconds", time.time() - float(os.environ["BEGAN"]))
        figures.setdefault("driver seconds", usage.ru_utime + usage.ru_stime)
        figures.setdefault("driver MB", usage.ru_maxrss / 1000)
        figures.setdefault("driver file operations", operations)

    def measured(*arguments: Any, execute: Callable[..., Any] = engine.execute) -> Any:
        measure()
        return execute(*arguments)

    sys.addaudithook(count)
    for name in "stat", "lstat", "access":
        setattr(os, name, counting(getattr(os, name)))
    engine.execute = measured  # type: ignore[assignment]
    sys.argv = ["rfireplay", *words]
    with contextlib.suppress(SystemExit):
        main()
    measure()
    print(json.dumps(figures))


def command(*words: object) -> dict[str, float]:
    line = [sys.executable, __file__, "--driver", *map(str, words)]
    done = subprocess.run(line, capture_output=True, text=True, env=os.environ | {"BEGAN": str(time.time())})
    if "output " not in done.stdout:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def starts(night: Path, out: Path, beams: int) -> dict[str, dict[str, float]]:
    flags = *UNSEARCHED, "--workers", 2, "-q"
    first = command("run", night, "--out", out / "whole", *flags)
    repeated = command("run", night, "--out", out / "whole", *flags)
    command("run", night, "--out", out / "array", "--shard", f"1/{beams}", *flags)
    shard = command("run", night, "--out", out / "array", "--shard", f"2/{beams}", *flags)
    return {"first": first, "repeated": repeated, "shard": shard}


def finishing(night: Path, out: Path) -> None:
    command("run", night, "--out", out / "searched", "--shard", "1/1", *SEARCHED, "-q")
    seconds = []
    for workers in 1, 2:
        copy = shutil.copytree(out / "searched", out / f"merged-{workers}")
        seconds.append(command("merge", copy, "--workers", workers)["seconds"])
    events = len((copy / "events.csv").read_bytes().splitlines()) - 1
    one, two = seconds
    print(f"merge of {events} events: {one:.1f} s with one worker, {two:.1f} s with two: {one / two:.2f}x")


def main(beams: int = 1024, files: int = 24) -> None:
    from rfireplay.caching import cache_folders

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        # An index of its own, which starts empty, and the kernels that are already compiled.
        shutil.copytree(next(cache_folders()), scratch / "cache", ignore=shutil.ignore_patterns("index"))
        os.environ["RFIREPLAY_CACHE"] = str(scratch / "cache")
        measured = []
        for count in files, 10 * files:
            write_night(scratch / f"night-{count}", beams, count)
            measured.append(starts(scratch / f"night-{count}", scratch / f"out-{count}", beams))
        title = f"files in each of {beams} beams"
        print(f"{title:<36}{files:>10}{10 * files:>10}{FILES_IN_AN_HOUR:>10} (by the line)")
        for kind, figures in measured[0].items():
            for what, few in figures.items():
                many = measured[1][kind][what]
                hour = many + max(many - few, 0) * (FILES_IN_AN_HOUR - 10 * files) / (9 * files)
                print(f"{kind:<10}{what:<26}{few:>10.1f}{many:>10.1f}{hour:>10.1f}")
        finishing(scratch / f"night-{files}", scratch)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--driver"]:
        driver(sys.argv[2:])
    else:
        main(*map(int, sys.argv[1:]))
