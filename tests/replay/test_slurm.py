"""dask-jobqueue and a job array on a real one-node Slurm, which these tests start (make test-slurm)."""

import contextlib
import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import rfireplay
from tests.replay.support import (
    WINDOW_S,
    assert_same_products,
    freeze_midway,
    listening_hosts,
    running,
    wait_until,
)
from tests.tuning.conftest import CHAIN, SEARCH, patches, write

pytestmark = pytest.mark.slurm
EXAMPLES = Path(__file__).parents[2] / "examples"
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=only Nodes=ALL Default=YES State=UP
"""


def call(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options).stdout.strip()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def all_loopback(hosts):
    return bool(hosts) and all(ipaddress.ip_address(host).is_loopback for host in hosts)


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    programs = [
        shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in ("slurmctld", "slurmd")
    ]
    assert all(programs), "install slurmctld, slurmd and slurm-client"
    # This Slurm asks for no credentials, and it binds to whatever the host's name stands for.
    assert all_loopback([socket.gethostbyname(socket.gethostname())]), "map the host's name to 127.0.0.1"
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    config = CONFIG.format(folder=folder, host=host, user=getpass.getuser(), ports=[free_port(), free_port()])
    (folder / "slurm.conf").write_text(config)
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as stack:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        patch.chdir(folder)
        daemons = [stack.enter_context(psutil.Popen([program, "-D"])) for program in programs]
        for daemon in daemons:
            stack.callback(daemon.terminate)
        for daemon in daemons:
            assert all_loopback(wait_until(lambda daemon=daemon: listening_hosts([daemon]), 30))
        wait_until(lambda: call("sinfo", "--noheader", "--format=%t") == "idle", 30)
        yield
        call("scancel", "--partition=only")
        wait_until(queue_is_empty, 60)


def queue_is_empty():
    return not call("squeue", "--noheader")


def job_processes():
    lines = call("scontrol", "listpids").splitlines()[1:]
    return [psutil.Process(int(line.split()[0])) for line in lines]


def test_a_job_array_gives_the_products_of_a_local_run(cli, data, search, reference, tmp_path):
    small = "--array=0-2", "--cpus-per-task=1", "--mem-per-cpu=2G", "--wait"
    options = "--out", tmp_path, "--search", search, "--segment", 2 * WINDOW_S + 0.01
    call("sbatch", *small, EXAMPLES / "array.sbatch", data, *options, check=True, timeout=300)
    cli("merge", tmp_path)
    assert_same_products(rfireplay.open_run(tmp_path), reference)


def test_jobqueue_gives_them_too_though_its_only_job_is_cancelled(data, search, reference, tmp_path):
    (tmp_path / "cluster.yaml").write_text("kind: slurm\ncores: 2\nmemory: 8GiB\nwalltime: 00:10:00\n")
    out = tmp_path / "run"
    options = "--search", search, "--segment", WINDOW_S + 0.01, "--cluster", tmp_path / "cluster.yaml"
    with running(data, "--out", out, *options) as process:
        freeze_midway(out, job_processes)
        assert all_loopback(listening_hosts([process])) and all_loopback(listening_hosts(job_processes()))
        call("scancel", "--partition=only", check=True)
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 0 and "submitting another" in errors and "Traceback" not in errors, errors
    assert_same_products(rfireplay.open_run(out), reference)
    wait_until(queue_is_empty, 60)


def test_a_tuning_on_jobqueue_finds_the_hotfix_of_a_local_one(cli, tmp_path):
    (tmp_path / "cluster.yaml").write_text("kind: slurm\ncores: 2\nmemory: 8GiB\n")
    (tmp_path / "chain.yaml").write_text(CHAIN)
    (tmp_path / "search.yaml").write_text(SEARCH)
    write(tmp_path / "storm.fil", patches(np.random.default_rng(1), 6 * 4096))
    tune = "tune", "storm.fil", "--chain", "chain.yaml", "--search", "search.yaml"
    assert "ends the storm" in cli(*tune, "--out", "queued", "--cluster", "cluster.yaml", cwd=tmp_path)
    cli(*tune, "--out", "local", cwd=tmp_path)
    assert (tmp_path / "queued/best.yaml").read_text() == (tmp_path / "local/best.yaml").read_text()
    wait_until(queue_is_empty, 60)


def test_sigterm_cancels_the_jobs(data, tmp_path):
    (tmp_path / "cluster.yaml").write_text("kind: slurm\njobs: 3\ncores: 1\nmemory: 2GiB\n")
    options = "--search", "none", "--segment", 1, "--cluster", tmp_path / "cluster.yaml"
    with running(data, "--out", tmp_path / "run", *options) as process:
        wait_until(lambda: call("squeue", "--noheader", "--states=running"))
        process.terminate()
        _, errors = process.communicate(timeout=30)
    assert "to resume" in errors and "Traceback" not in errors, errors
    wait_until(queue_is_empty, 40)


def test_jobs_that_end_before_they_connect_are_not_waited_for_without_end(cli, data, tmp_path):
    (tmp_path / "cluster.yaml").write_text("kind: slurm\ncores: 1\nmemory: 2GiB\npython: /bin/false\n")
    options = "--out", tmp_path / "run", "--search", "none", "--cluster", tmp_path / "cluster.yaml"
    assert "jobs keep ending with no segment done" in cli("run", data, *options, fails=True)


def test_a_job_that_the_queue_refuses_is_one_clear_line(cli, data, tmp_path):
    (tmp_path / "cluster.yaml").write_text("kind: slurm\ncores: 1\nmemory: 2GiB\nqueue: absent\n")
    options = "--out", tmp_path / "run", "--search", "none", "--cluster", tmp_path / "cluster.yaml"
    assert "nvalid partition" in cli("run", data, *options, fails=True)
