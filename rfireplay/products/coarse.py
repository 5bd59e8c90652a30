"""The coarse waterfall in a segment's file: the group `coarse`, with one entry per block."""

import h5py
import numpy as np

from rfireplay.samples import Axes, CleanBlock
from rfireplay.sky import CoarseBlock, coarsen, column_samples

GROUP, VERSION = "coarse", 1
_FIELDS = "start", "snr", "kept", "flicker"
_BLOCKS_PER_WRITE = 32


class CoarseWriter:
    """Takes the blocks of a segment in order."""

    def __init__(self, file: h5py.File, axes: Axes) -> None:
        self._file, self._axes = file, axes
        self._held: list[CoarseBlock] = []

    def add(self, block: CleanBlock) -> None:
        self._held.append(coarsen(block, self._axes))
        if len(self._held) == _BLOCKS_PER_WRITE:
            self.finish()

    def finish(self) -> None:
        if not self._held:
            return
        group = self._file.require_group(GROUP)
        group.attrs.update(version=VERSION, dt=column_samples(self._axes))
        for name in _FIELDS:
            values = np.array([getattr(block, name) for block in self._held])
            if name not in group:
                shape = values.shape[1:]
                chunks = (1 if name in ("snr", "kept") else _BLOCKS_PER_WRITE, *shape)
                group.create_dataset(name, (0, *shape), values.dtype, maxshape=(None, *shape), chunks=chunks)
            group[name].resize(len(group[name]) + len(values), axis=0)
            group[name][-len(values) :] = values
        self._held = []


def read_coarse(file: h5py.File, start: int, stop: int) -> list[CoarseBlock]:
    """The segment's blocks that touch samples `start` to `stop`."""
    if GROUP not in file:
        return []
    group = file[GROUP]
    starts, nt = group["start"][:], group["snr"].shape[2] * group.attrs["dt"]
    wanted = slice(*np.searchsorted(starts, [start - nt + 1, stop]))
    arrays = (group[name][wanted] for name in _FIELDS[1:])
    return [CoarseBlock(*fields) for fields in zip(starts[wanted].tolist(), *arrays, strict=True)]
