"""Time and memory to plan a campaign from its headers: python benchmarks/planning.py [FILES].

The chunks are sparse files, which claim 17 MB each and take 16 kB of disk.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import msgpack

from rfireplay.acquisition import find_beams
from rfireplay.formats.chime_msgpack import TITLE

BEAMS = 10
SPAN, SCALES, SAMPLES = 1024 * 384, 1024 * 64, 16384 * 1024


def write_sparse_chunk(path: Path, beam: int, index: int) -> None:
    leading = [TITLE, 2, 0, SAMPLES, beam, 16, 16, 384, 64, SCALES, SAMPLES, index * SPAN, SPAN, 1]
    with path.open("wb") as file:
        file.write(msgpack.Packer().pack_array_header(21) + b"".join(map(msgpack.packb, leading)))
        for size in (4 * SCALES, 4 * SCALES, SAMPLES):
            file.write(b"\xc6" + size.to_bytes(4, "big"))
            file.seek(size, 1)
        file.write(b"".join(map(msgpack.packb, [1_600_000_000 * 10**9, 0, False, b""])))


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for beam in range(BEAMS):
            folder = Path(scratch, f"beam_{beam:04d}")
            folder.mkdir()
            for index in range(count // BEAMS):
                write_sparse_chunk(folder / f"chunk_{index:08d}.msg", beam, index)
        began = time.perf_counter()
        beams = find_beams([scratch], strict=True).beams
        seconds = time.perf_counter() - began
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    files, size = sum(len(beam.files) for beam in beams), sum(beam.nbytes for beam in beams)
    print(f"{files} files ({size / 1e12:.2f} TB) in {len(beams)} beams: {seconds:.1f} s, {peak_mib:.0f} MiB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
