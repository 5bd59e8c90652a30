"""The mask filler against its equations."""

import numpy as np
import pytest

from rfireplay.kernels.search.mask_filler import fill_channels
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import FillerState, MaskFiller, first_state
from rfireplay.search.mask_filler import SteadyState
from rfireplay.search.settings import RunningVariance
from tests.l1.oracle import follow, packed, ragged

AXES = Axes(37, 400.0, 800.0, 1e-3)  # not a whole number of vectors
QUICK = RunningVariance(variance_s=3, reweighting_s=5)


def cold(seed=1, axes=AXES):
    return MaskFiller(QUICK, axes, seed=seed, state=FillerState(0, np.zeros((3, axes.nfreq))))


def blocks(intensity, kept, nt=1024):
    for t in range(0, kept.shape[1], nt):
        yield t, np.ascontiguousarray(intensity[:, t : t + nt]), packed(kept[:, t : t + nt])


def fill(filler, start, intensity, mask):
    """One block, as the search takes it: filled and weighted, and its variance by channel."""
    out, arrays = np.empty_like(intensity), filler.begin(start, intensity.shape[1])
    for first in range(0, len(out), 16):
        fill_channels(arrays, intensity, mask.view(np.uint16), first, out[first : first + 16])
    return out, filler.end()


def filled(filler, intensity, kept, nt=1024):
    return np.hstack([fill(filler, *block)[0] for block in blocks(intensity, kept, nt)])


@pytest.fixture(scope="module")
def data():
    intensity, kept = ragged(np.random.default_rng(0), AXES.nfreq, 16384)
    kept[:, 9216:11264] = False  # a gap
    return intensity * kept, kept


def test_weights_variances_and_fill_follow_the_equations(data):
    intensity, kept = data
    weights, variances = follow(*data, AXES.dt_s, 3, 5).repeat(32, axis=2)
    out = filled(filler := cold(), *data)
    np.testing.assert_allclose(filler.state.weights, weights[:, -1], atol=1e-9)
    np.testing.assert_allclose(filler.state.variances, variances[:, -1], rtol=1e-5)
    np.testing.assert_allclose(out[kept], (intensity * weights)[kept], rtol=1e-5, atol=1e-9)
    spread = weights * np.sqrt(variances)
    assert not out[~kept & (spread == 0)].any()
    for where in ~kept, np.arange(16384) // 1024 == 9:  # the gap is filled like any mask
        noise = out[where & (spread > 1e-6)] / spread[where & (spread > 1e-6)]
        assert abs(noise).max() == pytest.approx(3**0.5, rel=1e-3)
        assert noise.var() == pytest.approx(1, abs=0.02)
        assert abs(noise.mean()) < 0.02


def test_the_variance_of_a_block_is_the_largest_from_its_start_to_its_end(data):
    weights, variances = follow(*data, AXES.dt_s, 3, 5)
    by_run, filler = np.pad(weights**2 * variances, ((0, 0), (1, 0))), cold()
    largest = np.lib.stride_tricks.sliding_window_view(by_run, 33, axis=1)[:, ::32].max(axis=2)
    powers = np.transpose([fill(filler, *block)[1] for block in blocks(*data)])
    np.testing.assert_allclose(powers, largest, rtol=1e-5, atol=1e-12)


def test_the_state_and_the_noise_do_not_depend_on_how_they_were_reached(data):
    whole, follower = cold(), cold()
    out = filled(whole, *data)
    for block in blocks(data[0][:, :12288], data[1][:, :12288], 512):
        if block[2].any():
            follower.follow(*block)
    resumed = MaskFiller(QUICK, AXES, seed=1, state=follower.state)
    last = fill(resumed, 12288, data[0][:, 12288:].copy(), packed(data[1][:, 12288:]))[0]
    np.testing.assert_array_equal(last, out[:, 12288:])
    np.testing.assert_array_equal(resumed.state.values, whole.state.values)


def test_the_noise_is_independent_between_channels_times_and_beams():
    def noise(seed):
        state = FillerState(0, np.ones((3, 256)))
        filler = MaskFiller(RunningVariance(), Axes(256, 400.0, 800.0, 1e-3), seed=seed, state=state)
        return filled(filler, np.zeros((256, 4096), np.float32), np.zeros((256, 4096), bool))

    x = noise(1)
    for sums in x.sum(axis=0) / 16, x.reshape(256, -1, 64).sum(axis=2) / 8:
        assert sums.std() == pytest.approx(1, abs=0.04)
    assert abs((x * noise(2)).mean()) < 0.005


def test_a_long_gap_ends_with_no_weight_and_the_old_variance(data):
    filler, stepped = cold(), cold()
    for each in filler, stepped:
        filled(each, *data)
    before = filler.state
    stepped.watch(1024, lambda state: None)  # so that it cannot jump
    for each in filler, stepped:
        each.skip_to(2**18)
    np.testing.assert_array_equal(filler.state.values, stepped.state.values)
    filler.skip_to(2**50)
    assert filler.silent
    np.testing.assert_array_equal(filler.state.variances, before.variances)


def test_a_warm_start_is_where_the_filler_would_settle(data):
    slow = RunningVariance(variance_s=100, reweighting_s=200, warm_up_s=8.192)
    cleaned = (CleanBlock(t, mask, intensity) for t, intensity, mask in blocks(*data))
    warm = first_state(slow, AXES, cleaned)
    assert next(cleaned).start == 8192  # nothing more was read
    first = data[0][:, :8192].copy(), packed(data[1][:, :8192])
    shares = data[1][:, :8192].reshape(AXES.nfreq, -1, 32).mean(axis=2)
    np.testing.assert_array_equal(warm.weights, np.median(shares, axis=1))
    filler = MaskFiller(slow, AXES, seed=0, state=warm)
    for repeat in range(100):  # long enough for any state to be forgotten
        filler.follow(8192 * repeat, *first)
    np.testing.assert_allclose(warm.weights, filler.state.weights, atol=0.01)
    np.testing.assert_allclose(warm.values[1:], filler.state.values[1:], rtol=0.05)


def test_gaps_and_blocks_without_intensity_do_not_lower_the_steady_state():
    steady, everything = SteadyState(AXES), np.full((37, 128), 255, np.uint8)
    steady.add(CleanBlock(0, everything, np.full((37, 1024), 3, np.float32)))
    steady.add(CleanBlock(1024, everything))
    for start in 2048, 3072, 4096:
        steady.add(CleanBlock(start, 0 * everything, np.zeros((37, 1024), np.float32)))
    np.testing.assert_array_equal(steady.state(0).values.T, [[1, 9, 1]] * 37)


def test_a_cold_start_reads_nothing(data):
    cleaned = (CleanBlock(t, mask, intensity) for t, intensity, mask in blocks(*data))
    assert not first_state(RunningVariance(start="cold"), AXES, cleaned).values.any()
    assert next(cleaned).start == 0


def test_huge_values_leave_everything_finite(data):
    intensity = data[0].copy()
    intensity[:, 5000] = 3e38
    assert np.isfinite(filled(filler := cold(), intensity, data[1])).all()
    assert np.isfinite(filler.end()).all()


def test_the_variance_covers_a_weight_that_rises_and_falls_within_a_block():
    intensity = np.random.default_rng(0).standard_normal((16, 1024), np.float32)
    kept = np.zeros(intensity.shape, bool)
    kept[:, 256:384] = True
    filler = cold(axes=Axes(16, 400, 800, 0.001))
    out, variance = fill(filler, 0, intensity, packed(kept))
    assert not filler.state.weights.any()
    assert (variance > out.var(axis=1)).all() and out.any()
