import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay import Burst, InputError, diagnose, recovery, simulate_acquisition
from rfireplay.bursts.model import Pulse
from rfireplay.chain import load_chain
from rfireplay.formats import chime_axes, write_filterbank
from rfireplay.samples import Axes
from rfireplay.studies import false_positives
from rfireplay.studies.diagnosis.api import Remedy, best_remedy, check_extendable
from rfireplay.studies.diagnosis.thresholds import FEWEST_TRACED, MOST_TRACED, MOST_WINDOWS
from rfireplay.studies.diagnosis.tracing import WINDOW, sample_events

INSTRUMENT = ["bandpass", "ripple", "missing"]
INJECT = "n=6,dm=100:400,snr=25:50,width_s=0.002:0.004"


def replayed(folder, name="run", **options):
    return rfireplay.run(
        [folder / "data"], folder / name, search="chime-l1", waterfall="none", workers=1, **options
    )


def hotfixed(folder, text, **options):
    (folder / "hotfix.yaml").write_text(text)
    return replayed(folder, "hotfixed", chain=folder / "hotfix.yaml", **options)


@pytest.fixture(scope="module")
def storm(tmp_path_factory):
    """A storm that leaks through the production chain. Its truth is out of reach."""
    folder = tmp_path_factory.mktemp("storm")
    simulate_acquisition(folder / "data", "storm", seconds=20, bursts=None, seed=5)
    (folder / "data" / "truth.json").unlink()
    return replayed(folder, inject=INJECT)


def test_the_hotfix_for_a_fixed_culprit_ends_the_storm_and_keeps_the_bursts(storm):
    diagnosis = diagnose(storm)
    assert diagnosis.verdict == "fixed" and len(diagnosis.hotfix.splitlines()) <= 5
    assert diagnosis.ranges[["low_mhz", "high_mhz"]].to_numpy() == pytest.approx(
        np.array([[424, 432]]), abs=0.8
    )

    assert (tuple(diagnosis.ranges.iloc[0][["low_mhz", "high_mhz"]]),) in diagnosis.culprits[0].range_sets

    after = hotfixed(storm.path.parent, diagnosis.hotfix, inject=INJECT)
    assert len(false_positives(storm)) >= 20
    assert len(false_positives(after)) <= 0.05 * len(false_positives(storm))
    cost = after.beams[72].masked_fraction - storm.beams[72].masked_fraction
    assert cost < 0.03 and diagnosis.remedy.cost == pytest.approx(cost, abs=0.003)
    assert recovery(storm)["found"].all() and recovery(after)["found"].all()


def test_the_command_writes_the_hotfix_but_not_over_another(cli, storm):
    printed = cli("diagnose", storm.path)
    assert "fixed in frequency" in printed and "more of the data" in printed
    hotfix = storm.path / "hotfix.yaml"
    assert "extends: chime-2021-03" in hotfix.read_text()
    hotfix.write_text("# edited")
    assert "--overwrite" in cli("diagnose", storm.path, fails=True)
    assert hotfix.read_text() == "# edited"


def test_a_chain_file_that_has_changed_since_the_run_is_refused(tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: paper")
    chain = load_chain(tmp_path / "mine.yaml")
    check_extendable(chain)
    (tmp_path / "mine.yaml").write_text("extends: paper-aux")
    with pytest.raises(InputError, match=r"mine\.yaml: it has changed"):
        check_extendable(chain)


def test_a_run_whose_input_has_gone_is_refused(storm):
    data = storm.path.parent / "data"
    shutil.move(data, data.with_name("away"))
    try:
        with pytest.raises(InputError, match="put it back"):
            diagnose(storm.path)
    finally:
        shutil.move(data.with_name("away"), data)


def test_two_fixed_culprits_are_found_at_another_telescope(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.normal(100, 5, (256, 40_000)).astype(np.float32)
    tops = rng.permutation([40] * 12 + [200] * 12)
    for top, first in zip(tops, np.linspace(3000, 39_000, len(tops), dtype=int), strict=True):
        data[top : top + 8, first : first + 40] += 30
    write_filterbank(tmp_path / "a.fil", [data], Axes(256, 1200.0, 1456.0, 0.0005))
    diagnosis = diagnose(rfireplay.run(tmp_path / "a.fil", tmp_path / "run", chain="none", workers=1))
    fixed = diagnosis.ranges.query("fixed").sort_values("low_mhz")[["low_mhz", "high_mhz"]]
    assert fixed.to_numpy() == pytest.approx(np.array([[1248, 1256], [1408, 1416]]), abs=1.2)
    assert diagnosis.verdict == "fixed"


@pytest.mark.parametrize("ref_dm", [0, 100])
def test_a_storm_is_traced_alike_in_a_file_that_was_dedispersed(tmp_path, ref_dm):
    axes = Axes(128, 400.0, 800.0, 0.001, ref_dm=ref_dm)
    rng = np.random.default_rng(3)
    data = rng.normal(100, 1, (axes.nfreq, 20_480)).astype(np.float32)
    flashes_s = np.arange(3, 17) + rng.uniform(0, 0.6, 14)
    for time_s in flashes_s:
        Pulse(Burst(time_s, 0, 0.008, 90, freq_lo_mhz=450, freq_hi_mhz=462.5), axes).add_to(data, 0)
    write_filterbank(tmp_path / "a.fil", [data], axes, {"refdm": float(ref_dm)})
    run = rfireplay.run(tmp_path / "a.fil", tmp_path / "run", chain="none", dm_max=300, workers=1)
    diagnosis = diagnose(run)
    assert diagnosis.verdict == "fixed" and (diagnosis.events["origin"] == "rfi").mean() > 0.8
    worst = diagnosis.ranges.iloc[0]
    assert (worst["low_mhz"], worst["high_mhz"]) == pytest.approx((450, 462.5), abs=4)
    passed_s = flashes_s + axes.time_to_edge_s(ref_dm, 456)
    assert (worst["first_s"], worst["last_s"]) == pytest.approx(passed_s[[0, -1]], abs=0.1)


def test_rfi_that_does_not_show_as_a_culprit_is_placed_by_its_events(tmp_path):
    data = np.random.default_rng(0).normal(100, 1, (256, 32_768)).astype(np.float32)
    for first in range(4000, 32_000, 2000):
        data[200:208, first : first + 4] += 16
    write_filterbank(tmp_path / "a.fil", [data], Axes(256, 1200.0, 1456.0, 0.0005))
    run = rfireplay.run(tmp_path / "a.fil", tmp_path / "run", chain="none", workers=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rfireplay.studies.diagnosis.thresholds.SIGNIFICANT", 1e9)
        diagnosis = diagnose(run)
    assert (diagnosis.culprits, diagnosis.verdict) == ((), "fixed")
    assert diagnosis.ranges.iloc[0][["low_mhz", "high_mhz"]].tolist() == pytest.approx([1248, 1256], abs=1.2)


@pytest.mark.parametrize(
    ("removed", "chosen", "verdict"),
    [
        ([0.95], 0, "fixed"),
        ([0.85, 0.0, 0.87], 0, "fixed"),
        ([0.55, 0.0, 0.6], 0, "mixed"),
        ([0.5, 0.4, 0.92], 2, "mixed"),
        ([0.1, 0.6, 0.65], 1, "dynamic"),
    ],
)
def test_the_smallest_hotfix_that_works_gives_the_verdict(removed, chosen, verdict):
    kinds = (True, False), (False, True), (True, True)  # ranges, clippers, both
    tried = [Remedy("", "", *kind, share, 0.01) for kind, share in zip(kinds, removed, strict=False)]
    assert best_remedy(tried) is tried[chosen]
    assert tried[chosen].verdict == verdict


def test_wide_ranges_are_a_cure_only_if_the_culprit_stays_and_no_clipper_masks_less():
    ranges, clippers = Remedy("", "", True, False, 1.0, 0.3), Remedy("", "", False, True, 0.95, 0.05)
    assert best_remedy([ranges, clippers]) is clippers and best_remedy([ranges]) is ranges
    assert best_remedy([replace(ranges, lasts=False)]) is None


def test_a_chain_that_clips_too_little_gets_more_rounds(tmp_path):
    simulate_acquisition(
        tmp_path / "data", seconds=12, bursts=None, ingredients=[*INSTRUMENT, "broadband", "aircraft"]
    )
    run = replayed(tmp_path, settings=["rounds=0"])
    diagnosis = diagnose(run)
    assert (diagnosis.verdict, diagnosis.remedy.name) == ("dynamic", "six more rounds")
    assert len(false_positives(hotfixed(tmp_path, diagnosis.hotfix))) <= 0.1 * len(false_positives(run))


def test_faint_flashes_get_the_auxiliary_clippers(tmp_path):
    simulate_acquisition(tmp_path / "data", "quiet", seconds=36, ingredients=[*INSTRUMENT, "flashes"])
    run = replayed(tmp_path, chain="paper")
    diagnosis = diagnose(run, min_snr=8)
    assert (diagnosis.verdict, diagnosis.remedy.name) == ("dynamic", "the auxiliary clippers")
    assert diagnosis.remedy.cost > 0.01


def test_a_roaming_culprit_gets_honest_words_and_no_hotfix(tmp_path):
    simulate_acquisition(
        tmp_path / "data", "storm", seconds=36, bursts=None, ingredients=[*INSTRUMENT, "roaming"]
    )
    diagnosis = diagnose(replayed(tmp_path))
    assert (diagnosis.verdict, diagnosis.hotfix) == ("dynamic", None)
    assert "the culprit moves on" in diagnosis.summary() and "rfireplay tune" in diagnosis.summary()
    (culprit,) = diagnosis.culprits
    assert (culprit.df, culprit.stays) == (1, False) and culprit.dt in (16, 32)


def test_a_bright_pulsar_and_band_limited_bursts_are_not_blamed(tmp_path):
    narrow = [Burst(3 + i, 100 + 37 * i, 0.003, 40, freq_lo_mhz=440, freq_hi_mhz=480) for i in range(9)]
    options = {"seconds": 12, "ingredients": [*INSTRUMENT, "pulsar"], "pulsar_snr": 300}
    simulate_acquisition(tmp_path / "data", bursts=[*narrow, Burst(7.4, 200, snr=150)], **options)
    run = replayed(tmp_path)
    assert diagnose(run).storms.empty
    run.events["label"] = ""  # as in a run from before there were labels
    diagnosis = diagnose(run)
    assert diagnosis.sources["dm"].tolist() == pytest.approx([26.8], abs=0.3)
    assert diagnosis.events.query("dm > 50")["origin"].tolist() == ["sky"] * 10
    assert (diagnosis.verdict, diagnosis.hotfix) == ("none", None) and diagnosis.ranges.empty


@pytest.mark.parametrize(("dm", "least"), [(300, 40), (12_000, FEWEST_TRACED)])
def test_a_long_storm_is_traced_in_a_bounded_sample(dm, least):
    time_s = np.linspace(300, 36_000, 100_000)
    events = pd.DataFrame({"id": range(100_000), "time_s": time_s, "dm": dm, "width_s": 0.01})
    axes = chime_axes(16)
    chosen = sample_events(events.assign(beam=1, acquisition=0), axes)
    assert least <= len(chosen) <= MOST_TRACED and np.ptp(chosen["time_s"]) > 25_000
    sweep = axes.sweep_s(dm)
    read_s = sweep + np.minimum(np.diff(chosen["time_s"]), sweep).sum()
    assert read_s <= max(MOST_WINDOWS * WINDOW * axes.dt_s, 1.05 * FEWEST_TRACED * sweep)
