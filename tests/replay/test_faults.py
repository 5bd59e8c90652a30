"""Bad files, failing beams, and directories that hold something already."""

import faulthandler
import json
import os
import resource
import shutil

import numpy as np
import pytest

import rfireplay
from rfireplay.errors import InputError
from rfireplay.formats import MsgpackChunk
from rfireplay.replay import engine, summarise, task
from rfireplay.simulate.acquisition import simulate_acquisition
from tests.replay.support import WINDOW_S, assert_same_products, segment_files

QUICK = {"chain": "none", "search": None, "workers": 1}


def chunk(data, index, beam=73):
    return sorted((data / f"beam_{beam:04d}").iterdir())[index]


def vanish_after_planning(monkeypatch, path):
    make_tasks = engine.make_tasks
    monkeypatch.setattr(engine, "make_tasks", lambda *args: (path.unlink(), make_tasks(*args))[1])


def test_bad_files_become_gaps_that_are_reported(own_data, tmp_path, monkeypatch, caplog):
    bad = {index: chunk(own_data, index) for index in (2, 5, 9, 14)}
    bad[2].write_bytes(b"")
    os.truncate(bad[5], 100_000)
    bad[9].write_bytes(b"\xff" * 5000)
    vanish_after_planning(monkeypatch, bad[14])
    run = rfireplay.run(own_data, tmp_path / "run", **QUICK)
    assert run.finished
    has_data = run.beams[73].mask().reshape(1024, 22, 1024).any(axis=(0, 2))
    assert np.flatnonzero(~has_data).tolist() == list(bad)
    listed = json.loads((run.path / "manifest.json").read_text())["faults"]
    assert sorted(listed) == list(map(str, bad.values()))
    assert all(path in caplog.text and path in summarise(run) for path in listed)


def test_a_file_cut_short_while_it_is_mapped_becomes_a_gap(own_data, tmp_path, monkeypatch, caplog):
    path, read = chunk(own_data, 5), MsgpackChunk.read

    def read_then_cut(self, start, stop):
        block = read(self, start, stop)
        if self.path == str(path):
            faulthandler.disable()  # in the worker only, which is about to touch pages that are gone
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.truncate(path, 1000)
        return block

    monkeypatch.setattr(MsgpackChunk, "read", read_then_cut)
    run = rfireplay.run(own_data, tmp_path / "run", beams=[73], **QUICK)
    assert "SIGBUS" in caplog.text
    assert run.finished and [fault.path for fault in run.faults] == [str(path)]
    has_data = run.beams[73].mask().reshape(1024, 22, 1024).any(axis=(0, 2))
    assert np.flatnonzero(~has_data).tolist() == [5]


def test_strict_makes_a_bad_file_fatal(own_data, tmp_path, monkeypatch):
    path = chunk(own_data, 3)
    vanish_after_planning(monkeypatch, path)
    with pytest.raises(InputError, match=path.name):
        rfireplay.run(own_data, tmp_path / "late", strict=True, **QUICK)
    path.write_bytes(b"")
    with pytest.raises(InputError, match=path.name):
        rfireplay.run(own_data, tmp_path / "early", strict=True, **QUICK)
    assert not (tmp_path / "early").exists()


@pytest.mark.parametrize(
    ("fail", "cause"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: os._exit(9), "died 3 times")]
)
def test_a_failed_beam_does_not_stop_the_others_and_can_be_resumed(data, unsearched, tmp_path, fail, cause):
    source = task.BeamFeed
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            task, "BeamFeed", lambda beam, *rest: fail() if beam.number == 72 else source(beam, *rest)
        )
        run = rfireplay.run(data, tmp_path, search=None, workers=1)
    assert run.state == "failed" and list(run.failures) == ["0072"] and cause in run.failures["0072"]
    assert np.array_equal(run.beams[73].mask(), unsearched.beams[73].mask())
    resumed = rfireplay.run(data, tmp_path, search=None)
    assert not resumed.failures
    assert_same_products(resumed, unsearched)


def test_a_beam_that_the_chain_does_not_fit_shows_in_the_exit_status(cli, data, tmp_path):
    simulate_acquisition(tmp_path / "wide", "noise", seconds=1, channels=2048, beams=(5,))
    chain = tmp_path / "chain.yaml"
    chain.write_text("steps:\n- subpipeline: {channels: 2048, steps: []}\n")
    command = "run", data, tmp_path / "wide", "--chain", chain, "--search", "none", "--out", tmp_path / "run"
    message = cli(*command, fails=True)
    assert "beam 0072 failed" in message and "does not fit" in message
    run = rfireplay.open_run(tmp_path / "run")
    assert run.state == "failed" and run.beams[5].mask().any()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"chain": "paper"}, r'--chain \(name was "chime-2021-03" and is now "paper"'),
        ({"settings": ["rounds=2"]}, "--chain .*rounds=2"),
        ({"search": "default"}, r'--search \(it was none and is now "default"'),
        ({"waterfall": "4x4"}, "--waterfall"),
        ({"phase": 1024}, r"--phase \(it was 0 and is now 1024"),
        ({"beams": [72]}, "--beams"),
        ({"stop": 5}, "--stop"),
        ({"inject": "n=1,dm=50:60"}, "--inject"),
    ],
)
def test_a_changed_config_is_refused_by_name(data, unsearched, change, named):
    with pytest.raises(InputError, match=named):
        rfireplay.run(data, unsearched.path, **{"search": None} | change)


def test_a_finished_run_is_left_alone_and_overwrite_deletes_only_its_own_files(data, tmp_path):
    rfireplay.run(data, tmp_path, segment_s=3 * WINDOW_S, **QUICK)
    mine = [tmp_path / "notes.txt", tmp_path / "beams/0073/plot.png"]
    for path in mine:
        path.write_text("mine")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    rfireplay.run(data, tmp_path, **QUICK)
    rfireplay.merge(tmp_path)
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    run = rfireplay.run(data, tmp_path, overwrite=True, beams=[72], **QUICK)
    assert list(run.beams) == [72] and len(segment_files(tmp_path)) == 1
    assert [path.read_text() for path in mine] == ["mine", "mine"]


@pytest.mark.parametrize("name", ["events.csv", "manifest.json"])
def test_files_of_others_are_never_replaced(data, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=name):
        rfireplay.run(data, tmp_path, overwrite=True, **QUICK)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_a_run_inside_its_input_folder_is_not_taken_for_input(own_data):
    for _ in range(2):
        assert not rfireplay.run(own_data, own_data / "run", **QUICK).faults


@pytest.mark.parametrize("folder", [".", "beam_0073"])
def test_a_run_may_not_hide_its_own_input(own_data, folder):
    before = set(own_data.rglob("*"))
    with pytest.raises(InputError, match="holds input data"):
        rfireplay.run(own_data, own_data / folder, **QUICK)
    assert set(own_data.rglob("*")) == before


def test_a_run_given_as_input_is_named_as_one(unsearched, tmp_path):
    with pytest.raises(InputError, match="is a run directory"):
        rfireplay.run(unsearched.path, tmp_path, **QUICK)


def test_bursts_left_by_a_run_that_never_began_are_not_injected(data, unsearched, tmp_path):
    (tmp_path / "beams/0072").mkdir(parents=True)
    (tmp_path / "beams/0072/bursts.json").write_text('[{"time_s": 3, "dm": 50, "snr": 500}]')
    assert_same_products(rfireplay.run(data, tmp_path, search=None, workers=1), unsearched)


def test_what_is_not_a_sound_run_is_refused_in_one_line(unsearched, tmp_path):
    with pytest.raises(InputError, match="is not a run"):
        rfireplay.open_run(tmp_path)
    copy = shutil.copytree(unsearched.path, tmp_path / "copy")
    os.truncate(min(segment_files(copy)), 1000)
    with pytest.raises(InputError, match=r"segment-[-\d]+\.h5: is damaged"):
        rfireplay.open_run(copy).beams[72].mask()
    (copy / "beams/0073/source.json").write_text("{}")
    with pytest.raises(InputError, match=r"source\.json: is damaged"):
        rfireplay.export_filterbank(rfireplay.open_run(copy).beams[73], tmp_path / "a.fil")
    manifest = unsearched.manifest
    for content, message in [
        (manifest | {"version": 4}, "version 4"),
        (manifest | {"beams": [{}]}, "damaged"),
    ]:
        (copy / "manifest.json").write_text(json.dumps(content))
        with pytest.raises(InputError, match=message):
            rfireplay.open_run(copy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"waterfall": "16"}, "16x16"),
        ({"waterfall": "0x4"}, "16x16"),
        ({"shard": "4/3"}, "I/N"),
        ({"shard": "1/2", "overwrite": True}, "other shards"),
        ({"workers": 0}, "--workers"),
        ({"workers": 2, "cluster": "c.yaml"}, "give one"),
        ({"segment_s": 0}, "--segment"),
        ({"phase": 10**24}, "--phase"),
        ({"inject": "every_s=1e-320"}, "every_s"),
        ({"inject": "n=1,dm=9000"}, "beam 0072: a burst of DM 9000"),
        ({"beams": [7]}, "no beam 7; choose from 72, 73"),
        ({"start": 100}, "runs for 22.1 s from 2021"),
        ({"start": 9, "stop": 3}, "no data from --start to --stop"),
        ({"start": "noon"}, "not a time"),
        ({"triggers": True}, "needs a search"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(data, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        rfireplay.run(data, tmp_path / "run", search=None, **options)
    assert not (tmp_path / "run").exists()


def test_export_spares_other_beams_and_refuses_a_catalog_with_holes(own_data, search, tmp_path):
    run = rfireplay.run(own_data, tmp_path / "run", search=search, stop=1, shard="1/2", workers=1)
    with pytest.raises(InputError, match="0073 is unfinished"):
        rfireplay.export_singlepulse(run.beams[73], tmp_path / "events")
    with pytest.raises(InputError, match="an input of the run"):
        rfireplay.export_singlepulse(run.beams[72], chunk(own_data, 0), overwrite=True)
