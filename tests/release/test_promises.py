"""Programs written against a release keep working, and what was stored with it still opens, whole.

record.py says how a release is recorded.
"""

import io
import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay.replay import RunStatus
from rfireplay.replay.workers.cluster_file import load_cluster_file
from rfireplay.search import load_search
from tests.release import interface, stored

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text()) | {"archive": request.param.with_suffix(".tar.xz")}


@pytest.fixture(scope="module")
def folder(release, tmp_path_factory):
    """What the release wrote, beside its input."""
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(release["archive"]) as archive:
        archive.extractall(folder, filter="data")
    stored.write_input(folder / "input")
    return folder


@pytest.fixture
def since_0_2(release):
    if "labels" not in release:
        pytest.skip("release 0.1 had neither labels nor tunings")


def missing(then, now):
    return {key: sorted(lost) for key in then if (lost := set(then[key]) - set(now.get(key, ())))}


def test_every_call_still_means_the_same(release):
    now = interface.functions()
    assert release["functions"].keys() <= now.keys()
    for name, then in release["functions"].items():
        assert now[name]["positional"][: len(then["positional"])] == then["positional"], name
        defaults = now[name]["defaults"]
        assert then["defaults"].keys() <= defaults.keys(), name
        for key, default in defaults.items():
            if then["defaults"].get(key) != "required":
                assert default != "required" and default == then["defaults"].get(key, default), (name, key)


def test_every_flag_and_config_key_is_still_there(release):
    assert missing(release["flags"], interface.flags()) == {}
    assert missing(release["config keys"], interface.config_keys()) == {}


def test_results_have_the_same_attributes_and_columns(release, folder):
    run = rfireplay.open_run(folder / "searched")
    comparison = rfireplay.compare_runs([run, folder / "like-l1"])
    objects = {
        "run": run,
        "beam": run.beams[72],
        "axes": run.beams[72].axes,
        "truth": rfireplay.read_truth(folder / "simulated"),
        "comparison": comparison,
    }
    now = {key: interface.attributes(each) for key, each in objects.items()}
    now["tuning"] = [*interface.attributes(rfireplay.Tuning), *rfireplay.Tuning.__dataclass_fields__]
    assert missing(release["attributes"], now) == {}
    fresh = rfireplay.run(
        folder / "input", folder / "fresh", search=folder / "search.yaml", inject="n=1,dm=20"
    )
    assert missing(release["columns"], {"events": fresh.events, "comparison": comparison.table}) == {}


@pytest.mark.parametrize("name", stored.RUNS)
def test_a_stored_run_reads_as_it_did_and_is_left_unchanged(release, folder, name):
    def contents():
        return {path: path.read_bytes() for path in (folder / name).rglob("*") if path.is_file()}

    before = contents()
    assert json.loads(json.dumps(stored.readings(folder / name))) == release["runs"][name]
    assert contents() == before


def test_a_stored_run_can_be_drawn_and_read_again(release, folder, tmp_path):
    remap = {release["input"]: folder / "input"}
    run = rfireplay.open_run(shutil.copytree(folder / "searched", tmp_path / "run"), remap=remap)
    again = rfireplay.read_interval(run.beams[72], 0, 1024)
    assert np.array_equal(np.isfinite(again.clean), run.beams[72].mask(0, 1024))
    assert "<img" in rfireplay.write_report(run).read_text()


def test_a_stored_run_keeps_its_labels(release, folder):
    if "labels" in release:
        assert {name: stored.labels(folder / name) for name in release["labels"]} == release["labels"]
    else:
        assert {label for _, _, label, _, _ in stored.labels(folder / "searched")} == {""}


def test_a_stored_run_gives_groups_and_is_left_unchanged(release, folder):
    for name in [*stored.RUNS, *release.get("labels", ())]:
        before = {path: path.read_bytes() for path in (folder / name).rglob("*") if path.is_file()}
        run = rfireplay.open_run(folder / name)
        assert set(run.groups["group"]) == set(run.events["group"])
        assert set(run.groups["label"]) <= set(run.events["label"])
        assert run.groups["dec_deg"].between(27, 28).all() and (name == "half-done") == run.groups.empty
        assert {path: path.read_bytes() for path in (folder / name).rglob("*") if path.is_file()} == before
    if "labels" in release:
        groups = rfireplay.open_run(folder / "two-beams").groups
        assert groups[["label", "beams"]].to_numpy().tolist() == [["burst", "72 73"]]


def test_a_search_that_was_left_half_done_gives_the_events_of_this_release(
    release, folder, tmp_path, since_0_2
):
    stored.write_two_beams(data := tmp_path / "two-inputs")
    options = stored.RUNS_OF_TWO_BEAMS["two-beams"] | {"search": folder / "search.yaml", "workers": 1}
    out = shutil.copytree(folder / "half-searched", tmp_path / "run")
    resumed = rfireplay.run(data, out, remap={Path(release["input"]).parent: tmp_path}, **options)
    fresh = rfireplay.run(data, tmp_path / "fresh", **options)
    assert resumed.finished and len(fresh.events) == 2
    pd.testing.assert_frame_equal(resumed.events, fresh.events)


def test_a_stored_tuning_gives_its_hotfix_and_can_be_repeated(release, folder, tmp_path, since_0_2):
    out = shutil.copytree(folder / "tuned", tmp_path / "tuned")
    moved = (out / "best.yaml").read_text().replace(str(Path(release["input"]).parent), str(folder))
    steps = rfireplay.load_chain(release["tuning"]["chain"]).steps
    assert rfireplay.load_chain(moved).steps == steps
    assert rfireplay.chain_json(rfireplay.load_chain(out / "best.json")) == (out / "best.json").read_text()

    stored.write_storm(tmp_path / "storm/storm.fil")
    files = {key: folder / stored.TUNING[key] for key in ("chain", "search")}
    again = rfireplay.tune(tmp_path / "storm", out, **stored.TUNING | files)
    assert again.verdict == release["tuning"]["verdict"] == "cured"


def test_a_run_that_was_left_half_done_can_be_finished(release, folder, tmp_path):
    out = shutil.copytree(folder / "half-done", tmp_path / "run")
    options = {"search": "none", "waterfall": "64x256", "workers": 1}
    resumed = rfireplay.run(folder / "input", out, remap={release["input"]: folder / "input"}, **options)
    fresh = rfireplay.run(folder / "input", tmp_path / "fresh", **options)
    assert resumed.finished and stored.readings(out) == stored.readings(fresh.path)


def test_a_stored_run_is_mended_and_gains_beams(release, folder, tmp_path):
    out = shutil.copytree(folder / "half-done", tmp_path / "run")
    data = shutil.copytree(folder / "input", tmp_path / "input")
    options = {"search": "none", "waterfall": "64x256", "workers": 1}
    (segment,) = out.glob("beams/*/segment-*.h5")
    whole = segment.read_bytes()
    segment.write_bytes(whole[:2048].ljust(len(whole), b"\0"))
    with pytest.raises(rfireplay.InputError, match=f"{segment.name}: is damaged"):
        rfireplay.open_run(out).beams[72].mask()
    assert "1 of 2 segments" in dict(RunStatus(out).lines())["run"]

    stored.write_input(data / "more", beam=73)
    mended = rfireplay.run(data, out, **options)
    fresh = rfireplay.run(data, tmp_path / "fresh", **options)
    assert list(mended.beams) == [72, 73] and stored.readings(out) == stored.readings(fresh.path)


def test_repeating_a_finished_run_changes_nothing_but_a_lost_table(release, folder, tmp_path):
    out = shutil.copytree(folder / "like-l1", tmp_path / "run")
    options = stored.RUNS["like-l1"] | {"search": folder / "l1.yaml", "waterfall": "64x256", "workers": 1}
    before = {path: path.read_bytes() for path in out.glob("beams/*/segment-*.h5")}
    events = (out / "events.csv").read_bytes()
    assert (
        rfireplay.run(folder / "input", out, **options).finished
        and (out / "events.csv").read_bytes() == events
    )
    (out / "events.csv").write_bytes(events[:-20])
    with pytest.raises(rfireplay.InputError, match=r"events\.csv: is damaged"):
        len(rfireplay.open_run(out).events)
    assert len(rfireplay.run(folder / "input", out, **options).events) >= 1
    assert before == {path: path.read_bytes() for path in out.glob("beams/*/segment-*.h5")}


def test_stored_chains_and_the_chime_presets_give_the_same_results(release, folder, tmp_path):
    for name, then in release["chains"].items():
        chain = name if name in stored.PRESETS else folder / name
        now = stored.chain_results(chain, folder / "input", tmp_path / name)
        assert now["mask"] == then["mask"], name
        np.testing.assert_allclose(now["waterfall"], then["waterfall"], atol=1e-4, err_msg=name)


def test_the_other_stored_files_load(release, folder):
    assert load_search(folder / "search.yaml").dm_max == 40
    assert load_search(folder / "l1.yaml").running_variance.reweighting_s == 4
    assert load_cluster_file(folder / "cluster.yaml").jobqueue_options()["local_directory"] == "$TMPDIR"
    assert rfireplay.load_chain(folder / "on-generic.yaml").steps != rfireplay.load_chain("generic").steps
    then = pd.read_csv(io.StringIO(release["truth"]))
    now = pd.read_csv(io.StringIO(rfireplay.read_truth(folder / "simulated").table().to_csv(index=False)))
    pd.testing.assert_frame_equal(now[then.columns], then)
