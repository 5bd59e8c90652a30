"""Transforms that users write."""

import importlib
import json
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

import rfireplay
from rfireplay import InputError, transform
from rfireplay.chain import Chain, Cleaner, chain_json, chain_yaml, diff_chains, load_chain

from .helpers import AXES, float_blocks, packed_blocks

FILE = """
from pathlib import Path
import numpy as np
from rfireplay import transform

(Path(__file__).parent / "ran").touch()

def limit_of(intensity, sigma):
    return np.median(intensity) + sigma * intensity.std()

@transform(window=512)
def cap(intensity, weights, sigma=2.0):
    weights[intensity > limit_of(intensity, sigma)] = 0
"""
CLIPPER = {"intensity_clipper": {"axis": "time", "sigma": 3, "window": 1024}}


@transform
def own_clipper(intensity, weights, sigma=3):
    values, total = intensity.astype(float), np.maximum(weights.sum(1, keepdims=True, dtype=float), 1e-30)
    residuals = values - (weights * values).sum(1, keepdims=True) / total
    noise = np.sqrt((weights * residuals**2).sum(1, keepdims=True) / total)
    return intensity, weights * (abs(residuals) < sigma * noise)


def cleaned(chain, blocks=None):
    cleaner = Cleaner(load_chain(chain).plan(AXES), intensity=True)
    blocks = blocks or float_blocks(np.random.default_rng(0))
    pieces = [(piece.kept(), piece.intensity.copy()) for piece in cleaner.clean(blocks, 0)]
    return *map(np.hstack, zip(*pieces, strict=True)), cleaner.masked.tolist()


def in_notebook(code, name="step"):
    """A function that, like one in a notebook, has no module to be imported from."""
    namespace = {"__name__": "__main__", "np": np, "transform": transform}
    exec(code, namespace)
    return namespace[name]


@pytest.fixture
def chain_file(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    (tmp_path / "mine.yaml").write_text("python: mine.py\nsteps: [cap: {sigma: 1.5}, detrenders]\n")
    return tmp_path / "mine.yaml"


@pytest.mark.parametrize("make", [float_blocks, packed_blocks])
@pytest.mark.parametrize("inside", [None, {"df": 2, "dt": 2}])
def test_a_clipper_in_numpy_equals_the_built_in_one(make, inside):
    def chain(clipper):
        steps = [CLIPPER, clipper, CLIPPER, clipper]
        return [{"subpipeline": inside | {"steps": steps}}] if inside else steps

    blocks = make(np.random.default_rng(1))
    own, built_in = cleaned(chain(own_clipper), blocks), cleaned(chain(CLIPPER), blocks)
    np.testing.assert_equal(own, built_in)
    assert own[2][1] > 0


def test_it_is_told_its_axes_and_cannot_unmask_or_leave_nans():
    seen = []

    @transform(window=512)
    def meddle(intensity, weights, freq_mhz, dt_s):
        seen.append((intensity.shape, freq_mhz[0], dt_s))
        intensity[3], weights[:] = np.nan, 1

    expected = cleaned("none")[0]
    cleaned([{"subpipeline": {"df": 24, "dt": 4, "steps": [meddle]}}])
    assert seen == [((4, 128), 750, 0.004)] * 2
    expected[3] = False
    kept, intensity, _ = cleaned([meddle])
    np.testing.assert_array_equal(kept, expected)
    assert np.isfinite(intensity).all()


def test_a_change_of_intensity_that_a_subpipeline_throws_away_is_pointed_out(caplog):
    halve = in_notebook("@transform\ndef step(intensity, weights):\n    intensity /= 2")
    np.testing.assert_array_equal(cleaned([halve])[1] * 2, cleaned("none")[1])
    assert caplog.messages == []
    cleaned([{"subpipeline": {"df": 2, "steps": [halve]}}])
    assert "only the mask is kept" in caplog.text


def test_a_result_that_is_assigned_but_not_returned_is_pointed_out(caplog):
    @transform
    def sound(intensity, weights):
        intensity = intensity / intensity.std()
        weights[intensity > 5] = 0

    assert caplog.messages == []

    @transform
    def slip(intensity, weights):
        weights = weights * (intensity < 5)

    assert "slip: the chain does not see the result of `weights = ...`" in caplog.text


def test_its_arguments_are_keys_like_any_others(chain_file):
    chain = load_chain(chain_file, settings=["cap.sigma=4", "cap.window=256"])
    assert chain.steps[0].config_keys() == {"sigma": 4, "window": 256}
    assert pickle.loads(pickle.dumps(chain)).extended(settings="cap.sigma=5").steps[0].arguments == {
        "sigma": 5
    }
    assert load_chain(chain_yaml(chain)).steps == chain.steps != load_chain(chain_file).steps
    for setting, message in [("cap.sigam=4", "did you mean 'cap.sigma'"), ("cap.sigma=high", "valid number")]:
        with pytest.raises(InputError, match=message):
            load_chain(chain_file, settings=setting)
    with pytest.raises(InputError, match="unknown key 'sigmas'; did you mean 'sigma'"):
        load_chain([{own_clipper: {"sigmas": 2}}])
    with pytest.raises(InputError, match="unknown step or key 'cap'"):  # another chain's file does not count
        load_chain(["cap"])
    with pytest.raises(InputError, match="cannot run your own Python"):
        chain_json(chain)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return weights", "step returned one ndarray; change the arrays in place"),
        ("return intensity.T, weights.T", r"returned \(1024, 96\)"),
        ("np.median(intensity, axis=5)", "step failed: <string>, line 3: AxisError"),
    ],
)
def test_a_faulty_function_is_named(body, message):
    with pytest.raises(InputError, match=message):
        cleaned([in_notebook(f"@transform\ndef step(intensity, weights):\n    {body}")])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def cap(:", r"mine\.py, line 1: "),
        ("\nimport absent_module", r"mine\.py, line 2: ModuleNotFoundError"),
        ("def cap(intensity, weights): pass", "defines no transform"),
        (FILE.replace("weights, sigma=2.0", ""), r"give it \(intensity, weights\)"),
        (FILE.replace("cap", "grow_mask"), "built-in step"),
    ],
)
def test_a_faulty_file_is_named(code, message, chain_file):
    chain_file.with_suffix(".py").write_text(code)
    with pytest.raises(InputError, match=message):
        load_chain(chain_file)


NOTEBOOK = """
LIMIT, TABLE = 30, np.arange(3)
def bright(values):
    return values > LIMIT + TABLE[0] * values.size * ("a" in {"a", "b", "c"})
@transform
def step(intensity, weights):
    weights[bright(intensity)] = 0
"""


def test_the_hash_follows_all_that_a_function_uses_but_not_its_comments():
    def stored(code):
        return load_chain([in_notebook(code)]).to_dict()["steps"]

    assert stored(NOTEBOOK) == stored("# a note\nsize = 1\n" + NOTEBOOK)
    for old, new in [("30", "31"), ("arange(3)", "ones(3)"), (" > ", " < "), ("] = 0", "] = 0.5")]:
        assert stored(NOTEBOOK) != stored(NOTEBOOK.replace(old, new))


def test_the_code_travels_to_a_process_that_has_none_of_it(chain_file, tmp_path, monkeypatch):
    """From a file, a notebook, and a package's entry point."""
    site = tmp_path / "site"
    (site / "lab-1.0.dist-info").mkdir(parents=True)
    (site / "lab-1.0.dist-info/METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (site / "lab-1.0.dist-info/entry_points.txt").write_text(
        "[rfireplay.transforms]\nlab_cap = lab_rfi:lab_cap\n"
    )
    (site / "lab_rfi.py").write_text(FILE.replace("def cap", "def lab_cap").replace("2.0", "0.5"))
    monkeypatch.syspath_prepend(site)
    importlib.invalidate_caches()
    chain = load_chain(chain_file).extended(append=[in_notebook(NOTEBOOK), "lab_cap"])
    blocks, (expected, _, masked) = float_blocks(np.random.default_rng(0)), cleaned(chain)
    assert masked[0] and masked[2]
    chain_file.with_suffix(".py").unlink()
    worker = (
        "import pickle, sys; from rfireplay.chain import Cleaner\n"
        "from rfireplay.chain.transforms.user_code import fingerprint\n"
        "plan, blocks = pickle.load(sys.stdin.buffer)\n"
        "sent = plan.tail[1].function; assert fingerprint(sent.definition()) == sent.code_hash()\n"
        "sys.stdout.buffer.write(next(Cleaner(plan).clean(blocks, 0)).kept().tobytes())"
    )
    sent = pickle.dumps(pickle.loads(pickle.dumps((chain.plan(AXES), blocks))))  # as through a scheduler
    done = subprocess.run([sys.executable, "-c", worker], input=sent, capture_output=True)
    assert done.stdout == expected.tobytes(), done.stderr.decode()


def test_a_function_that_cannot_travel_is_refused_before_a_run_starts():
    lock = threading.Lock()

    @transform
    def locked(intensity, weights):
        lock.locked()

    assert cleaned([locked])[0].any()
    with pytest.raises(InputError, match="locked cannot be sent to the workers"):
        load_chain([locked]).to_dict()


def test_a_stored_chain_holds_no_code_until_that_is_asked_for(chain_file, tmp_path, caplog):
    chain = load_chain(chain_file)
    (tmp_path / "ran").unlink()
    stored = Chain.from_dict(json.loads(json.dumps(chain.to_dict())))
    assert stored.steps == chain.steps and diff_chains(stored, chain) == "" and chain_yaml(stored)
    assert stored.without_code().steps == load_chain(["detrenders"]).steps
    assert "without cap" in caplog.text
    with pytest.raises(InputError, match="does not hold the code of cap"):
        stored.plan(AXES)
    assert not (tmp_path / "ran").exists()
    np.testing.assert_equal(cleaned(load_chain(stored)), cleaned(chain))
    (tmp_path / "ran").unlink()
    chain_file.with_suffix(".py").write_text(FILE.replace("median", "mean"))
    with pytest.raises(InputError, match="has been edited since the run"):
        load_chain(stored)
    assert not (tmp_path / "ran").exists()


def test_a_run_with_two_workers_notices_an_edit_and_opens_without_the_code(chain_file, tmp_path, caplog):
    data, out, code = tmp_path / "data", tmp_path / "run", chain_file.with_suffix(".py")
    rfireplay.simulate_acquisition(data, "quiet", seconds=3, channels=1024, beams=(1, 2))
    keywords = {"chain": chain_file, "search": None, "workers": 2}
    beam = rfireplay.run(data, out, **keywords).beams[2]
    again = rfireplay.read_interval(beam, 0, 2048, chain=chain_file)
    np.testing.assert_array_equal(beam.mask(0, 2048), np.isfinite(again.clean))
    code.write_text(FILE.replace("median", "mean"))
    with pytest.raises(InputError, match=r"code_sha256|has been edited"):
        rfireplay.run(data, out, **keywords)
    (tmp_path / "ran").unlink()
    without = rfireplay.read_interval(rfireplay.open_run(out).beams[2], 0, 2048)
    assert np.isfinite(without.clean).sum() > np.isfinite(again.clean).sum()
    assert "without cap" in caplog.text and not (tmp_path / "ran").exists()
