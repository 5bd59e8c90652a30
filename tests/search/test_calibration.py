"""On noise, every trial's S/N has mean 0 and standard deviation 1, whatever the mask."""

from collections import defaultdict

import numpy as np
import pytest

from rfireplay.kernels.search.fitting import fit_candidates
from rfireplay.kernels.search.pulse_filters import HALO
from rfireplay.samples import Axes
from rfireplay.search import Search, load_search
from rfireplay.search.candidates import CandidateFitter
from rfireplay.search.filters import filter_taps

from .sky import chime, detrend, find_events, noise, search_segment

AXES, NT = chime(256), 49152
L1 = {
    "trees": [{"size": 1024, "nups": 2}, {"size": 1024, "nds": 4}],
    "running_variance": {"normalisation": "measured"},
}
WIDTHS, PLACES = (1, 3, 10, 35, 102), 200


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
def noise_snr(monkeypatch):
    """Collects, by (tree, spectrum, width in samples), the S/N that an event would get at random places.

    Under the key "triggers" is the standard deviation of each filter of the trials that sample the noise.
    """
    collected, rng, candidates = defaultdict(list), np.random.default_rng(0), CandidateFitter.candidates

    def spy(self, position, triggers, corrections, own):
        tree, spectra = self._tree, self._spectra
        collected["triggers", self._index].append(
            (triggers.squares.sum(axis=1), triggers.weights.sum(axis=1))
        )
        usable = np.argwhere(np.isfinite(triggers.snr[0]))
        for spectrum in range(len(spectra.table) * (not tree.listed and len(usable) > 0)):
            for samples in (w for w in WIDTHS if tree.binning <= w <= 1.3 * tree.widest * tree.binning):
                groups, columns = usable[rng.integers(len(usable), size=PLACES)].T
                times = HALO // 2 + (columns + rng.random(PLACES)) * tree.time_coarse_graining
                fits = self._starts(groups, rng.integers(16, size=PLACES) << 24 | spectrum << 32)
                fits["time"], fits["width"] = times, samples / tree.binning
                fit_candidates(
                    self._net, position, self._masks, self._templates._replace(rounds=0), self._scratch, fits
                )
                collected[self._index, spectrum, samples].append(
                    self.describe(position, fits, corrections, groups)["snr"]
                )
        return candidates(self, position, triggers, corrections, own)

    monkeypatch.setattr(CandidateFitter, "candidates", spy)
    return collected


def assert_calibrated(collected, plan):
    """One tree has too few independent values of the widest filters to tell 5%, so those are pooled."""
    pooled = defaultdict(list)
    for index, tree in enumerate(plan.trees):
        steps = collected.pop(("triggers", index))
        squares, weights = (np.sum(each, axis=0) for each in zip(*steps, strict=True))
        for spectrum, place in np.argwhere(squares > 0):
            samples = len(filter_taps(tree)[place]) * tree.binning
            key = spectrum, samples, index * (samples <= 48)
            pooled[key].append(squares[spectrum, place] / weights[spectrum])
    np.testing.assert_allclose([np.sqrt(np.mean(each)) for each in pooled.values()], 1, atol=0.05)
    pooled.clear()
    for (index, spectrum, samples), parts in collected.items():
        pooled[spectrum, samples, index * (samples <= 48)] += parts
    for key, parts in pooled.items():
        snr = np.concatenate(parts)
        assert len(snr) > 1500 and abs(snr.std() - 1) < 0.05, key
    assert (
        not pooled or abs(np.concatenate([np.concatenate(parts) for parts in pooled.values()]).mean()) < 0.05
    )


@pytest.mark.parametrize(
    "mask",
    [
        "long gaps",
        "dead and constant channels",
        "three quarters gone",
        "a band comes and goes",
        "lost packets",
    ],
)
def test_every_tree_and_width_to_100_ms_is_calibrated_under_a_hostile_mask(mask, noise_snr):
    data, plan = noise(AXES, NT) * 3 + 100, Search(dm_max=360).plan(AXES)
    kept = hostile(mask, data, np.random.default_rng(1))
    assert search_segment(plan, data, kept).candidates["snr"].max(initial=0) < 7.5
    assert all((index, 0, 102) in noise_snr for index in range(len(plan.trees)))
    assert_calibrated(noise_snr, plan)


@pytest.mark.parametrize(
    "settings", [{"dm_max": 40, "max_width_ms": 30, "spectral_indices": [-4], "scattering_ms": [0, 0.5]}, L1]
)
def test_other_kinds_of_trial_are_calibrated(settings, noise_snr):
    data, plan = noise(AXES, NT), Search(**settings).plan(AXES)
    data *= np.linspace(1, 5, AXES.nfreq, dtype=np.float32)[:, None]
    search_segment(plan, data, hostile("three quarters gone", data, None))
    assert_calibrated(noise_snr, plan)


def test_the_noise_that_a_detrender_removes_is_allowed_for(noise_snr):
    data = noise(AXES, NT)
    detrend(data)
    search_segment(Search(dm_max=360).plan(AXES), data)
    spreads = {key: np.concatenate(parts).std() for key, parts in noise_snr.items() if key[0] != "triggers"}
    for width in WIDTHS[:-1]:  # with no correction, the widest of these would have 0.91
        assert np.mean([spread for key, spread in spreads.items() if key[2] == width]) == pytest.approx(
            1, abs=0.05
        )
    assert all(0.7 < spread < 1.05 for spread in spreads.values()), spreads


@pytest.mark.parametrize("channels", [8, 130, 400])
@pytest.mark.parametrize("duty", [0.1, 0.4])
def test_a_steep_spectrum_under_a_flickering_mask_does_not_trigger(channels, duty):
    axes, rng = Axes(channels, 400.0, 1600.0, 1e-3), np.random.default_rng(channels)
    kept = np.repeat(rng.random((channels, 2048)) < duty, 3, axis=1) | (np.arange(6144) % 1024 < 24)
    events = find_events(noise(axes, 6144), axes, kept, dm_max=60, spectral_indices=[-20, 20])
    assert events["snr"].max(initial=0) < 8.5


def test_a_slow_drift_of_every_level_does_not_trigger():
    axes = chime(1024)
    data = noise(axes, 20480) + np.linspace(100, 100.12, 20480, dtype=np.float32)
    assert find_events(data, axes, dm_max=20)["snr"].max(initial=0) < 8


def test_a_steady_leak_fades_under_the_measured_variance_only():
    data, highest = noise(AXES, 30_000), {}
    data += np.random.default_rng(1).standard_normal(30_000, np.float32) / 4
    for form in "analytic", "measured":
        plan = Search(trees=[{"size": 512}], running_variance={"variance_s": 10, "normalisation": form}).plan(
            AXES
        )
        image = search_segment(plan, data).dm_time.snr
        highest[form] = np.nanmax(image[:, :8]), np.nanmax(image[:, 60:])
    assert min(*highest["analytic"], highest["measured"][0]) > 12 and highest["measured"][1] < 7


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
