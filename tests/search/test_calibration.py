"""On noise, every trial's S/N has mean 0 and standard deviation 1, whatever the mask."""

from collections import defaultdict

import numpy as np
import pytest

from rfireplay.kernels.rings import sum_batch
from rfireplay.kernels.triggers import CELL, GROUP
from rfireplay.samples import Axes
from rfireplay.search import Search, load_search
from rfireplay.search.scanner import Scanner

from .sky import chime, detrend, find_events, noise, search_segment

AXES, NT = chime(256), 49152
L1 = {"trees": [{"size": 1024, "nups": 2}, {"size": 1024, "nds": 4}], "running_variance": {}}


def hostile(name, data, rng):
    """Changes the data, and returns what is kept of it."""
    kept = np.ones(data.shape, bool)
    if name == "long gaps":
        kept[:, 7003:15411] = kept[:, 30000:33333] = False
    elif name == "three quarters gone":
        kept[20:212] = False
    elif name == "a band comes and goes":
        kept[64:200] = np.arange(NT) // 1700 % 2
    elif name == "dead and constant channels":
        data[::3], data[1::7] = 0, 117.3
    elif name == "lost packets":
        kept = np.repeat(rng.random((AXES.nfreq, NT // 16)) > 0.3, 16, axis=1)
    return kept


@pytest.fixture
def fine_snr(monkeypatch):
    """Collects S/N by (tree, kind of trial, filter), before any maximum is taken, for one trial a group."""
    collected, scan = defaultdict(list), Scanner._scan

    def spy(self, kind, rings, gains, scales):
        tree, source = self.tree, self._source(kind, rings)
        groups = np.flatnonzero(gains[0].any(axis=1))
        groups = groups[:: len(groups) // 12 + 1]
        trials, fine = groups * GROUP + 7, []
        for trial in trials * tree.phases:
            sum_batch(*source[:4], trial, trial + tree.phases, *source[4:-2])
            fine.append(source.series[: tree.phases, : tree.nt + tree.halo].T.flatten())
        fine, zones = np.array(fine), self.zones.positions[trials]
        for (level, k), taps in self.shapes.taps.items():
            centres = np.arange(0, tree.nt * tree.phases, max(len(taps) // 2, tree.nt // 32) + 1)
            firsts = centres + (tree.halo * tree.phases - len(taps)) // 2
            gain = gains[level][np.ix_(groups, centres // (CELL * tree.phases))]
            scale = np.interp(zones, range(len(scales)), scales[:, level, k])[:, None]
            snr = fine[:, firsts[:, None] + np.arange(len(taps))] @ taps * scale * gain
            collected[self.index, kind.scattering.ms, kind.spectrum.index, level, k].append(snr[gain > 0])
        return scan(self, kind, rings, gains, scales)

    monkeypatch.setattr(Scanner, "_scan", spy)
    return collected


def assert_calibrated(collected, trees):
    assert len({key[0] for key in collected}) == trees
    for key, parts in collected.items():
        snr = np.concatenate(parts)
        assert len(snr) > 1500, key
        assert abs(snr.mean()) < 0.05, key
        assert abs(snr.std() - 1) < 0.05, key


# The widest filters have few independent values at low DM, so the noisiest masks stop at half the width.
@pytest.mark.parametrize(
    ("mask", "width_ms"),
    [
        ("long gaps", 100),
        ("dead and constant channels", 100),
        ("three quarters gone", 50),
        ("a band comes and goes", 50),
        ("lost packets", 50),
    ],
)
def test_every_tree_and_width_is_calibrated_under_a_hostile_mask(mask, width_ms, fine_snr):
    data, plan = noise(AXES, NT) * 3 + 100, Search(dm_max=400, max_width_ms=width_ms).plan(AXES)
    kept = hostile(mask, data, np.random.default_rng(1))
    assert search_segment(plan, data, kept).candidates["snr"].max(initial=0) < 7.5
    assert_calibrated(fine_snr, len(plan.trees))


@pytest.mark.parametrize(
    "settings", [{"dm_max": 60, "max_width_ms": 50, "spectral_indices": [-4], "scattering_ms": [0, 0.5]}, L1]
)
def test_other_kinds_of_trial_are_calibrated(settings, fine_snr):
    data, plan = noise(AXES, NT), Search(**settings).plan(AXES)
    data *= np.linspace(1, 5, AXES.nfreq, dtype=np.float32)[:, None]
    search_segment(plan, data, hostile("three quarters gone", data, None))
    assert_calibrated(fine_snr, len(plan.trees))


def test_the_noise_that_a_detrender_removes_is_allowed_for(fine_snr):
    data = noise(AXES, NT)
    detrend(data)
    plan = Search(dm_max=400, max_width_ms=30).plan(AXES)
    search_segment(plan, data)
    samples = {
        key: (key[4] + 1 << key[3]) * plan.trees[key[0]].binning / plan.trees[key[0]].phases
        for key in fine_snr
    }
    assert_calibrated({key: parts for key, parts in fine_snr.items() if samples[key] <= 40}, len(plan.trees))
    assert all(0.7 < np.concatenate(parts).std() < 1.05 for parts in fine_snr.values())


@pytest.mark.parametrize(("seed", "channels"), [(0, 256), (1, 256), (2, 24)])
def test_the_edges_of_ragged_masks_do_not_trigger(seed, channels):
    rng = np.random.default_rng(seed)
    runs = np.repeat(np.arange(4000) % 2 == 0, np.ceil(rng.random(4000) ** 8 * 300).astype(int))[:20000]
    kept = np.tile(runs, (AXES.nfreq, 1))
    kept[100:] &= np.roll(runs, 5000)
    kept[channels:] = False
    assert find_events(noise(AXES, 20000, seed), AXES, kept, dm_max=100)["snr"].max(initial=0) < 7.5


@pytest.mark.parametrize(
    ("axes", "trials"),
    [
        (Axes(54, 893.0, 2622.0, 0.02), {"spectral_indices": [-12, 12]}),
        (Axes(51, 41.5, 42.6, 0.001), {"scattering_ms": [500], "dm_max": 20}),
    ],
)
def test_extreme_trials_do_not_trigger_where_the_data_starts_or_stops(axes, trials):
    kept = np.tile(np.arange(7000) // 900 % 2 == 0, (axes.nfreq, 1))
    assert find_events(noise(axes, 7000), axes, kept, **trials)["snr"].max(initial=0) < 7.5


@pytest.mark.parametrize("name", ["default", "chime-l1"])
@pytest.mark.parametrize("value", [0, 5, 1e-30, 3e38])
def test_data_without_noise_gives_no_trigger_and_huge_values_a_finite_one(name, value):
    axes = chime(64)
    plan, data = load_search(name).plan(axes), np.full((64, 2048), value, np.float32)
    if name == "default" or value == 0:  # production takes the mean to be 0, so a constant is not silence
        assert np.isnan(search_segment(plan, data).dm_time.snr).all()
    data = noise(axes, 2048)
    data[::2, 700] = value
    result = search_segment(plan, data)
    assert np.isfinite(np.nanmax(result.dm_time.snr)) and np.isfinite(result.candidates["shares"]).all()


def test_chime_l1_is_triggered_by_a_few_channels_that_get_louder_and_the_default_is_not():
    axes = chime(512)
    data = noise(axes, 16384)
    data[470:480, 14000:] *= 10
    assert find_events(data, axes, dm_max=400)["snr"].max(initial=0) < 7.5
    events = find_events(data, axes, search=load_search("chime-l1"))
    assert events["snr"].max() > 10 and events["time_s"].min() > 13999 * axes.dt_s
    assert events["peak_freq_mhz"][np.argmax(events["snr"])] == pytest.approx(429, abs=17)


def test_the_noise_fill_is_seeded_by_the_beam():
    data, plan = noise(AXES, 4096), Search(**L1).plan(AXES)
    kept = np.random.default_rng(0).random(data.shape) > 0.5
    first, again, other = (search_segment(plan, data, kept, seed=seed).dm_time.snr for seed in (72, 72, 73))
    np.testing.assert_array_equal(first, again)
    assert np.nanmean(first != other) > 0.2
