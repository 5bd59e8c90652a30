"""Does `tune` end nine simulated storms, and what do its hotfixes cost bursts?

Each storm is tuned on one acquisition, and scored under `chime-l1` on a later one with the same
transmitters. "Bursts' S/N" is that of ten broadband bursts there, over their S/N with no storm and no hotfix.
The exit status is 1 if a storm is too weak to judge, or if its hotfix misses a goal.
"""

import math
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

import rfireplay
from rfireplay.array_types import Doubles
from rfireplay.formats import COUNTS_PER_SAMPLE, NT_CHUNK, write_msgpack
from rfireplay.simulate.acquisition import EPOCH_NS, FIRST_CHUNK
from rfireplay.simulate.interference import COARSE_NOISE, SOURCES, Canvas
from rfireplay.simulate.presets import ORDINARY
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene
from rfireplay.studies import false_positives

BEAM = 72
INJECTED = "n=10,dm=100:800,snr=30:40,width_s=0.002:0.02"
FEWEST_FALSE = 10  # events before the hotfix, for a storm to be judged
MOST_LEFT = 0.1  # of those events, or a single one
LEAST_KEPT = 0.85  # of the bursts' S/N


def add(canvas: Canvas, level: float, pattern: Doubles) -> None:
    """Add a pattern by channel and sample. `level` is in units of the noise of one of 1024 channels."""
    power = canvas.coupling * level * COARSE_NOISE * pattern
    canvas.power[:] += power.astype(np.float32)


def near(canvas: Canvas, centre_mhz: Doubles | float, width_mhz: float) -> Doubles:
    """1 in the channels of a transmitter, whose centre may differ from sample to sample."""
    return (np.abs(canvas.scene.axes.centres_mhz()[:, None] - centre_mhz) < width_mhz / 2).astype(float)


def keyed(canvas: Canvas, purpose: str, samples: int, duty: float) -> Doubles:
    """1 or 0 for each sample, drawn afresh every `samples`."""
    draws = canvas.scene.rng(purpose, canvas.index).random(NT_CHUNK // samples)
    return np.repeat(draws < duty, samples).astype(float)


def satellites(canvas: Canvas) -> None:
    """Twelve keyed downlinks of 4 MHz, each of which drifts over 16 MHz and back in a few minutes."""
    rng = canvas.scene.rng("satellites")
    for number in range(12):
        phase = math.tau * (canvas.times_s / rng.uniform(120, 240) + rng.random())
        band = near(canvas, 415 + 7 * number + 8 * np.sin(phase), 4)
        add(canvas, 1.3, band * keyed(canvas, f"satellite {number}", 32, 0.4))


def sparks(canvas: Canvas) -> None:
    """A power line arcs for 32 ms at a time, and each arc rings in some 12 MHz at the bottom of the band."""
    rng = canvas.scene.rng("arcs", canvas.index)
    for _ in range(rng.poisson(40)):
        lit = np.abs(np.arange(NT_CHUNK) - rng.integers(NT_CHUNK)) < 16
        add(canvas, 0.8, near(canvas, rng.uniform(405, 520), 12) * lit)


def cable(canvas: Canvas) -> None:
    """A reflection in a cable ripples the band every 60 MHz, and the wind shakes its depth."""
    rng = canvas.scene.rng("cable")
    shakes_hz = rng.uniform(3, 12, (6, 1))
    depth = np.sin(math.tau * (shakes_hz * canvas.times_s + rng.random((6, 1)))).mean(axis=0)
    add(canvas, 0.6, np.sin(math.tau * canvas.scene.axes.centres_mhz()[:, None] / 60) * depth)


def packets(canvas: Canvas) -> None:
    """Three channels of 20 MHz, each busy or idle for 64 ms at a time."""
    for centre_mhz in 430, 465, 510:
        add(canvas, 1.0, near(canvas, centre_mhz, 20) * keyed(canvas, f"packets {centre_mhz}", 64, 0.3))


def turbines(canvas: Canvas) -> None:
    """The blades of a wind farm flash twelve transmitters of 6 MHz, each a few times a second."""
    rng = canvas.scene.rng("turbines")
    for centre_mhz in range(433, 505, 6):
        turns = canvas.times_s / rng.uniform(0.2, 0.4) + rng.random()
        add(canvas, 1.1, near(canvas, centre_mhz, 5.4) * (turns % 1 < 0.25))


def sweeper(canvas: Canvas) -> None:
    """A transmitter of 1 MHz sweeps from 450 down to 420 MHz and up again, at a pace that wanders."""
    turns = canvas.times_s / 2.5 + 0.6 * np.sin(canvas.times_s / 3)
    add(canvas, 1.2, near(canvas, 420 + 60 * np.abs(turns % 1 - 0.5), 1))


SOURCES.update({draw.__name__: draw for draw in (satellites, sparks, cable, packets, turbines, sweeper)})
# The ingredients of each storm. Those that are not drawn above are the simulator's own.
CASES = {
    "satellites": ("satellites",),
    "sparks": ("sparks",),
    "cable": ("cable",),
    "packets": ("packets", "pulsar"),
    "turbines": ("turbines",),
    "sweeper": ("sweeper",),
    "hopping-and-packets": ("storm", "packets"),
    "cellular-and-sweeper": ("cellular", "sweeper"),
    "gain-steps-and-radar": ("gain_steps", "radar"),
}


def acquire(folder: Path, ingredients: Sequence[str], seconds: int, channels: int, turn: int) -> Path:
    """Write `seconds` of one long scene: the first such part, or with `turn` a later one."""
    scene = make_scene("noise", seconds=3 * seconds, channels=channels)
    receiver = Receiver(scene.model_copy(update={"ingredients": (*ORDINARY, *ingredients)}), BEAM)
    folder.mkdir(parents=True)
    chunks = scene.nchunks // 3
    for index in range(turn * chunks, (turn + 1) * chunks):
        fpga = (FIRST_CHUNK + index) * NT_CHUNK * COUNTS_PER_SAMPLE
        path = folder / f"chunk_{FIRST_CHUNK + index:08d}.msg"
        write_msgpack(path, receiver.chunk(index), beam=BEAM, fpga=fpga, epoch_ns=EPOCH_NS)
    return folder


def score(data: Path, out: Path, chain: str | Path) -> tuple[int, float]:
    """The false events under a chain, and the summed S/N of the injected bursts."""
    run = rfireplay.run(
        data, out, chain=chain, search="chime-l1", inject=INJECTED, waterfall="none", workers=1
    )
    return len(false_positives(run)), rfireplay.recovery(run)["recovered_snr"].sum()


@click.command(help=__doc__)
@click.option("--case", "names", type=click.Choice(list(CASES)), multiple=True, default=list(CASES))
@click.option("--seconds", default=40, show_default=True)
@click.option("--channels", default=1024, show_default=True, help="Hopping needs, and gets, 2048 or more.")
@click.option("--workers", type=int)
@click.option("--budget", default="1h", show_default=True, help="Ample, so that the result is repeatable.")
def main(names: tuple[str, ...], seconds: int, channels: int, workers: int | None, budget: str) -> None:
    print("| Storm | Hotfix | False events | Bursts' S/N |\n|---|---|---|---|")
    missed = []
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            size = seconds, max(channels, 2048) if "storm" in CASES[name] else channels
            calm = acquire(folder / "calm", (), *size, turn=2)
            seen = acquire(folder / "seen", CASES[name], *size, turn=1)
            later = acquire(folder / "later", CASES[name], *size, turn=2)
            tuning = rfireplay.tune(seen, folder / "tuned", workers=workers, budget=budget)
            _, calm_snr = score(calm, folder / "calm-run", "chime-2021-03")
            before, _ = score(later, folder / "before", "chime-2021-03")
            after, snr = score(later, folder / "after", tuning.path / "best.yaml")
        hotfix = "; ".join(tuning.changes) or tuning.verdict
        print(f"| {name} | {hotfix} | {before} to {after} | {snr / calm_snr:.2f} |", flush=True)
        if before < FEWEST_FALSE or after > max(MOST_LEFT * before, 1) or snr < LEAST_KEPT * calm_snr:
            missed.append(name)
    if missed:
        sys.exit(f"missed a goal: {', '.join(missed)}")


if __name__ == "__main__":
    main()
