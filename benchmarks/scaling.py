"""Time and memory of `rfireplay run` on some data and on ten times as much, then with two workers.

python benchmarks/scaling.py CHUNKS CHANNELS [flags of `rfireplay run`]
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from rfireplay.formats import COUNTS_PER_SAMPLE, NT_CHUNK, write_msgpack
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene

DISTINCT = 8  # chunks, which are written again and again


def write_chunks(folder: Path, chunks: range, channels: int) -> None:
    receiver = Receiver(make_scene("quiet", channels=channels, seconds=DISTINCT), 72)
    for first in range(DISTINCT):
        block = receiver.chunk(first)
        for index in chunks[first::DISTINCT]:
            write_msgpack(
                folder / f"{index:08d}.msg", block, beam=72, fpga=index * NT_CHUNK * COUNTS_PER_SAMPLE
            )
    os.sync()


def write_apart(folder: Path, chunks: range, channels: int) -> None:
    """In another process, since the peak memory of a child counts from that of its parent."""
    with ProcessPoolExecutor(1) as pool:
        pool.submit(write_chunks, folder, chunks, channels).result()


def replay(data: Path, workers: int, flags: list[str]) -> str:
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "rfireplay",
            "run",
            str(data),
            "--out",
            out,
            "--workers",
            str(workers),
        ]
        began = time.perf_counter()
        child = subprocess.Popen([*command, "--quiet", *flags], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
    if status:
        sys.exit("the replay failed")
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return f"{seconds:6.1f} s, {cpu_seconds:6.1f} s of CPU, {usage.ru_maxrss / 1024:5.0f} MiB"


def main(chunks: int, channels: int, flags: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch)
        write_apart(data, range(chunks), channels)
        replay(data, 1, flags)  # fills the kernel cache
        print(f"{chunks:6} chunks, 1 worker:  {replay(data, 1, flags)}")
        write_apart(data, range(chunks, 10 * chunks), channels)
        print(f"{10 * chunks:6} chunks, 1 worker:  {replay(data, 1, flags)}")
        print(f"{10 * chunks:6} chunks, 2 workers: {replay(data, 2, flags)}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
