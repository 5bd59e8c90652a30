"""A small archive that a test can damage, mend and move, and replays of it that stay in this process."""

import contextlib
import gc
import itertools
import os
import pathlib
from types import SimpleNamespace

import numpy as np
import pytest

import rfireplay
from rfireplay.formats import write_msgpack
from rfireplay.replay.task import Task
from rfireplay.replay.workers.local import LocalWorkers
from rfireplay.samples import PackedBlock
from tests.inputs.files import filterbank

FILE = 768  # samples of 1 ms in a filterbank, so that files and windows do not line up
CHAIN = """
steps:
  - polynomial_detrender: {axis: time, degree: 0, window: 1024}
  - intensity_clipper: {axis: time, sigma: 3, window: 1024}
"""
SHORT_SEARCH = {"dm_max": 100, "max_width_ms": 4, "threshold": 5}
SHORT_L1 = {
    "extends": "chime-l1",
    "trees": [{"size": 64}],
    "threshold": 5,
    "running_variance": {"variance_s": 2, "reweighting_s": 4, "warm_up_s": 1},
}


class Killed(BaseException):
    pass


class Archive:
    """Files by index, of which the first `saved` have been written."""

    def __init__(self, folder, contents, saved):
        self.root, self.folder, self.contents, self.saved = folder, folder / "place-0", contents, 0
        self.out, self.chain = folder / "run", folder / "chain.yaml"
        self.chain.write_text(CHAIN)
        self._clock = itertools.count(10**18, 10**9)
        self.append(saved)

    def path(self, index):
        return self.folder / list(self.contents)[index]

    def write(self, index, content):
        self.path(index).parent.mkdir(parents=True, exist_ok=True)
        self.path(index).write_bytes(content)
        self.touch(index)

    def touch(self, index):
        with contextlib.suppress(FileNotFoundError):
            os.utime(self.path(index), ns=(next(self._clock),) * 2)

    def sound(self, index):
        return list(self.contents.values())[index]

    def repair(self, index):
        if not self.path(index).exists() or self.path(index).read_bytes() != self.sound(index):
            self.write(index, self.sound(index))

    def remove(self, index):
        self.path(index).unlink(missing_ok=True)

    def truncate(self, index):
        self.write(index, self.sound(index)[: len(self.sound(index)) // 2 + 1])

    def empty(self, index):
        self.write(index, b"")

    def spoil(self, index):
        """One sector of zeros, which leaves the file readable and its header as it was."""
        content, at = bytearray(self.sound(index)), len(self.sound(index)) * 3 // 4
        content[at : at + 4096] = bytes(4096)
        self.write(index, content)

    def append(self, count=1):
        for index in range(self.saved, min(self.saved + count, len(self.contents))):
            self.repair(index)
            self.saved = index + 1

    def move(self):
        self.folder = self.folder.rename(self.root / f"place-{next(self._clock)}")

    def run(self, out=None, **options):
        options = {"chain": self.chain, "search": None, "workers": 1} | options
        return rfireplay.run(self.folder, out or self.out, **options)


def filterbanks(folder, count, seed=0):
    """The bytes of consecutive files of noise, with a bright pulse in every second."""
    data = np.random.default_rng(seed).normal(100, 8, (count * FILE, 1, 64))
    for first in range(300, count * FILE - 64, 1000):
        data[first + np.arange(64) // 4, 0, np.arange(64)] += 14
    contents = {}
    for index, part in enumerate(np.split(data.astype(np.uint8), count)):
        path = filterbank(folder / "made.fil", part, tstart=59000.5 + index * FILE * 1e-3 / 86400)
        contents[f"part_{index:02d}.fil"] = path.read_bytes()
    return contents


def chime_chunks(folder, count, beams=(72, 73)):
    """By time, then beam. They begin off L1's grid."""
    contents, rng = {}, np.random.default_rng(0)
    for index, beam in itertools.product(range(1001, 1001 + count), beams):
        scales, offsets = rng.uniform(1, 1.1, (2, 1024, 64)).astype(np.float32)
        block = PackedBlock(0, rng.integers(100, 140, (1024, 1024), np.uint8), scales, offsets)
        write_msgpack(folder / "made.msg", block, beam=beam, fpga=index * 1024 * 384, epoch_ns=16 * 10**17)
        contents[f"beam_{beam:04d}/chunk_{index:08d}.msg"] = (folder / "made.msg").read_bytes()
    return contents


def in_this_process(patch):
    """Do each task here, and return the list that gets the (label, start, stop) of every one."""
    done = []

    def run(tasks, on_tick, on_outcome):
        for position, task in enumerate(tasks):
            if isinstance(task, Task):
                done.append((task.beam.label, *task.own))
            on_outcome(position, task.perform(lambda share: None))

    patch.setattr(
        LocalWorkers, "session", lambda self, slots, needs: contextlib.nullcontext(SimpleNamespace(run=run))
    )
    # These two would take most of the time of such small tasks.
    patch.setattr(os, "fsync", lambda descriptor: None)
    patch.setattr(gc, "collect", lambda: 0)
    return done


@contextlib.contextmanager
def killed_at(step):
    """Stop at that rename or deletion, counted from 0. Like a killed process, do none after it."""
    steps = itertools.count()

    def dying(change):
        def changed(*args, **keywords):
            if next(steps) >= step:
                raise Killed
            return change(*args, **keywords)

        return changed

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in "replace", "unlink":
            patch.setattr(pathlib.Path, name, dying(getattr(pathlib.Path, name)))
        yield
