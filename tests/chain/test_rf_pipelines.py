"""Importing and exporting the JSON of rf_pipelines."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from rfireplay import InputError
from rfireplay.chain import Cleaner, chain_json, chain_yaml, load_chain
from rfireplay.cli.config import command
from rfireplay.samples import Axes

from .helpers import CHIME, chain_of, packed_blocks

PRODUCTION = "data/chime-configs/rfi_16k/21-03-07-low-latency-uniform-badchannel-mask-noplot.json"
CLIPPER = {"axis": "time", "sigma": 3}


def production_files(shared):
    files = sorted(shared.glob("data/chime-configs/rfi_*/*.json"))
    assert len(files) == 49
    return files


def test_the_default_preset_exports_as_the_production_file(shared):
    assert json.loads(chain_json(load_chain())) == json.loads((shared / PRODUCTION).read_text())


def test_import_then_export_keeps_every_production_file(shared, tmp_path):
    for file in production_files(shared) + sorted(shared.glob("data/chime-configs/bonsai_16k/*.json")):
        (tmp_path / "imported.yaml").write_text(chain_yaml(load_chain(file, read_masks=False)))
        exported = json.loads(chain_json(load_chain(tmp_path / "imported.yaml", read_masks=False)))
        original = json.loads(file.read_text())
        assert exported == original or exported["elements"] == [original], file


def test_every_production_chain_runs(shared, tmp_path):
    (tmp_path / "mask.dat").write_text("730,756\n")
    blocks, tried = packed_blocks(np.random.default_rng(0), 1024, 10240, nupfreq=1), []
    for file in production_files(shared):
        plan = load_chain(file, mask_file=tmp_path / "mask.dat").plan(Axes(1024, 400, 800, 0.001))
        if plan not in tried:  # many differ only in their plots
            tried.append(plan)
            kept = np.mean([piece.kept().mean() for piece in Cleaner(plan).clean(blocks, 0)])
            assert 0.3 < kept < 0.95, file


def test_an_export_has_counters_and_every_key(tmp_path):
    chain = chain_of({"subpipeline": {"df": 16, "steps": [{"std_dev_clipper": CLIPPER}]}})
    subpipeline, writer = json.loads(chain_json(chain))["elements"]
    before, clipper, after = subpipeline.pop("sub_pipeline")["elements"]
    assert writer == {"class_name": "chime_slow_pulsar_writer", "nt_chunk": 1024}
    factors = {"nfreq_out": 0, "nds_out": 1, "Df": 16, "Dt": 0, "w_cutoff": 0}
    assert subpipeline == {"class_name": "wi_sub_pipeline", **factors}
    assert (before["where"], after["where"]) == ("before_rfi", "after_rfi")
    keys = {"axis": "AXIS_TIME", "sigma": 3, "Df": 1, "Dt": 1, "two_pass": True, "nt_chunk": 4096}
    assert clipper == {"class_name": "std_dev_clipper", **keys}


def test_a_hotfix_can_extend_a_json_chain(tmp_path):
    (tmp_path / "l1.json").write_text(chain_json(load_chain()))
    (tmp_path / "fix.yaml").write_text("extends: l1.json\nappend: [auxiliary]\n")
    assert load_chain(tmp_path / "fix.yaml").steps == load_chain("chime-2021-03-aux").steps


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"grow_mask": {"channels": 1}}, "grow_mask.*no such transform"),
        ({"std_dev_clipper": CLIPPER | {"dt": 3, "window": 3072}}, "downsample by 3"),
        ({"std_dev_clipper": CLIPPER | {"window": "2 s"}}, "window in samples"),
        ({"std_dev_clipper": CLIPPER | {"sigma": 0.5}}, "sigma of at least 1"),
        ({"polynomial_detrender": {"degree": 21, "window": 1024}}, "at most 20"),
        ({"static_mask": {"ranges": [1400, 1410]}}, "range 1400 to 1410"),
        ({"subpipeline": {"channels": 64, "steps": [{"spline_detrender": {"bins": 6}}]}}, "at most 4 bins"),
        ({"subpipeline": {"df": 16, "steps": ["spike_mask"]}}, "only on 16384"),
        ({"spectrum_analyzer": {"dt1": 16}}, "needs the key 'Dt2'"),
        ({"mask_counter": {"where": "here"}, "repeat": 2}, "different name"),
    ],
)
def test_what_rf_pipelines_cannot_do_is_refused_by_name(item, message):
    with pytest.raises(InputError, match=f"cannot be exported.*{message}"):
        chain_json(chain_of(item))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"class_name": "mask_expander"}, "mask_expander is a class of rf_pipelines that is unsupported"),
        ({"class_name": "std_dev_cliper"}, "did you mean 'std_dev_clipper'"),
        ({"class_name": "spline_detrender", "nbin": 6}, "did you mean 'nbins'"),
        ({"class_name": "pipeline"}, "lacks the key 'elements'"),
        ({"class_name": "chime_frb_file_stream", "filename_list": []}, "give it as the INPUT"),
        ([1], "no class_name"),
    ],
)
def test_faulty_json_is_named(content, message, tmp_path):
    (tmp_path / "chain.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=f"chain.json.*{message}"):
        load_chain(tmp_path / "chain.json")


def test_the_transforms_of_a_stream_file_run_first():
    prelude = [{"class_name": "chime_16k_derippler", "fudge_factor": -0.2, "nt_chunk": 0}]
    plan = load_chain().plan(Axes(16384, 400, 800, 0.001), prelude)
    assert [step.kind for step in plan.head] == ["derippler", "subpipeline"]


def test_the_config_command(tmp_path):
    def config(*args):
        return CliRunner().invoke(command, list(map(str, args)), catch_exceptions=False).output

    config("export", "paper", "--set", "rounds=2", "--mask", "600.5-606", "--out", tmp_path / "l1.json")
    with pytest.raises(InputError, match="it exists"):
        config("export", "paper", "--out", tmp_path / "l1.json")
    config("import", tmp_path / "l1.json", "--out", tmp_path / "l1.yaml")
    changes = config("diff", "paper", tmp_path / "l1.yaml")
    assert "+        - repeat: 2" in changes and "[600.5, 606]" in changes
    verdicts = config("check", tmp_path / "l1.yaml", "generic").splitlines()[1::2]
    assert [verdict.split()[0] for verdict in verdicts] == ["can", "cannot"]


def test_output_classes_and_the_writers_keys_pass_through():
    document = json.loads(chain_json("chime-2021-03"))
    document["elements"][1] |= {"nfreq_out": 1024, "ntime_out": 512, "nbins": 5, "base_path": "/data/SPS"}
    document["elements"] += [
        {
            "class_name": "chime_file_writer",
            "filename": "A.h5",
            "clobber": False,
            "bitshuffle": 2,
            "nt_chunk": 0,
        },
        {"class_name": "chime_16k_stripe_analyzer", "Dt1": 16, "Df2": 16, "Dt2": 16},
        {"class_name": "spectrum_analyzer", "Dt1": 16, "Dt2": 16},
    ]
    assert json.loads(chain_json(chain_yaml(document))) == document
    assert load_chain(document).plan(CHIME) == load_chain().plan(CHIME)


def test_a_chain_that_l1_would_refuse_is_exported_with_a_warning(caplog):
    assert chain_json("paper") and caplog.messages == []
    assert chain_json({"extends": "paper", "append": "slow_pulsar_writer"})
    assert "L1 will not start this chain" in caplog.text and "2 slow_pulsar_writer" in caplog.text
