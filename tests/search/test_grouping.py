import numpy as np
import pytest

from rfireplay.chain import load_chain
from rfireplay.search import Search, group_events, load_search
from rfireplay.search.candidates import BINS_PER_CANDIDATE
from rfireplay.search.results import CANDIDATE

from .sky import Pulse, chime, detrend, find_events, noise, search_segment

AXES = chime(512)


def events_of(pulses, nt=14336, search=None, detrended=False):
    data = noise(AXES, nt)
    for pulse in pulses:
        pulse.add_to(data, AXES)
    if detrended:
        detrend(data)
    return find_events(data, AXES, search=search or Search(dm_max=800))


@pytest.mark.parametrize(("name", "detrended"), [("default", False), ("default", True), ("chime-l1", True)])
@pytest.mark.parametrize(
    "pulse",
    [
        Pulse(5, 100, 0.001, 5000),
        Pulse(9, 400, 0.05, 1000),
        Pulse(4, 0, 0.005, 1000),
        Pulse(6, 200, 0.002, 500, scattering_ms=3),
        Pulse(6, 200, 0.004, 500, spectral_index=-8),
    ],
)
def test_a_very_bright_burst_is_one_event(name, detrended, pulse):
    (event,) = events_of([pulse], 10240, load_search(name), detrended)
    assert event["time_s"] == pytest.approx(pulse.time_s, abs=0.2)


def test_a_very_bright_burst_does_not_hide_faint_ones_around_it():
    pulses = [Pulse(time, 100, 0.002, snr) for time, snr in [(4.7, 15), (5, 5000), (5.3, 15), (8, 15)]]
    alone, beside = events_of(pulses[:1] + pulses[2:]), events_of(pulses)
    assert beside["snr"][1] > 3000
    np.testing.assert_allclose(np.delete(beside["snr"], 1), alone["snr"], rtol=0.05)


@pytest.mark.parametrize("width_s", [0.001, 0.03, 0.1])
def test_two_bursts_close_in_time_stay_apart(width_s):
    events = events_of([Pulse(7, 300, width_s, 60), Pulse(7.3, 300, width_s, 35)], 8192)
    np.testing.assert_allclose(events["time_s"], [7, 7.3], atol=0.03)


@pytest.mark.parametrize(("period_s", "width_s"), [(0.714, 0.01), (0.089, 0.002)])
def test_every_pulse_of_a_pulsar_is_an_event_and_so_is_a_burst_that_crosses_them(period_s, width_s):
    times = np.arange(2, 12, period_s)
    snrs = np.random.default_rng(0).uniform(18, 60, len(times))
    pulses = [Pulse(time, 26.8, width_s, snr) for time, snr in zip(times, snrs, strict=True)]
    events = events_of([*pulses, Pulse(13, 550, 0.003, 15)])
    np.testing.assert_allclose(events["time_s"], [*times, 13], atol=0.02)


@pytest.mark.parametrize(("channels", "samples"), [(1, 10), (4, 3), (20, 30)])
def test_narrowband_interference_is_one_event_that_says_where_it_is(channels, samples):
    data = noise(AXES, 16384)
    data[300 : 300 + channels, 3000 : 3000 + samples] += 1500 / channels / samples**0.5
    Pulse(12, 300, 0.005, 20).add_to(data, AXES)
    events = find_events(data, AXES, dm_max=800)
    burst, blip = np.sort(events, order="concentration")
    assert burst["concentration"] < 0.2 and burst["dm"] == pytest.approx(300, abs=2)
    assert blip["concentration"] > 0.8
    assert blip["peak_freq_mhz"] == pytest.approx(AXES.centres_mhz()[300 + channels // 2], abs=17)


@pytest.mark.parametrize("seed", range(2))
def test_a_burst_is_not_lost_among_brighter_interference_in_the_same_seconds(seed):
    """Flicker in three channels fills most trials with peaks, many times what a step may keep."""
    rng, data, burst = np.random.default_rng(seed), noise(AXES, 8192, seed), Pulse(5, 30, 0.003, 14)
    data[500:503, 4096:4700] += 400 * (rng.random(604) < 0.15)
    data[20:23, 3500:4300] += 400 * (rng.random(800) < 0.15)
    burst.add_to(data, AXES)
    events = find_events(data, AXES, dm_max=90)
    assert np.sum(events["snr"] > 20) > 0
    assert np.sum((np.abs(events["time_s"] - 5) < 0.005) & (np.abs(events["dm"] - 30) < 0.5)) == 1


def test_ringing_is_allowed_for_over_the_chains_own_window():
    def chain(window):
        steps = [{"polynomial_detrender": {"axis": "time", "degree": 4, "window": window}}] if window else []
        return load_chain({"steps": steps}).plan(AXES)

    plan, data = Search(dm_max=200).plan(AXES), noise(AXES, 16384)
    Pulse(8.3, 20, 0.005, 5000).add_to(data, AXES)
    detrend(data, 8192)
    candidates = [search_segment(plan, data).candidates]
    assert len(group_events(candidates, plan, chain(8192))) == 1 < len(group_events(candidates, plan))

    data = noise(AXES, 8192)
    for pulse in Pulse(5, 100, 0.03, 500), Pulse(5.7, 100, 0.03, 15):
        pulse.add_to(data, AXES)
    candidates = [search_segment(plan, data).candidates]
    assert len(group_events(candidates, plan, chain(None))) == 2


def test_candidates_of_the_first_release_are_grouped():
    fields = [("time_s", "f8"), *((name, "f4") for name in ("dm", "snr", "width_s", "spectral_index"))]
    fields += [("scattering_ms", "f4"), ("masked_fraction", "f4"), ("tree", "i2"), ("shares", "f2", (24,))]
    rows = [
        (5 + late, 100, snr, 0.01, 0, 0, 0, 30, np.full(24, 1 / 24)) for late, snr in ((0, 30), (0.004, 20))
    ]
    (event,) = group_events([np.array(rows, fields)], Search().plan(AXES))
    assert event["snr"] == 30 and np.isnan(event["freq_lo_mhz"])


def test_subthreshold_events_follow_the_threshold():
    data = noise(AXES, 4096)
    counts = [len(find_events(data, AXES, dm_max=100, threshold=threshold)) for threshold in (4, 5, 7)]
    assert counts[0] > counts[1] > counts[2] == 0


def test_a_step_in_which_everything_triggers_keeps_a_bounded_number_of_candidates():
    plan = Search(trees=[{"size": 4096}], running_variance={}).plan(AXES)
    data = noise(AXES, 8192)
    data[:, 6144:] *= 30
    times = search_segment(plan, data).candidates["time_s"]
    quota = plan.network(plan.trees[0]).nt // BINS_PER_CANDIDATE
    assert quota <= len(times) <= 2 * quota


def test_a_storm_of_many_candidates_is_grouped():
    """Comparing all pairs would take many minutes, so this ends only if grouping stays local."""
    plan, rng = Search(dm_max=3000).plan(chime(16384)), np.random.default_rng(0)
    storm = np.zeros(300_000, CANDIDATE)
    storm["time_s"], storm["dm"] = rng.uniform(0, 10_800, len(storm)), rng.uniform(0, 3000, len(storm))
    storm["snr"], storm["width_s"] = 7 + rng.exponential(2, len(storm)), 0.03
    storm["shares"][:, 22] = 1
    storm["summed_fraction"] = 1
    storm[["time_s", "dm", "snr", "width_s"]][0], storm["shares"][0] = (5400, 500, 12, 0.002), 1 / 24
    events = group_events(np.array_split(storm, 100), plan)
    assert np.sum(events["concentration"] < 0.2) == 1
    assert np.histogram(events["time_s"], 100)[0].min() > 30
