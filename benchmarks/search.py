"""Measure a search alone on white noise with pulses: the S/N that it recovers, its time and its memory.

Recovery is the S/N of the event over that of direct dedispersion of the same samples, at the true DM and
with the best boxcar. The run is 4.5 minutes long, so that it holds the longest sweep.
"""

import itertools
import resource
import time
from collections.abc import Iterator

import click
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfireplay.array_types import Floats
from rfireplay.bursts import Burst, PulseTrain
from rfireplay.chain import load_chain
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import Searcher, group_events, load_search, starting_filler

# At 16384 channels, trees start just below DM 840, 1700, 3470 and 6930.
DMS = (0, 30, 150, 500, 840, 1200, 1700, 2700, 3470, 4200, 6000, 6930, 8400, 12900)
WIDTHS_MS = (1, 2, 5, 10, 20, 50, 100)
SPACING_S = 2.2
SNR = 50
NT = 1024


class Direct:
    """The sum of all channels around one pulse, each shifted by whole samples."""

    def __init__(self, burst: Burst, axes: Axes) -> None:
        arrival = (burst.time_s - axes.time_to_edge_s(burst.dm, axes.centres_mhz())) / axes.dt_s
        self.reach = int(burst.width_s / axes.dt_s + arrival[-1] - arrival[-2]) + 8
        self.firsts = np.floor(arrival).astype(int) - self.reach
        self.series = np.zeros(2 * self.reach)

    def add(self, block: Floats, start: int) -> None:
        rows = np.arange(*np.searchsorted(self.firsts, [start - len(self.series), start + NT]))
        t = self.firsts[rows, None] - start + np.arange(len(self.series))
        self.series += (block[rows[:, None], t.clip(0, NT - 1)] * ((t >= 0) & (t < NT))).sum(axis=0)

    def snr(self) -> float:
        sums = np.cumsum(np.r_[0, self.series]) / np.sqrt(len(self.firsts))
        return max((sums[w:] - sums[:-w]).max() / np.sqrt(w) for w in range(1, len(sums)))


def noise_blocks(nfreq: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Rows drawn from one pool with random signs, which is ten times as fast as fresh noise."""
    pool = rng.standard_normal(2**24, np.float32)
    rows = sliding_window_view(np.concatenate([pool, -pool]), NT)
    while True:
        yield rows[rng.integers(len(rows), size=nfreq)]


@click.command(help=__doc__)
@click.option("--search", "name", default="default", show_default=True, help="A preset or a file.")
@click.option("--channels", default=16384, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(name: str, channels: int, seed: int) -> None:
    axes, rng = Axes(channels, 400.0, 800.0, 0.00098304), np.random.default_rng(seed)
    if not (search := load_search(name)):
        raise click.UsageError("there is nothing to measure without a search")
    plan = search.plan(axes)
    # Taking the DMs in order lets each pulse arrive as soon as its whole sweep can be in the data.
    bursts, arrival = [], 0.0
    for dm, width in itertools.product(DMS, WIDTHS_MS):
        arrival = max(arrival + SPACING_S, axes.sweep_s(dm) + 0.2) + rng.uniform(0, 0.1)
        bursts.append(Burst(arrival, dm, width / 1000, SNR))
    nt = (int(arrival / axes.dt_s) // NT + 2) * NT
    train, directs = PulseTrain(bursts, axes), [Direct(burst, axes) for burst in bursts]
    mask, seconds = np.full((channels, NT // 8), 255, np.uint8), []
    first = CleanBlock(0, mask, next(noise_blocks(channels, np.random.default_rng(seed))))
    filler = starting_filler(search, axes, [first], seed=0)
    searcher = Searcher(plan, own=(0, nt), extent=(0, nt), filler=filler)
    for start, block in zip(range(0, nt, NT), noise_blocks(channels, rng), strict=False):
        for pulse in train.between(start, start + NT):
            pulse.add_to(block, start)
        for direct in directs:
            direct.add(block, start)
        before = time.process_time()
        searcher.feed(CleanBlock(start, mask, block))
        seconds.append(time.process_time() - before)
    events = group_events([searcher.finish().candidates], plan, load_chain("none").plan(axes))

    ratios = []
    for burst, direct in zip(bursts, directs, strict=True):
        near = np.abs(events["time_s"] - burst.time_s) < SPACING_S / 4
        ratios.append(events["snr"][near].max(initial=0) / direct.snr())
    click.echo(
        f"| DM | {' | '.join(f'{width} ms' for width in WIDTHS_MS)} |\n|{'---:|' * (len(WIDTHS_MS) + 1)}"
    )
    for dm, row in zip(DMS, np.reshape(ratios, (len(DMS), -1)), strict=True):
        click.echo(f"| {dm} | {' | '.join(f'{ratio:.2f}' for ratio in row)} |")
    click.echo(f"median {np.median(ratios):.3f}, from {min(ratios):.3f} to {max(ratios):.2f}")
    click.echo(f"{np.sum(events['snr'] >= 10)} events at S/N 10 or more, for {len(bursts)} pulses")
    # Every tree is at work in the second half of the run.
    per_block = np.mean(seconds[len(seconds) // 2 :])
    click.echo(
        f"{4 * per_block:.2f} s per 4096 samples, {NT * axes.dt_s / per_block:.1f}x real time, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB at most "
        f"({plan.memory_bytes / 2**30:.1f} planned for the search)"
    )


if __name__ == "__main__":
    main()
