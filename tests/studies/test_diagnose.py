import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay import Burst, InputError, diagnose, recovery, simulate_acquisition
from rfireplay.chain import load_chain
from rfireplay.formats import chime_axes, write_filterbank
from rfireplay.kernels.sweeps import Boxcar, sum_along_sweep
from rfireplay.samples import Axes
from rfireplay.studies import false_positives
from rfireplay.studies.diagnosis.remedies import Remedy, best_remedy, check_extendable
from rfireplay.studies.diagnosis.tracing import MAX_EVENTS, MAX_SLOTS, MIN_EVENTS, SLOT, sample_events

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


@pytest.mark.parametrize(("dm", "least"), [(300, 40), (12_000, MIN_EVENTS)])
def test_a_long_storm_is_traced_in_a_bounded_sample(dm, least):
    time_s = np.linspace(300, 36_000, 100_000)
    events = pd.DataFrame({"id": range(100_000), "time_s": time_s, "dm": dm, "width_s": 0.01})
    axes = chime_axes(16)
    chosen = sample_events(events.assign(beam=1, acquisition=0), axes)
    assert least <= len(chosen) <= MAX_EVENTS and np.ptp(chosen["time_s"]) > 25_000
    sweep = axes.sweep_s(dm)
    read_s = sweep + np.minimum(np.diff(chosen["time_s"]), sweep).sum()
    assert read_s <= max(MAX_SLOTS * SLOT * axes.dt_s, 1.05 * MIN_EVENTS * sweep)


@pytest.mark.parametrize("seed", range(3))
def test_sums_along_a_sweep_equal_plain_numpy(seed):
    rng = np.random.default_rng(seed)
    intensity = (rng.normal(size=(12, 64)) * (rng.random((12, 64)) < 0.8)).astype(np.float32)
    levels, variances, weights = rng.random((3, 12))
    arrivals, shifts, width = np.linspace(-9, 70, 12) + rng.random(), np.array([0.0, 7, -20]), 1 + 3 * seed
    sums, noise = np.zeros((2, 3, 4))
    sweep = Boxcar(arrivals, shifts, width, weights, np.arange(12) // 3)
    sum_along_sweep(intensity, levels, variances, sweep, sums, noise)

    distance = np.arange(64) + 0.5 - (arrivals + shifts[:, None])[..., None]
    taken = (np.abs(distance) < width / 2) & (intensity != 0)
    plain_sums = weights * (taken * (intensity - levels[:, None])).sum(axis=2)
    np.testing.assert_allclose(sums, plain_sums.reshape(3, 4, 3).sum(axis=2), atol=1e-9)
    np.testing.assert_allclose(
        noise, (weights**2 * variances * taken.sum(axis=2)).reshape(3, 4, 3).sum(axis=2)
    )
