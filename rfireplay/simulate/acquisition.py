"""Writes a scene to disk as CHIME would have."""

import shutil
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rfireplay.errors import InputError
from rfireplay.formats.chime import COARSE_CHANNELS, COUNTS_PER_SAMPLE, NT_CHUNK
from rfireplay.samples import PackedBlock
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import PACKET, Scene, make_scene
from rfireplay.simulate.truth import FILE_NAME, Truth, read_truth

FIRST_CHUNK = 36_000
EPOCH_NS = 1_614_556_800 * 10**9  # 2021-03-01 00:00 UTC


def simulate_acquisition(
    out: str | Path, preset: str = "day", *, overwrite: bool = False, progress: bool = False, **changes: Any
) -> Truth:
    """Write a synthetic CHIME acquisition and its truth file into the folder `out`.

    Args:
        preset: `noise`, `quiet`, `day` or `storm`.
        overwrite: replace an earlier simulation in `out`. Nothing else is ever removed.
        changes: `seed`, `seconds`, `channels`, `beams`, `format`, `ingredients`, `storm_mhz`,
            `pulsar_period_s`, `pulsar_dm`, `pulsar_snr`, and `bursts`: a list of `Burst`, a CSV file,
            a population such as `"n=5,snr=10:50"`, or None.
    """
    truth = Truth(Path(out), make_scene(preset, **changes))
    scene = truth.scene
    _make_room(truth, overwrite)
    truth.write()  # first, so that an interrupted simulation is known as ours and can be replaced
    total = len(scene.beams) * scene.nchunks
    with tqdm(total=total, unit="chunk", leave=False, disable=None if progress else True) as bar:
        for beam in scene.beams:
            receiver = Receiver(scene, beam)
            for index, path in enumerate(_chunk_paths(truth, beam)):
                path.parent.mkdir(exist_ok=True)
                _write_chunk(path, receiver.chunk(index), beam, scene)
                bar.update()
    return truth


def size_in_bytes(scene: Scene) -> int:
    chunk = scene.channels * NT_CHUNK + 8 * COARSE_CHANNELS * NT_CHUNK // PACKET
    return len(scene.beams) * scene.nchunks * chunk


def _chunk_paths(truth: Truth, beam: int) -> list[Path]:
    folder, suffix = truth.path / f"beam_{beam:04d}", {"msgpack": "msg", "hdf5": "h5"}[truth.scene.format]
    return [folder / f"chunk_{FIRST_CHUNK + index:08d}.{suffix}" for index in range(truth.scene.nchunks)]


def _write_chunk(path: Path, block: PackedBlock, beam: int, scene: Scene) -> None:
    fpga = (FIRST_CHUNK * NT_CHUNK + block.start) * COUNTS_PER_SAMPLE
    if scene.format == "hdf5":
        from rfireplay.formats.chunk_hdf5 import write_chunk_hdf5

        write_chunk_hdf5(path, block, beam=beam, fpga=fpga)
    else:
        from rfireplay.formats.chime_msgpack import write_msgpack

        write_msgpack(path, block, beam=beam, fpga=fpga, epoch_ns=EPOCH_NS)


def _make_room(truth: Truth, overwrite: bool) -> None:
    """Leave an empty folder on a disk that can hold the scene, or else change nothing."""
    out = truth.path
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file; name a folder")
    old = _earlier_files(out, overwrite) if out.exists() and any(out.iterdir()) else []
    disk = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    needed, free = size_in_bytes(truth.scene), shutil.disk_usage(disk).free
    if needed > free + sum(path.stat().st_size for path in old):
        sizes = f"{needed / 1e9:.1f} GB are needed and {free / 1e9:.1f} are free"
        raise InputError(f"{out}: {sizes}; ask for fewer seconds, channels or beams")
    for path in old:
        path.unlink()
        if not any(path.parent.iterdir()):
            path.parent.rmdir()
    out.mkdir(parents=True, exist_ok=True)


def _earlier_files(out: Path, overwrite: bool) -> list[Path]:
    """The chunks of the simulation that `out` holds."""
    if not (out / FILE_NAME).exists():
        raise InputError(f"{out}: the folder holds files that were not simulated; name a new or empty one")
    if not overwrite:
        raise InputError(f"{out}: it holds a simulation already; add --overwrite to replace it")
    earlier = read_truth(out)
    return [path for beam in earlier.scene.beams for path in _chunk_paths(earlier, beam) if path.exists()]
