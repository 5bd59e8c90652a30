"""The record of what was simulated, kept beside the data."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from rfireplay import __version__, arguments
from rfireplay.bursts import Burst, burst_table
from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.simulate.scene import Scene
from rfireplay.text import load_json, validate

if TYPE_CHECKING:
    import pandas as pd

FILE_NAME, FORMAT, VERSION = "truth.json", "rfireplay-truth", 1


@dataclass(frozen=True, repr=False)
class Truth:
    """A simulated acquisition: its folder, and the scene that it shows."""

    path: Path
    scene: Scene

    def __repr__(self) -> str:
        scene, holds = self.scene, ", ".join([*self.scene.ingredients, counted(len(self.bursts), "burst")])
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
