"""What the command line tells a new user: help, near misses, and the next command."""

import shlex
from importlib import import_module

import click
import pytest

import rfireplay
from rfireplay.cli.hints import after_hotfix
from rfireplay.cli.main import COMMANDS


def suggested(printed):
    """The arguments of each command that was offered."""
    lines = [line for line in printed.splitlines() if line.startswith("next ")]
    return [shlex.split(line.partition(": rfireplay ")[2]) for line in lines]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guidance") / "l'été 21"
    rfireplay.simulate_acquisition(folder, "noise", seconds=4, beams=(72, 73))
    return folder


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_help(name):
    command = import_module(f"rfireplay.cli.{name}").command
    for each in getattr(command, "commands", {name: command}).values():
        flags = [param for param in each.params if isinstance(param, click.Option)]
        assert each.help and [flag.name for flag in flags if not (flag.help or "").split("[default")[0]] == []


def test_a_misspelt_command_gets_a_suggestion(cli):
    assert "did you mean 'diagnose'" in cli("diagnoze", fails=True)


@pytest.mark.parametrize(("command", "snr"), [("report", "0"), ("diagnose", "nan"), ("compare", "inf")])
def test_min_snr_is_one_flag_with_one_check(cli, command, snr):
    assert f"--min-snr {snr}: give an S/N above 0" in cli(command, "run", "--min-snr", snr, fails=True)


def test_simulate_leads_to_run_and_run_to_report(cli, tmp_path):
    (run,) = suggested(cli("simulate", "l'été 21", "--scene", "noise", "--seconds", 1, cwd=tmp_path))
    assert suggested(cli(*run, "--search", "none", cwd=tmp_path)) == [["report", "l'été 21-run"]]


def test_the_summary_and_the_dry_run_say_where_short_data_ends_the_search(cli, tmp_path):
    rfireplay.simulate_acquisition(tmp_path / "sky", "noise", seconds=1)
    for flags in ["--dry-run"], []:
        printed = cli("run", "sky", "--out", "run", *flags, cwd=tmp_path)
        assert "default: DM 0 to 2990 (the data is too short for more)" in printed


def test_bursts_are_counted_by_label_and_are_not_taken_for_a_storm(cli, tmp_path):
    (tmp_path / "bursts.csv").write_text("time_s,dm,width_s,snr\n1.5,40,0.002,30\n3,60,0.002,30\n")
    rfireplay.simulate_acquisition(tmp_path / "sky", "noise", seconds=4, bursts=tmp_path / "bursts.csv")
    printed = cli("run", "sky", "--out", "run", "--dm-max", 100, "--threshold", 9, cwd=tmp_path)
    assert "labels  2 burst\n" in printed and suggested(printed) == [["report", "run"]]


def test_the_comparison_offered_for_a_hotfix_replays_the_same_data(cli, data, tmp_path, capsys):
    run = rfireplay.run(data, tmp_path / "run", chain="paper", beams=[73], stop=2, phase=1024, dm_max=50)
    (tmp_path / "my fix.yaml").write_text("extends: paper\nmask: [[500, 510]]")
    after_hotfix(run, tmp_path / "my fix.yaml")
    (compare,) = suggested(capsys.readouterr().out)
    cli(*compare, cwd=tmp_path)
    baseline, fixed = (
        rfireplay.open_run(*tmp_path.glob(f"run-comparison/runs/{name}")) for name in ("paper", "my_fix-*")
    )
    for each in baseline, fixed:
        assert (list(each.beams), each.phase, each.beams[73].stop) == ([73], 1024, run.beams[73].stop)
        assert each.search == run.search
    assert fixed.beams[73].masked_fraction > baseline.beams[73].masked_fraction


def test_a_chain_with_settings_is_not_offered_without_them(data, tmp_path, capsys):
    run = rfireplay.run(data, tmp_path / "run", settings=["rounds=1"], beams=[72], stop=1, dm_max=50)
    after_hotfix(run, tmp_path / "hotfix.yaml")
    assert suggested(capsys.readouterr().out) == [["compare", str(run.path), "NEW"]]
