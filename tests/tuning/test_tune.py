import json
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import rfireplay
from rfireplay import Burst, InputError
from rfireplay.cli.tune import command
from rfireplay.tuning import api, thresholds, tune

from .conftest import AXES, patches, write


@pytest.fixture
def copy(tuning, tmp_path):
    return shutil.copytree(tuning.path, tmp_path / "tuned")


@pytest.fixture
def brief(monkeypatch):
    """Only the first moves are tried, and no page is drawn."""
    monkeypatch.setattr(thresholds, "MOST_ROUNDS", 0)
    monkeypatch.setattr(api, "write_tuning_page", lambda tuning: None)


def test_the_hotfix_ends_the_storm_on_other_data_and_keeps_its_bursts(tuning, small, tmp_path):
    assert tuning.verdict == "cured" and len(tuning.changes) <= 2
    bursts = [Burst(4 + 3 * i, 50 + 25 * i, 0.003, 30) for i in range(4)]
    later = write(tmp_path / "later.fil", patches(np.random.default_rng(2), 4 * 4096), bursts, seed=3)
    truth = pd.DataFrame(map(vars, bursts)).assign(beam=0)
    false, snr = [], []
    for name, chain in ("before", small["chain"]), ("after", tuning.path / "best.yaml"):
        run = rfireplay.run(later, tmp_path / name, **small | {"chain": chain}, waterfall=None)
        found = rfireplay.recovery(run, bursts=truth)
        false.append((run.events["snr"] >= 10).sum() - found["found"].sum())
        snr.append(found["recovered_snr"].sum())
    assert false[0] >= 8 and false[1] <= 1 and snr[1] > 0.8 * snr[0]


def test_the_culprit_is_measured_and_real_bursts_are_not_counted(tuning):
    culprit = tuning.culprits[0]
    assert (culprit.df, culprit.dt, culprit.stays) == (4, 32, True)
    assert (culprit.low_mhz, culprit.high_mhz) == pytest.approx((450, 575), abs=13)
    events = tuning.details.events.query("state == 'after' and snr >= 10")
    assert (~events["false"]).sum() >= 2 and tuning.held_out["after"]["false events"] <= 1


def test_diagnose_sees_the_same_storm_and_names_the_same_culprit(tuning, storm, small, tmp_path):
    run = rfireplay.run(storm, tmp_path / "run", **small, waterfall=None)
    diagnosis = rfireplay.diagnose(run)
    ours, theirs = (each.culprits[0] for each in (tuning, diagnosis))
    assert len(diagnosis.storms) == 1 and "The culprit is dynamic" not in diagnosis.summary()
    assert (theirs.df, theirs.dt, theirs.stays) == (ours.df, ours.dt, ours.stays)
    assert (theirs.low_mhz, theirs.high_mhz) == pytest.approx((ours.low_mhz, ours.high_mhz), abs=7)
    assert len(diagnosis.ranges) and diagnosis.ranges["low_mhz"].min() > ours.low_mhz - 13
    assert diagnosis.ranges["high_mhz"].max() < ours.high_mhz + 13


@pytest.mark.parametrize(("stop", "verdict"), [(12, "unfinished"), (4, "calm")])
def test_a_few_events_are_a_storm_for_both_commands_or_for_neither(
    storm, small, tmp_path, brief, stop, verdict
):
    run = rfireplay.run(storm, tmp_path / "run", **small, stop=stop, waterfall=None)
    assert rfireplay.find_storms(run).empty == (verdict == "calm")
    for name, source in ("from-run", run), ("from-data", storm):
        assert tune(source, tmp_path / name, **small, stop=stop, budget=0.001).verdict == verdict


def test_the_report_is_of_other_data_and_has_error_bars(tuning):
    (tuned,), (held,) = tuning.data["Tuned on"], tuning.data["Held out"]
    assert (
        tuned.split()[-2] == held.split()[-4]
        and float(held.split()[-4]) - 1 < tuning.details.events["time_s"].min()
    )
    row = tuning.held_out.loc["S/N of all bursts"]
    assert row["ratio_low"] < row["ratio"] < row["ratio_high"] < row["ratio"] + 0.1
    assert tuning.held_out["ratio_high"]["false events"] > tuning.held_out["ratio"]["false events"]


def test_the_files(tuning):
    assert (
        tuning.hotfix.startswith("# ")
        and "extends:" in tuning.hotfix
        and len(tuning.hotfix.splitlines()) < 15
    )
    assert (tuning.path / "best.json").read_text() == rfireplay.chain_json(tuning.chain)
    table = pd.read_csv(tuning.path / "trials.csv")
    assert set(table["stage"]) >= {"screened", "confirmed"} and table["best"].sum() == 1
    assert (tuning.path / "tuning.html").read_text().count("<img") == 4
    assert json.loads((tuning.path / "tuning.json").read_text())["result"]["verdict"] == "cured"


def test_a_tuning_that_was_killed_resumes_to_the_same_end_with_more_workers(
    tuning, storm, small, copy, monkeypatch
):
    monkeypatch.setattr(api, "write_tuning_page", lambda tuning: None)
    journal = copy / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    cut = max(i for i, line in enumerate(lines) if '"pace"' in line) - 3
    journal.write_text("".join(lines[:cut]) + lines[cut][:40])
    (copy / "best.yaml").unlink()
    flags = ["--chain", small["chain"], "--search", small["search"], "--workers", 2, "--out", copy]
    done = CliRunner().invoke(command, list(map(str, [storm, *flags])), catch_exceptions=False)
    assert "ends the storm" in done.output and (copy / "best.yaml").read_text() == tuning.hotfix
    assert len(journal.read_text().splitlines()) == len(lines) + 1


def test_finished_work_is_not_replaced_unasked(storm, small, copy):
    with pytest.raises(InputError, match="other limits; add --overwrite"):
        tune(storm, copy, **small, max_loss=0.05)
    with pytest.raises(InputError, match="the chain to be tuned"):
        tune(storm, copy, **small | {"chain": copy / "best.yaml"}, overwrite=True)
    (copy / "best.yaml").write_text("# mine")
    with pytest.raises(InputError, match="has been edited"):
        tune(storm, copy, **small)
    (copy / "tuning.json").unlink()
    with pytest.raises(InputError, match="not from a tuning"):
        tune(storm, copy, **small)
    assert (copy / "best.yaml").read_text() == "# mine"


def test_a_pulsar_is_no_storm(small, tmp_path):
    pulses = [Burst(1 + 0.7 * i, 30, 0.004, 25) for i in range(15)]
    data = write(tmp_path / "calm.fil", np.zeros((AXES.nfreq, 3 * 4096), np.float32), pulses)
    tuning = tune(data, tmp_path / "tuned", **small)
    assert tuning.verdict == "calm" and "no storm" in tuning.hotfix
    assert tuning.chain.steps == rfireplay.load_chain(small["chain"]).steps


def test_other_data_under_the_same_names_is_searched_again(storm, small, tmp_path, brief):
    data = write(tmp_path / "data.fil", np.zeros((AXES.nfreq, 6 * 4096), np.float32))
    assert tune(data, tmp_path / "tuned", **small).verdict == "calm"
    shutil.copy(storm, data)
    assert tune(data, tmp_path / "tuned", **small, budget=0.001).verdict == "unfinished"
    with pytest.raises(InputError, match="holds input data"):
        tune(data, tmp_path, **small)


def test_a_chain_that_masks_nearly_all_is_pointed_out(storm, small, tmp_path, brief):
    assert "masks 100%" in tune(storm, tmp_path / "all", **small, mask="400-800", stop=4).hotfix
    with pytest.raises(InputError, match=r"already leaves 12\.5%"):
        tune(storm, tmp_path / "some", **small, mask="750-800", max_masked=0.1)


def test_when_the_limits_allow_no_cure_it_says_so(storm, small, tmp_path, brief):
    tuning = tune(storm, tmp_path, **small, max_loss=["0.5%", "wide=0.01"], stop=12)
    assert tuning.verdict == "failed" and "Nothing works" in tuning.summary()
    assert any("--max-loss" in note for note in tuning.notes)
    assert tuning.chain.steps == rfireplay.load_chain(small["chain"]).steps


@pytest.mark.parametrize("from_a_run", [False, True])
def test_a_short_storm_is_found_in_long_data_and_the_budget_holds(
    small, tmp_path, monkeypatch, brief, from_a_run
):
    monkeypatch.setattr("rfireplay.tuning.thresholds.LENGTH_S", 16)
    signal = np.zeros((AXES.nfreq, 20 * 4096), np.float32)
    signal[:, 12 * 4096 : 16 * 4096] = patches(np.random.default_rng(1), 4 * 4096)
    source = write(tmp_path / "long.fil", signal)
    if from_a_run:
        source, small = rfireplay.run(source, tmp_path / "run", **small, waterfall=None), {"workers": 1}
    tuning = tune(source, tmp_path / "tuned", **small, budget=0.001, intervals=1)
    assert float(tuning.data["Tuned on"][0].split()[-4]) == pytest.approx(49, abs=9)
    assert (
        tuning.verdict == "unfinished"
        and "time ran out" in tuning.summary()
        and "Of 81.9 s" in tuning.summary()
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_loss": "wid=0.1"}, "did you mean 'wide'"),
        ({"max_loss": 15}, "a share from 0 to 1"),
        ({"max_loss": [0.1, "all=0.2"]}, "twice"),
        ({"max_cost": 0.5}, "from 1 up"),
        ({"budget": "soon"}, "as in 90s"),
        ({"search": "none"}, "needs triggers"),
        ({"min_snr": 5}, "keeps events from"),
        ({"inject": Burst(1, 10)}, "give a population"),
        ({"intervals": 0}, "1 or more"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(storm, small, tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        tune(storm, tmp_path / "out", **small | keywords)
    assert not (tmp_path / "out").exists()
