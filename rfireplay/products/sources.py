"""What each beam of a run was made from: its files, and the bursts that were added to them."""

from collections.abc import Sequence
from dataclasses import asdict

from rfireplay.acquisition import Beam
from rfireplay.bursts.model import Burst
from rfireplay.products.directory import RunDirectory
from rfireplay.products.files import read_json, write_json


def write_source(directory: RunDirectory, beam: Beam, bursts: Sequence[Burst]) -> None:
    directory.folder(beam.label).mkdir(parents=True, exist_ok=True)
    write_json(directory.source(beam.label), beam.to_dict())
    if bursts:
        write_json(directory.bursts(beam.label), [asdict(burst) for burst in bursts])
    else:  # a run that was killed before it wrote its manifest may have left some
        directory.bursts(beam.label).unlink(missing_ok=True)


def read_source(directory: RunDirectory, label: str) -> Beam:
    return read_json(directory.source(label), Beam.from_dict)


def read_bursts(directory: RunDirectory, label: str) -> list[Burst]:
    path = directory.bursts(label)
    return read_json(path, lambda rows: [Burst(**row) for row in rows]) if path.exists() else []
