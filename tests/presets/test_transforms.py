"""The robust transforms and the guard's kernels, against plain NumPy."""

import numpy as np
import pytest

from rfireplay import statistics as robust
from rfireplay.chain import Resolution
from rfireplay.chain.transforms.burst_guard.finder import SweepTrials
from rfireplay.chain.transforms.burst_guard.normalised import NormalisedWindow, Track
from rfireplay.kernels.chain.burst_guard import PulseModel
from rfireplay.samples import Axes, FloatBlock

from . import oracle
from .sky import cleaned, noise

AXES, NT = Axes(32, 1250.0, 1550.0, 0.001), 1024


def applied(kind, values, axes=AXES, **keys):
    """One step's output, with NaN where it is masked, as in its input."""
    steps = [{kind: {"window": NT, **keys}}]
    intensity, kept = cleaned(steps, axes, np.nan_to_num(values), np.isfinite(values).astype(np.float32))
    return np.where(kept, intensity, np.nan)


def test_robust_statistics_skip_missing_values():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((6, 41)) < 0.3, np.nan, rng.normal(size=(6, 41))).astype(np.float32)
    values[0] = rng.normal(size=41)
    np.testing.assert_allclose(robust.median(values), np.nanmedian(values, axis=1), atol=1e-6)
    for row, mean in zip(values, robust.middle_mean(values), strict=True):
        ranked = np.sort(row[np.isfinite(row)])
        assert mean == pytest.approx(ranked[len(ranked) // 4 : -(len(ranked) // 4)].mean(), abs=1e-6)
    expected = [np.median(values[0, first : first + 7]) for first in (np.arange(41) - 3).clip(0, 34)]
    np.testing.assert_allclose(robust.running_median(values[0], 7), expected, atol=1e-6)
    assert np.isnan(robust.median(np.full(5, np.nan)))


@pytest.mark.parametrize(("step", "short_run_found"), [(0, True), (0.1, True), (2, False)])
def test_dropouts_are_runs_that_noise_of_this_depth_does_not_make(step, short_run_found):
    values = noise(AXES, NT)
    values = np.rint(values / step) * np.float32(step) if step else values
    values[3, 10:200], values[4, 990:], values[5, 13:23], values[6, 100:400] = 0, 30, 30, 90
    masked = np.isnan(applied("dropout_mask", values))
    assert np.array_equal(masked, oracle.dropouts(values))
    assert masked[3, 10:200].all() and masked[5].any() == short_run_found
    assert not masked[6:].any()  # a pulse that saturates is no dropout


def test_the_channel_clipper_is_not_swayed_by_a_third_of_the_band():
    rng, values = np.random.default_rng(1), noise(AXES, NT)
    values[2:12] += 2 * (rng.random(NT // 16) < 0.3).repeat(16)
    values[20] += 3 * rng.normal(size=NT)
    values *= np.linspace(1, 3, 32, dtype=np.float32)[:, None]
    values[25, :300] = np.nan
    bad = np.isnan(applied("channel_clipper", values)).all(axis=1)
    assert np.array_equal(bad, oracle.bad_channels(values, 4))
    assert np.flatnonzero(bad).tolist() == [*range(2, 12), 20]


@pytest.mark.parametrize("seed", range(3))
def test_the_box_clipper_masks_bright_boxes_and_subtracts_faint_ones(seed):
    rng, values = np.random.default_rng(seed), noise(AXES, NT, seed)
    for top, first, height, length in zip(*(rng.integers(1, n, 8) for n in (32, 500, 20, 30)), strict=True):
        values[top : top + height, first : first + length] += rng.normal(0, 2)
    values[:, 600], values[:, 800:864], values[7, 700:900] = 36, values[:, 800:864] + 0.3, np.nan
    out = applied("box_clipper", values)
    np.testing.assert_allclose(out, oracle.without_boxes(values.astype(float), 6, 1, 16), atol=1e-4)
    assert np.isnan(out[:, 600]).all() and np.isfinite(out[8:, 800:864]).all()
    assert np.nanmean(out[:, 800:864]) - 30 < 0.15


def test_the_adaptive_detrender_takes_wander_hum_and_jumps():
    axes, time = Axes(64, 1250.0, 1550.0, 0.001), np.arange(NT, dtype=np.float32)
    values = noise(axes, NT) + np.sin(time / 60) + 0.2 * np.sin(time)
    values[:16] += 2 * (time > 700)
    values *= np.linspace(1, 3, 64, dtype=np.float32)[:, None]
    out = applied("broadband_detrender", values, axes, adaptive=True, bins=8, min_sweep_s=1e-3, epsilon=0)
    assert np.abs(out - values).max() > 2
    np.testing.assert_allclose(out, oracle.without_common_modes(values.astype(float), 8, 32), atol=1e-3)


@pytest.fixture
def window():
    """A normalised window of 300 channels, which do not divide evenly into its subbands, and the data."""
    axes = Axes(300, 400.0, 800.0, 0.001)
    values = (noise(axes, 768) + np.linspace(0, 1, 768, dtype=np.float32)) * np.float32(7)
    weights = np.ones_like(values)
    weights[100:110, 300:350] = 0
    window = NormalisedWindow(Resolution(axes), 256, 3)
    window.open([FloatBlock(0, values, weights)], 0)
    return window, weights


def test_normalising_levels_a_drift_without_steps(window):
    image = window[0].image()
    assert np.nanstd(image) == pytest.approx(1, abs=0.08)
    assert np.abs(np.nanmean(image.reshape(128, -1, 32), axis=(0, 2))).max() < 0.08


def test_a_cutout_sums_along_the_track_and_taking_a_pulse_conserves_the_data(window):
    (window, weights), track = window, Track(700.2, 690)
    before = window._normalised - window._common
    sums, counts = window.cutout(track, 5, 10, 20)
    starts = np.rint(track.times(window._channel_delays)).astype(int) - 50
    wide = np.pad(
        np.where(window._usable[:, None], before, np.nan), ((0, 0), (200, 200)), constant_values=np.nan
    )
    strips = np.array(
        [row[200 + start : 350 + start].reshape(30, 5) for row, start in zip(wide, starts, strict=True)]
    )
    for found, cells in (sums, np.nansum(strips, axis=2)), (counts, np.isfinite(strips).sum(axis=2)):
        np.testing.assert_allclose(found, np.add.reduceat(cells, window.edges[:-1]), atol=1e-4)

    height = np.zeros((128, 30), np.float32)
    height[:, 10] = 3
    window.subtract(track, 5, 10, PulseModel(height, np.ones_like(height)))
    np.testing.assert_allclose(window.cutout(track, 5, 10, 20)[0], sums - height * counts, atol=1e-3)
    window.subtract(track, 5, 10, PulseModel(0 * height, (height == 0).astype(np.float32)))
    taken = window.subtracted() / window._noise[:, None]
    np.testing.assert_allclose(window._normalised - window._common + taken, before, atol=1e-4)
    hidden = window._normalised[taken != 0]
    assert hidden.size > 1400 and hidden.std() == pytest.approx(1, abs=0.1) and not taken[weights == 0].any()


@pytest.mark.parametrize(("subbands", "trials"), [(128, 16), (128, 64), (21, 32), (8, 64)])
def test_sweep_sums_find_a_track_anywhere(subbands, trials):
    frequencies = np.linspace(800, 400, subbands)
    delays = (400.0**-2 - frequencies**-2) / (400.0**-2 - 800.0**-2)
    table, sweep = SweepTrials(delays, trials, 6), trials + 3
    whole = table.ranges.index(slice(0, subbands))
    for middle in 50, 2047, 2250:
        image, times = np.zeros((subbands, 2300), np.float32), np.rint(middle + sweep * (0.5 - delays))
        for offset in -1, 0, 1:  # each of the two stages rounds its delays
            image[np.arange(subbands), times.astype(int) + offset] = 1
        best, chosen = table.best(image)
        assert best[whole].max() == best[whole, middle] == subbands
        assert abs(chosen[whole, middle] - sweep) <= 3 and not best[:, 500:1500].any()
