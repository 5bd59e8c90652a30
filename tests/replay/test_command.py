import csv
import os
import pty
import subprocess
import sys
import termios

import pytest

from rfireplay.simulate.acquisition import simulate_acquisition


def strong_events(out):
    with (out / "events.csv").open() as file:
        return [row for row in csv.DictReader(file) if float(row["snr"]) >= 8]


def test_an_injected_burst_is_recovered_and_noise_gives_nothing(cli, tmp_path):
    simulate_acquisition(tmp_path / "noise", "noise", seconds=12, seed=3)
    summary = cli("run", tmp_path / "noise", "--out", tmp_path / "plain")
    assert strong_events(tmp_path / "plain") == []
    assert "0 at 10 or more" in summary and "real time" in summary and str(tmp_path / "plain") in summary

    (tmp_path / "bursts.csv").write_text("time_s,dm,snr,width_s\n9.5,300,25,0.004\n")
    summary = cli("run", tmp_path / "noise", "--out", tmp_path / "burst", "--inject", tmp_path / "bursts.csv")
    (event,) = strong_events(tmp_path / "burst")
    assert float(event["time_s"]) == pytest.approx(9.5, abs=0.01)
    assert float(event["dm"]) == pytest.approx(300, abs=1)
    assert 17 < float(event["snr"]) < 28
    assert event["injection"] == "1" and "1 of 1 injected" in summary


def test_a_dry_run_prints_the_plan_and_writes_nothing(cli, data, unsearched, tmp_path):
    command = "run", data, "--search", "none", "--workers", 1, "--dry-run"
    plan = cli(*command, "--out", tmp_path / "run", "--beams", "72-73")
    assert not (tmp_path / "run").exists()
    assert "2 to do" in plan and "MiB for each worker" in plan
    estimate = float(plan.split("about ")[1].split(" MiB")[0]) * 2**20
    assert estimate == pytest.approx(sum(path.stat().st_size for path in unsearched.path.rglob("*")), rel=0.6)


def test_progress_is_a_bar_on_a_terminal_and_plain_lines_in_a_log(cli, data, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "rfireplay", "run", data, "--out", tmp_path]
    command += ["--chain", "none", "--search", "none", "--shard"]
    logged = subprocess.run([*command, "1/2"], capture_output=True, check=True).stderr.decode()
    assert "replaying: 100%, 21 of 21 s of data" in logged and "\r" not in logged
    imported = {line.split("|")[-1].strip() for line in logged.splitlines()}
    assert "numpy" in imported and not imported & {"pandas", "astropy", "distributed"}
    assert "shard 2/2" in cli("merge", tmp_path, fails=True)

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run([command[0], *command[3:], "2/2"], stderr=terminal, check=True)
    assert "\rreplaying: 100%|" in os.read(screen, 2**16).decode()
    os.close(screen)
    os.close(terminal)
    assert "43.3 s in 2 beams" in cli("merge", tmp_path)
    finishing = subprocess.run([*command[:-1], "-q"], capture_output=True, check=True).stderr.decode()
    assert "pandas" not in {line.split("|")[-1].strip() for line in finishing.splitlines()}
