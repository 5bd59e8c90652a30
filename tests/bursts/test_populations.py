import json

import numpy as np
import pandas as pd
import pytest

from rfireplay import Burst, InputError
from rfireplay.bursts import Injections, Population, burst_table, load_injections
from rfireplay.formats import chime_axes
from rfireplay.samples import Axes
from rfireplay.sweeps import extent_s

CHIME = chime_axes(16)


def drawn(text, seconds=10_000, axes=CHIME):
    return burst_table(load_injections(text).population.draw(axes, [(0, seconds)], (72,)))


def spans_mhz(table):
    return table["freq_hi_mhz"].fillna(800) - table["freq_lo_mhz"].fillna(400)


def test_the_chime_population_resembles_the_catalog(shared):
    catalog = pd.read_csv(shared / "data" / "chimefrbcat1.csv").query("sub_num == 0")
    ours, quantiles = drawn("chime,n=2000"), [0.1, 0.5, 0.9]

    def column(name):
        return pd.to_numeric(catalog[name].astype(str).str.lstrip("<~"))

    for name, theirs in {"dm": "dm_fitb", "snr": "snr_fitb", "width_s": "width_fitb"}.items():
        np.testing.assert_allclose(
            ours[name].quantile(quantiles), column(theirs).quantile(quantiles), rtol=0.15
        )
    at_600_mhz = ours["scattering_s"] / 0.6**4
    assert 0.5 < at_600_mhz.median() / column("scat_time").median() < 1  # half of theirs are upper limits
    theirs = catalog["high_freq"] - catalog["low_freq"]
    np.testing.assert_allclose(spans_mhz(ours).quantile(quantiles), theirs.quantile(quantiles), atol=20)


def test_nearly_a_quarter_of_the_chime_population_spans_under_200_mhz():
    assert (spans_mhz(drawn("chime,n=2000")) < 200).mean() == pytest.approx(0.23, abs=0.03)


def test_a_range_replaces_that_quantity_alone_and_is_stored():
    injections = load_injections("CHIME, n=200, snr=30")
    table = drawn(injections)
    assert set(table["snr"]) == {30} and table["dm"].median() == pytest.approx(530, rel=0.05)
    assert Injections.from_dict(json.loads(json.dumps(injections.to_dict()))) == injections
    assert load_injections({"like": "chime", "n": np.int64(200), "snr": 30}) == injections
    assert "like" not in load_injections("n=3").to_dict()["population"]


@pytest.mark.parametrize(("seconds", "axes"), [(2, CHIME), (30, CHIME), (3, Axes(64, 1400.0, 1420.0, 1e-4))])
def test_the_chime_population_fits_short_data_and_other_bands(seconds, axes):
    bursts = load_injections("chime,n=50").population.draw(axes, [(0, seconds)], (0,))
    assert all(0 < burst.time_s - axes.sweep_s(burst.dm) < burst.time_s < seconds for burst in bursts)
    assert all(burst.spectrum(axes.centres_mhz()).any() for burst in bursts)


def test_bursts_come_as_a_data_frame_or_one_by_one():
    bursts = Burst(np.float32(1.5), np.int64(100), beam=np.int64(3)), Burst(2, 50, freq_lo_mhz=500)
    assert load_injections(burst_table(bursts).assign(id=[7, 8])).listed == bursts
    assert json.loads(json.dumps(load_injections(bursts[0]).to_dict()))["bursts"][0]["dm"] == 100


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.DataFrame({"time_s": [1], "dm": [2]}), "no snr"),
        (pd.DataFrame({"time_s": [1], "dm": ["high"], "snr": [9]}), "give a number"),
        ([3], "is not a burst"),
        ("like=parkes", "should be 'chime'"),
    ],
)
def test_what_is_no_burst_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        load_injections(given)


@pytest.mark.parametrize("settings", [{}, {"like": "chime"}, {"dm": (520, 1480)}])
def test_in_dedispersed_data_every_sweep_lies_inside_the_data(settings):
    axes = Axes(64, 400, 800, 0.001, ref_dm=1000)  # 10 s hold the sweeps of DM 486 to 1514
    bursts = Population(n=50, **settings).draw(axes, [(0, 10.5)], (0,))
    first_s, last_s = extent_s(axes, [burst.time_s for burst in bursts], [burst.dm for burst in bursts])
    assert first_s.min() > 0 and last_s.max() < 10.5


@pytest.mark.parametrize(("dm", "remedy"), [((100, 1000), "over 486"), ((1000, 2000), "under 1514")])
def test_a_dm_too_far_from_the_reference_dm_is_refused(dm, remedy):
    with pytest.raises(InputError, match=remedy):
        Population(dm=dm).draw(Axes(64, 400, 800, 0.001, ref_dm=1000), [(0, 10.5)], (0,))
