"""A real dask.distributed cluster on loopback, and the file for dask-jobqueue."""

import importlib
import json
import os
import threading
from pathlib import Path

import psutil
import pytest
from dask_jobqueue.pbs import PBSJob
from distributed import Client, Future, LocalCluster, WorkerPlugin

import rfireplay
from rfireplay.errors import InputError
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
        return 2 if replaced.wait(20) else "no job was submitted"

    monkeypatch.setattr(Future, "result", lost_result)
    pool = ClientPool(client, "", lambda done: asked.is_set() and replaced.set())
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


def test_a_scheduler_file_that_is_absent_or_not_one_is_refused(data, tmp_path):
    for path, message in (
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
