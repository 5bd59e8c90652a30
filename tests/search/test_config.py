import logging
import pickle

import numpy as np
import pytest

from rfireplay.errors import InputError
from rfireplay.samples import Axes
from rfireplay.search import Search, load_search

from .sky import chime, find_events, noise

BONSAI = """\
# Two small trees
variance_timescale = 50.0
reweighting_timescale = 80.5
nfreq = 1024
ntrees = 2
tree_size = [ 512, 256 ]
nds = [ 1, 4 ]   # samples
nups = 1
nbeta = 3
beta_min = -1.5
beta_max = 1.5
nsm = 2
sm_max = 0.25
"""
YAML = """\
trees:
  - {size: 512, nds: 1}
  - {size: 256, nds: 4}
spectral_indices: [-1.5, 0, 1.5]
scattering_ms: [0, 0.25]
running_variance:
  variance_s: 50.0
  reweighting_s: 80.5
"""
FORMS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf and blank lines": lambda text: text.replace("\n", "\r\n\r\n").encode(),
    "tabs": lambda text: text.replace(" = ", "\t=\t").replace("\n  ", "\n\t").encode(),
    "title": lambda text: f"My search of March\n{text}".encode(),
    "upper case": lambda text: text.upper().encode(),
    "semicolons and decimal commas": lambda text: (
        "\n".join(
            line if "{" in line else line.replace(",", ";").replace(".", ",") for line in text.split("\n")
        )
    ).encode(),
    "exponents": lambda text: text.replace("0.25", "25e-2").encode(),
    "high to low": lambda text: text.replace("-1.5", "@").replace("1.5", "-1.5").replace("@", "1.5").encode(),
}


def load(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_search(folder / name)


@pytest.mark.parametrize("form", FORMS)
def test_a_search_is_the_same_however_it_is_typed(form, tmp_path):
    expected = load(tmp_path, "mine é.yaml", YAML)
    assert load(tmp_path, "mine é.txt", FORMS[form](BONSAI)) == expected
    assert load(tmp_path, "mine é.yaml", FORMS[form](YAML)) == expected
    assert (expected.trees[1].nds, expected.scattering_ms) == (4, (0, 0.25))


def test_a_bonsai_config_says_which_keys_are_not_used(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        search = load(tmp_path, "a.txt", BONSAI.replace("512, ", "512,\n") + "colour = 3\n")
    assert "not used: nfreq, colour" in caplog.text and len(search.trees) == 2


def test_chime_l1_is_productions_newest_config_and_the_others_load(shared):
    searches = {path.name: load_search(path) for path in (shared / "data/chime-configs/bonsai").iterdir()}
    newest = next(search for name, search in searches.items() if "hybrid" in name)
    named = {"name": "", "description": ""}
    assert newest.model_copy(update=named) == load_search("chime-l1").model_copy(update=named)
    assert all(search.plan(chime(16384)).memory_bytes < 8 * 2**30 for search in searches.values())


@pytest.mark.parametrize("nfreq", [1024, 3072, 16384])
def test_both_presets_reach_productions_dm_within_their_memory(nfreq):
    default, l1 = (load_search(name).plan(chime(nfreq)) for name in ("default", "CHIME-L1"))
    assert (default.dm_max, l1.dm_max) == pytest.approx((13000, 13250), abs=5)
    assert max(default.memory_bytes, l1.memory_bytes) < 3.2 * 2**30 * (nfreq + 1024) / 16384


def test_the_default_preset_is_what_a_search_file_starts_from():
    assert load_search("default").model_copy(update={"description": ""}) == Search()
    assert load_search("none") is None


def test_a_search_extends_a_preset_and_survives_storage(tmp_path):
    search = load(tmp_path, "a.yaml", "extends: chime-l1\nscattering_ms: [0, 1]\nthreshold: 9")
    assert (search.name, search.threshold, search.trees) == ("a", 9, load_search("chime-l1").trees)
    assert (
        Search.from_dict(search.to_dict())
        == search
        == pickle.loads(pickle.dumps(search.plan(chime(64)))).search
    )
    assert load_search(tmp_path / "a.yaml", threshold=8).threshold == 8


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.yaml", "\ntreshold: 8", "line 2: unknown key 'treshold'; did you mean 'threshold'"),
        ("a.yaml", "threshold: -1", "threshold: should be greater"),
        ("a.yaml", "version: 2", "reads version 1, not 2"),
        ("a.yaml", "extends: chime-l2", "did you mean 'chime-l1'"),
        ("a.yaml", "extends: chime-l1\ndm_max: 500", "dm_max has no effect"),
        ("a.yaml", "scattering_ms: []", "should list 1 to 16"),
        ("a.yaml", "- 1", "'key: value' lines"),
        ("a.txt", "threshold: 8", "must be named .yaml"),
        ("a.txt", BONSAI.replace("1, 4", "1, 3"), "line 7: .*power of two"),
        ("a.txt", BONSAI.replace("1, 4", "1, 2, 4"), "line 7: nds lists 3 values for 2 trees"),
        ("a.txt", BONSAI.replace("nbeta", "nbetta"), "line 9: .*did you mean 'nbeta'"),
        ("a.txt", BONSAI.replace("nsm = 2", "nsm = 1e9"), "line 12: nsm should be a whole number"),
        ("a.txt", BONSAI.replace("nups = 1", "nups 1"), "line 8: .*not 'key = value'"),
        ("a.txt", BONSAI + "nups = 2", "line 14: .*given twice"),
        ("a.txt", BONSAI.replace("beta_max = 1.5", ""), "beta_max has no value"),
    ],
)
def test_a_faulty_search_is_refused_by_line(name, content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, name, content)


def test_an_unknown_preset_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'chime-l1'"):
        load_search("chime_l1")


@pytest.mark.parametrize(
    ("settings", "axes", "message"),
    [
        ({"trees": [{"size": 2**20}]}, chime(2**18), "GiB of memory, above the limit of 64"),
        ({"trees": [{"size": 2**20}] * 3}, chime(2**18), "DM trials, above the limit"),
        ({"running_variance": {}}, Axes(4096, 400.0, 800.0, 1e-9), "above the limit"),
        ({}, Axes(64, -10.0, 90.0, 1e-3), "cannot be dedispersed"),
    ],
)
def test_a_plan_beyond_the_limits_is_refused(settings, axes, message):
    with pytest.raises(InputError, match=message):
        Search(**settings).plan(axes)


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_bonsai_config_is_refused_or_runs(seed, tmp_path):
    rng, searches = np.random.default_rng(seed), set()
    for _ in range(150):
        damaged = bytearray(BONSAI.encode()[: rng.integers(1, 2 * len(BONSAI))])
        for at in rng.integers(len(damaged), size=rng.integers(3)):
            damaged[at] ^= 1 << rng.integers(8)
        try:
            searches.add(load(tmp_path, "a.txt", bytes(damaged)))
        except InputError as error:
            assert "a.txt" in str(error) and "\n" not in str(error)
    assert len(searches) > 3
    for search in sorted(searches, key=repr)[:8]:
        assert find_events(noise(chime(32), 1024), chime(32), search=search)["snr"].max(initial=0) < 8
