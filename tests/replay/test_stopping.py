"""Runs that are killed, stopped, started twice or out of disk, through the command line."""

import os
import resource
import signal

import pytest

import rfireplay
from rfireplay.errors import InputError
from tests.replay.support import (
    WINDOW_S,
    assert_same_products,
    freeze_midway,
    has_ended,
    partial_files,
    running,
    segment_files,
    wait_until,
)

SMALL_SEGMENTS = "--segment", 2 * WINDOW_S + 0.01, "--workers", 2


def test_a_killed_worker_has_its_segment_retried(data, unsearched, tmp_path):
    with running(data, "--out", tmp_path, "--search", "none", *SMALL_SEGMENTS) as process:
        freeze_midway(tmp_path, process.children).kill()
        _, errors = process.communicate()
    assert process.returncode == 0 and "its worker died (SIGKILL); trying again" in errors
    assert_same_products(rfireplay.open_run(tmp_path), unsearched)
    assert not partial_files(tmp_path)


def test_a_killed_run_resumes_and_redoes_only_what_it_lacks(data, search, reference, tmp_path, caplog):
    command = data, "--out", tmp_path, "--search", search, *SMALL_SEGMENTS
    with running(*command) as process:
        frozen, workers = freeze_midway(tmp_path, process.children), process.children()
        for again in {}, {"shard": "1/2"}, {"overwrite": True}:
            with pytest.raises(InputError, match="another process is replaying"):
                rfireplay.run(data, tmp_path, search=search, **again)
        process.kill()
        frozen.kill()
        wait_until(lambda: all(map(has_ended, workers)), seconds=10)
    done = segment_files(tmp_path)
    assert 0 < len(done) < 6 and partial_files(tmp_path)

    unfinished = rfireplay.open_run(tmp_path)
    assert not unfinished.finished and "unfinished" in repr(unfinished)
    assert f"is unfinished ({len(done)} of 6 segments)" in caplog.text
    assert list(unfinished.events.columns) == list(reference.events.columns)
    assert sum(beam.mask().sum() for beam in unfinished.beams.values()) > 0

    rfireplay.run(data, tmp_path, search=search)
    assert done.items() < segment_files(tmp_path).items()
    assert_same_products(rfireplay.open_run(tmp_path), reference)
    assert not partial_files(tmp_path)


@pytest.mark.parametrize(("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)])
def test_a_signal_stops_everything_and_says_how_to_resume(data, unsearched, tmp_path, number, send):
    with running(data, "--out", tmp_path, "--search", "none", *SMALL_SEGMENTS) as process:
        freeze_midway(tmp_path, process.children)  # so the run cannot end by waiting for its workers
        workers = process.children()
        send(process.pid, number)
        _, errors = process.communicate(timeout=20)
    assert process.returncode == 128 + number
    assert "repeat the command to resume" in errors and "Traceback" not in errors
    assert all(map(has_ended, workers)) and not partial_files(tmp_path)
    assert_same_products(rfireplay.run(data, tmp_path, search=None), unsearched)


def test_a_disk_that_takes_no_more_gives_one_line_and_a_run_that_resumes(cli, data, unsearched, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    command = "run", data, "--out", tmp_path, "--search", "none"
    message = cli(*command, "--workers", 2, fails=True, preexec_fn=limit_files)
    assert str(tmp_path) in message and "File too large" in message and "resume" in message
    assert not segment_files(tmp_path) and not partial_files(tmp_path)
    assert_same_products(rfireplay.run(data, tmp_path, search=None), unsearched)
