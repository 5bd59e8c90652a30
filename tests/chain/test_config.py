"""Chain files: our YAML, presets, hotfixes and settings."""

import codecs
import pickle

import numpy as np
import pytest

from rfireplay import InputError
from rfireplay.chain import Chain, chain_json, chain_yaml, diff_chains, hotfix_text, load_chain, presets
from rfireplay.samples import Axes

from .helpers import CHIME, of_kind

HOTFIX = """extends: paper
mask: [[600.5, 606]]
set: {rounds: 2, spline_detrender.epsilon: 0.01}
append: [auxiliary]
"""


def test_the_production_chain_fits_on_a_screen():
    assert len(of_kind(load_chain(), "clipper")) == 108
    assert len(presets()["chime-2021-03"].read_text().splitlines()) < 50


@pytest.mark.parametrize("name", presets())
def test_a_preset_survives_being_stored_and_shown(name, load):
    chain = load_chain(name.upper())
    assert Chain.from_dict(chain.to_dict()).steps == chain.steps
    assert load(chain_yaml(chain)).steps == chain.steps
    assert pickle.loads(pickle.dumps(chain.plan(CHIME))) == chain.plan(CHIME)


def test_a_hotfix_extends_a_preset(load):
    chain = load(HOTFIX)
    assert len(of_kind(chain, "clipper")) == 2 * 2 * 9 + 2
    assert of_kind(chain, "static_mask")[0].ranges[-1] == (600.5, 606)
    assert {step.epsilon for step in of_kind(chain, "spline_detrender")} == {0.01}
    assert {step.window for step in of_kind(chain, "polynomial_detrender")} == {4096}
    assert [getattr(step, "dt", None) for step in chain.steps[0].steps[-3:]] == [256, 256, None]


@pytest.mark.parametrize(
    "typed",
    [
        codecs.BOM_UTF8 + HOTFIX.encode(),
        HOTFIX.encode("utf-16"),
        HOTFIX.replace("\n", "\r\n"),
        "Hotfix for Tuesday\n\n" + HOTFIX.replace("\n", "\n\n"),
        HOTFIX.upper(),
        HOTFIX.replace("0.01", "1e-2"),
        HOTFIX.replace("[[600.5, 606]]", "[606, 600.5]"),
        HOTFIX.replace("[[600.5, 606]]", "\n\t- [600,5; 606]"),
        HOTFIX.replace("[[600.5, 606]]", "[600.5-606 MHz]"),
        HOTFIX.replace("[auxiliary]", "auxiliary"),
        HOTFIX.replace("[[600.5, 606]]", "600.5-606 MHz"),
        HOTFIX.replace("[[600.5, 606]]", "600.5, 606"),
        HOTFIX.replace("[[600.5, 606]]", "\n  - 600.5 to 606"),
        HOTFIX + "description:\nvalues:\ngroups:\nmask_file:\n",
        HOTFIX + "description: 2021\n",
        (HOTFIX + "description: Télé de Montréal\n").encode("cp1252"),
    ],
)
def test_the_ways_that_people_type_it(typed, load):
    assert load(typed, "typed.yaml").steps == load(HOTFIX).steps


def test_hotfix_text_builds_on_the_chain_as_it_was_loaded(load):
    chain = load(HOTFIX, settings=["std_sigma=2.5"])
    text = hotfix_text(chain, mask=[(np.float64(500), 501.5)], settings={"rounds": 3}, append=["round"])
    fixed = load(text, "fixed.yaml")
    assert len(text.splitlines()) == 5
    assert len(of_kind(fixed, "clipper")) == 7 * 9 + 2
    assert of_kind(fixed, "clipper")[0].sigma == 2.5
    assert of_kind(fixed, "static_mask")[0].ranges[-2:] == ((600.5, 606), (500, 501.5))


def test_a_setting_can_aim_at_one_group():
    chain = load_chain("paper-aux", settings=["auxiliary.sigma=2"])
    assert [step.sigma for step in of_kind(chain, "std_dev_clipper")] == [3] * 60 + [2] * 2


def test_a_chain_without_a_subpipeline_takes_a_hotfix(load):
    chain = load("steps: [round, detrenders]\nmask: [1300, 1310]\nappend: [{grow_mask: {channels: 1}}]")
    assert [chain.steps[i].kind for i in (0, -3, -2)] == ["static_mask", "grow_mask", "polynomial_detrender"]


def test_a_range_in_the_wrong_unit_gets_one_warning(load, caplog):
    chain = load("extends: paper\nmask: [0.424, 0.432]")
    assert chain.plan(CHIME) == chain.plan(CHIME)
    assert caplog.text.count("0.424 to 0.432 masks nothing") == 1


def test_a_file_named_without_its_suffix_is_suggested(tmp_path):
    (tmp_path / "hotfix.yaml").touch()
    with pytest.raises(InputError, match=r"hotfix\.yaml"):
        load_chain(tmp_path / "hotfix")


def test_a_diff_shows_only_what_changed():
    assert diff_chains(load_chain("paper"), load_chain(settings=["polynomial_window=4096"])) == ""
    changed = diff_chains(load_chain("paper"), load_chain("paper-aux")).splitlines()[2:]
    assert [line.split()[1:3] for line in changed if line[0] in "+-"] == [
        ["-", "std_dev_clipper:"],
        ["repeat:", "2"],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("extend: paper", "line 1: unknown key 'extend'; did you mean 'extends'"),
        ("extends: papr", "did you mean 'paper'"),
        ("extends: my chain é.yaml", "extends itself"),
        ("version: 2\nsteps: []", "version 2.*upgrade"),
        ("description: x", "neither `steps` nor `extends`"),
        ("", "neither"),
        ("- spike_mask", "key: value"),
        ("steps: 3", "must be a list"),
        ("steps:\n- spike_mask\n- std_dev_cliper: {}", "line 3: .*did you mean 'std_dev_clipper'"),
        ("steps:\n- badchannel_mask: {}", "did you mean 'static_mask'"),
        ("steps:\n- std_dev_clipper:\n    axis: time\n    sigam: 3", "line 4: .*did you mean 'sigma'"),
        ("steps:\n- spline_detrender: {nbins: 3}", "did you mean 'bins'"),
        ("steps:\n- std_dev_clipper: {axis: all, sigma: 3}", "line 2: axis"),
        ("steps:\n- std_dev_clipper: {axis: time, sigma: nan}", "finite"),
        ("steps:\n- std_dev_clipper: {axis: time, sigma: $sgma}", "unknown value"),
        ("steps:\n- std_dev_clipper: {axis: time, sigma: 3, window: 99999999}", "samples up to"),
        ("steps:\n- {group: rond}", "did you mean 'round'"),
        ("steps:\n- {group: round, with: {sigmas: 3}}", "did you mean 'sigma'"),
        ("steps:\n- {group: round, repeat: 1.5}", "whole number"),
        ("steps:\n- {spike_mask: {}, derippler: {}}", "one transform"),
        ("groups: {a: [b], b: [a]}\nsteps: [a]", "contains itself"),
        ("steps:\n- {group: round, repeat: 1000000000000}", "limit of 10000"),
        (
            "groups: {g0: [],"
            + ",".join(f"g{i + 1}: [{f'g{i},' * 9}]" for i in range(12))
            + "}\nsteps: [g12]",
            "limit",
        ),
        ("steps: " + "[{steps: " * 20 + "[]" + "}]" * 20, "nested deeper"),
        ("extends: paper\nset: {round: 3}", "line 2: .*did you mean 'rounds'"),
        ("extends: paper\nvalues: {std_sigma: 2,5}", "line 2: the comma before 5"),
        ("extends: none\nset: {rounds: 3}", "has no 'rounds'"),
        ("extends: paper\nmask: [[1, 2, 3]]", "line 2: mask: each range"),
    ],
)
def test_a_mistake_is_named(text, message, load):
    with pytest.raises(InputError, match=message) as error:
        load(text)
    assert "my chain é.yaml" in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("rounds", "write it like"),
        ("auxiliary.sigma=2", "add it with `append: auxiliary`"),
        ("std_dev_clipper.sigm=2", "did you mean"),
        ("round.sigma=-1", "--set round.sigma"),
    ],
)
def test_a_bad_setting_is_named(setting, message):
    with pytest.raises(InputError, match=message):
        load_chain(settings=[setting])


@pytest.mark.parametrize(
    ("step", "nfreq", "message"),
    [
        ("subpipeline: {channels: 1024}", 336, r"step 1 \(subpipeline\): 336 channels.*generic"),
        (
            "subpipeline: {steps: [std_dev_clipper: {axis: time, sigma: 3, df: 5}]}",
            64,
            "step 1.*step 1.*df 5",
        ),
        ("std_dev_clipper: {axis: time, sigma: 3, dt: 3}", 64, "not a multiple"),
        ("polynomial_detrender: {degree: 2}", 64, "no window"),
        ("polynomial_detrender: {degree: 8, axis: freq}", 4, "lower the degree"),
        ("spline_detrender: {bins: 40}", 64, "--set spline_detrender.bins=4"),
        ("spike_mask", 100, "groups of 16"),
        ("polynomial_detrender: {degree: 1, window: 99991}", 16384, "line up only"),
    ],
)
def test_a_chain_that_does_not_fit_the_data_says_why(step, nfreq, message, load):
    with pytest.raises(InputError, match=message):
        load(f"steps:\n- {step}").plan(Axes(nfreq, 400, 800, 0.001))


@pytest.mark.parametrize(
    ("nfreq", "dt_s", "window"),
    [(64, 82e-6, 32768), (337, 1.27e-3, 2048), (4096, 64e-6, 8192), (1, 1.0, 1024)],
)
def test_generic_suits_its_windows_to_the_data(nfreq, dt_s, window):
    assert load_chain("generic").plan(Axes(nfreq, 1200, 1500, dt_s)).window == window


def test_a_mask_file_is_sought_beside_the_chain_and_can_be_stood_in_for(load, tmp_path):
    text = "steps:\n- static_mask: {file: /observatory/bad.dat, ranges: [500, 501]}"
    with pytest.raises(InputError, match=r"/observatory/bad\.dat.*--mask-file"):
        load(text)
    (tmp_path / "bad.dat").write_text("# TV\n610,600\n")
    (tmp_path / "other.csv").write_text("700,710\n")
    assert load(text).steps[0].ranges == ((500, 501), (600, 610))
    assert load(text, mask_file=tmp_path / "other.csv").steps[0].ranges == ((500, 501), (700, 710))


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_give_an_error_or_a_chain(seed, load):
    rng, small = np.random.default_rng(seed), load_chain(settings=["rounds=1"])
    original = (presets()["chime-2021-03"].read_text(), chain_json(small))[seed % 2].encode()
    errors = []
    for _ in range(40):
        damaged = bytearray(
            original[: rng.integers(len(original))] if rng.random() < 0.2 else original + b" "
        )
        damaged[rng.integers(len(damaged))] ^= 1 << rng.integers(8)
        try:
            load(bytes(damaged)).plan(CHIME)
        except InputError as error:
            errors.append(str(error))
    assert 10 < len(errors) < 40
    assert [error for error in errors if "\n" in error or "my chain é.yaml" not in error] == []
