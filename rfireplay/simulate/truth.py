"""The record of what was simulated, kept beside the data."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from rfireplay import __version__
from rfireplay.bursts.model import Burst, burst_table
from rfireplay.errors import InputError
from rfireplay.simulate.scene import Scene
from rfireplay.text import load_json, validate

if TYPE_CHECKING:
    import pandas as pd

FILE_NAME, FORMAT, VERSION = "truth.json", "rfireplay-truth", 1


@dataclass(frozen=True)
class Truth:
    """A simulated acquisition: its folder, and the scene that it shows."""

    path: Path
    scene: Scene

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
    """What `rfireplay simulate` put into `folder`."""
    path = Path(folder) / FILE_NAME
    stored = load_json(path)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path}: not a truth file; give a folder that `rfireplay simulate` wrote")
    if stored.get("version") != VERSION:
        raise InputError(
            f"{path}: version {stored.get('version')} is newer than {VERSION}; upgrade rfireplay"
        )
    return Truth(Path(folder), validate(Scene, stored.get("scene"), str(path)))
