"""Whole replays with the mask filler: what they store, and that cuts and workers do not show."""

import shutil

import numpy as np
import pytest

import rfireplay
from rfireplay.formats import write_msgpack
from rfireplay.replay.first_pass import FirstPass
from rfireplay.report import Page, plot_search_weights
from rfireplay.report.weights import StormCost, WeightHistory, storm_cost, weights_section
from rfireplay.samples import PackedBlock
from tests.l1.oracle import follow
from tests.replay.support import WINDOW_S, assert_same_products, segment_files

CHUNKS, GAP, LOST, STORM = 48, range(14, 17), np.s_[200:600], range(24, 36)
CHAIN = "steps: [{polynomial_detrender: {degree: 0, window: 4096}}]"
SEARCH = "threshold: 5\ntrees: [{size: 256}]\nrunning_variance: {variance_s: 6, reweighting_s: 8, %s}"
BURST = {"time_s": 40.0, "dm": 8.0, "width_s": 0.002, "snr": 30}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Noise with a ragged mask and a gap. For 12 s, a storm masks 400 of the 1024 channels."""
    folder, rng = tmp_path_factory.mktemp("l1"), np.random.default_rng(3)
    (folder / "data").mkdir()
    scales = np.linspace(1, 2, 1024, dtype=np.float32)[:, None].repeat(64, axis=1)
    for k in sorted(set(range(CHUNKS)) - set(GAP)):
        data = rng.integers(100, 157, (1024, 1024), np.uint8)
        data[(rng.random((1024, 16)) < np.linspace(0, 0.3, 1024)[:, None]).repeat(64, axis=1)] = 0
        data[LOST] *= k not in STORM
        write_msgpack(
            folder / f"data/{k:02d}.msg", PackedBlock(0, data, scales, 0 * scales), beam=72, fpga=k * 393216
        )
    (folder / "chain.yaml").write_text(CHAIN)
    starts = {
        "warm": "warm_up_s: 10",
        "cold": "start: cold",
        "measured": "warm_up_s: 10, normalisation: measured",
    }
    for name, keys in starts.items():
        (folder / f"{name}.yaml").write_text(SEARCH % keys)
    return folder


def replay(folder, out, search="warm", data=None, **options):
    chosen = {"chain": folder / "chain.yaml", "search": folder / f"{search}.yaml", "workers": 1}
    return rfireplay.run(data or folder / "data", out, **chosen | {"segment_s": 1e6} | options)


@pytest.fixture(scope="module")
def whole(folder):
    return replay(folder, folder / "whole")


def assert_same(run, reference):
    assert_same_products(run, reference)
    np.testing.assert_array_equal(run.beams[72].search_weights(), reference.beams[72].search_weights())
    np.testing.assert_array_equal(run.beams[72].search_variances(), reference.beams[72].search_variances())
    assert not list(run.path.rglob("*.npz"))


def test_a_cold_run_stores_what_the_equations_give(folder, tmp_path):
    beam = replay(folder, tmp_path, "cold").beams[72]
    clean = rfireplay.read_interval(beam, 0, beam.nt).clean[::8]
    history = follow(clean, np.isfinite(clean), beam.axes.dt_s, 6, 8)
    weights, variances = np.pad(history, ((0, 0), (0, 0), (1, 0)))[:, :, : -1 : beam.search_weights_dt // 32]
    np.testing.assert_allclose(beam.search_weights()[::8], weights, atol=1e-6)
    np.testing.assert_allclose(beam.search_variances()[::8], variances, rtol=1e-4)
    np.testing.assert_array_equal(beam.search_weights(5000, 9000), beam.search_weights()[:, 1:3])


def test_cuts_and_workers_do_not_show(folder, whole, tmp_path):
    assert len(whole.events) > 3
    assert (whole.beams[72].search_weights()[:, 0] == 1).all()
    run = replay(folder, tmp_path, workers=2, segment_s=3 * WINDOW_S)
    assert run.beams[72].segments[1].start > run.search.plan(run.beams[72].axes).lead_in
    assert_same(run, whole)


def test_shards_merge_into_the_same_run(folder, whole, tmp_path):
    for shard in "2/2", "1/2":
        replay(folder, tmp_path, shard=shard, segment_s=6 * WINDOW_S)
    assert_same(rfireplay.merge(tmp_path), whole)


def test_cuts_do_not_show_with_an_odd_phase_an_injection_and_a_measured_variance(folder, tmp_path):
    options = {"search": "measured", "phase": 1000, "inject": rfireplay.Burst(**BURST)}
    whole = replay(folder, tmp_path / "whole", **options)
    assert whole.events["snr"].max() > 10
    assert_same(replay(folder, tmp_path / "cut", segment_s=5 * WINDOW_S, **options), whole)


def test_a_late_interval_has_the_state_of_the_whole_run(folder, whole, tmp_path):
    beam, full = replay(folder, tmp_path, start=9 * WINDOW_S).beams[72], whole.beams[72]
    np.testing.assert_array_equal(beam.search_weights(beam.start), full.search_weights(beam.start))
    assert np.isnan(beam.search_weights(0, beam.start)).all()
    late = [each.events.query("time_s > 37")["snr"].tolist() for each in (beam, full)]
    assert late[0] == pytest.approx(late[1], abs=1e-4) and late[0]


def test_segments_take_up_the_checkpoints_of_those_before(folder, whole, tmp_path, monkeypatch):
    cleaned, log = FirstPass._cleaned, tmp_path / "log"

    def logged(self, start, stop):
        with log.open("a") as file:
            print(stop - start, file=file)
        return cleaned(self, start, stop)

    monkeypatch.setattr(FirstPass, "_cleaned", logged)
    monkeypatch.setattr("rfireplay.replay.first_pass._COLUMNS_PER_CHECKPOINT", 1)
    assert_same(replay(folder, tmp_path / "run", segment_s=3 * WINDOW_S), whole)
    warm_up, *catching_up = map(int, log.read_text().split())
    assert warm_up == 10173 and len(catching_up) == 4
    assert sum(catching_up) <= 9 * 4096  # the last segment begins there


def test_a_repaired_file_changes_every_later_segment(folder, whole, tmp_path):
    data = shutil.copytree(folder / "data", tmp_path / "data")
    (data / "20.msg").write_bytes((data / "20.msg").read_bytes()[:500_000])
    replay(folder, tmp_path / "run", data=data, segment_s=3 * WINDOW_S)
    before = segment_files(tmp_path / "run")
    shutil.copy(folder / "data/20.msg", data)
    assert_same(replay(folder, tmp_path / "run", data=data, segment_s=3 * WINDOW_S), whole)
    after = segment_files(tmp_path / "run")
    assert [before[path] == after[path] for path in sorted(before)] == [True, False, False, False]


def test_files_that_extend_the_warm_up_change_the_start(folder, whole, tmp_path):
    data = shutil.copytree(
        folder / "data", tmp_path / "data", ignore=shutil.ignore_patterns("[1-4]?.msg", "0[89]*")
    )
    replay(folder, tmp_path / "run", data=data, segment_s=WINDOW_S)
    shutil.copytree(folder / "data", data, dirs_exist_ok=True)
    assert_same(replay(folder, tmp_path / "run", data=data), whole)


def test_the_cost_of_a_storm_is_that_of_the_channels_that_it_silences(whole):
    beam = whole.beams[72]
    cost = storm_cost(WeightHistory.read(beam, (0, beam.nt)), (24.2, 36.2), 8)
    gains = np.linspace(1, 2, 1024)
    rest = np.delete(gains, LOST)
    expected = 1 - rest.sum() / np.linalg.norm(rest) / (gains.sum() / np.linalg.norm(gains))
    assert cost.loss == pytest.approx(expected, abs=0.01)
    assert 32 < cost.worst_s < 37 and cost.recovered_s is None
    assert plot_search_weights(beam, 10, 44).axes[2].get_xlim() == pytest.approx(
        (2 * WINDOW_S, 11 * WINDOW_S)
    )


def test_a_loud_channel_costs_sensitivity_until_its_variance_is_back():
    variances = np.ones((4, 6), np.float32)
    variances[0] = 1, 1, 13, 6, 1.01, 100  # the last is too late to be this storm's
    history = WeightHistory(10.0 * np.arange(7), np.ones((4, 6), np.float32), variances)
    assert storm_cost(history, (12, 25), 10) == StormCost(pytest.approx(0.5), 20, 40)
    assert storm_cost(history, (-5, 25), 10) is None


def test_the_report_shows_the_weights(whole, tmp_path):
    page = Page(tmp_path / "page.html", "", "")
    heading, words, picture = weights_section(page, whole.beams[72], (0, 49152), [(24.2, 36.2)])
    assert "storm of 24 to 36 s cost up to 2" in words.text and "not come back" in words.text
    assert (heading.kind, picture.kind) == ("heading", "picture")


def test_a_run_without_the_filler_says_so(folder, tmp_path):
    beam = rfireplay.run(folder / "data/00.msg", tmp_path, chain="none", search=None).beams[72]
    with pytest.raises(rfireplay.InputError, match="--search chime-l1"):
        beam.search_weights()


def test_a_chain_without_a_detrender_is_pointed_out(folder, tmp_path, caplog):
    replay(folder, tmp_path, data=folder / "data/00.msg", chain="none")
    assert "no detrender" in caplog.text
