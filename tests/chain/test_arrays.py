"""Cleaning and searching arrays."""

import numpy as np
import pandas as pd
import pytest
from astropy import units

import rfireplay
from rfireplay import InputError
from rfireplay.arrays import clean, search_array
from rfireplay.samples import Axes

from ..inputs.files import filterbank
from .helpers import stormy

AXES = Axes(128, 1200.0, 1456.0, 0.001)
FREQ, NT = AXES.centres_mhz(), 5003
CHAIN = [
    {"static_mask": {"ranges": [1400, 1420]}},
    {"polynomial_detrender": {"degree": 2, "window": 1024}},
    {"intensity_clipper": {"axis": "time", "sigma": 4, "window": 2048}},
]


@pytest.fixture(scope="module")
def array():
    values = stormy(np.random.default_rng(0), AXES.nfreq, NT).astype(np.float32)
    arrivals = np.rint(3000 - AXES.time_to_edge_s(300, FREQ) / AXES.dt_s).astype(int)
    values[np.arange(AXES.nfreq)[:, None], arrivals[:, None] + np.arange(4)] += 1
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(("chain", "search", "phase"), [("generic", "default", 700), (CHAIN, "chime-l1", 0)])
def test_the_result_is_that_of_a_run(chain, search, phase, array, tmp_path):
    filterbank(tmp_path / "a.fil", array.T[:, None], bits=32, fch1=1455.0, tsamp=AXES.dt_s)
    same = {"chain": rfireplay.load_chain(chain), "phase": phase}
    run = rfireplay.run(
        tmp_path / "a.fil", tmp_path / "run", search=search, waterfall="1x1", workers=1, **same
    )
    intensity, mask = clean(array, FREQ, AXES.dt_s, **same)
    np.testing.assert_array_equal(mask, run.beams[0].mask())
    np.testing.assert_array_equal(intensity, run.beams[0].waterfall())
    events = search_array(array, FREQ, AXES.dt_s, search=search, **same)
    assert (np.isclose(events["dm"], 300, atol=15) & np.isclose(events["time_s"], 3, atol=0.02)).sum() == 1
    pd.testing.assert_frame_equal(events, run.events[events.columns], check_dtype=False, atol=1e-4)


@pytest.mark.parametrize("rising", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_layout_is_the_users(rising, transposed, array):
    def laid_out(values):
        values = values[::-1] if rising else values
        return values.T if transposed else values

    weights = np.arange(AXES.nfreq) % 7
    expected = clean(array, FREQ, 0.001, chain=CHAIN, weights=np.tile(weights[:, None], NT))
    assert not expected.mask[::7].any() and not expected.mask[18:28].any() and expected.mask.mean() > 0.7
    freq = laid_out(FREQ) / 1000 * units.GHz
    result = clean(laid_out(array).astype(">f8"), freq, 1 * units.ms, chain=CHAIN, weights=laid_out(weights))
    np.testing.assert_equal(tuple(result), tuple(map(laid_out, expected)))


def test_nans_masks_and_zero_weights_are_all_missing(array):
    missing = np.random.default_rng(1).random(array.shape) < 0.1
    expected = clean(array, FREQ, 0.001, chain=CHAIN, weights=~missing)
    assert not expected.mask[missing].any()
    np.testing.assert_array_equal(np.isfinite(expected.intensity), expected.mask)
    for given in (np.where(missing, np.nan, array), np.ma.masked_array(array, missing)):
        np.testing.assert_equal(clean(given, FREQ, 0.001, chain=CHAIN), expected)


@pytest.mark.parametrize(("nt", "dtype"), [(1, np.uint8), (127, np.int64), (1025, np.float16)])
def test_any_length_and_dtype(nt, dtype, array):
    given = array[:, :nt].astype(dtype)
    result = clean(given, FREQ.tolist(), 0.001, chain="none")
    np.testing.assert_array_equal(result.intensity, given)
    assert repr(result) == f"<cleaned array of shape (128, {nt}): intensity and mask, 100.0% kept>"


def test_frequencies_in_ghz_get_a_warning(array, caplog):
    clean(array[:, :20], FREQ / 1000, 0.001, chain="none")
    assert "if it is in GHz" in caplog.text


def test_an_array_that_is_too_short_for_the_chain_gets_a_warning(array, caplog):
    assert not clean(array[:, :20], FREQ, 0.001, chain=CHAIN).mask.any()
    assert "the chain masked 100% of the array" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"array": np.ones((128, 128))}, "time_axis"),
        ({"array": np.ones(128)}, "two axes"),
        ({"array": np.ones((128, 0))}, "two axes"),
        ({"array": np.ones((128, 9), complex)}, "complex"),
        ({"array": "a.fil"}, "rfireplay.run"),
        ({"time_axis": 0}, "with time on axis 0"),
        ({"freq_mhz": (1200, 1456)}, "centre of every channel"),
        ({"freq_mhz": FREQ * 1e6}, "in MHz"),
        ({"freq_mhz": np.geomspace(400, 800, 128)}, "evenly"),
        ({"freq_mhz": np.full(128, 1400)}, "evenly"),
        ({"dt_s": 0}, "dt_s"),
        ({"dt_s": 3 * units.m}, "give it in s"),
        ({"weights": np.ones(5)}, "weights has the shape"),
        ({"chain": "paper"}, "--set subpipeline.channels=128"),
    ],
)
def test_a_wrong_argument_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        clean(**{"array": np.ones((128, 9)), "freq_mhz": FREQ, "dt_s": 0.001, "chain": "none"} | changes)
