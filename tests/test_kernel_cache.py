"""The cache of compiled kernels, from fresh processes."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np
from rfireplay.kernels.bitmask import weights_above
assert weights_above(np.ones((2, 32), np.float32), 32, 0.0, np.zeros((2, 2), np.uint16)) == 64
print("loaded" if weights_above.stats.cache_hits else "compiled")
"""


@pytest.fixture
def start(tmp_path):
    def process(**changes):
        env = os.environ | {"RFIREPLAY_CACHE": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)} | changes
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.Popen(command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    return process


def said(process):
    return process.communicate(timeout=120)[0].strip()


def test_workers_that_start_at_once_share_one_entry(start, tmp_path):
    assert {said(process) for process in [start() for _ in range(3)]} <= {"compiled", "loaded"}
    assert said(start()) == "loaded"
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert said(start()) == "compiled"


def test_each_processor_has_its_own_entry(start, tmp_path):
    assert said(start()) == "compiled"
    assert said(start(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")) == "compiled"
    assert len(list((tmp_path / "cache").iterdir())) == 2


def test_a_folder_that_cannot_be_written_falls_back_quietly(start, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way, which stops root too")
    assert [said(start()) for _ in range(2)] == ["compiled", "loaded"]
