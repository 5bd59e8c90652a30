"""Time each stage of a search on white noise, and compare the bytes that it moves with the memory's speed.

The search first runs until its longest sweep is full. Bytes are those that must come from memory or go to
it: the input, and every ring written once and read once. Terms are the values that the sums add up, nearly
all from the caches. `--plain-tree` times one tree of 8192 trials in place of a preset, to compare with other
dedispersers.
"""

import collections
import functools
import time
from collections.abc import Callable
from typing import Any

import click
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfireplay.kernels.search import rings as ring_kernels
from rfireplay.kernels.search.pulse_filters import HALO
from rfireplay.kernels.simd import aligned_zeros
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import (
    Searcher,
    SearchPlan,
    candidates,
    load_search,
    noise,
    searcher,
    starting_filler,
    weighting,
)

WINDOW, NT, TIMED_BLOCKS = 4096, 1024, 32
WEIGH, CHANNELS, RINGS = "Weigh or fill the channels", "Sum channels into rings", "Sum rings, and filter"
STAGES: dict[str, list[tuple[Any, str]]] = {
    WEIGH: [(weighting, "weigh_channels"), (weighting, "fill_channels")],
    CHANNELS: [(ring_kernels, "add_channels")],
    RINGS: [(searcher, "scan")],
    "Dedisperse the mask": [
        (weighting, "count_kept"),
        (noise.Coverage, "record"),
        (noise.Coverage, "variances"),
    ],
    "Find and measure peaks": [(candidates.CandidateFitter, "candidates")],
}


def timed(function: Callable[..., Any], stage: str, seconds: dict[str, float]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments)
        seconds[stage] += time.perf_counter() - began
        return result

    return wrapper


def bandwidth() -> tuple[float, float]:
    """Bytes a second that one core reads, and writes, in an array far larger than the caches."""
    values = np.ones(2**28, np.uint64)

    def rate(work: Callable[[], object]) -> float:
        began = time.perf_counter()
        work()
        return values.nbytes / (time.perf_counter() - began)

    read, write = values.max, functools.partial(values.view(np.uint8).fill, 1)
    return max(rate(read) for _ in range(3)), max(rate(write) for _ in range(3))


def work_of(plan: SearchPlan) -> dict[str, tuple[float, float, float]]:
    """By stage, for a window: the bytes read, the bytes written, and the terms that are added."""
    ring_bytes = channel_terms = ring_terms = 0.0
    for tree in plan.trees:
        network, bins = plan.network(tree), tree.bins(WINDOW)
        narrow, wide = network.nodes[: network.narrow], network.nodes[network.narrow :]
        rings = narrow["highest"] - narrow["lowest"] + 1
        ring_bytes += 2 * bins * rings.sum()
        channel_terms += bins * (rings * (narrow["stop"] - narrow["first"])).sum()
        rows = wide["per_unit"] * (tree.last_sweep - tree.first_sweep) / tree.bin_samples + 1
        in_step = (rows * wide["length"] * (wide["stop"] - wide["first"])).sum()
        in_step += tree.trials * (network.nt + HALO) * len(plan.layout.widest)
        ring_terms += in_step * bins / network.nt
    return {
        WEIGH: (4 * WINDOW * plan.axes.nfreq, 0, 0),
        CHANNELS: (0, ring_bytes, channel_terms),
        RINGS: (ring_bytes, 0, ring_terms),
    }


def profile(plan: SearchPlan) -> dict[str, float]:
    """Seconds for a window, by stage."""
    seconds: dict[str, float] = collections.defaultdict(float)
    for stage, functions in STAGES.items():
        for owner, name in functions:
            setattr(owner, name, timed(getattr(owner, name), stage, seconds))
    rng, nfreq = np.random.default_rng(0), plan.axes.nfreq
    rows = sliding_window_view(rng.standard_normal(2**24, np.float32), NT)
    block, mask = aligned_zeros((nfreq, NT)), np.full((nfreq, NT // 8), 255, np.uint8)
    filled = -(-int(plan.sweep_limits[1]) // (8 * NT)) * 8 + 8
    endless = 0, 2 * (filled + TIMED_BLOCKS) * NT
    block[:] = rows[:nfreq]
    filler = starting_filler(plan.search, plan.axes, [CleanBlock(0, mask, block)], seed=0)
    feed = timed(Searcher(plan, own=endless, extent=endless, filler=filler).feed, "Total", seconds)
    for index in range(filled + TIMED_BLOCKS):
        if index == filled:
            seconds.clear()
        block[:] = rows[rng.integers(len(rows), size=nfreq)]
        feed(CleanBlock(index * NT, mask, block))
    total = seconds.pop("Total")
    stages = {stage: seconds[stage] for stage in STAGES} | {
        "The rest": total - sum(seconds.values()),
        "Total": total,
    }
    return {stage: each * WINDOW / (TIMED_BLOCKS * NT) for stage, each in stages.items()}


@click.command(help=__doc__)
@click.option("--search", "name", default="default", show_default=True, help="A preset or a file.")
@click.option("--channels", default=16384, show_default=True)
@click.option("--plain-tree", is_flag=True)
def main(name: str, channels: int, plain_tree: bool) -> None:
    if not (search := load_search({"trees": [{"size": 8192}]} if plain_tree else name)):
        raise click.UsageError("there is nothing to measure without a search")
    plan = search.plan(Axes(channels, 400.0, 800.0, 0.00098304))
    reading, writing = bandwidth()
    work, seconds = work_of(plan), profile(plan)
    work["Total"] = tuple(np.sum(list(work.values()), axis=0))
    click.echo(f"One core reads {reading / 1e9:.1f} GB/s and writes {writing / 1e9:.1f} GB/s.")
    click.echo("| Stage | ms | MB moved | ms at that speed | Terms, 10^9 |\n|---|---:|---:|---:|---:|")
    for stage, each in seconds.items():
        read, written, terms = work.get(stage, (0, 0, 0))
        least = 1e3 * (read / reading + written / writing)
        figures = f"{(read + written) / 1e6:.0f} | {least:.0f}" if stage in work else " | "
        click.echo(f"| {stage} | {1e3 * each:.0f} | {figures} | {f'{terms / 1e9:.1f}' if terms else ''} |")
    cells = sum(tree.trials * tree.bins(WINDOW) for tree in plan.trees)
    click.echo(f"{cells / 1e6:.0f} million trial bins, at {seconds['Total'] / cells * 1e9:.1f} ns each")


if __name__ == "__main__":
    main()
