"""A setting takes effect, or the user is told. Chains can be built and extended with no file."""

import json
import re

import numpy as np
import pytest

from rfireplay import InputError
from rfireplay.chain import (
    Chain,
    Cleaner,
    as_chain,
    chain_json,
    chain_yaml,
    diff_chains,
    hotfix_text,
    load_chain,
)
from rfireplay.samples import Axes, FloatBlock

from .helpers import CHIME, of_kind

CLIPPER = {"std_dev_clipper": {"axis": "time", "sigma": 7}}


def sigmas(chain, kind="std_dev_clipper"):
    return {step.sigma for step in of_kind(chain, kind)}


@pytest.mark.parametrize("first", ["std_sigma", "round.sigma", "std_dev_clipper.sigma"])
@pytest.mark.parametrize("last", ["std_sigma", "round.sigma", "std_dev_clipper.sigma"])
def test_the_last_setting_wins(first, last, load):
    in_file = load(f"extends: paper\nset: {{{first}: 4}}", settings=f"{last}=2")
    as_flags = load_chain("paper", settings=[f"{last}=9", f"{first}=4", f"{last}=2"])
    as_hotfix = load(hotfix_text(as_flags), "again.yaml")
    assert sigmas(in_file) == sigmas(as_flags) == sigmas(as_hotfix) == {2}


def test_a_beaten_setting_is_pointed_out_unless_it_is_a_presets(caplog):
    chain = load_chain("paper", settings="polynomial_detrender.window=2048")
    assert {step.window for step in of_kind(chain, "polynomial_detrender")} == {2048}
    assert caplog.messages == []
    load_chain(settings=["std_sigma=2", "std_dev_clipper.sigma=4"])
    load_chain(settings=["rounds=0", "intensity_sigma=4"])
    assert caplog.messages == [
        "--set std_sigma=2 has no effect, since std_dev_clipper.sigma is given later",
        "--set intensity_sigma=4 has no effect, since the steps that use it are repeated 0 times",
    ]


def test_an_added_step_keeps_its_values_against_earlier_settings(load, caplog):
    base = load_chain("paper", settings="std_dev_clipper.sigma=2")
    assert (
        sigmas(base.extended(append=CLIPPER)) == sigmas(load(hotfix_text(base, append=[CLIPPER]))) == {2, 7}
    )
    assert caplog.messages == []
    assert sigmas(
        load_chain({"extends": "paper", "set": {"std_dev_clipper.sigma": 2}, "append": CLIPPER})
    ) == {2}
    assert "the added step's value 7 is replaced" in caplog.text


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("extends: paper\nvalues: {round: 8}", "line 2: values round has no effect.*did you mean 'rounds'"),
        ("extends: paper\nvalues: {round.sigma: 8}", "put it under `set:`"),
        ("extends: paper\ngroups: {rounds: [spike_mask]}", "line 2: groups rounds .*did you mean 'round'"),
        ("extends: paper\ngroups: {auxiliary: [spike_mask]}", "groups auxiliary has no effect"),
        ("groups: {detrender: []}\nsteps: [detrenders]", "did you mean 'detrenders'"),
        ("values: {limit: 3}\nsteps: [detrenders]", "values limit has no effect"),
        ("extends: paper\nmask: [603, 6]", "line 2: mask: the range 6 to 603 MHz is very wide.*600-606"),
        ("steps: [static_mask: {ranges: [603, 6]}]", "very wide"),
    ],
)
def test_what_is_probably_a_slip_gets_one_warning(text, warning, load, caplog):
    load(text)
    (message,) = caplog.messages
    assert re.search(warning, message)


@pytest.mark.parametrize(
    "text",
    [
        "extends: paper\nvalues: {rounds: 8}\ngroups: {detrenders: []}\nmask:",
        "values: {limit: 3}\ngroups: {spare: [std_dev_clipper: {axis: time, sigma: $limit}]}\nsteps: [round]",
        "extends: chime-2021-03-aux\nsteps: [detrenders]",
    ],
)
def test_a_sound_file_gets_no_warning(text, load, caplog):
    load(text)
    assert caplog.messages == []


@pytest.mark.parametrize(
    "mask",
    [
        ["600-606", "690-700 MHz"],
        "600-606, 690-700",
        np.array([[600, 606], [700, 690]]),
        [(600, 606), "690,700"],
    ],
)
def test_more_ranges_can_be_given_in_many_ways(mask, load):
    expected = load("extends: paper\nmask:\n  - 600,606\n  - 690,700")
    assert of_kind(expected, "static_mask")[0].ranges[-2:] == ((600, 606), (690, 700))
    chain = load_chain("paper", mask=mask)
    assert chain.steps == load_chain("paper").extended(mask=mask).steps == expected.steps
    assert load(hotfix_text(Chain.from_dict(chain.to_dict()))).steps == expected.steps


@pytest.mark.parametrize(
    "source",
    [
        {"Extends": "paper", "set": {"rounds": np.int64(2)}, "append": ("auxiliary",)},
        "extends: paper-aux\nset: {rounds: 2}",
        "\n    extends: paper-aux\n    values:\n      rounds: 2\n    ",
        '{"extends": "paper-aux", "set": {"rounds": 2}}',
    ],
)
def test_a_chain_needs_no_file(source):
    chain, expected = as_chain(source), load_chain("paper-aux", settings={"rounds": 2})
    assert diff_chains(source, expected) == ""
    for again in (hotfix_text(chain), chain_json(source), json.loads(chain_json(source)), list(chain.steps)):
        assert load_chain(again).steps == expected.steps


def test_extending_keeps_the_named_values_also_of_a_stored_chain(load, tmp_path):
    stored = Chain.from_dict(load("extends: paper\nset: {std_sigma: 2}").to_dict())
    expected = load_chain("paper-aux", settings=["std_sigma=2", "rounds=1"]).steps
    assert stored.extended(append="auxiliary").extended(settings="rounds=1").steps == expected
    assert load_chain({"extends": stored, "append": "auxiliary"}, settings="rounds=1").steps == expected
    load("extends: none")  # the file is no longer the chain of the run
    assert sigmas(stored.extended(append=CLIPPER)) == {2, 7}
    assert sigmas(load_chain(hotfix_text(load_chain(stored, mask=(600, 606))))) == {2}


def test_steps_can_follow_the_subpipeline_and_replace_the_closing_detrenders():
    changes = {
        "after": [{"subpipeline": {"df": 4, "steps": [CLIPPER]}}],
        "closing": [{"spline_detrender": {"bins": 24}}],
    }
    chain = load_chain(hotfix_text("paper", **changes))
    assert chain.steps == load_chain("paper").extended(**changes).steps
    assert [step.kind for step in chain.steps] == [
        *["subpipeline"] * 2,
        "slow_pulsar_writer",
        "spline_detrender",
    ]
    assert [step.bins for step in of_kind(chain, "spline_detrender")] == [6, 24]


@pytest.mark.parametrize(
    "keywords",
    [{"source": 3}, {"source": None}, {"source": "x" * 5000}, {"settings": 3}, {"mask": 600}, {"mask": "1:5"},
     {"mask": ["600", "606"]},
     {"mask": [600, np.nan]}, {"mask_file": 3}, {"source": [print]}, {"settings": {"rounds": print}}],
)  # fmt: skip
def test_a_wrong_argument_is_an_input_error(keywords):
    with pytest.raises(InputError):
        load_chain(**keywords)


def test_a_chain_prints_well():
    chain = load_chain("paper", settings="rounds=1")
    assert repr(chain) == "<chain paper rounds=1: 27 steps>"
    assert "std_dev_clipper: {axis: time" in chain._repr_html_()


@pytest.mark.parametrize("nfreq", [8, 336, 337, 512, 3328, 1536])
def test_a_chime_chain_that_does_not_fit_names_the_settings_that_make_it(nfreq):
    axes = Axes(nfreq, 400, 800, 0.001)
    with pytest.raises(InputError, match=r"--set subpipeline\.channels=") as error:
        load_chain("paper-aux").plan(axes)
    assert load_chain("paper-aux", settings=re.findall(r"--set ([\w.=]+)", str(error.value))).plan(axes)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("0:2,7,500:", [*range(12), 504, 509, 510, 511]),
        ("0:4:2", [507, 509, 511]),
        ("-zap_chans 0 2 -zap_chans 7 7", [0, 1, 2, 7]),
        ("# PRESTO channels, 0 is the lowest frequency, of 512 channels\n7,9", [502, 504]),
    ],
)
def test_channel_numbers_mask_those_channels(text, rows, tmp_path):
    (tmp_path / "zap.txt").write_text(text)
    chain = load_chain("none", mask_file=tmp_path / "zap.txt")
    assert load_chain(chain_yaml(chain)).steps == Chain.from_dict(chain.to_dict()).steps == chain.steps
    ones = np.ones((512, 1024), np.float32)
    (piece,) = Cleaner(chain.plan(Axes(512, 1200.1, 1599.7, 0.001))).clean([FloatBlock(0, ones, ones)], 0)
    assert np.flatnonzero(~piece.kept().all(axis=1)).tolist() == rows


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"numbers": "5:9", "out_of": 512}, "is for 512 channels"), ({"numbers": 16384}, "no channel")],
)
def test_channel_numbers_for_other_data_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_chain([{"channel_mask": keys | {"first": "lowest"}}]).plan(CHIME)


def test_channel_numbers_are_exported_in_mhz():
    exported = json.loads(chain_json([{"channel_mask": {"numbers": "0:4095", "first": "highest"}}]))
    assert exported["elements"][0]["mask_ranges"] == [[700, 800]]
