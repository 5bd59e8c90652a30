"""Variants side by side."""

import itertools
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay import Burst, InputError
from rfireplay.formats.sigproc_header import packed_header
from rfireplay.options import Options
from rfireplay.samples import Axes
from rfireplay.studies import make_variants, variant_chains
from rfireplay.studies.comparison.api import unbeaten
from rfireplay.studies.comparison.differences import event_changes, match_catalogs

NARROW = Burst(time_s=3.0, dm=60, width_s=0.004, snr=32, freq_lo_mhz=600, freq_hi_mhz=700)
INJECTED = [
    Burst(time_s=6.0, dm=100, snr=25),
    Burst(time_s=9.0, dm=80, snr=36, freq_lo_mhz=420, freq_hi_mhz=520),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Data with a pulse that was not injected, a hotfix that masks it, and one that masks far more."""
    folder = tmp_path_factory.mktemp("compare")
    rfireplay.simulate_acquisition(folder / "data", "quiet", seconds=11, bursts=[NARROW])
    (folder / "=fix.yaml").write_text("extends: chime-2021-03\nmask: [595, 705]\n")
    (folder / "harsh.yaml").write_text("extends: paper\nmask: [[595, 705], [410, 530]]\n")
    return folder


@pytest.fixture(scope="module")
def comparison(folder):
    chains = ["chime-2021-03", folder / "=fix.yaml", folder / "harsh.yaml"]
    return rfireplay.compare(folder / "data", folder / "out", chains=chains, inject=INJECTED, workers=1)


def test_the_table_tells_what_each_hotfix_gains_and_costs(comparison):
    table = comparison.table
    assert table["false_positives"].tolist() == [0, 0, 0]  # the pulse that was not injected is a burst too
    assert table["sky_events"].tolist() == [3, 2, 1]
    assert table["recovered"].tolist() == [2, 2, 1]
    assert table[["events_kept", "events_gone", "events_new"]].to_numpy().tolist() == [
        [3, 0, 0],
        [2, 1, 0],
        [1, 2, 0],
    ]
    assert table["unbeaten"].tolist() == [True, True, False]
    assert (table["cpu_s"] > 0).all()
    assert "=fix *" in repr(comparison) and "<table" in comparison._repr_html_()
    assert comparison.caveats == ()


def as_interference(run, tmp_path):
    """A copy of a run in which every event is labelled RFI."""
    path = shutil.copytree(run.path, tmp_path / run.path.name)
    pd.read_csv(path / "events.csv").assign(label="rfi").to_csv(path / "events.csv", index=False)
    return path


def test_interference_that_was_not_injected_is_a_false_positive(comparison, folder, tmp_path):
    runs = [as_interference(run, tmp_path) for run in comparison.runs.values()]
    table = rfireplay.compare_runs(runs).table
    assert table["false_positives"].tolist() == [1, 0, 0]
    assert table["unbeaten"].tolist() == [False, True, False]
    assert table["false_positives_per_hour"][0] == pytest.approx(3600 / comparison.seconds)
    table = rfireplay.compare_runs(runs, bursts=rfireplay.read_truth(folder / "data").table()).table
    assert table[["false_positives", "recovered"]].to_numpy().tolist() == [[0, 1], [0, 0], [0, 0]]


def test_a_run_gets_no_credit_for_the_files_that_it_lost(comparison, folder, tmp_path, caplog):
    data = shutil.copytree(folder / "data", tmp_path / "data")
    for path in sorted(data.glob("beam_0072/*"))[1:4]:
        os.truncate(path, 0)
    lossy = rfireplay.run(data, tmp_path / "lossy", settings="rounds=7", inject=INJECTED, workers=1)
    whole = comparison.runs["chime-2021-03"]
    result = rfireplay.compare_runs([whole, lossy])
    assert result.seconds == pytest.approx(8 * 1024 * 384 * 2.56e-6)
    assert result.table[["events", "events_gone", "recovered"]].to_numpy().tolist() == [[2, 0, 2]] * 2
    kept = np.delete(whole.beams[72].mask(), np.s_[1024:4096], axis=1).mean()
    assert result.table["masked_fraction"][0] == pytest.approx(1 - kept)
    assert result.table["newly_masked"][1] < 0.02
    assert "lossy did not read 3.0 s" in caplog.text and "leaves out 3.0 s and 1 event of" in caplog.text
    assert "did not read" in rfireplay.write_comparison_page(result, tmp_path).read_text()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("search", {"dm_max": 500}, "in its search,"),
        ("search", {"threshold": 8}, "in its threshold (8 against 7)"),
        ("inject", None, "in its injections (none against some)"),
        ("program_version", "9.9", "in its version of rfireplay (9.9 against"),
    ],
)
def test_runs_that_differ_in_more_than_the_chain_are_pointed_out(comparison, tmp_path, key, value, words):
    baseline, other = comparison.runs["chime-2021-03"], comparison.runs["harsh"]
    path = shutil.copytree(other.path, tmp_path / "run") / "manifest.json"
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps(manifest | {key: manifest[key] | value if key == "search" else value}))
    (caveat,) = rfireplay.compare_runs([baseline, path.parent]).caveats
    assert words in caveat


def test_an_event_that_only_crosses_the_cut_is_neither_gone_nor_new():
    old = pd.DataFrame({"time_s": [1.0, 2, 3, 4], "dm": 50.0, "width_s": 0.004, "snr": [10.1, 9.9, 10.1, 8]})
    new = old.assign(time_s=[1.0, 2, 5, 4], snr=[9.9, 10.1, 12, 9])
    changes = event_changes(old, new, Axes(1024, 400, 800, 0.001), 10)
    assert changes[["time_s", "status"]].to_numpy().tolist() == [
        [1, "kept"],
        [2, "kept"],
        [3, "gone"],
        [5, "new"],
    ]
    assert changes["baseline_snr"].tolist()[:2] == [10.1, 9.9]


def test_repeating_with_other_settings_adds_runs_and_keeps_the_old(folder, tmp_path, caplog):
    def paths(**more):
        quick = {"search": None, "waterfall": None, "stop": 1, "workers": 1}
        result = rfireplay.compare(
            folder / "data", tmp_path, vary={"rounds": np.array([1, 2])}, **quick, **more
        )
        return {run.path for run in result.runs.values()}

    first, second, third = paths(), paths(settings="std_sigma=2.5"), paths(phase=1024)
    assert len(first | second | third) == 6
    assert paths() == first and paths(settings={"std_sigma": 2.5}) == second
    rfireplay.compare_runs([min(first), min(third)])
    assert "in its phase (1024 against 0)" in caplog.text


def test_variants_that_are_the_same_chain_are_pointed_out(tmp_path, caplog):
    make_variants(tmp_path, variant_chains("chime-2021-03", vary="rounds=5,6,6.0"), Options())
    assert [record.message for record in caplog.records] == [
        "chime-2021-03 rounds=6.0 is the same chain as chime-2021-03 rounds=6, step for step"
    ]


@pytest.mark.parametrize("name", ["=fix", "harsh"])
def test_mask_differences_are_those_of_the_masks(comparison, name):
    old, new = (comparison.runs[each].beams[72].mask() for each in ("chime-2021-03", name))
    changed, difference = np.array([old & ~new, new & ~old]), comparison.masks[name]["0072"]
    np.testing.assert_allclose(difference.by_channel, changed.mean(axis=2))
    edges = np.rint(difference.time_edges_s / difference.axes.dt_s).astype(int)
    by_time = np.add.reduceat(changed.mean(axis=1), edges[:-1], axis=1) / np.diff(edges)
    np.testing.assert_allclose(difference.by_time, by_time)
    row = comparison.table.set_index("variant").loc[name]
    assert row["newly_masked"] - row["newly_kept"] == pytest.approx(old.mean() - new.mean())


def test_the_files_keep_names_as_text(comparison, folder):
    assert pd.read_csv(folder / "out/comparison.csv")["variant"].tolist() == [
        "chime-2021-03",
        "'=fix",
        "harsh",
    ]
    gone = pd.read_csv(folder / "out/event_changes.csv").query("status == 'gone'")
    assert gone["time_s"].round().tolist() == [3, 3, 9]


def test_finished_runs_compare_alike(comparison, folder, cli):
    printed = cli("compare", *(run.path for run in comparison.runs.values()), "--out", folder / "again")
    assert comparison.summary() in printed
    assert (folder / "again/comparison.html").exists()


def test_runs_of_other_data_are_refused(comparison, tmp_path):
    rfireplay.simulate_acquisition(tmp_path / "data", "noise", seconds=2, beams=(9,))
    other = rfireplay.run(tmp_path / "data", tmp_path / "run", search="none", workers=1)
    with pytest.raises(InputError, match="replay the same data"):
        rfireplay.compare_runs([comparison.runs["harsh"], other])


def test_runs_must_share_some_time(folder, tmp_path, caplog):
    early, late, whole = (
        rfireplay.run(folder / "data", tmp_path / str(i), search="none", workers=1, **interval)
        for i, interval in enumerate([{"stop": 3}, {"start": 9}, {}])
    )
    with pytest.raises(InputError, match="shares no time"):
        rfireplay.compare_runs([early, late])
    with pytest.raises(InputError, match="min_snr=nan"):
        rfireplay.compare_runs([early, whole], min_snr=np.nan)
    table = rfireplay.compare_runs([early, whole]).table
    assert table["masked_fraction"].tolist() == [pytest.approx(early.beams[72].masked_fraction)] * 2
    assert "only the 4.0 s that every run read is compared, which leaves out 7.0 s of 2" in caplog.text


def test_a_name_in_latin_1_becomes_text(tmp_path):
    path = tmp_path / os.fsdecode("café.yaml".encode("latin-1"))
    path.write_text("extends: paper")
    assert variant_chains(["paper", path])[1].name == "caf\ufffd"


def test_a_sweep_runs_in_shards_and_without_a_search(folder, cli):
    command = (
        "compare",
        folder / "data",
        "--vary",
        "rounds=0,1",
        "--search",
        "none",
        "--out",
        folder / "sweep",
    )
    assert "without --shard" in cli(*command, "--shard", "1/2", "--workers", 1)
    assert "chime-2021-03 rounds=1" in cli(*command, "--workers", 1)
    assert pd.read_csv(folder / "sweep/comparison.csv")["masked_fraction"].diff()[1] > 0


@pytest.mark.parametrize(
    ("chains", "settings", "vary", "names"),
    [
        (["paper"], ["rounds=2"], [], ["paper", "paper rounds=2"]),
        (["paper", "paper"], ["rounds=2"], [], ["paper", "paper-2"]),
        (
            ["paper"],
            [],
            ["rounds=1,2", "std_sigma=2,5;3"],
            [f"paper rounds={r} std_sigma={s}" for r in "12" for s in ("2,5", "3")],
        ),
    ],
)
def test_variants_are_named_for_what_sets_them_apart(chains, settings, vary, names, tmp_path):
    variants = make_variants(tmp_path, variant_chains(chains, settings, vary), Options())
    assert [variant.chain.name for variant in variants] == names
    assert len({variant.out for variant in variants}) == len(names)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ([], "only one variant"),
        (["rounds"], "write it like"),
        (["sigma=2,3"], "--vary sigma=2"),
        (["rounds=1,2,3"] * 9, "limit of 64"),
    ],
)
def test_a_useless_sweep_is_refused(vary, message):
    with pytest.raises(InputError, match=message):
        variant_chains([], vary=vary)


def test_an_edited_hotfix_gets_a_new_run_beside_the_same_baseline(tmp_path):
    folders = []
    for rounds in (1, 2, 1):
        (tmp_path / "fix.yaml").write_text(f"extends: paper\nset: {{rounds: {rounds}}}")
        folders.append(
            [
                v.out
                for v in make_variants(tmp_path, variant_chains(["paper", tmp_path / "fix.yaml"]), Options())
            ]
        )
    assert folders[0] == folders[2]
    assert [old == new for old, new in zip(*folders[:2], strict=True)] == [True, False]


def test_an_s_n_below_the_catalog_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="--threshold"):
        rfireplay.compare(tmp_path / "absent", tmp_path / "out", vary=["rounds=1,2"], min_snr=5)


def test_ties_and_trade_offs_are_unbeaten():
    marks = unbeaten(np.array([0, 0, 5, 5, 9, np.nan]), np.array([0.5, 0.5, 0.9, 0.8, 0.9, 1]))
    assert marks.tolist() == [True, True, True, False, False, False]


def test_an_event_is_matched_once_and_only_along_its_sweep():
    def events(*rows):
        return pd.DataFrame(rows, columns=["time_s", "dm", "snr"]).assign(width_s=0.004)

    old = events((10, 100, 11), (10.004, 100, 30), (20, 500, 12))
    new = events((20, 700, 12), (10.003, 100.1, 28))
    assert match_catalogs(old, new, Axes(1024, 400, 800, 0.001)).tolist() == [-1, 1, -1]


def test_a_lost_subband_and_other_samples_are_noticed(tmp_path):
    def replay(name, seed=0, lost=None):
        rng, folder = np.random.default_rng(seed), tmp_path / name
        folder.mkdir()
        for subband, part in itertools.product(range(3), range(3)):
            path, values = folder / f"{subband}-{part}.fil", rng.integers(90, 160, (1024, 8), np.uint8)
            header = {
                "fch1": 1400.0 - 8 * subband,
                "foff": -1.0,
                "tsamp": 1e-3,
                "nchans": 8,
                "nbits": 8,
                "nifs": 1,
            }
            path.write_bytes(
                packed_header(header | {"tstart": 60000 + part * 1.024 / 86400}) + values.tobytes()
            )
            if (subband, part) == lost:
                os.truncate(path, 0)
        return rfireplay.run(folder, tmp_path / f"{name}-run", chain="none", search=None, workers=1)

    whole = replay("whole")
    result = rfireplay.compare_runs([whole, replay("lossy", lost=(1, 1))])
    assert result.seconds == pytest.approx(2.048) and result.table["masked_fraction"].tolist() == [0, 0]
    assert "lossy-run did not read 1.0 s" in result.caveats[0]
    assert "read other data" in rfireplay.compare_runs([whole, replay("other", seed=1)]).caveats[0]
