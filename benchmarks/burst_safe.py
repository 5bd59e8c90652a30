"""Time replays of 16384 channels with `burst-safe`, as a ratio to those with `chime-2021-03`."""

import tempfile
import time
from pathlib import Path
from typing import Any

import click

import rfireplay
from rfireplay.simulate.presets import ORDINARY

CHAINS = "burst-safe", "chime-2021-03"
SCENES: dict[str, dict[str, Any]] = {
    "ordinary RFI": {"ingredients": ORDINARY, "bursts": None},
    "a pulsar and a burst every 5 s": {},
}


def seconds_of(data: Path, chain: str, search: str) -> float:
    began = time.perf_counter()
    rfireplay.run(data, data.with_name("run"), chain=chain, search=search, workers=1, overwrite=True)
    return time.perf_counter() - began


@click.command(help=__doc__)
@click.option("--seconds", default=40, show_default=True)
@click.option("--rounds", default=2, show_default=True, help="The best of these counts.")
def main(seconds: int, rounds: int) -> None:
    for scene, keys in SCENES.items():
        with tempfile.TemporaryDirectory() as folder:
            data = Path(folder) / "data"
            rfireplay.simulate_acquisition(data, "day", seconds=seconds, channels=16384, **keys)
            for search in "none", "default":
                times = [[seconds_of(data, chain, search) for chain in CHAINS] for _ in range(rounds)]
                ours, theirs = (min(each) for each in zip(*times, strict=True))
                print(f"{scene}, search {search}: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.2f}x")


if __name__ == "__main__":
    main()
