"""Each of the search's kernels against plain NumPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from rfireplay.kernels import rings as R
from rfireplay.kernels import triggers as T
from rfireplay.kernels import weighting as W
from rfireplay.samples import Axes
from rfireplay.search import Search
from rfireplay.search.network import wire

from .sky import chime

seeds = pytest.mark.parametrize("seed", range(4))
NT, HALO, ROUNDING = 256, 128, 2**-8


def widen(stored):
    return (stored.astype(np.uint32) << 16).view(np.float32)


def random_rings(rng, count):
    """An arena of rings with random lengths, heads and contents."""
    rings = np.zeros((count, 4), np.int64)
    rings[:, R.LENGTH] = rng.integers(5, 9, count) * R.CHUNK
    rings[:, R.START] = np.cumsum(rings[:, R.LENGTH] + R.CHUNK) - rings[:, R.LENGTH] - R.CHUNK
    rings[:, R.HEAD], rings[:, R.SUBBAND] = rng.integers(0, 5, count) * R.CHUNK, rng.integers(0, 24, count)
    values = [np.resize(rng.standard_normal(n, np.float32), n + R.CHUNK) for n in rings[:, R.LENGTH]]
    return (np.concatenate(values).view(np.uint32) >> 16).astype(np.uint16), rings


def read(arena, ring, first, stop):
    return widen(arena[ring[R.START] + (ring[R.HEAD] + np.arange(first, stop)) % ring[R.LENGTH]])


def random_sums(rng, count, sources):
    bounds = np.r_[0, np.cumsum(rng.integers(0, 25, count))]
    links = np.c_[rng.integers(0, sources, bounds[-1]), rng.integers(0, 250, bounds[-1])].astype(np.int32)
    return links, bounds


def plain_sum(arena, rings, links, first, weights):
    terms = [weights[rings[r, R.SUBBAND]] * read(arena, rings[r], first - lag, NT - lag) for r, lag in links]
    return sum(terms, np.zeros(NT - first))


def cursors():
    return np.zeros((3, (R.BATCH + R.SCOUTS) * 24), np.int64)


@seeds
def test_sum_rings(seed):
    rng = np.random.default_rng(seed)
    (arena, rings), (links, bounds) = random_rings(rng, 49), random_sums(rng, 19, 30)
    R.sum_rings(arena, rings, links, bounds, 30, NT, cursors())
    for ring, terms in zip(rings[30:], np.split(links, bounds[1:-1]), strict=True):
        expected = plain_sum(arena, rings, terms, 0, np.ones(24))
        np.testing.assert_allclose(read(arena, ring, 0, NT), expected, ROUNDING, 1e-5)
        np.testing.assert_array_equal(*(arena[ring[R.START] + at :][: R.CHUNK] for at in (0, ring[R.LENGTH])))


@seeds
def test_match_scattering(seed):
    rng = np.random.default_rng(seed)
    arena, rings = random_rings(rng, 6)
    copies, decays, tails = rings.copy(), rng.random(24), rng.integers(1, 60, 24)
    copies[:, R.START], copies[:, R.HEAD] = len(arena) + 300 * np.arange(6), 200
    copies[:, R.LENGTH] = [300, 0, 1, 77, 128, 299]
    arena = np.r_[arena, np.zeros(1800, np.uint16)]
    R.match_scattering(arena, rings, copies, decays, tails, np.zeros(360))
    for ring, (start, count, _, subband) in zip(rings, copies, strict=True):
        tail = (1 - decays[subband]) * decays[subband] ** np.arange(tails[subband])
        expected = np.correlate(read(arena, ring, -200, 200), tail)[:count]
        np.testing.assert_allclose(
            widen(arena[start : start + 300]), np.pad(expected, (0, 300 - count)), ROUNDING, 1e-6
        )


@seeds
@pytest.mark.parametrize("phases", [1, 2])
def test_scan_probe_and_subband_sums(seed, phases):
    rng, levels, trials = np.random.default_rng(seed), 3, 2 * T.GROUP
    (arena, rings), (links, bounds) = random_rings(rng, 40), random_sums(rng, trials * phases, 40)
    weights, edges = rng.random(24, np.float32), np.float32([0.5, 1, 1])
    scales = (
        rng.random((3, levels, 16), np.float32) * (rng.random((levels, 16)) > 0.3) * (np.arange(16) < T.TAPS)
    )
    gains = rng.random((levels, 2, NT // T.CELL), np.float32) * (rng.random((2, NT // T.CELL)) > 0.2)
    zones = np.linspace(0, 1.9, trials, dtype=np.float32)

    sums = [plain_sum(arena, rings, terms, -HALO, weights) for terms in np.split(links, bounds[1:-1])]
    fine = np.reshape(sums, (trials, phases, -1)).transpose(0, 2, 1).reshape(trials, -1)
    expected, squares = np.full((2, NT // T.CELL), -np.inf), np.zeros((levels, 16))
    outputs = {}
    for level, k in zip(*np.nonzero(scales[0]), strict=True):
        series, taps = fine.reshape(trials, -1, 1 << level).sum(axis=2), np.ones(k + 1)
        taps[[0, -1]] = edges[level] if k else 1
        first = (HALO // 2 * phases >> level) + (5 if level else 2) - k
        output = (sliding_window_view(series, k + 1, axis=1) @ taps)[:, first:][:, : NT * phases >> level]
        output = output.reshape(2, T.GROUP, NT // T.CELL, -1) * gains[level, :, None, :, None]
        squares[level, k] = np.minimum((output * scales[0, level, k]) ** 2, 25).sum()
        outputs[level, k] = output * np.interp(zones, range(3), scales[:, level, k]).reshape(2, -1, 1, 1)
        expected = np.maximum(expected, outputs[level, k].max(axis=(1, 3)))

    scratch = (
        np.zeros(R.BATCH * 24, np.float32),
        cursors(),
        np.zeros((R.BATCH + 1, fine.shape[1]), np.float32),
    )
    inputs = T.Sums(arena, rings, links, bounds, HALO, NT, weights, *scratch, phases, edges), gains
    snr, found = np.full(expected.shape, np.nan, np.float32), np.zeros(expected.shape, np.int64)
    best = np.zeros((levels, NT * phases), np.float32)
    T.scan(*inputs, np.arange(2), zones, scales, T.TAPS, best, snr, found)
    np.testing.assert_allclose(snr, np.where(gains[0] > 0, expected, np.nan), 1e-4)

    for group, cell in np.argwhere(gains[0] > 0):
        trial, level, k, last = T.decode(int(found[group, cell]))
        at_last = outputs[level, k][group, trial].ravel()[last - (5 if level else 2)]
        assert at_last == pytest.approx(snr[group, cell], rel=1e-4)

    measured, counts = np.zeros((1, levels, 16)), np.zeros((1, levels))
    T.probe(*inputs, np.arange(trials), np.zeros(trials, np.int64), scales[0], best, measured, counts)
    np.testing.assert_allclose(measured[0], squares, 1e-4)
    assert counts[0, 0] == np.sum(gains[0] > 0) * T.GROUP * T.CELL * phases

    taps, shares = rng.random(9, np.float32), np.zeros(24, np.float32)
    R.subband_sums(arena, rings, links, bounds, 5, phases, -3, taps, shares)
    assert shares @ weights == pytest.approx(fine[5, HALO * phases - 3 :][:9] @ taps, abs=1e-4)


@seeds
def test_sum_along_sweeps_and_sliding_range(seed):
    rng = np.random.default_rng(seed)
    plane, weights = rng.random((7, 200), np.float32), rng.random(7, np.float32)
    now, lags, out = rng.uniform(100, 110, 7), rng.uniform(0, 100, (40, 7)), np.zeros((40, 48), np.float32)
    T.sum_along_sweeps(plane, now, lags, weights, out)
    columns = np.rint(now - lags).astype(int)[..., None] + np.arange(48)
    np.testing.assert_allclose(out, weights @ plane[np.arange(7)[:, None], columns], 1e-5)

    lows, highs = np.zeros((2, 40, 32), np.float32)
    T.sliding_range(out, 8, seed, 2, lows, highs)
    means = sliding_window_view(out, 2 * seed + 1, axis=1).mean(axis=2)
    windows = sliding_window_view(means, 5, axis=1)[:, 6 - seed :][:, :32]
    np.testing.assert_allclose(
        [lows, highs], [windows.min(axis=2), (windows * [0.75, 1, 1, 1, 0.75]).max(axis=2)], 1e-5
    )


@seeds
def test_local_maxima(seed):
    rng = np.random.default_rng(seed)
    snr = np.where(rng.random((20, 30)) < 0.2, np.nan, rng.integers(0, 30, (20, 30))).astype(np.float32)
    around = sliding_window_view(np.pad(np.nan_to_num(snr), 1), (3, 3)).max(axis=(2, 3))
    out = np.zeros(snr.size + 1, np.int64)
    count = T.local_maxima(snr, 22.0, out)
    np.testing.assert_array_equal(out[:count], np.flatnonzero((snr == around) & (snr >= 22)))


def masked_channels(rng):
    kept = rng.random((10, NT)) > rng.random((10, 1)) * 0.8
    kept[3, 5:] = False
    data = rng.standard_normal((10, NT)) * 10.0 ** rng.uniform(-3, 3, (10, 1))
    data += data.std(axis=1, keepdims=True) * 10.0 ** rng.uniform(-1, 3, (10, 1))
    data[4] = 7.7
    data, words = np.float32(data * kept), np.packbits(kept, axis=1, bitorder="little").view(np.uint16)
    kept[3:5] = False  # too few samples, and no noise
    return data, words, np.ma.array(data, np.float64, mask=~kept)


@seeds
@pytest.mark.parametrize("filling", [False, True])
def test_weigh_channels(seed, filling):
    rng = np.random.default_rng(seed)
    (data, words, plain), (arena, rings) = masked_channels(rng), random_rings(rng, 20)
    gains = rng.random(10 * filling, np.float32)
    counts, bands = np.zeros((2, NT // 16), np.float32), np.arange(10) // 5
    samples, row = np.arange(NT, dtype=np.uint32), np.zeros(NT, np.float32)
    W.weigh_channels(
        data, words, gains, 3 * gains, seed, samples, arena, rings, np.array([1, 4]), bands, counts, row
    )
    fine, binned = (
        np.array([read(arena, ring, 0, n) for ring in rings[at : at + 10]])
        for at, n in ((0, NT), (10, NT // 4))
    )
    noise = plain.std(axis=1, keepdims=True)
    expected = (plain - plain.mean(axis=1, keepdims=True)) * (gains[:, None] if filling else 1 / noise)
    assert np.max(abs(fine - expected) / expected.std(axis=1, keepdims=True)) < 5 * ROUNDING
    assert np.all(
        abs(binned - fine.reshape(10, -1, 4).sum(axis=2))
        <= 8 * ROUNDING * abs(fine).max(axis=1, keepdims=True)
    )
    np.testing.assert_array_equal(counts, (~plain.mask).reshape(2, 5, -1, 16).sum(axis=(1, 3)))
    fill = (fine / (3 * gains[:, None]) if filling else fine)[plain.mask]
    assert (fill.mean(), fill.std()) == pytest.approx((0, float(filling)), abs=0.1 * filling)


@seeds
def test_outliers_do_not_count_in_a_channels_noise(seed):
    rng = np.random.default_rng(seed)
    data, words = rng.standard_normal((1, 1024), np.float32), np.full((1, 64), 0xFFFF, np.uint16)
    expected = data[0, 12:].mean(), data[0, 12:].var()
    data[0, :12] = np.geomspace(10, 1e9, 12)
    assert W.level_and_noise(data, words, 0, True) == pytest.approx(expected, abs=1e-3)


@seeds
def test_measure_channels_and_running_noise(seed):
    rng = np.random.default_rng(seed)
    data, words, plain = masked_channels(rng)
    variance, fraction = np.zeros((2, 10), np.float32)
    W.measure_channels(data, words, variance, fraction)
    np.testing.assert_allclose(
        [variance, fraction], [plain.var(axis=1).filled(0), 1 - plain.mask.mean(axis=1)], 1e-3
    )

    variances = rng.random((9, 10), np.float32) * (rng.random((9, 10)) > 0.6)
    fractions = rng.random((14, 10), np.float32) * (np.arange(14) % 3 > 0)[:, None]
    W.running_noise(variances, fractions, variance, fraction)
    filled = [
        [next(v for v in column[i:] if v) for i in range(9) if column[i:].any()] or [0]
        for column in variances.T
    ]
    np.testing.assert_allclose(variance, [np.mean(each) for each in filled], 1e-5)
    np.testing.assert_allclose(fraction, fractions[fractions.any(axis=1)].mean(axis=0), 1e-5)


def delays(network, sums, index, nfreq):
    """By how many bins a sum delays each channel, as (channel, delay) pairs."""
    for source, lag in sums.links[sums.bounds[index] : sums.bounds[index + 1]]:
        below = [(source + nfreq, 0)] if source < 0 else delays(network, network.partial, source, nfreq)
        yield from ((channel, delay + lag) for channel, delay in below)


@pytest.mark.parametrize(
    "axes", [chime(2048), chime(7), Axes(337, 1100.0, 1500.0, 1e-3), Axes(900, 100.0, 900.0, 1e-2)]
)
def test_every_trial_adds_each_channel_once_close_to_its_true_delay(axes):
    plan, rng = Search().plan(axes), np.random.default_rng(0)
    for tree in plan.trees:
        network = wire(plan, tree, tree.trials, 2**30)
        assert (
            network.partial.links[:, R.LAG].min() >= 0 and network.trials.links[:, R.LAG].min() >= tree.tail
        )
        for trial in 0, rng.integers(tree.trials), tree.trials - 1:
            channels, bins = np.transpose(
                sorted(delays(network, network.trials, trial * tree.phases, axes.nfreq))
            )
            np.testing.assert_array_equal(channels, range(axes.nfreq))
            errors = bins - tree.delay - tree.sweeps()[trial] * plan.leads(axes.centres_mhz()) / tree.binning
            assert bins.max() <= tree.reach - tree.halo
            assert np.sqrt(np.mean(errors**2)) < 0.55 + 0.1 * tree.partial_step / tree.binning
