"""Keeping jobs in a queue whose commands are shell scripts, on a clock that the test moves."""

import os
import shlex
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from dask_jobqueue.slurm import SLURMJob

from rfireplay.errors import InputError
from rfireplay.replay.workers import queue_jobs
from rfireplay.replay.workers.cluster_file import load_cluster_file

TIMED_OUT = "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
COMMANDS = {
    "sbatch": """
        echo >> asked; n=$(wc -l < asked)
        if grep -qx $n refuse; then cat refusal >&2; exit 1; fi
        echo $n >> queued; echo "Welcome to room 101"; echo "Submitted batch job $n$(cat suffix)"
    """,
    "squeue": """
        echo "$@" >> listed
        [ -z "$SQUEUE_STATES" ] || exit 0
        if grep -q . elsewhere; then [[ "$*" = *--clusters=far* ]] || exit 0; echo "CLUSTER: far"; fi
        cat queued
    """,
    "scancel": 'echo "$@" >> cancelled',
}


class MockSlurm:
    def __init__(self):
        self.now, self.ended = 0.0, []

    def jobs(self, count, script="#!/bin/sh"):
        return queue_jobs.Jobs("slurm", count, Path("c.yaml"), lambda name: script, self.ended.append)

    def wait(self, jobs, seconds):
        for _ in range(seconds // 2):
            jobs.tend(0)
            self.now += 2

    def refuse(self, submissions, message=TIMED_OUT):
        Path("refuse").write_text("\n".join(map(str, submissions)))
        Path("refusal").write_text(message)


def lines(name):
    return Path(name).read_text().splitlines()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    for name, body in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    for name in "refuse", "queued", "suffix", "elsewhere", "cancelled":
        (tmp_path / name).touch()
    mock = MockSlurm()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(queue_jobs, "time", SimpleNamespace(monotonic=lambda: mock.now))
    return mock


def test_a_time_out_is_tried_again_after_ever_longer_waits(slurm, caplog):
    slurm.refuse([1, 2, 3])
    slurm.wait(slurm.jobs(2), 20)
    assert lines("queued") == ["4", "5"]
    assert [record.args[1] for record in caplog.records] == [2, 4, 8]


def test_the_run_goes_on_for_as_long_as_one_job_lives(slurm):
    slurm.refuse(range(2, 99), "sbatch: error: something new")
    jobs = slurm.jobs(3)
    slurm.wait(jobs, 900)
    assert len(lines("asked")) > queue_jobs.MOST_REFUSALS + 1 and not lines("cancelled")
    Path("queued").write_text("")
    with pytest.raises(InputError, match=r"refused a job \d+ times.*to resume"):
        slurm.wait(jobs, 400)


def test_a_first_job_that_is_wrong_is_not_tried_again(slurm):
    slurm.refuse([1], "sbatch: error: invalid partition specified")
    with pytest.raises(InputError, match=r"invalid partition.*correct the file"):
        slurm.jobs(1).tend(0)


def test_an_ended_job_is_replaced_and_its_workers_dismissed(slurm):
    jobs = slurm.jobs(2)
    jobs.tend(0)
    Path("queued").write_text("2\n")
    slurm.wait(jobs, 40)
    assert lines("queued") == ["2", "3"] and len(slurm.ended) == 1


def test_the_settings_of_the_user_s_own_squeue_hide_no_job(slurm, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "PD")
    slurm.wait(slurm.jobs(1), 60)
    assert len(lines("listed")) == 3 and lines("queued") == ["1"]


@pytest.mark.parametrize(
    ("script", "suffix"), [("#SBATCH --clusters=far", ""), ("#SBATCH -M far", ""), ("", " on cluster far")]
)
def test_jobs_on_another_cluster_are_listed_and_cancelled_there(slurm, script, suffix):
    Path("elsewhere").write_text("yes")
    Path("suffix").write_text(suffix)
    jobs = slurm.jobs(1, script)
    slurm.wait(jobs, 60)
    jobs.close()
    assert lines("queued") == ["1"] and lines("cancelled") == ["--clusters=far 1"]


def job_script(text):
    Path("c.yaml").write_text(f"kind: slurm\ncores: 1\nmemory: 4GiB\n{text}\n")
    file = load_cluster_file(Path("c.yaml"))
    options = {key: value for key, value in file.jobqueue_options().items() if key != "scheduler_options"}
    cluster = SimpleNamespace(
        scheduler_address="tcp://127.0.0.1:1", new_spec={"cls": SLURMJob, "options": options}
    )
    return file.script(cluster, "job")


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("/scratch/my dir", "/scratch/my dir"),
        ('/a;b/it\'s "c"&', '/a;b/it\'s "c"&'),
        ("$PLACE/my dir", "/here/my dir"),
        ("$PLACE", "/here"),
        ("~/my dir", "/home/me/my dir"),
    ],
)
def test_a_path_reaches_the_worker_as_one_word(slurm, given, meant):
    python = Path("my env/python").absolute()
    python.parent.mkdir()
    python.write_text("#!/bin/sh\nprintf '%s\\n' \"$@\"")
    python.chmod(0o755)
    script = job_script(f"python: {python}\nlocal_directory: {given}")
    env = os.environ | {"PLACE": "/here", "HOME": "/home/me"}
    words = subprocess.run(
        ["bash", "-c", script], env=env, capture_output=True, text=True
    ).stdout.splitlines()
    assert words[words.index("--local-directory") + 1] == meant


def test_directives_are_quoted_and_python_may_be_a_command(slurm):
    script = job_script("log_directory: my logs\naccount: 01230\npython: env A=1 python")
    directives = [shlex.split(line)[1:] for line in script.splitlines() if line.startswith("#SBATCH")]
    assert ["-o", "my logs/rfireplay-%J.out"] in directives and ["-A", "01230"] in directives
    assert "\nenv A=1 python -m" in script and Path("my logs").is_dir()
