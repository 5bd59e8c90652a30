"""Each test of the labels, on data that needs it. No chain runs, so the interference reaches the search."""

import numpy as np
import pytest

import rfireplay
from rfireplay.samples import Axes
from rfireplay.sky.repetition import find_period

AXES = Axes(192, 400, 800, 0.002)
MHZ, TIMES = AXES.centres_mhz()[:, None], np.arange(10240) * AXES.dt_s


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal((AXES.nfreq, len(TIMES)), np.float32)


def track(arrivals_s, snr, width_s=0.012, low=400, high=800):
    lit = (np.abs(TIMES - arrivals_s) < width_s / 2) & (low < MHZ) & (high > MHZ)
    return lit * np.float32(snr / np.sqrt(lit.sum()))


def pulse(time_s, dm, snr, **shape):
    return track(time_s - AXES.time_to_edge_s(dm, MHZ), snr, **shape)


def search(array, **options):
    options = {"chain": "none", "dm_max": 250} | options
    return rfireplay.search_array(array, AXES.centres_mhz(), AXES.dt_s, **options)


def on_sweep(events, time_s, dm, mhz=600):
    passing = events["time_s"] - (events["dm"] - dm) * AXES.time_to_edge_s(1, mhz)
    return events[((passing - time_s).abs() < 0.03) & ((events["dm"] - dm).abs() < 8)]


def brightest_near(events, time_s):
    near = events[(events["time_s"] - time_s).between(-0.5, 3)]
    return near.loc[near["snr"].idxmax()]


def test_single_events_are_told_apart_by_spectrum_and_sweep():
    chirp = track(16 - (MHZ - 450) * 0.006, 70, 0.03, 450, 650)
    signals = pulse(2, 60, 25), pulse(5, 80, 35, low=520, high=600), pulse(9, 70, 50, low=418, high=432)
    events = search(noise() + sum(signals) + pulse(13, 0, 30) + chirp)
    found = [brightest_near(events, time_s) for time_s in (2, 5, 9, 13, 16)]
    assert [each["label"] for each in found] == ["burst", "burst", "rfi", "rfi", "rfi"]
    reasons = "dispersed over 400-800", "dispersed over 517-600", "narrowband", "not dispersed", "a chirp"
    assert all(each["reason"].startswith(reason) for each, reason in zip(found, reasons, strict=True))


def test_a_narrow_sweep_is_unsure_alone_and_rfi_in_company():
    first, second = (pulse(time_s, dm, 60, low=417, high=450) for time_s, dm in ((5, 100), (14, 60)))
    assert brightest_near(search(noise() + first), 5)["label"] == "unsure"
    assert brightest_near(search(noise() + first + second), 5)["label"] == "rfi"


def test_a_burst_stands_out_of_a_storm_whose_own_events_are_rfi():
    levels = np.random.default_rng(1).normal(0, 1.2, (8, len(TIMES) // 16)).repeat(16, axis=1)
    array = noise() + pulse(12, 100, 30, width_s=0.006)
    array[60:124] += levels.repeat(8, axis=0)
    events = search(array)
    burst = on_sweep(events, 12, 100)
    storm = events.drop(burst.index).query("snr >= 10")
    assert burst["label"].tolist() == ["burst"]
    assert len(storm) > 15 and (storm["label"] == "rfi").mean() > 0.9


def test_the_components_of_a_burst_are_not_taken_for_noise():
    parts = (
        pulse(5 + 0.03 * k, 150, 60, width_s=0.008, low=600 - 15 * k, high=700 - 15 * k) for k in range(4)
    )
    assert brightest_near(search(noise() + sum(parts)), 5)["label"] == "burst"


def test_a_pulsar_has_a_period_and_a_repeater_has_none():
    pulsar = sum(pulse(1 + 0.83 * turn, 25, 14) for turn in range(22) if turn % 5)
    repeater = sum(pulse(time_s, 120, 25, low=450, high=650) for time_s in (3.1, 6.75, 8.2, 13.93, 18.4))
    events = search(noise() + pulsar + repeater)
    pulses, bursts = events[(events["dm"] - 25).abs() < 2], events[(events["dm"] - 120).abs() < 3]
    assert pulses["label"].tolist() == ["pulsar"] * 17 and "period of 0.83" in pulses["reason"].iloc[0]
    assert bursts["label"].tolist() == ["burst"] * 5 and "one of 5" in bursts["reason"].iloc[0]


@pytest.mark.parametrize("jitter", [0, 0.4], ids=["steady", "changing"])
def test_chirps_too_short_to_tell_from_a_sweep_give_each_other_away(jitter):
    rates = 0.003 * np.exp(np.random.default_rng(0).normal(0, jitter, 15))
    chirps = sum(
        track(2 + 1.2 * turn - (MHZ - 600) * rate, 30, 0.03, 600, 666) for turn, rate in enumerate(rates)
    )
    strong = search(noise() + chirps, dm_max=400).query("snr >= 10")
    assert len(strong) > 10 and set(strong["label"]) == {"rfi"}
    assert (search(noise() + track(2 - (MHZ - 600) * 0.003, 30, 0.03, 600, 666))["label"] == "burst").any()


def test_a_mask_along_the_sweep_shows_a_bright_burst_and_one_across_the_band_does_not():
    clipped = pulse(5, 60, 1, width_s=0.02) > 0
    blanked = (np.abs(TIMES - 11.8) < 0.3) & (np.arange(AXES.nfreq)[:, None] % 2 == 0)
    array = noise() + pulse(5.012, 60, 30, width_s=0.004) + pulse(12, 20, 30)
    events = search(array, weights=~(clipped | blanked))
    assert brightest_near(events, 5)["reason"].startswith("so bright that the chain masked")
    assert brightest_near(events, 12)["reason"].startswith("dispersed over")


def test_in_dedispersed_data_a_sweep_counts_as_the_telescope_saw_it():
    chirp = track(14 - (MHZ - 450) * 0.006 + AXES.time_to_edge_s(100, MHZ), 90, 0.03, 450, 700)
    events = search(noise() + pulse(3, 0, 30) + pulse(7, -100, 30) + chirp, ref_dm=100.0)
    reasons = [brightest_near(events, time_s)["reason"] for time_s in (3, 7, 14)]
    assert [reason.split(":")[0][:14] for reason in reasons] == ["dispersed over", "not dispersed", "a chirp"]


@pytest.mark.parametrize("law", ["exponential", "lognormal"])
def test_skewed_noise_gives_no_burst_and_hides_none(law):
    rng = np.random.default_rng(3)
    array = rng.exponential(1, (16, 60_000)) if law == "exponential" else rng.lognormal(0, 0.6, (16, 60_000))
    axes = Axes(16, 400, 416, 1e-4)
    array[np.arange(16), np.rint(30_000 - axes.time_to_edge_s(3, axes.centres_mhz()) / 1e-4).astype(int)] += 8
    events = rfireplay.search_array(array, axes.centres_mhz(), axes.dt_s, chain="none", dm_max=10)
    assert (events["snr"] > 8).sum() > 3
    assert events.query("label == 'burst'")["time_s"].tolist() == pytest.approx([3], abs=1e-3)


def test_the_offset_that_skewed_noise_leaves_in_a_wide_filter_is_no_burst():
    array = np.random.default_rng(5).exponential(1, (256, 32768)).astype(np.float32)
    events = rfireplay.search_array(
        array, Axes(256, 150, 154, 64e-6).centres_mhz(), 64e-6, chain="generic", dm_max=50
    )
    assert "burst" not in set(events["label"])


def test_an_event_joins_a_pulsar_only_at_its_dm_and_on_its_beat():
    pulsar = sum(pulse(1 + 0.83 * turn, 25, 25, width_s=0.004) for turn in range(22) if turn != 12)
    off_beat = pulse(1 + 0.83 * 5.4, 25, 25, width_s=0.004)
    off_dm = pulse(1 + 0.83 * 12 + 1.1 * AXES.time_to_edge_s(1, 566), 26.1, 25, width_s=0.004)
    events = search(noise() + pulsar + off_beat + off_dm)
    assert (events["label"] == "pulsar").sum() == 21
    assert events.query("label == 'burst'")["time_s"].tolist() == pytest.approx([5.48, 10.97], abs=0.02)


@pytest.mark.parametrize(("period_s", "seen"), [(0.7145, 1.0), (0.7145, 0.3), (0.0337, 0.03), (4.3, 0.6)])
def test_a_period_is_found_among_missed_pulses_and_strays(period_s, seen):
    rng = np.random.default_rng(0)
    turns = np.flatnonzero(rng.random(round(40 / seen)) < seen)
    times = np.append(turns * period_s + rng.normal(0, 3e-4, len(turns)), rng.uniform(0, 20, 2))
    assert find_period(np.sort(times), 0.002) == pytest.approx(period_s, rel=1e-3)


def test_random_times_have_no_period():
    rng = np.random.default_rng(0)
    periods = [find_period(np.sort(rng.uniform(0, 300, count)), 0.004) for count in [4, 5, 8, 20, 200] * 40]
    assert not any(periods)
