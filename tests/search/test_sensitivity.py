import numpy as np
import pytest

from rfireplay.samples import Axes
from rfireplay.search import Search, group_events, load_search, trees

from .sky import CHIME_DT, Pulse, chime, find_events, noise, search_segment

AXES = chime(512)


def nearest(events, pulse):
    return events[np.argmin(np.abs(events["time_s"] - pulse.time_s))]


def recovered(pulses, axes, nt, search, seed=0):
    """Each pulse's S/N over that of direct dedispersion. Each must be one event, where it was put."""
    data = noise(axes, nt, seed)
    for pulse in pulses:
        pulse.add_to(data, axes)
    events = find_events(data, axes, search=search)
    assert np.sum(events["snr"] >= 8) == len(pulses)
    for pulse in pulses:
        event = nearest(events, pulse)
        assert abs(event["time_s"] - pulse.time_s) < event["width_s"] + 2 * axes.dt_s
        assert abs(axes.sweep_s(event["dm"] - pulse.dm)) < 2 * event["width_s"] + 2 * axes.dt_s
    return np.array([nearest(events, pulse)["snr"] / pulse.direct_snr(data, axes) for pulse in pulses])


@pytest.mark.parametrize("seed", range(3))
def test_recovers_the_snr_of_direct_dedispersion_at_any_dm_and_width(seed):
    rng = np.random.default_rng(seed)
    widths, dms = rng.permutation(np.geomspace(0.001, 0.1, 9)), np.sort(rng.uniform(0, 30, 9) ** 2)
    pulses = [Pulse(18 + 2.2 * i + rng.random() / 10, dms[i], widths[i], 50) for i in range(9)]
    ratios = recovered(pulses, AXES, 38000, Search(dm_max=1000), seed)
    assert np.median(ratios) >= 0.92
    assert ratios.min() >= 0.8 and ratios.max() <= 1.2


def test_recovers_narrow_pulses_on_both_sides_of_every_change_of_tree():
    plan = Search(dm_max=1900).plan(AXES)
    changes = [tree.first_sweep * plan.dm_per_sample for tree in plan.trees[1:]]
    dms = [dm + side * plan.dm_per_sample for dm in changes for side in (-1, 0.9)]
    pulses = [Pulse(30 + 0.71 * i, dm, 0.001, 50) for i, dm in enumerate(dms)]
    assert len(pulses) >= 8
    assert recovered(pulses, AXES, 37000, plan.search).min() >= 0.8


def test_recovers_a_pulse_at_the_highest_dm():
    axes = Axes(1024, 700.0, 800.0, 8 * CHIME_DT)
    assert recovered([Pulse(27, 12990, 0.01, 50)], axes, 3600, Search()).min() >= 0.8


def test_recovers_pulses_at_the_edges_of_blocks_steps_and_the_data():
    plan = Search(dm_max=100).plan(AXES)
    block, shift = plan.block * CHIME_DT, plan.network(plan.trees[0]).delay * CHIME_DT
    times = [0.12, block, 3 * block - shift, 9000 * CHIME_DT - 0.006]
    ratios = recovered([Pulse(time, 5, 0.004, 40) for time in times], AXES, 9000, plan.search)
    assert ratios.min() >= 0.9


def test_an_event_dump_of_three_seconds_is_searched_though_it_holds_only_part_of_a_sweep():
    data, pulse = noise(AXES, 3072), Pulse(2.9, 400, 0.005, 60)
    pulse.add_to(data, AXES)
    (event,) = find_events(data, AXES)
    assert event["snr"] >= 0.85 * pulse.direct_snr(data, AXES)
    assert event["dm"] == pytest.approx(400, abs=3)
    assert event["masked_fraction"] == pytest.approx(
        np.mean(AXES.time_to_edge_s(400, AXES.centres_mhz()) > 2.9), abs=0.02
    )


@pytest.mark.parametrize(
    ("axes", "nt", "pulse"),
    [
        (Axes(64, 1230.0, 1518.0, 82e-6), 12000, Pulse(0.6, 300, 40 * 82e-6, 30)),
        (Axes(336, 1129.5, 1465.5, 1.266e-3), 3000, Pulse(2.656, 475, 0.002, 30)),
        (Axes(37, 110.0, 190.0, 0.005), 4000, Pulse(12, 20, 0.03, 30)),
        (Axes(50, 1400.0, 1500.0, 1e-3), 200, Pulse(0.1, 100, 0.004, 20)),
    ],
)
def test_the_default_search_adapts_to_other_telescopes(axes, nt, pulse):
    assert 0.85 <= recovered([pulse], axes, nt, Search())[0] <= 1.2


def test_a_single_channel_can_be_searched():
    axes = Axes(1, 1400.0, 1401.0, 1e-3)
    data = noise(axes, 3000)
    data[0, 1500:1504] += 12
    (event,) = find_events(data, axes)
    assert event["time_s"] == pytest.approx(1.502, abs=0.05)


def test_channels_are_weighted_by_their_noise_and_need_no_detrending():
    data, pulse = noise(AXES, 5000), Pulse(3, 50, 0.003, 30)
    pulse.add_to(data, AXES)
    gains = np.geomspace(1e-3, 1e6, AXES.nfreq, dtype=np.float32)[:, None]
    (plain,) = find_events(data, AXES, dm_max=100)
    (scaled,) = find_events((data + 3000) * gains, AXES, dm_max=100)
    assert scaled["snr"] == pytest.approx(plain["snr"], rel=2e-3)


@pytest.mark.parametrize(
    ("trials", "shape", "gain"),
    [
        ({"spectral_indices": [-6, 0, 6]}, {"spectral_index": -6}, 1.25),
        ({"spectral_indices": [-6, 0, 6]}, {"spectral_index": 6}, 1.2),
        ({"scattering_ms": [0, 2, 20]}, {"scattering_ms": 2}, 1.12),
    ],
)
def test_a_steep_or_scattered_burst_gains_in_its_own_trial(trials, shape, gain):
    data, pulse, plain = noise(AXES, 6000), Pulse(2.5, 40, 0.002, 50, **shape), Pulse(5, 40, 0.002, 50)
    pulse.add_to(data, AXES)
    plain.add_to(data, AXES)
    without = find_events(data, AXES, dm_max=80)
    event, other = find_events(data, AXES, dm_max=80, **trials)
    ((key, value),) = shape.items()
    assert (event[key], other[key]) == (value, 0)
    assert gain * nearest(without, pulse)["snr"] < event["snr"] < 1.05 * pulse.snr
    assert event["time_s"] == pytest.approx(pulse.time_s, abs=0.004)


def test_triggers_and_the_image_show_an_event_where_their_axes_say():
    plan = Search(dm_max=300, spectral_indices=[0, 5], scattering_ms=[0, 30]).plan(AXES)
    data, pulse = noise(AXES, 7000), Pulse(5.3, 230, 0.002, 40, spectral_index=5)
    pulse.add_to(data, AXES)
    pieces = []
    result = search_segment(plan, data, on_triggers=pieces.append)
    (event,) = group_events([result.candidates], plan)

    piece = max(pieces, key=lambda piece: np.nanmax(piece.snr, initial=0))
    axes = plan.trigger_axes(piece.tree)
    dm, scattering, index, column = np.unravel_index(np.nanargmax(piece.snr), piece.snr.shape)
    assert (piece.tree, np.nanmax(piece.snr), len(piece.snr)) == (event["tree"], event["snr"], len(axes.dm))
    assert (axes.scattering_ms[scattering], axes.spectral_index[index]) == (0, 5)
    assert abs(axes.dm[dm] - pulse.dm) < axes.dm[1] - axes.dm[0]
    assert abs(piece.first + column + 0.5 - pulse.time_s / CHIME_DT / axes.dt) < 1

    image = result.dm_time
    row, column = np.unravel_index(np.nanargmax(image.snr), image.snr.shape)
    assert np.nanmax(image.snr) == event["snr"]
    assert (
        image.dm_edges[row] - axes.dm[1] + axes.dm[0]
        < pulse.dm
        < image.dm_edges[row + 1] + axes.dm[1] - axes.dm[0]
    )
    assert image.first + column == pulse.time_s / CHIME_DT // image.dt
    assert np.isnan(image.snr[-1, 0]) and np.isfinite(image.snr[:, 8:]).all()


def test_chime_l1_finds_a_burst_from_the_first_seconds():
    assert recovered([Pulse(1.5, 60, 0.003, 40)], AXES, 3072, load_search("chime-l1")).min() >= 0.8


def test_faint_pulses_are_not_missed_between_the_coarse_trials(monkeypatch):
    monkeypatch.setattr(trees, "_CHEAP_CHANNELS", 0)  # so that the plan is as coarse as CHIME's
    rng, data = np.random.default_rng(0), noise(AXES, 30720)
    widths = np.geomspace(0.001, 0.01, 80)
    pulses = [Pulse(6 + 0.3 * i, rng.uniform(0, 300), width, 10.5) for i, width in enumerate(widths)]
    for pulse in pulses:
        pulse.add_to(data, AXES)
    events = find_events(data, AXES, dm_max=300)
    faint = [pulse for pulse in pulses if 8 < pulse.direct_snr(data, AXES) < 10]
    assert len(faint) > 30
    assert np.mean([abs(nearest(events, pulse)["time_s"] - pulse.time_s) < 0.05 for pulse in faint]) >= 0.9
