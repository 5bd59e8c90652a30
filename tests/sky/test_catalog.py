import shutil

import h5py
import pandas as pd
import pytest

import rfireplay
from rfireplay import Burst
from rfireplay.replay import summarise
from rfireplay.sky import is_false_positive

NEAR = [Burst(2.0, 50, 0.004, 25, beam=beam) for beam in (72, 1073)]
FAR = [Burst(5.0, 70, 0.004, 25, beam=beam) for beam in (72, 3200)]
SIDELOBE = Burst(8.0, 40, 0.004, 80, beam=72), Burst(8.0, 40, 0.004, 14, beam=3200)
EVERYWHERE = Burst(10.5, 30, 0.004, 25)


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labels")
    scene = {"seconds": 12, "beams": [72, 1073, 3200], "bursts": [*NEAR, *FAR, *SIDELOBE]}
    rfireplay.simulate_acquisition(folder / "data", "noise", **scene)
    (folder / "search.yaml").write_text("dm_max: 100\n")
    usual = {"search": folder / "search.yaml", "workers": 1, "waterfall": "none", "inject": EVERYWHERE}
    return lambda name, **options: rfireplay.run(folder / "data", folder / name, **usual | options)


@pytest.fixture(scope="module")
def run(replay):
    return replay("whole")


def labels_at(run, time_s):
    events = run.events[((run.events["time_s"] - time_s).abs() < 0.05) & (run.events["snr"] > 9)]
    return dict(zip(events["beam"], events["label"], strict=True))


def test_the_sky_is_in_neighbouring_beams_only(run):
    assert labels_at(run, 2.0) == {72: "burst", 1073: "burst"}
    assert labels_at(run, 5.0) == {72: "rfi", 3200: "rfi"}
    assert labels_at(run, 8.0) == {72: "burst", 3200: "unsure"}
    assert labels_at(run, 10.5) == {72: "burst", 1073: "burst", 3200: "burst"}
    assert is_false_positive(run.events[run.events["snr"] > 9]).sum() == 3


def test_each_pulse_is_one_group_with_a_position(run):
    groups = run.groups[run.groups["snr"] > 9]
    assert groups["label"].tolist() == ["burst", "rfi", "burst", "burst"]
    assert groups["injected"].tolist() == [False, False, False, True]
    assert groups["n_beams"].tolist() == [2, 2, 2, 3] and groups["beams"].iloc[2] == "72 3200"
    brightest = run.events.set_index("id").loc[groups["event"]]
    assert brightest["group"].tolist() == groups["group"].tolist()
    assert groups["dec_deg"].iloc[0] == pytest.approx(27.57, abs=0.4)  # between the two rows
    assert summarise(run).startswith("bursts  2 in groups.csv")


def test_an_unfinished_run_has_the_groups_so_far_and_one_with_no_search_has_none(run, replay):
    half = replay("half", segment_s=4, shard="1/2")
    assert 0 < len(half.groups) == half.events["group"].nunique()
    unsearched = replay("unsearched", search="none", beams=[72], stop=1)
    assert unsearched.groups.empty and unsearched.groups.dtypes.equals(run.groups.dtypes)


def test_labels_do_not_depend_on_segments_or_the_waterfall(run, replay):
    cut = replay("cut", segment_s=4, waterfall="16x16", beams=[72, 3200])
    assert len(cut.beams[72].segments) > 1
    for beam in 72, 3200:
        for column in "label", "reason":
            assert cut.beams[beam].events[column].tolist() == run.beams[beam].events[column].tolist()


def test_a_catalog_or_segment_of_the_first_release_has_empty_labels(run, tmp_path):
    out = shutil.copytree(run.path, tmp_path / "run")
    pd.read_csv(out / "events.csv").drop(columns=["label", "reason"]).to_csv(out / "events.csv", index=False)
    events = rfireplay.open_run(out).events
    assert set(events["label"]) == set(events["reason"]) == {""} and (events["label"] != "rfi").all()

    (out / "events.csv").unlink()
    with h5py.File(rfireplay.open_run(out).beams[1073].segments[0].path, "r+") as file:
        del file["coarse"]
        file.attrs["version"] = 1
    merged = rfireplay.merge(out)
    assert labels_at(merged, 2.0) == {72: "burst", 1073: ""}


def test_a_real_burst_from_another_telescope_is_a_burst(shared, tmp_path):
    run = rfireplay.run(
        shared / "data/telescope/28.fil", tmp_path, chain="generic", workers=1, waterfall="none"
    )
    best = run.events.loc[run.events["snr"].idxmax()]
    assert best["dm"] == pytest.approx(475, abs=5) and best["label"] == "burst"
    group = run.groups.set_index("group").loc[best["group"]]
    assert (group["ra_deg"], group["dec_deg"]) == pytest.approx((186.657, 13.965), abs=0.001)
