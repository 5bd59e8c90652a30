"""What each beam of a run was made from: its files, and the bursts that were added to them."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from rfireplay.acquisition import Beam
from rfireplay.bursts import Burst
from rfireplay.products.directory import RunDirectory
from rfireplay.products.files import read_json, write_json
from rfireplay.remap import Moves, move_all


def write_source(directory: RunDirectory, beam: Beam, bursts: Sequence[Burst]) -> None:
    directory.folder(beam.label).mkdir(parents=True, exist_ok=True)
    write_json(directory.source(beam.label), beam.to_dict())
    if bursts:
        write_json(directory.bursts(beam.label), [asdict(burst) for burst in bursts])
    else:  # a run that was killed before it wrote its manifest may have left some
        directory.bursts(beam.label).unlink(missing_ok=True)


def read_source(directory: RunDirectory, label: str, moves: Moves = ()) -> Beam:
    beam = read_json(directory.source(label), Beam.from_dict)
    if not moves:
        return beam
    paths = move_all([file.path for file in beam.files], moves)
    files = (file._replace(path=path) for file, path in zip(beam.files, paths, strict=True))
    return replace(beam, files=tuple(files))


def read_bursts(directory: RunDirectory, label: str) -> list[Burst]:
    path = directory.bursts(label)
    return read_json(path, lambda rows: [Burst(**row) for row in rows]) if path.exists() else []
