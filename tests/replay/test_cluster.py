"""A real dask.distributed cluster on loopback, and the file for dask-jobqueue."""

import importlib
import json
import os
import socket
import subprocess
import threading
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from dask_jobqueue.pbs import PBSJob
from distributed import Client, Future, LocalCluster, WorkerPlugin

import rfireplay
from rfireplay.errors import InputError
from rfireplay.replay import Outcome
from rfireplay.replay.workers.cluster_file import load_cluster_file
from rfireplay.replay.workers.cluster_pool import ClientPool
from tests.replay.support import (
    WINDOW_S,
    assert_same_products,
    freeze_midway,
    partial_files,
    running,
    segment_files,
    wait_until,
)

EXAMPLE = Path(__file__).parents[2] / "examples/cluster.yaml"


@pytest.fixture(scope="module")
def client():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        yield client


def workers_of(client):
    client.wait_for_workers(2)
    processes = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    return lambda: processes


def test_a_cluster_gives_the_same_products_though_a_worker_is_killed(
    client, data, search, reference, tmp_path
):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    out, workers = tmp_path / "run", workers_of(client)
    options = "--search", search, "--segment", 3 * WINDOW_S + 0.01, "--scheduler", tmp_path / "scheduler.json"
    with running(data, "--out", out, *options) as process:
        freeze_midway(out, workers).kill()
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    assert_same_products(rfireplay.open_run(out), reference)
    assert not partial_files(out)


def test_a_killed_run_frees_its_cluster_and_resumes(client, data, search, reference, tmp_path):
    address, workers = client.scheduler.address, workers_of(client)
    options = "--search", search, "--segment", 2 * WINDOW_S + 0.01, "--scheduler", address
    with running(data, "--out", tmp_path, *options) as process:
        frozen = freeze_midway(tmp_path, workers)
        process.kill()
    wait_until(lambda: not any(client.processing().values()))
    frozen.resume()
    wait_until(lambda: not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values()))
    done = segment_files(tmp_path)
    assert len(done) < 6 and not partial_files(tmp_path)
    assert_same_products(rfireplay.run(data, tmp_path, search=search, scheduler=address), reference)
    assert done.items() < segment_files(tmp_path).items()


class Double:
    def perform(self, tick):
        return 2


def test_jobs_are_tended_while_a_lost_result_is_made_again(client, monkeypatch):
    """If the only job ends just after a task, its result comes only once that job has been replaced."""
    asked, replaced, outcomes = threading.Event(), threading.Event(), []

    def lost_result(future):
        asked.set()
        result = 2 if replaced.wait(20) else "no job was submitted"
        return SimpleNamespace(checked=lambda: result)

    monkeypatch.setattr(Future, "result", lost_result)
    pool = ClientPool(client, lambda: "", "", lambda done: asked.is_set() and replaced.set())
    pool.run([Double()], lambda *_: None, lambda _, outcome: outcomes.append(outcome))
    assert outcomes == [2]


@pytest.mark.parametrize("patience", [0, 10])
def test_a_segment_is_tried_three_times_whatever_the_scheduler_allows(client, data, tmp_path, patience):
    tries = tmp_path / "tries"

    def die(*_, **__):
        with tries.open("a") as file:
            file.write("x")
        os._exit(1)

    class Sabotage(WorkerPlugin):
        def setup(self, worker):
            importlib.import_module("rfireplay.replay.task").BeamFeed = die

    def allow(count, dask_scheduler):
        dask_scheduler.allowed_failures = count

    client.run_on_scheduler(allow, patience)
    client.register_plugin(Sabotage(), name="sabotage")
    try:
        run = rfireplay.run(
            data, tmp_path / "run", search=None, beams=[72], stop=1, scheduler=client.scheduler.address
        )
    finally:
        client.unregister_worker_plugin("sabotage")
    assert tries.read_text() == "xxx" and "died 3 times" in run.failures["0072"]


def test_a_cluster_finishes_the_beams_of_several_variants_and_of_a_merge(client, data, unsearched, tmp_path):
    flags = {"search": None, "scheduler": client.scheduler.address}
    rfireplay.compare(data, tmp_path / "compared", chains=["chime-2021-03", "none"], stop=4, **flags)
    rfireplay.run(data, tmp_path / "array", search=None, shard="1/1")
    assert_same_products(rfireplay.merge(tmp_path / "array", scheduler=flags["scheduler"]), unsearched)
    runs = [rfireplay.open_run(path.parent) for path in tmp_path.rglob("manifest.json")]
    assert [run.state for run in runs] == ["finished"] * 3 and not list(tmp_path.rglob(".worker-test-*"))


def test_a_worker_of_another_release_is_named(client, data, tmp_path):
    def claim(version):
        importlib.import_module("rfireplay").__version__ = version

    address = min(client.run(os.getpid))
    client.run(claim, "0.2.0", workers=[address])
    try:
        with pytest.raises(InputError, match=f"worker at {address} has rfireplay 0.2.0"):
            rfireplay.run(data, tmp_path / "run", search=None, scheduler=client.scheduler.address)
    finally:
        client.run(claim, rfireplay.__version__)
    assert not (tmp_path / "run").exists()


class Blind:
    """As if a disk went away on the worker's node alone, after the worker was inspected."""

    def __init__(self, path):
        self.path = path

    def perform(self, tick):
        return Outcome({str(self.path): "there is no such file"})


def test_a_file_that_only_the_worker_cannot_see_is_no_gap(client, tmp_path, monkeypatch):
    outcomes = []
    pool = ClientPool(client, lambda: "", "", lambda done: None)
    pool.run([Blind(tmp_path / "lost.msg")], lambda *_: None, lambda _, outcome: outcomes.append(outcome))
    assert list(outcomes[0].faults) == [str(tmp_path / "lost.msg")]
    monkeypatch.setattr(os, "access", lambda *_: True)
    with pytest.raises(InputError, match=r"cannot read .*lost\.msg"):
        pool.run([Blind(tmp_path / "lost.msg")], lambda *_: None, lambda *_: None)


def test_the_loss_of_the_last_worker_and_of_the_scheduler_are_told(caplog, monkeypatch):
    monkeypatch.setattr("rfireplay.replay.workers.cluster_pool._CHECK_S", 0)
    workers = {"tcp://127.0.0.1:1": {}}
    client = SimpleNamespace(
        status="running", run=lambda *_, **__: {}, scheduler_info=lambda **_: {"workers": workers}
    )
    pool = ClientPool(client, lambda: "", "there is no worker", lambda done: None)
    told = []
    for change in lambda: None, workers.clear, lambda: None, lambda: workers.update(new={}), workers.clear:
        change()
        pool._check()
        told.append(len(caplog.records))
    assert told == [0, 1, 1, 1, 2]
    client.status = "closed"
    with pytest.raises(InputError, match="scheduler has gone"):
        pool._check()


@pytest.mark.parametrize("scheme", ["tcp", "http", "tls"])
def test_an_address_with_no_scheduler_gets_one_line(data, tmp_path, monkeypatch, capfd, scheme):
    monkeypatch.setattr("rfireplay.replay.workers.cluster._CONNECT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # it is ours, and nothing listens on it
        address = f"{scheme}://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match="no dask scheduler answers"):
            rfireplay.run(data, tmp_path / "run", search=None, scheduler=address)
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("key", ["local_directory", "walltime", "queue", "account", "resource_spec"])
@pytest.mark.parametrize("value", ["a b; touch x", "$(touch x)", '"`touch x`"', "it's $HOME"])
def test_a_value_of_a_job_script_is_one_word_and_runs_nothing(tmp_path, key, value):
    file = load_cluster_file(EXAMPLE).model_copy(update={key: value})
    script = f"printf '<%s>' {file.jobqueue_options()[key]}"
    shown = subprocess.check_output(["/bin/sh", "-c", script], cwd=tmp_path, env={"HOME": "/h"}, text=True)
    assert shown == "<" + value.strip('"').replace("$HOME", "/h") + ">" and not any(tmp_path.iterdir())


def test_a_scheduler_file_that_is_absent_or_not_one_is_refused(data, tmp_path):
    (tmp_path / "cut.json").write_text('{"address": "tcp://127.0.0.1:1", "serv')
    for path, message in (
        (tmp_path / "cut.json", "cut short"),
        (tmp_path / "absent.json", "no such scheduler file"),
        (EXAMPLE, "not a scheduler file"),
    ):
        with pytest.raises(InputError, match=message):
            rfireplay.run(data, tmp_path / "run", search=None, scheduler=path)


def test_the_example_file_stays_on_loopback_until_it_names_a_network():
    file = load_cluster_file(EXAMPLE)
    options = file.jobqueue_options()
    assert options.pop("scheduler_options")["host"] == "127.0.0.1"
    script = PBSJob("tcp://127.0.0.1:1", **options).job_script()
    assert "--host 127.0.0.1" in script and "--nthreads 1" in script and "walltime=04:00:00" in script

    options = file.model_copy(update={"interface": "ib0"}).jobqueue_options()
    assert "host" not in options.pop("scheduler_options")
    script = PBSJob("tcp://127.0.0.1:1", **options).job_script()
    assert "--interface ib0" in script and "--host" not in script


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cores:", "core:", "did you mean 'cores'"),
        ("80GiB", "80", "with a unit"),
        ("kind: slurm", "kind: lsf", "'slurm' or 'pbs'"),
        ("version: 1", "version: 2", "not 2"),
        ("# queue: compute", 'queue: "a\\nrm b"', "line break"),
        ("# log_directory: logs", 'log_directory: "a\\nb"', "line break"),
        ("# queue: compute", 'job_extra_directives: ["-x\\nb"]', "line break"),
        ("# interface: ib0", "interface: ib0; b", "not one name"),
    ],
)
def test_a_wrong_cluster_file_is_refused_with_its_line(tmp_path, old, new, message):
    (tmp_path / "cluster.yaml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"cluster.yaml\D+\d.*{message}"):
        load_cluster_file(tmp_path / "cluster.yaml")
