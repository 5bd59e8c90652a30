"""How long does `tune` take on a simulated storm, in how much memory, and what does it find?

With --data, the simulation is kept there and used again. With --repeat, only that many seconds are
simulated, and the rest of the acquisition repeats them, which makes large data quickly.
"""

import resource
import tempfile
import time
from pathlib import Path

import click

import rfireplay
from rfireplay.formats import COUNTS_PER_SAMPLE, NT_CHUNK, write_msgpack
from rfireplay.simulate.acquisition import EPOCH_NS, FIRST_CHUNK
from rfireplay.simulate.presets import STORMS
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene


def simulate(data: Path, storm: str, seconds: int, repeat: int, channels: int, beams: int) -> None:
    numbers = [72 + 1000 * k for k in range(beams)]
    scene = make_scene(storm, seconds=repeat or seconds, channels=channels, beams=numbers)
    chunks = round(seconds / (NT_CHUNK * scene.axes.dt_s))
    for beam in numbers:
        receiver, folder = Receiver(scene, beam), data / f"beam_{beam:04d}"
        folder.mkdir(parents=True)
        for first in range(min(scene.nchunks, chunks)):
            block = receiver.chunk(first)
            for index in range(FIRST_CHUNK + first, FIRST_CHUNK + chunks, scene.nchunks):
                fpga = index * NT_CHUNK * COUNTS_PER_SAMPLE
                write_msgpack(
                    folder / f"chunk_{index:08d}.msg", block, beam=beam, fpga=fpga, epoch_ns=EPOCH_NS
                )


@click.command(help=__doc__)
@click.option("--storm", type=click.Choice(list(STORMS)), default="ducting", show_default=True)
@click.option("--seconds", default=64, show_default=True)
@click.option("--repeat", default=0, metavar="SECONDS")
@click.option("--channels", default=4096, show_default=True)
@click.option("--beams", default=1, show_default=True)
@click.option("--workers", type=int)
@click.option("--budget")
@click.option("--data", type=Path)
@click.option("--out", type=Path, help="Keep the tuning here.")
def main(
    storm: str,
    seconds: int,
    repeat: int,
    channels: int,
    beams: int,
    workers: int | None,
    budget: str | None,
    data: Path | None,
    out: Path | None,
) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        data = data or Path(scratch, "data")
        if not data.exists():
            simulate(data, storm, seconds, repeat, channels, beams)
        began = time.monotonic()
        tuning = rfireplay.tune(
            data, out or Path(scratch, "tuned"), workers=workers, budget=budget, overwrite=True, progress=True
        )
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        wall, cpu = time.monotonic() - began, children.ru_utime + children.ru_stime
        print(f"{tuning.summary()}\n{wall:.0f} s, and {cpu:.0f} s of the workers' processor time")
        print(f"{children.ru_maxrss / 2**20:.2f} GiB in the largest worker")


if __name__ == "__main__":
    main()
