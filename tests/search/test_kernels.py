"""The search's kernels against plain NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from rfireplay.kernels.search.triggers import highest_by_row, local_maxima
from rfireplay.kernels.search.weighting import (
    Levels,
    MaskSubbands,
    count_kept,
    sum_along_sweeps,
    weigh_channels,
)
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import Reblocker, Search, SearchPlan
from rfireplay.search.filters import spectra_of

from . import oracle
from .sky import Pulse, chime, find_events, noise, search_segment

seeds = pytest.mark.parametrize("seed", range(3))
NT = 256
LISTED = [
    {"size": 512, "nups": 2, "dm_coarse_graining": 4, "time_coarse_graining": 2},
    {"size": 1024, "dm_coarse_graining": 8, "time_coarse_graining": 8},
    {"size": 256, "nds": 4, "dm_coarse_graining": 32, "time_coarse_graining": 64},
]


@pytest.mark.parametrize(
    ("axes", "settings"),
    [
        (chime(4100), {"dm_max": 60}),
        (chime(300), {"dm_min": 20, "dm_max": 120, "spectral_indices": [3]}),
        (Axes(50, 700.0, 4000.0, 1e-3), {"dm_max": 200}),
        (Axes(200, 400.0, 800.0, 1e-3, ref_dm=40), {"dm_max": 100}),
        (chime(500), {"trees": LISTED, "spectral_indices": [-3]}),
    ],
)
def test_triggers_are_those_of_shifted_channels_and_plain_filters(axes, settings, monkeypatch):
    monkeypatch.setattr(SearchPlan, "history", lambda *_: 0)
    plan, rng, pieces = Search(threshold=100, **settings).plan(axes), np.random.default_rng(0), []
    # Pairs of opposite signs have a mean of 0 and a variance of 1 in every block, which the weighting keeps.
    data = rng.permuted(np.tile(np.float32([1, -1]), (axes.nfreq, 5, plan.block // 2)), axis=2)
    data = data.reshape(axes.nfreq, -1)
    kept = np.broadcast_to((np.arange(axes.nfreq) % 5 > 0)[:, None], data.shape)
    search_segment(plan, data, kept, on_triggers=pieces.append)
    for index, tree in enumerate(plan.trees):
        snr = np.concatenate([piece.snr[:, 0, 0] for piece in pieces if piece.tree == index], axis=1)
        first = next(piece.first for piece in pieces if piece.tree == index)
        start, stop, bins = tree.bins(3072), tree.bins(3072 + 512), oracle.binned(data * kept, tree)
        for group in len(snr) - 1, rng.integers(len(snr)):
            spectra = range(len(spectra_of(plan, tree).table))
            expected = [oracle.triggers(plan, tree, s, group, bins, kept[:, 0], start, stop) for s in spectra]
            found = snr[group, start // tree.time_coarse_graining - first :][: len(expected[0])]
            np.testing.assert_allclose(found, np.max(expected, axis=0), atol=0.05)  # bfloat16, four times


@pytest.mark.parametrize(
    "axes", [chime(8192), chime(7), Axes(337, 1100.0, 1500.0, 1e-3), Axes(900, 100.0, 900.0, 1e-2)]
)
def test_every_trial_adds_each_channel_once_close_to_its_true_delay(axes):
    plan, rng = Search().plan(axes), np.random.default_rng(0)
    for tree in plan.trees:
        for trial in 0, rng.integers(tree.trials), tree.trials - 1:
            true = (
                (tree.first_sweep + trial * tree.sweep_step) * plan.layout.channel_delays / tree.bin_samples
            )
            errors = oracle.channel_lags(plan, tree, trial) - true
            assert np.sqrt(np.mean(errors**2)) < 0.55 + 0.15 * tree.partial_step / tree.bin_samples


@pytest.mark.parametrize(
    ("axes", "settings"),
    [
        (chime(4100), {"dm_max": 30, "scattering_ms": [0, 20]}),
        (chime(32), {"dm_max": 30, "spectral_indices": [-1, 0, 1]}),
        (Axes(3, 700.0, 4000.0, 1e-4), {"dm_max": 40, "max_width_ms": 30}),
        (Axes(130, 400.0, 800.0, 1e-3, ref_dm=50), {"dm_max": 300, "subband_trials": True}),
        (chime(100), {"trees": LISTED, "running_variance": {"normalisation": "measured"}}),
    ],
)
def test_a_storm_with_gaps_gives_finite_events_of_every_kind(axes, settings):
    """This is here for the test below, as it takes every path through the kernels."""
    data = noise(axes, 6000)
    data[::3, ::97] += 30
    Pulse(4000 * axes.dt_s, 20, 150 * axes.dt_s, 500).add_to(data, axes)
    kept = np.broadcast_to(np.arange(6000) // 1100 != 2, data.shape)
    events = find_events(data, axes, kept, **settings)
    assert len(events) > 3
    assert all(
        np.isfinite(events[name]).all() for name in ("time_s", "dm", "snr", "width_s", "concentration")
    )


def test_the_kernels_stay_inside_their_arrays():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "storm_with_gaps",
    ]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "5 passed" in done.stdout, done.stdout[-3000:]


@seeds
def test_count_kept(seed):
    rng = np.random.default_rng(seed)
    kept, usable = rng.random((10, NT)) > 0.4, np.uint16(0xFFFF) * (rng.random(10) > 0.3)
    totals = np.full((3, NT + 1), 2**32 - 100, np.uint32)
    count_kept(
        np.packbits(kept, axis=1, bitorder="little").view(np.uint16), usable, np.array([0, 1, 6, 10]), totals
    )
    assert (totals[:, 0] == 2**32 - 100).all()
    np.testing.assert_array_equal(np.diff(totals), np.add.reduceat(kept * (usable > 0)[:, None], [0, 1, 6]))


@seeds
def test_sum_along_sweeps(seed):
    rng = np.random.default_rng(seed)
    ring, weights = rng.random((7, 200), np.float32), rng.random((2, 3), np.float32)
    sweeps, tops = rng.uniform(-150, 150, 40), np.array([0, 0, 1, 1, 1, 1, 2])
    subbands = MaskSubbands(rng.random(7), np.array([0, 2, 6, 7]), rng.uniform(0, 9, 3))
    out, means = np.zeros((2, 40, 64), np.float32), np.zeros((40, 3), np.float32)
    sum_along_sweeps(np.c_[ring, ring[:, :64]], 190, sweeps, subbands, weights, out, means)
    firsts = np.rint(190 + subbands.aheads[tops] - sweeps[:, None] * subbands.delays).astype(int)
    along = ring[np.arange(7)[:, None], (firsts[..., None] + np.arange(64)) % 200]
    np.testing.assert_allclose(out, np.einsum("sb,rbc->src", weights[:, tops], along), 1e-5)
    np.testing.assert_allclose(means, np.add.reduceat(along.sum(axis=2), [0, 2, 6], axis=1), 1e-5)


@seeds
def test_local_maxima_and_highest_by_row(seed):
    rng = np.random.default_rng(seed)
    snr = np.where(rng.random((2, 20, 30)) < 0.2, -np.inf, rng.integers(0, 30, (2, 20, 30))).astype(
        np.float32
    )
    around = sliding_window_view(np.pad(snr, ((0, 0), (1, 1), (1, 1))), (3, 3), (1, 2)).max(axis=(3, 4))
    out = np.zeros(snr.size + 1, np.int64)
    count = local_maxima(snr, np.zeros(snr.shape, np.int64), 22.0, (0.0, 0.0), out)
    np.testing.assert_array_equal(out[:count], np.flatnonzero((snr == around) & (snr >= 22)))
    rows = np.full((2, 30), -np.inf, np.float32)
    highest_by_row(snr, np.array([0, 4]), np.array([5, 20]), rows)
    np.testing.assert_array_equal(rows, [snr[:, :5].max(axis=(0, 1)), snr[:, 4:].max(axis=(0, 1))])


def weighed(data, kept, sums=0.0, counts=0.0):
    history = [np.zeros((len(data), 2)) + np.reshape(each, (-1, 1)) for each in (sums, counts)]
    levels = Levels(*history, 0, True, np.zeros(len(data)), np.zeros(len(data), np.uint16))
    rows = np.empty(data.shape, np.float32)
    words = np.packbits(kept, axis=1, bitorder="little").view(np.uint16)
    weigh_channels(np.float32(data), words, levels, 0, rows)
    return rows, levels.usable > 0


@seeds
def test_weigh_channels(seed):
    rng = np.random.default_rng(seed)
    kept = rng.random((10, NT)) > rng.random((10, 1)) * 0.8
    kept[3, 5:] = False
    data = rng.standard_normal((10, NT)) * 10.0 ** rng.uniform(-3, 3, (10, 1))
    data += data.std(axis=1, keepdims=True) * 10.0 ** rng.uniform(-1, 3, (10, 1))
    data[4] = 7.7
    rows, usable = weighed(data, kept)
    kept[3:5] = False  # too few samples, and no noise
    plain = np.ma.array(data, mask=~kept)
    expected = (plain - plain.mean(axis=1, keepdims=True)) / plain.std(axis=1, keepdims=True)
    np.testing.assert_allclose(rows, expected.filled(0), atol=2e-3)
    np.testing.assert_array_equal(usable, kept.any(axis=1))


def test_outliers_do_not_count_in_a_channels_noise():
    data = np.random.default_rng(0).standard_normal((1, 1024))
    expected = (data[0, 12:] - data[0, 12:].mean()) / data[0, 12:].std()
    data[0, :12] = np.geomspace(10, 1e9, 12)
    np.testing.assert_allclose(weighed(data, np.ones(data.shape, bool))[0][0, 12:], expected, atol=2e-3)


def test_a_level_comes_from_earlier_blocks_unless_it_has_moved():
    data = np.tile([1.0, -1.0], (2, 512)) + np.array([[0.1], [0.5]])
    rows, _ = weighed(data, np.ones(data.shape, bool), sums=0.0, counts=9 * 1024)
    np.testing.assert_allclose(rows.mean(axis=1), [0.09, 0], atol=1e-3)


@pytest.mark.parametrize(("piece", "phase"), [(1600, 333), (256, 8), (2048, 0)])
def test_blocks_are_recut_on_the_grid_of_the_search(piece, phase):
    plan, rng = Search(dm_max=10).plan(chime(5)), np.random.default_rng(0)
    data, kept = noise(plan.axes, 4 * piece), rng.random((5, 4 * piece)) > 0.3
    reblocker, found = Reblocker(plan), np.zeros((5, 10 * 1024), np.float32)

    def note(block):
        mask = np.unpackbits(block.mask, axis=1, bitorder="little")
        found[:, (block.index + 1) * 1024 :][:, :1024] = block.intensity * mask

    for first in range(0, 4 * piece, piece):
        mask = np.packbits(kept[:, first : first + piece], axis=1, bitorder="little")
        list(map(note, reblocker.add(CleanBlock(first - phase, mask, data[:, first : first + piece]))))
    list(map(note, reblocker.flush()))
    np.testing.assert_array_equal(
        found, np.pad(data * kept, ((0, 0), (1024 - phase, 9216 + phase - 4 * piece)))
    )
