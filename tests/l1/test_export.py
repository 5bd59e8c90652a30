"""L1's start-up checks, and the cost of a chain there."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rfireplay.chain import Cleaner, chain_json, flatten, l1_cost, l1_refusals, l1_verdict, load_chain
from rfireplay.chain.files.l1 import export_for_l1
from rfireplay.chain.transforms.taps import PulsarWriter
from rfireplay.samples import Axes, FloatBlock

CLIP = "{std_dev_clipper: {axis: time, sigma: 3}}"
COUNT = "{mask_counter: {where: mine}}"
COARSE = f"{{subpipeline: {{channels: 1024, steps: [{CLIP}, {COUNT}]}}}}"
MENDABLE = {
    "no writer": f"steps: [{{subpipeline: {{channels: 1024, steps: [{CLIP}]}}}}, detrenders]",
    "2048 channels": "extends: chime-2021-03\nset: {subpipeline.channels: 2048, rounds: 1}",
    "no subpipeline": f"steps: [{CLIP}, slow_pulsar_writer]",
    "late clipper": f"steps: [{COARSE}, detrenders, {CLIP}]",
    "binned": f"steps: [{{subpipeline: {{channels: 1024, dt: 16, steps: [{CLIP}]}}}}]",
    "long counter": "extends: chime-2021-03\nset: {mask_counter.window: 2048, rounds: 1}",
    "nothing": "steps: []",
}
AS_GIVEN = "mask_counters: false\nsteps: "


@pytest.fixture
def chain_of(tmp_path):
    def load(text):
        (tmp_path / "chain.yaml").write_text(text)
        return load_chain(tmp_path / "chain.yaml")

    return load


def leaves(element, channels=16384, binning=1):
    if element["class_name"] == "pipeline":
        return [leaf for each in element["elements"] for leaf in leaves(each, channels, binning)]
    if element["class_name"] == "wi_sub_pipeline":
        channels = element["nfreq_out"] or channels // element["Df"]
        return leaves(element["sub_pipeline"], channels, element["nds_out"] or binning * element["Dt"])
    return [(element["class_name"], channels, binning, element.get("nt_chunk"))]


@pytest.mark.parametrize("name", MENDABLE)
def test_export_adds_what_l1_needs_and_says_so(name, chain_of, caplog):
    found = leaves(json.loads(chain_json(chain_of(MENDABLE[name]))))
    classes = [leaf[0] for leaf in found]
    last = len(classes) - 1 - classes[::-1].index("mask_counter")
    assert classes.count("chime_slow_pulsar_writer") == 1
    assert found[last][1:] == (1024, 1, 1024)
    assert not any("clipper" in each for each in classes[last:])
    assert all(leaf[3] // leaf[2] % 256 == 0 for leaf in found if leaf[0] == "mask_counter")
    assert "L1 needs" in caplog.text and "will not start" not in caplog.text


def test_what_is_added_changes_no_mask_and_no_intensity(chain_of):
    chain, rng = chain_of(MENDABLE["late clipper"]), np.random.default_rng(0)
    intensity = rng.normal(size=(2048, 4096)).astype(np.float32) * rng.lognormal(0, 0.3, (2048, 1)).astype(
        "f4"
    )
    block = FloatBlock(0, intensity, (rng.random((2048, 1)) > 0.3) * np.ones((1, 4096), np.float32))
    results = []
    for steps in chain.steps, export_for_l1(chain).steps:
        cleaner = Cleaner(replace(chain, steps=steps).plan(Axes(2048, 400.0, 800.0, 1e-3)), intensity=True)
        results.append([(piece.mask.copy(), piece.intensity.copy()) for piece in cleaner.clean([block], 0)])
    assert len(export_for_l1(chain).steps) == len(chain.steps) + 2
    np.testing.assert_equal(*results)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"{AS_GIVEN}[{CLIP}, slow_pulsar_writer]", "no mask_counter"),
        (f"{AS_GIVEN}[{{subpipeline: {{channels: 1024, steps: [{COUNT}]}}}}]", "no slow_pulsar_writer"),
        (f"{AS_GIVEN}[{COUNT}, slow_pulsar_writer]", "mine, runs at 16384 channels"),
        (
            f"{AS_GIVEN}[{{subpipeline: {{channels: 1024, dt: 2, steps: [{COUNT}]}}}}, slow_pulsar_writer]",
            "by 2",
        ),
        (
            f"{AS_GIVEN}[{{subpipeline: {{channels: 1024, steps: [{COUNT}]}}}}, {CLIP}, slow_pulsar_writer]",
            "before a std_dev_clipper",
        ),
        (f"steps: [{{subpipeline: {{channels: 1024, dt: 8, steps: [{COUNT}]}}}}]", "multiple of 2048"),
        ("steps: [slow_pulsar_writer, slow_pulsar_writer]", "exactly one"),
        ("steps: [{subpipeline: {dt: 2, steps: [slow_pulsar_writer]}}]", "binned in time"),
        ("steps: [{plotter: {img_prefix: a}}]", "plotter step"),
    ],
)
def test_what_cannot_be_added_is_warned_of_by_name(text, named, chain_of, caplog):
    (refusal,) = l1_refusals(chain := chain_of(text))
    assert named in refusal
    assert json.loads(chain_json(chain))
    assert refusal in caplog.text
    assert l1_verdict(chain) == f"cannot go to L1: {refusal}"


def test_a_chain_that_rf_pipelines_lacks_cannot_go_to_l1():
    assert l1_verdict(load_chain("generic")).startswith("cannot go to L1")


def test_production_is_exported_as_it_is(caplog):
    chain = load_chain("chime-2021-03")
    chain_json(chain)
    assert (export_for_l1(chain).steps, caplog.text, l1_cost(chain)) == (chain.steps, "", 1)
    assert sum(isinstance(step, PulsarWriter) for step in flatten(chain.steps)) == 1


def test_check_says_what_a_chain_would_cost(cli):
    printed = cli("config", "check", "chime-2021-03", "--set", "rounds=12")
    assert "can go to L1" in printed and "keeps up" in printed
