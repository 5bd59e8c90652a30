"""The cache of compiled kernels, from fresh processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rfireplay
from rfireplay.kernels.cache import turn_to_compile, watch_compiling

PROGRAM = """
import numpy as np
from rfireplay.kernels.chain.bitmask import weights_above
assert weights_above(np.ones((2, 32), np.float32), 32, 0.0, np.zeros((2, 2), np.uint16)) == 64
print("loaded" if weights_above.stats.cache_hits else "compiled")
"""


@pytest.fixture
def start(tmp_path):
    def process(program=PROGRAM, **changes):
        env = os.environ | {"RFIREPLAY_CACHE": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)} | changes
        command = [sys.executable, "-c", program]
        return subprocess.Popen(command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    return process


def said(process):
    return process.communicate(timeout=120)[0].strip()


def test_of_workers_that_start_at_once_only_one_compiles(start, tmp_path):
    assert sorted(map(said, [start() for _ in range(3)])) == ["compiled", "loaded", "loaded"]
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert said(start()) == "compiled"


def test_each_processor_has_its_own_entry(start, tmp_path):
    assert said(start()) == "compiled"
    assert said(start(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")) == "compiled"
    assert len(list((tmp_path / "cache").iterdir())) == 2


@pytest.mark.parametrize(
    ("statement", "value"),
    [
        ("from rfireplay.far.away import VALUE", "VALUE"),
        ("from ...far.away import (  # a comment\n    VALUE,\n)", "VALUE"),
        ("from rfireplay.far import VALUE", "VALUE"),
        ("from rfireplay.far import away", "away.VALUE"),
        ("import rfireplay.far.away as away", "away.VALUE"),
    ],
)
def test_a_kernel_is_compiled_again_when_what_it_imports_has_changed(start, tmp_path, statement, value):
    package = shutil.copytree(Path(rfireplay.__file__).parent, tmp_path / "copy/rfireplay")
    for folder in "far", "kernels/deep":
        (package / folder).mkdir()
    (package / "far/__init__.py").write_text("from .away import VALUE\n")
    (package / "far/away.py").write_text("from .further import VALUE\n")
    source = f"from rfireplay.kernels.jit import kernel\n{statement}\n@kernel\ndef f():\n    return {value}\n"
    (package / "kernels/deep/probe.py").write_text(source)
    program = f"import sys; sys.path.insert(0, {str(package.parent)!r})\n"
    program += "from rfireplay.kernels.deep.probe import f; print(f(), len(f.stats.cache_hits))"
    seen = []
    for number in 1, 1, 22:
        (package / "far/further.py").write_text(f"VALUE = {number}\n")
        seen.append(said(start(program)))
    assert seen == ["1 0", "1 1", "22 0"]


def test_a_folder_that_cannot_be_written_falls_back_quietly(start, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way, which stops root too")
    assert [said(start()) for _ in range(2)] == ["compiled", "loaded"]


@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.compiler as c; del c.CompileResult._reduce",
        "import numba.core.codegen as c; del c.CPUCodegen.magic_tuple",
    ],
)
def test_a_numba_whose_private_parts_changed_still_works_and_says_so(start, change):
    warning, outcome = said(start(change + PROGRAM)).splitlines()
    assert "every process compiles them again" in warning and outcome == "compiled"


LEAN_PROGRAM = """
import numpy as np
from rfireplay.kernels.search.triggers import local_maxima
snr = np.array([[[9, 1, 1, 8], [1, 1, 1, 1]]], np.float32)
places = np.zeros(snr.size + 1, np.int64)
count = local_maxima(snr, np.zeros(snr.shape, np.int64), 7.0, (0.0, 0.0), places)
print(places[:count], "_nrt" in local_maxima.targetoptions)
"""


def test_a_numba_that_always_counts_references_gives_the_same_results_and_says_so_once(start):
    change = "import numba.core.cpu as c; del c.CPUTargetOptions.__base__._nrt"
    warning, outcome = said(start(change + LEAN_PROGRAM)).splitlines()
    assert "the search is slower" in warning and outcome == "[0 3] False"
    assert said(start(LEAN_PROGRAM)) == "[0 3] True"


def test_a_process_compiles_something_else_while_another_holds_the_lock(tmp_path, monkeypatch):
    monkeypatch.setenv("RFIREPLAY_CACHE", str(tmp_path))
    lock, seen = tmp_path / "kernel.lock", []
    program = f"import fcntl; f = open({str(lock)!r}, 'a'); fcntl.lockf(f, fcntl.LOCK_EX); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", program], **pipes) as holder:
        holder.stdout.readline()
        warm_ups = [lambda: seen.append("warm-up"), lambda: holder.communicate(b"\n"), lambda: seen.append(0)]
        with watch_compiling(seen.append, warm_ups), turn_to_compile("kernel"):
            seen.append("own turn")
    assert seen == [True, "warm-up", "own turn", False] and not lock.exists()
