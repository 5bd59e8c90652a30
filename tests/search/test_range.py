"""The search covers what the user expects, or says what it left out."""

import numpy as np
import pytest

from rfireplay.errors import InputError
from rfireplay.samples import Axes
from rfireplay.search import Search, load_search

from .sky import Pulse, chime, find_events, noise

L_BAND = Axes(336, 1130.0, 1466.0, 1.266e-3)
UWL = Axes(3328, 704.0, 4032.0, 64e-6)


def events_of(pulses, axes, nt, **settings):
    data = noise(axes, nt)
    for pulse in pulses:
        pulse.add_to(data, axes)
    events = find_events(data, axes, **settings)
    return events[events["snr"] > 8]


@pytest.mark.parametrize(
    ("axes", "settings"),
    [
        (Axes(64, 1000.0, 1800.0, 82e-6), {}),
        (Axes(32, 1000.0, 1500.0, 164e-6), {}),
        (Axes(256, 1100.0, 1900.0, 82e-6, coherent_dm=550), {}),
        (Axes(256, 1100.0, 1900.0, 82e-6), {"coherent_dm": 550}),
    ],
)
def test_a_narrow_burst_in_coherently_dedispersed_data_keeps_its_snr(axes, settings):
    pulse = Pulse(1.6, 560, 0.0005, 25, smeared=False)
    (event,) = events_of([pulse], axes, round(1.7 / axes.dt_s), dm_max=700, max_width_ms=10, **settings)
    assert event["snr"] > 21 and event["dm"] == pytest.approx(560, abs=0.3) and event["width_s"] < 0.001


def test_the_plan_says_where_it_bins_time_and_how_to_stop_that():
    axes = Axes(512, 1100.0, 1900.0, 41e-6)
    assert "binned in time above DM 70; set coherent_dm" in Search().plan(axes).describe()
    assert "no smearing at DM 400" in Search(coherent_dm=400).plan(axes).describe()


def test_only_the_dms_that_were_asked_for_give_events():
    pulses = [Pulse(1 + i, dm, 0.003, 50) for i, dm in enumerate([20, 50, 90, 101, 300, 499, 520])]
    events = events_of(pulses, L_BAND, 6144, dm_min=100, dm_max=500)
    np.testing.assert_allclose(events["dm"], [101, 300, 499], atol=1)
    plan = load_search("default", dm_min=100, dm_max=500).plan(L_BAND)
    assert plan.describe() == "DM 100 to 500, widths 1.3 to 100 ms" and not plan.omissions()
    assert (plan.dm_edges[0], plan.dm_edges[-1]) == (100, 500)


def test_fast_data_is_binned_until_it_reaches_the_dm_that_was_asked_for():
    plan = Search(dm_max=50).plan(Axes(200, 73.3, 82.7, 5.12e-6))
    assert (plan.dm_max, plan.max_width_ms, plan.omissions()) == (50, 100, [])
    axes, pulse = Axes(200, 140.0, 150.0, 20e-6), Pulse(1.2, 30, 0.03, 30)
    (event,) = events_of([pulse], axes, 65536, dm_min=25, dm_max=35)
    assert event["snr"] > 26 and event["dm"] == pytest.approx(30, abs=0.3)


def test_dms_that_are_smeared_away_are_named_and_a_range_of_nothing_else_is_refused():
    axes = Axes(256, 30.0, 80.0, 1e-3)
    (omission,) = Search().plan(axes).omissions()
    assert f"DMs from {Search().plan(axes).dm_max:.1f} to 13000 are not searched" in omission
    with pytest.raises(InputError, match="smears a pulse away at every DM from 500"):
        Search(dm_min=500).plan(axes)
    with pytest.raises(InputError, match="shorter than one sample"):
        Search(max_width_ms=0.01).plan(axes)


def test_short_data_is_searched_as_far_as_the_plan_says_and_no_further():
    axes, nt = Axes(512, 400.0, 800.0, 0.001), 256
    plan = Search(dm_max=2000).plan(axes)
    reach = plan.dm_max_in(nt)
    assert reach == pytest.approx(0.256 / (4148.806 * (780.0**-2 - 800.0**-2)))
    assert "DM 0 to 760 (the data is too short for more)" in plan.describe(nt)
    assert "DMs above 760 are not searched" in plan.omissions(nt)[0]
    assert "DM 0 to 2000," in plan.describe(4 * nt) and not plan.omissions(4 * nt)
    for share, expected in (0.7, True), (1.5, False):
        dm = share * reach
        events = events_of([Pulse(axes.sweep_s(dm) + 0.005, dm, 0.005, 200)], axes, nt, dm_max=2000)
        assert (np.abs(events["dm"] - dm) < 0.05 * dm).any() == expected


def test_l1_reaches_less_far_in_short_data_since_its_sweeps_must_end_there():
    axes, nt, search = chime(256), 2048, load_search("chime-l1")
    reach = search.plan(axes).dm_max_in(nt)
    assert reach == pytest.approx(nt * axes.dt_s / (4148.806 * (400.0**-2 - 420.0**-2)))
    for share, expected in (0.6, True), (1.5, False):
        events = events_of([Pulse(1.9, share * reach, 0.01, 300)], axes, nt, search=search)
        assert (np.abs(events["dm"] / reach - share) < 0.05).any() == expected


def test_a_sweep_that_leaves_the_data_is_searched_but_not_by_l1():
    axes, pulse = chime(256), Pulse(5.5, 200, 0.004, 40)
    data = noise(axes, 4096)
    pulse.add_to(data, axes)
    (event,) = find_events(data, axes, dm_max=400)
    assert event["time_s"] == pytest.approx(5.5, abs=0.02) and event["snr"] > 0.95 * pulse.direct_snr(
        data, axes
    )
    assert event["masked_fraction"] == pytest.approx(
        np.mean(axes.time_to_edge_s(200, axes.centres_mhz()) < 1.47), abs=0.02
    )
    assert not len(events_of([pulse], axes, 4096, search=load_search("chime-l1")))


@pytest.mark.parametrize("band", [(1260, 1675), (704, 980), (2400, 3600), (704, 4032)])
def test_a_burst_in_part_of_a_wide_band_keeps_its_snr_and_says_where_it_is(band):
    axes = Axes(416, 704.0, 4032.0, 512e-6)
    (event,) = events_of([Pulse(1.5, 100, 0.01, 25, band=band)], axes, 4096, dm_max=200)
    assert event["snr"] > 21
    assert (event["freq_lo_mhz"], event["freq_hi_mhz"]) == pytest.approx(band, abs=140)


def test_subband_trials_are_on_for_bands_wider_than_chimes():
    assert Search().plan(UWL).subband_trials and not Search().plan(chime(1024)).subband_trials
    assert not Search(subband_trials=False).plan(UWL).subband_trials
    pulse = Pulse(3, 100, 0.005, 30, band=(600, 700))
    plain, tried = (
        events_of([pulse], chime(256), 4096, dm_max=200, subband_trials=on) for on in (False, True)
    )
    assert tried["snr"] > 26 > 17 > plain["snr"]
    assert (plain["freq_lo_mhz"][0], plain["freq_hi_mhz"][0]) == pytest.approx((600, 700), abs=17)


def test_data_that_is_dedispersed_already_is_searched_on_both_sides_of_that_dm():
    axes = Axes(256, 1200.0, 1600.0, 512e-6, ref_dm=560)
    residuals = -500, -20, 0, 40
    pulses = [Pulse(0.5 + i, residual, 0.002, 30, smeared=False) for i, residual in enumerate(residuals)]
    events = events_of(pulses, axes, 8192, dm_max=1000)
    np.testing.assert_allclose(events["dm"], np.add(residuals, 560), atol=1.5)
    np.testing.assert_allclose(events["time_s"], 0.5 + np.arange(4), atol=0.002)
    assert events["snr"].min() > 25


def test_parkes_uwl_needs_under_two_gib():
    assert Search().plan(UWL).memory_bytes < 2 * 2**30
