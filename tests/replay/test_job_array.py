"""What a shard pays for, and how an array is followed."""

import contextlib
import pickle
import re
import shlex
import subprocess
import sys
import time

import pytest

import rfireplay
from rfireplay.acquisition import headers, index
from rfireplay.acquisition.reader import Reader
from rfireplay.replay import RunStatus, engine, task
from tests.replay.archive import FILE, SHORT_L1, Archive, chime_chunks, filterbanks, in_this_process
from tests.replay.support import assert_same_products


@pytest.fixture
def replayed(monkeypatch):
    return in_this_process(monkeypatch)


def said(out):
    return "\n".join(f"{heading} {text}" for heading, text in RunStatus(out).lines())


def test_a_shard_checks_only_its_own_files(tmp_path, replayed, monkeypatch):
    archive = Archive(tmp_path, chime_chunks(tmp_path, 2, beams=(72, 73, 74)), saved=6)
    time.sleep(0.06)  # for the index to believe the files' times
    archive.run(shard="1/3")
    looked_at = []
    monkeypatch.setattr(
        headers, "stamps_of", lambda *given: looked_at.append(given[0]) or index.stamps_of(*given)
    )
    archive.run(shard="2/3")
    assert looked_at == [str(archive.folder / "beam_0073")]
    archive.run(shard="3/3")
    assert_same_products(rfireplay.merge(archive.out), archive.run(tmp_path / "whole"))


def test_shards_share_the_first_pass_but_not_an_outage(tmp_path, replayed, monkeypatch):
    archive = Archive(tmp_path, filterbanks(tmp_path, 64), saved=64)
    options = {"search": SHORT_L1, "segment_s": 12.3}
    monkeypatch.setattr("rfireplay.replay.first_pass._COLUMNS_PER_CHECKPOINT", 1)
    whole = archive.run(tmp_path / "whole", **options)
    read, starts, away = Reader._read_span, [], []

    def logged(self, span, wanted):
        if span.start in away:
            raise OSError(5, "away")
        starts.append(span.start)
        return read(self, span, wanted)

    monkeypatch.setattr(Reader, "_read_span", logged)
    for shard in range(1, 5):
        starts.clear()
        archive.run(shard=(shard, 4), **options)
    assert min(starts) > 32 * FILE
    assert_same_products(rfireplay.merge(archive.out), whole)

    away.append(3 * FILE)
    archive.run(tmp_path / "outage", shard="2/4", **options)
    away.clear()
    assert_same_products(archive.run(tmp_path / "outage", **options), whole)


def test_a_task_does_not_grow_with_the_data(tmp_path, replayed, monkeypatch):
    archive = Archive(tmp_path, filterbanks(tmp_path, 40), saved=4)
    make_tasks, sizes = engine.make_tasks, []

    def measured(*arguments):
        tasks = make_tasks(*arguments)
        sizes.append(max(len(pickle.dumps(each)) for each in tasks))
        return tasks

    monkeypatch.setattr(engine, "make_tasks", measured)
    for name in "a", "b":
        archive.run(tmp_path / name, search=SHORT_L1, inject="every_s=1,dm=10", segment_s=1e6)
        archive.append(36)
    assert sizes[1] < sizes[0] + 50


def test_each_state_of_a_shard_is_told_apart(tmp_path, replayed, monkeypatch):
    archive = Archive(tmp_path, filterbanks(tmp_path, 14), saved=14)
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "1234")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "7")
    archive.run(shard="1/5", segment_s=2.1)
    for shard, error in ("2/5", MemoryError), ("3/5", KeyboardInterrupt):

        def fail(*_, error=error):
            raise error

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(task, "BeamFeed", fail)
            archive.run(shard=shard)
    position = rfireplay.open_run(archive.out).record.shard_numbers(5).index(4)
    hold = f"import fcntl; f = open('.rfireplay-run', 'a'); fcntl.lockf(f, fcntl.LOCK_EX, 1, {1 + position})"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": archive.out}
    with subprocess.Popen([sys.executable, "-uc", f"{hold}; print(); input()"], **pipes) as other:
        other.stdout.readline()
        states = [shard.state for shard in RunStatus(archive.out).shards.values()]
        text = said(archive.out)
        other.communicate(b"\n")
    assert states == ["done", "failed", "stopped", "under way", "not begun"]
    assert re.search(r"shard 2, .* as job 1234_7 .*shard-2-of-5.log.*memory ran out", text)
    assert "run the shards 2-3,5" in text and "in one command" not in text

    log = (archive.out / "logs/shard-1-of-5.log").read_text().splitlines()
    assert all(re.match(r"20\d\d-\d\d-\d\dT", line) for line in log) and "done on" in log[1]
    first = rfireplay.open_run(archive.out).commands[0]
    assert (
        first["shard"] == "1/5"
        and first["began"] <= first["ended"]
        and first["worker_hosts"] == [first["host"]]
    )
    assert first["versions"]["rfireplay"] == rfireplay.__version__ and "numba" in first["versions"]


def test_the_commands_that_info_gives_finish_the_run(cli, tmp_path):
    archive = Archive(tmp_path, filterbanks(tmp_path, 6), saved=6)
    flags = "--chain", archive.chain, "--search", "none", "--segment", 2.1, "-q"
    assert "merge" not in cli("run", archive.folder, "--out", "a run", *flags, "--shard=2/2", cwd=tmp_path)
    moved = (tmp_path / "a run").rename(tmp_path / "moved run")
    shard, merge = re.findall(r"(?:like this|are done): rfireplay (.*)", cli("info", moved, cwd=tmp_path))
    assert f"`rfireplay merge '{moved}'` finishes it" in cli(*shlex.split(shard), cwd=tmp_path)
    cli(*shlex.split(merge))
    assert "finished, with 3 of 3 segments" in said(moved) and "next" not in said(moved)
    min(moved.glob("beams/*/segment-*")).write_bytes(b"")
    assert "damaged" in said(moved) and "files again: cd " in said(moved)


def test_info_follows_each_variant_of_a_comparison(cli, tmp_path):
    archive = Archive(tmp_path, filterbanks(tmp_path, 6), saved=6)
    flags = (
        "--chain",
        archive.chain,
        "--chain",
        "none",
        "--search",
        "none",
        "--segment",
        2.1,
        "--shard",
        "1/2",
    )
    cli("compare", archive.folder, "--out", tmp_path / "c", *flags)
    assert cli("info", tmp_path / "c").count("like this: rfireplay compare") == 2


def test_control_codes_in_names_do_not_reach_the_terminal(tmp_path):
    folder = tmp_path / "night\x1b]0;title\x07\x9b2J\rover"
    folder.mkdir()
    Archive(folder, filterbanks(tmp_path, 2), saved=2).empty(1)
    done = subprocess.run([sys.executable, "-m", "rfireplay", "info", folder, "--all"], capture_output=True)
    for text in done.stdout.decode(), done.stderr.decode():
        assert r"night\x1b]0;title\x07\x9b2J\rover" in text and text.replace("\n", "").isprintable()
