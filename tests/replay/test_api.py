"""`rfireplay.run` and what it returns, as a notebook or a script uses them."""

import inspect
import subprocess
import sys
from dataclasses import fields
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay import progress
from rfireplay.errors import InputError
from rfireplay.options import Options
from rfireplay.replay import Needs, summarise
from rfireplay.replay.workers.local import LocalWorkers
from tests.replay.archive import SHORT_SEARCH, Archive, chime_chunks, filterbanks, in_this_process
from tests.replay.support import segment_files


@pytest.fixture
def archive(tmp_path, monkeypatch):
    in_this_process(monkeypatch)
    return Archive(tmp_path, filterbanks(tmp_path, 4), saved=4)


def test_run_names_and_explains_every_option():
    parameters = inspect.signature(rfireplay.run).parameters
    assert [name for name in parameters if f"\n        {name}: " not in rfireplay.run.__doc__] == []
    assert {field.name: parameters[field.name].default for field in fields(Options)} == {
        field.name: field.default for field in fields(Options)
    }


@pytest.mark.parametrize(
    ("name", "plain", "others"),
    [
        ("beams", [72, 73], ["72-73", np.array([73, 72]), ["72", 73.0], pd.Series([72, 73]), range(72, 74)]),
        ("beams", [72], [72, np.int16(72), "72"]),
        ("phase", 1024, [np.int64(1024), "1024", 1024.0]),
        ("phase", "l1", [" L1"]),
        ("waterfall", "4x8", [(4, 8), np.array([4, 8]), "4 X 8"]),
        ("waterfall", "none", [None]),
        ("shard", "1/2", [(1, 2), " 1 / 2"]),
        ("start", 1.5, [np.float32(1.5), "1.5", timedelta(seconds=1.5), np.timedelta64(1500, "ms")]),
        (
            "stop",
            "2021-03-01T10:00:00Z",
            [pd.Timestamp("2021-03-01 10:00"), np.datetime64("2021-03-01T10:00:00")],
        ),
        ("remap", [("/a", "/b")], ["/a=/b", {"/a": "/b"}, ("/a", "/b")]),
        ("threshold", 8.0, ["8", np.float32(8)]),
        ("overwrite", True, [np.True_]),
    ],
)
def test_an_option_takes_numpy_values_single_values_and_text(name, plain, others):
    assert [other for other in others if Options(**{name: other}) != Options(**{name: plain})] == []


def test_nothing_is_deleted_for_a_bad_argument(archive):
    archive.run()
    before = segment_files(archive.out)
    bad = [
        {"phase": 1.5},
        {"phase": "l1"},
        {"beams": "x"},
        {"workers": "many"},
        {"waterfall": 16},
        {"start": [1]},
    ]
    bad += [
        {"search": 3},
        {"inject": 5},
        {"chain": 5},
        {"settings": 5},
        {"remap": 5},
        {"dm_max": 10},
        {"ifs": 2},
    ]
    bad += [{"overwrite": "no"}, {"start": 100}, {"inject": "n=1,dm=90000"}, {"mask": "wide"}, {"shard": 1}]
    for options in bad:
        with pytest.raises(InputError):
            archive.run(**{"overwrite": True} | options)
    for inputs, out in (None, archive.out), ([3], archive.out), (archive.folder, None):
        with pytest.raises(InputError):
            rfireplay.run(inputs, out, overwrite=True)
    assert segment_files(archive.out) == before
    run = archive.run(
        overwrite=True, phase=np.int64(64), inject=pd.DataFrame({"time_s": [1.5], "dm": 30, "snr": 9})
    )
    assert run.finished and run.manifest["phase"] == 64 and len(run.injections) == 1


def test_read_interval_takes_paths_and_numpy_numbers(archive):
    beam = archive.run().beams[0]
    bare = rfireplay.read_interval(archive.out, np.int64(5), np.float64(900), chain="none")
    np.testing.assert_array_equal(bare.clean, bare.raw)
    assert np.array_equal(np.isfinite(rfireplay.read_interval(beam, 5, 900).clean), beam.mask(5, 900))
    for start, stop in ("noon", 5), (9, 3), (0, None), (0.5, 1.5):
        with pytest.raises(InputError, match="samples"):
            rfireplay.read_interval(beam, start, stop)


def test_results_print_briefly(archive):
    run = archive.run(archive.root / "<run>", search=SHORT_SEARCH, dm_max=80)
    beam = run.beams[0]
    for each in run, beam, beam.overview("raw"), rfireplay.read_interval(beam, 0, 100):
        assert len(repr(each).replace(str(run.path), "")) < 110
    assert "chain chain, search custom" in repr(run)
    assert f"<td>{len(run.events)}</td>" in run._repr_html_() and "&lt;run&gt;" in run._repr_html_()
    assert run.search.dm_max == 80 and run.search.plan(beam.axes).describe() in summarise(run)


def test_a_run_in_which_nearly_everything_is_masked_says_so(archive, caplog):
    assert "nearly everything" not in summarise(archive.run(mask="1375-1450")) + caplog.text
    run = archive.run(mask="1375-1495", overwrite=True)
    for text in summarise(run), caplog.text:
        assert "nearly everything is masked in beam 0000" in text and "by static_mask" in text


def test_phase_l1_puts_each_beam_on_the_live_grid(tmp_path, monkeypatch, caplog):
    in_this_process(monkeypatch)
    archive = Archive(tmp_path, chime_chunks(tmp_path, 6), saved=12)
    archive.remove(1)  # so beam 72 begins at chunk 1001, and beam 73 at 1002
    options = {
        "chain": [{"std_dev_clipper": {"axis": "time", "sigma": 2, "window": 4096}}],
        "waterfall": None,
    }
    run, offline = archive.run(phase="l1", **options), archive.run(tmp_path / "offline", **options)
    assert [beam.phase for beam in rfireplay.open_run(archive.out).beams.values()] == [1024, 2048]
    assert "--phase l1" in summarise(offline) and "--phase l1" not in summarise(run)
    for index in 0, 2, 3, 4, 5:  # what is left begins on the grid, at chunk 1004
        archive.remove(index)
    live = archive.run(tmp_path / "live", **options)
    assert "--phase l1" not in summarise(live)
    for number, start in (72, 3072), (73, 2048):
        assert np.array_equal(run.beams[number].mask(start), live.beams[number].mask())
        assert not np.array_equal(offline.beams[number].mask(start), live.beams[number].mask())
    assert "divide 4096" not in caplog.text
    options["chain"][0]["std_dev_clipper"]["window"] = 8192
    archive.run(tmp_path / "long", phase="l1", beams=72, **options)
    assert "divide 4096" in caplog.text


def test_a_script_needs_no_main_guard_where_workers_are_spawned(archive):
    script = archive.root / "script.py"
    script.write_text(
        "import types, sys, rfireplay\n"
        "from rfireplay.replay.workers import local\n"
        "local.sys = types.SimpleNamespace(platform='darwin', modules=sys.modules)\n"
        "print('began')\n"
        "print(rfireplay.run(sys.argv[1], sys.argv[2], chain='none', search=None, workers=1).state)\n"
    )
    done = subprocess.run(
        [sys.executable, script, archive.folder, archive.out], capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("began\nfinished\n", "")


class Counter:
    calls = 0

    def perform(self, tick):
        Counter.calls += 1
        return Counter.calls


def test_workers_take_tasks_in_order_and_last_from_round_to_round():
    outcomes = []
    with LocalWorkers(1).session(1, Needs()) as pool:
        for _ in range(2):
            pool.run([Counter()] * 3, print, lambda *outcome: outcomes.append(outcome))
    assert outcomes == [(0, 1), (1, 2), (2, 3), (0, 4), (1, 5), (2, 6)]


def test_compiling_is_announced_and_kept_out_of_the_estimate(monkeypatch, capsys):
    now = 0.0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now)
    with progress.Progress("replaying", "s", show=True) as bar:
        bar.update(0, 100)
        bar.compiling("task")
        assert "compiling" in capsys.readouterr().err
        now = 60.0
        bar.update(10, 100, "task")
        assert "left" not in capsys.readouterr().err
        now = 80.0
        bar.update(50, 100, "task")
    assert "0:00:25 left" in capsys.readouterr().err
