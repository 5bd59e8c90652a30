"""Writes a scene to disk as CHIME would have, with a truth file that records what was simulated."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from rfireplay import __version__, arguments
from rfireplay.bursts import Burst, burst_table
from rfireplay.errors import InputError
from rfireplay.formats import COARSE_CHANNELS, COUNTS_PER_SAMPLE, NT_CHUNK, write_chunk_hdf5, write_msgpack
from rfireplay.options import as_beam_numbers
from rfireplay.phrases import counted
from rfireplay.samples import PackedBlock
from rfireplay.simulate.presets import ingredient_names
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import PACKET, Scene, make_scene
from rfireplay.text import load_json, validate

if TYPE_CHECKING:
    import pandas as pd

FIRST_CHUNK = 36_000
EPOCH_NS = 1_614_556_800 * 10**9  # 2021-03-01 00:00 UTC
FILE_NAME = "truth.json"
FORMAT = "rfireplay-truth"
VERSION = 1


@dataclass(frozen=True, repr=False)
class Truth:
    """A simulated acquisition: its folder, and the scene that it shows."""

    path: Path
    scene: Scene

    def __repr__(self) -> str:
        scene = self.scene
        holds = ", ".join([*self.scene.ingredients, counted(len(self.bursts), "burst")])
        size = f"{scene.duration_s:.1f} s of {scene.channels} channels in {counted(len(scene.beams), 'beam')}"
        return f"<Truth {self.path}: {size}; {holds}>"

    @property
    def bursts(self) -> list[Burst]:
        """One for each beam that has the burst. The pulsar's pulses are not among them."""
        scene = self.scene
        return [replace(b, beam=beam) for b in scene.bursts for beam in scene.beams if b.beam in (None, beam)]

    def table(self) -> "pd.DataFrame":
        return burst_table(self.bursts)

    def write(self) -> None:
        head = {"format": FORMAT, "version": VERSION, "program": __version__}
        text = json.dumps(head | {"scene": self.scene.model_dump(mode="json")}, indent=1)
        (self.path / FILE_NAME).write_text(text + "\n")


def simulate_acquisition(
    out: str | Path,
    preset: str = "day",
    *,
    seed: int | None = None,
    seconds: float | None = None,
    channels: int | None = None,
    beams: int | str | Sequence[int] | None = None,
    format: str | None = None,
    ingredients: str | Sequence[str] | None = None,
    bursts: Any = "preset",
    storm_mhz: Sequence[float] | None = None,
    storm_level: float | None = None,
    pulsar_period_s: float | None = None,
    pulsar_dm: float | None = None,
    pulsar_snr: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Truth:
    """Write a synthetic CHIME acquisition and its truth file, as `rfireplay simulate` does.

    What is not given is as the preset has it.

    Args:
        out: a new or empty folder.
        preset: `noise`, `quiet`, `day`, or the name of a storm, such as `storm`, `ducting` or `radar`.
        seed: the same seed gives the same bytes.
        seconds: the length, which is rounded up to whole chunks of about a second.
        channels: a multiple of 1024, up to 16384.
        beams: their numbers: `72`, `[72, 73]` or `"72,1072-1075"`.
        format: `msgpack` or `hdf5`.
        ingredients: all that the scene holds beside noise and bursts, such as `["bandpass", "tv", "radar"]`.
        bursts: a `Burst` or a list of them, a DataFrame, a CSV file, a population such as `"n=5,snr=10:50"`
            or `"chime"`, or None for no bursts.
        storm_mhz: the low and high end of the ingredient `storm`.
        storm_level: a factor on the strength of every storm.
        pulsar_period_s: the period of the ingredient `pulsar`.
        pulsar_dm: its DM, in pc cm^-3.
        pulsar_snr: the S/N of its typical pulse.
        overwrite: whether to replace an earlier simulation in `out`. Nothing else is ever removed.
        progress: whether to show a progress bar.

    Returns:
        What was simulated, with a table of its bursts.

    Example:
        >>> truth = rfireplay.simulate_acquisition("storm", "ducting", seconds=60, channels=16384)
    """
    given = {
        "seed": seed,
        "seconds": seconds,
        "channels": channels,
        "beams": None if beams is None else as_beam_numbers(beams),
        "format": format,
        "ingredients": None if ingredients is None else ingredient_names(arguments.listed(ingredients)),
        "storm_mhz": storm_mhz,
        "storm_level": storm_level,
        "pulsar_period_s": pulsar_period_s,
        "pulsar_dm": pulsar_dm,
        "pulsar_snr": pulsar_snr,
    }
    changes = {name: arguments.plain(value) for name, value in given.items() if value is not None}
    if not (isinstance(bursts, str) and bursts == "preset"):
        changes["bursts"] = None if isinstance(bursts, str) and bursts.lower() == "none" else bursts
    if arguments.plain(overwrite) not in (True, False):  # "no" would count as true
        raise InputError(f"overwrite={overwrite!r:.80}: give True or False")
    truth = Truth(arguments.path("out", out), make_scene(preset, **changes))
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
    folder = truth.path / f"beam_{beam:04d}"
    suffix = {"msgpack": "msg", "hdf5": "h5"}[truth.scene.format]
    return [folder / f"chunk_{FIRST_CHUNK + index:08d}.{suffix}" for index in range(truth.scene.nchunks)]


def _write_chunk(path: Path, block: PackedBlock, beam: int, scene: Scene) -> None:
    fpga = (FIRST_CHUNK * NT_CHUNK + block.start) * COUNTS_PER_SAMPLE
    if scene.format == "hdf5":
        write_chunk_hdf5(path, block, beam=beam, fpga=fpga)
    else:
        write_msgpack(path, block, beam=beam, fpga=fpga, epoch_ns=EPOCH_NS)


def _make_room(truth: Truth, overwrite: bool) -> None:
    """Leave an empty folder on a disk that can hold the scene, or else change nothing."""
    out = truth.path
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file; name a folder")
    old = _earlier_files(out, overwrite) if out.exists() and any(out.iterdir()) else []
    disk = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    needed = size_in_bytes(truth.scene)
    free = shutil.disk_usage(disk).free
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


def read_truth(folder: str | Path) -> Truth:
    """Read what was simulated in a folder.

    Args:
        folder: one that `simulate_acquisition` or `rfireplay simulate` wrote.

    Returns:
        The scene, with its bursts.

    Example:
        >>> rfireplay.recovery("storm-run", bursts=rfireplay.read_truth("storm").table())
    """
    path = arguments.path("folder", folder) / FILE_NAME
    stored = load_json(path)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path}: not a truth file; give a folder that `rfireplay simulate` wrote")
    if stored.get("version") != VERSION:
        raise InputError(
            f"{path}: version {stored.get('version')} is newer than {VERSION}; upgrade rfireplay"
        )
    return Truth(Path(folder), validate(Scene, stored.get("scene"), str(path)))
