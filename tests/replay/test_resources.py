import os

import pytest

from rfireplay.replay.workers import local
from rfireplay.replay.workers.resources import usable_cores, usable_memory

MIB = 2**20


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def machine(root, groups, files):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_the_affinity_limits_the_cores(tmp_path):
    assert usable_cores(tmp_path) == 32


def test_a_limit_on_an_ancestor_cgroup_binds(tmp_path):
    files = {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
    files |= {"job/memory.max": str(100 * MIB), "job/step/memory.max": "max"}
    root = machine(tmp_path, "0::/job/step\n", files)
    assert (usable_cores(root), usable_memory(root)) == (3, 100 * MIB)


def test_the_first_version_of_cgroups_is_read(tmp_path):
    files = {"cpu,cpuacct/a/cpu.cfs_quota_us": "400000", "cpu,cpuacct/a/cpu.cfs_period_us": "100000"}
    files |= {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"}
    root = machine(
        tmp_path, "4:memory:/b\n2:cpu,cpuacct:/a\n", files | {"memory/b/memory.limit_in_bytes": str(MIB)}
    )
    assert (usable_cores(root), usable_memory(root)) == (4, MIB)


@pytest.mark.parametrize("folder", ["cpu,cpuacct", "cpuacct,cpu", "cpu"])
def test_the_order_of_shared_controllers_does_not_matter(tmp_path, folder):
    files = {f"{folder}/a/cpu.cfs_quota_us": "400000", f"{folder}/a/cpu.cfs_period_us": "100000"}
    assert usable_cores(machine(tmp_path, "2:cpuacct,cpu:/a\n", files)) == 4


def test_the_level_at_which_memory_is_throttled_binds(tmp_path):
    files = {"job/memory.max": str(100 * MIB), "job/memory.high": str(70 * MIB)}
    assert usable_memory(machine(tmp_path, "0::/job\n", files)) == 70 * MIB


def test_slurm_limits_cores_and_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "12")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # which is Slurm for "all of it"
    assert (usable_cores(tmp_path), usable_memory(tmp_path)) == (6, 60 * MIB)


def test_the_default_workers_fit_in_memory(monkeypatch):
    monkeypatch.setattr(local, "usable_cores", lambda: 8)
    monkeypatch.setattr(local, "usable_memory", lambda: 1000)
    assert [local.LocalWorkers(None).capacity(need).slots for need in (10, 300, 5000)] == [8, 3, 1]
    assert local.LocalWorkers(5).capacity(5000).slots == 5
