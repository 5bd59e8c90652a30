"""Time each stage of a replay on one core, beside the time to merely read the bytes and beside a peer.

Without INPUT, it simulates 40 s of 16384 channels with RFI. Times are the best of several rounds, per 4096
samples, with the files in the page cache.
"""

import contextlib
import functools
import json
import os
import shlex
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click

import rfireplay
from rfireplay.acquisition import Beam
from rfireplay.acquisition.reader import Reader
from rfireplay.chain import (
    DEFAULT_CHAIN,
    Chain,
    Cleaner,
    InputWindow,
    PolynomialDetrender,
    Subpipeline,
)
from rfireplay.chain.cleaner import PackedTail
from rfireplay.chain.transforms.clippers import Clipper
from rfireplay.chain.transforms.detrenders import SplineDetrender
from rfireplay.products import SegmentWriter
from rfireplay.replay.workers import local
from rfireplay.search import Searcher

STAGES: dict[str, list[tuple[type, str]]] = {
    "open and map files": [(Reader, "read"), (InputWindow, "open")],
    "read bytes, downsample": [(InputWindow, "downsampled"), (InputWindow, "load")],
    "clippers": [(Clipper, "apply")],
    "inner detrenders": [(PolynomialDetrender, "apply"), (SplineDetrender, "apply")],
    "upsample the mask": [(Subpipeline, "apply")],
    "closing detrenders": [(PackedTail, "apply"), (Cleaner, "_finish")],
    "write": [(SegmentWriter, "add"), (SegmentWriter, "finish")],
    "search": [(Searcher, "feed"), (Searcher, "finish")],
}
CASES: dict[str, dict[str, Any]] = {
    "masks": {"search": "none", "waterfall": "none"},
    "+ waterfall": {"search": "none"},
    "+ search": {},
}


class Stopwatch:
    """Charges time to the innermost stage that is running."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._running, self._since = ["outside"], time.perf_counter()

    def timing(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def timed(*args: Any, **keywords: Any) -> Any:
            self._lap()
            self._running.append(stage)
            try:
                return function(*args, **keywords)
            finally:
                self._lap()
                self._running.pop()

        return timed

    def _lap(self) -> None:
        now = time.perf_counter()
        self.seconds[self._running[-1]] += now - self._since
        self._since = now


def instrument() -> Stopwatch:
    """Time the stages, and make the local workers run their tasks in this process, where we can see them."""
    watch = Stopwatch()
    for stage, methods in STAGES.items():
        for owner, name in methods:
            setattr(owner, name, watch.timing(stage, getattr(owner, name)))

    def run_here(tasks: Any, on_tick: Any, on_outcome: Any) -> None:
        for position, task in enumerate(tasks):
            on_outcome(position, watch.timing("the rest", task.perform)(lambda _: None))

    here: Any = contextlib.nullcontext(SimpleNamespace(run=run_here))
    local.LocalWorkers.session = lambda self, slots, needs: here  # type: ignore[method-assign]
    return watch


def read_bytes(beam: Beam) -> float:
    buffer, began = bytearray(2**18), time.perf_counter()
    for path in beam.sizes:
        with Path(path).open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
    return time.perf_counter() - began


def time_peer(command: str, beam: Beam, chain: Chain, scratch: Path, rounds: int) -> float:
    """Seconds per file: the difference between all the files and a few, which leaves out its start-up."""
    pipeline = json.loads(rfireplay.chain_json(chain))
    pipeline["elements"] = [step for step in pipeline["elements"] if "writer" not in step["class_name"]]
    (scratch / "chain.json").write_text(json.dumps(pipeline))

    def seconds(files: list[str]) -> float:
        stream = {"class_name": "chime_frb_file_stream", "nt_chunk": 1024, "noise_source_align": 0}
        (scratch / "stream.json").write_text(json.dumps(stream | {"filename_list": files}))
        began = time.perf_counter()
        arguments = [*shlex.split(command), str(scratch / "stream.json"), str(scratch / "chain.json")]
        subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    files, few = list(beam.sizes), chain.plan(beam.axes).window // 1024
    if len(files) <= few:
        raise click.UsageError(f"--peer needs more than {few} files")
    long, short = (min(seconds(each) for _ in range(rounds)) for each in (files, files[:few]))
    return (long - short) / (len(files) - few)


@click.command(help=__doc__)
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@click.option("--chain", "source", default=DEFAULT_CHAIN, show_default=True)
@click.option("--search", default="default", show_default=True)
@click.option("--peer", metavar="COMMAND", help="Called with a stream JSON and a chain JSON, like rfp-time.")
@click.option("--rounds", default=3, show_default=True)
def main(inputs: tuple[str, ...], source: str, search: str, peer: str | None, rounds: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as name:
        scratch, chain, watch = Path(name), rfireplay.load_chain(source), instrument()
        if not inputs:
            rfireplay.simulate_acquisition(scratch / "data", "day", seconds=40, channels=16384)
        beam = rfireplay.find_beams(inputs or [scratch / "data"]).beams[0]
        windows = sum(stop - start for start, stop in beam.spans()) / 4096
        laps: dict[str, list[dict[str, float]]] = {case: [] for case in CASES}
        sizes = {}
        for _ in range(rounds + 1):  # the first also loads the kernels
            for case, options in CASES.items():
                watch.seconds.clear()
                given: dict[str, Any] = {"search": search, "workers": 1, "overwrite": True} | options
                run = rfireplay.run(list(beam.sizes), scratch / "run", chain=chain, **given)
                laps[case].append({stage: watch.seconds[stage] / windows for stage in [*STAGES, "the rest"]})
                sizes[case] = sum(path.stat().st_size for path in run.path.rglob("*"))
        best = {case: min(each[1:], key=lambda lap: sum(lap.values())) for case, each in laps.items()}
        totals = {case: sum(lap.values()) for case, lap in best.items()}

        def row(title: str, cell: Callable[[str], str]) -> None:
            click.echo(f"{title:26}" + "".join(f"{cell(case):>13}" for case in CASES))

        row("ms per 4096 samples", str)
        for stage in best["masks"]:
            row(stage, functools.partial(lambda stage, case: f"{best[case][stage] * 1e3:.1f}", stage))
        row("total", lambda case: f"{totals[case] * 1e3:.1f}")
        row("times real time", lambda case: f"{4096 * beam.axes.dt_s / totals[case]:.1f}")
        row("output, % of input", lambda case: f"{100 * sizes[case] / beam.nbytes:.2f}")
        floor = min(read_bytes(beam) for _ in range(rounds)) / windows
        row(f"over reading ({floor * 1e3:.1f} ms)", lambda case: f"{totals[case] / floor:.1f}x")
        if peer:
            theirs = 4 * time_peer(peer, beam, chain, scratch, rounds)
            row(f"peer ({theirs * 1e3:.0f} ms) over us", lambda case: f"{theirs / totals[case]:.1f}x")


if __name__ == "__main__":
    main()
