"""A scheduler and workers on several nodes, each of which is a network namespace that the test makes.

Nothing listens outside those namespaces. Making them needs root and iproute2.
"""

import contextlib
import os
import secrets
import shutil
import subprocess
import sys

import psutil
import pytest

import rfireplay
from tests.replay.support import WINDOW_S, assert_same_products, freeze_midway, wait_until

NETWORK = "192.0.2."  # which is reserved for examples
SCHEDULER = f"tcp://{NETWORK}1:8786"
# By default a scheduler waits five minutes for a silent worker.
ENVIRONMENT = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "6s"}


class Nodes(contextlib.ExitStack):
    """Node 0 has the switch, the scheduler and the command."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.prefix, self.workers = folder, f"rfireplay-{secrets.token_hex(3)}-", {}

    def ip(self, node, command):
        subprocess.run(["ip", "-n", f"{self.prefix}{node}", *command.split()], check=True)

    def add(self, node):
        name = f"{self.prefix}{node}"
        subprocess.run(["ip", "netns", "add", name], check=True, capture_output=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", name])
        if node:
            self.ip(0, f"link add port{node} type veth peer name eth netns {name}")
            self.ip(0, f"link set port{node} master eth up")
        else:
            self.ip(0, "link add eth type bridge")
        for command in f"address add {NETWORK}{node + 1}/24 dev eth", "link set eth up", "link set lo up":
            self.ip(node, command)

    def start(self, node, *words, before=()):
        log = self.folder / f"{node}-{words[1]}.log"
        command = [
            "ip",
            "netns",
            "exec",
            f"{self.prefix}{node}",
            *before,
            sys.executable,
            "-m",
            *map(str, words),
        ]
        with log.open("w") as file:
            process = psutil.Popen(command, stdout=file, stderr=file, env=ENVIRONMENT, cwd=self.folder)
        self.callback(lambda: process.poll() is not None or (process.kill(), process.wait()))
        return process, log

    def start_dask(self, node, role, *words, before=()):
        own = "--host", f"{NETWORK}{node + 1}", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return self.start(node, "dask", role, *words, *own, before=before)

    def add_workers(self, *nodes, before=()):
        logs = []
        for node in nodes:
            self.add(node)
            flags = "--no-nanny", "--nthreads", 1, "--memory-limit", "4GiB", "--local-directory", self.folder
            self.workers[node], log = self.start_dask(node, "worker", SCHEDULER, *flags, before=before)
            logs.append(log)
        wait_until(lambda: all("Registered to" in log.read_text() for log in logs), 90)

    def run(self, *words):
        return self.start(0, "rfireplay", "run", *words, "--scheduler", SCHEDULER, "-q")


@pytest.fixture
def nodes(tmp_path):
    with Nodes(tmp_path) as nodes:
        try:
            nodes.add(0)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("network namespaces cannot be made here; that needs root and iproute2")
        nodes.start_dask(0, "scheduler", "--port", 8786)
        yield nodes


def test_three_nodes_give_the_local_products_though_one_is_cut_off(nodes, data, search, reference, tmp_path):
    nodes.add_workers(1, 2, 3)
    out = tmp_path / "run"
    command, log = nodes.run(data, "--out", out, "--search", search, "--segment", WINDOW_S + 0.01)
    frozen = freeze_midway(out, lambda: list(nodes.workers.values()))
    (node,) = (node for node, worker in nodes.workers.items() if worker is frozen)
    nodes.ip(0, f"link set port{node} down")
    frozen.resume()  # it lives on, and may still write its segment, but no word of that gets through
    assert command.wait(180) == 0, log.read_text()
    assert f"Remove worker addr: tcp://{NETWORK}{node + 1}:" in (tmp_path / "0-scheduler.log").read_text()
    assert_same_products(rfireplay.open_run(out), reference)


@pytest.mark.skipif(not shutil.which("mount"), reason="there is no `mount`")
@pytest.mark.parametrize(("hidden", "complaint"), [("data", "cannot read"), ("results", "cannot write into")])
def test_a_node_that_lacks_a_disk_is_named_before_any_work(nodes, own_data, tmp_path, hidden, complaint):
    (tmp_path / "results").mkdir()
    # `ip netns exec` gives the worker mounts of its own, so this empty folder is there for it alone.
    script = f'mount -t tmpfs none {hidden} && mkdir {hidden}/run && exec "$@"'
    nodes.add_workers(1, before=["sh", "-c", script, "sh"])
    command, log = nodes.run(own_data, "--out", tmp_path / "results/run", "--search", "none")
    assert command.wait(90) == 1
    (line,) = log.read_text().splitlines()
    assert f"worker at tcp://{NETWORK}2:" in line and complaint in line
    assert not list(tmp_path.glob("results/run/beams/*/segment-*"))
