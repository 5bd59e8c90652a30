from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rfireplay.bursts import Burst
from rfireplay.samples import Axes
from rfireplay.sweeps import (
    PulseSums,
    RunningSums,
    SweepSums,
    Tracks,
    block_of,
    delay_s,
    duration_s,
    extent_s,
    passing_s,
    smearing_s,
)

AXES = Axes(64, 400, 800, 0.001)
DEDISPERSED = replace(AXES, ref_dm=100)
SWEEP_S = 4148.806 * (400**-2 - 800**-2)  # of one unit of DM


def test_delays_are_those_of_the_dm_that_is_left_in_the_data():
    assert delay_s(AXES, 100, 800) == pytest.approx(100 * SWEEP_S)
    assert delay_s(DEDISPERSED, [100, 130], 800) == pytest.approx([0, 30 * SWEEP_S])
    assert passing_s(DEDISPERSED, 5, 130, [800, 400]) == pytest.approx([5 - 30 * SWEEP_S, 5])


def test_below_the_reference_dm_a_sweep_runs_backwards():
    assert duration_s(DEDISPERSED, 60) == pytest.approx(40 * SWEEP_S)
    assert extent_s(DEDISPERSED, 5, 60) == pytest.approx((5, 5 + 40 * SWEEP_S))
    assert extent_s(DEDISPERSED, 5, 140) == pytest.approx((5 - 40 * SWEEP_S, 5))


def test_smearing_follows_the_coherent_dm_and_not_the_reference_dm():
    axes = replace(DEDISPERSED, coherent_dm=30)
    assert smearing_s(axes, 100, axes.centres_mhz()).sum() == pytest.approx(70 * SWEEP_S)
    assert smearing_s(axes, 20, 600) == pytest.approx(2 * 4148.806 * 10 * 6.25 / 600**3, rel=1e-3)


@pytest.mark.parametrize("dm", [70, 100, 140])
def test_a_pulse_in_dedispersed_data_is_summed_whole_at_its_true_dm(dm):
    times_s = 1 - 4148.806 * (dm - 100) * (400.0**-2 - AXES.centres_mhz() ** -2)
    values = np.zeros((64, 2048), np.float32)
    values[np.arange(64), (times_s / 0.001).astype(int)] = 1
    sums = SweepSums(passing_s(DEDISPERSED, 1, dm, AXES.centres_mhz()) / 0.001, 3, [0, 50, -50])
    sums.add(block_of(0, values, np.ones(values.shape, bool)))
    signal, variance = sums.by_subband(np.array([0, 16, 64]), np.full(64, 2.0), np.zeros(64), np.ones(64))
    assert signal.tolist() == [[32, 0, 0], [96, 0, 0]]
    assert variance[:, 0].tolist() == [4 * 3 * 16, 4 * 3 * 48]


@pytest.mark.parametrize("seed", range(4))
def test_an_image_that_is_summed_in_pieces_equals_plain_numpy(seed):
    rng = np.random.default_rng(seed)
    width, bins = rng.integers(2, 12, 2).tolist()
    kept = rng.random((9, 200)) < 0.7
    values = np.where(kept, rng.normal(size=kept.shape), np.nan).astype(np.float32)
    firsts = rng.integers(-width * bins - 20, 220, 9)
    sums = SweepSums.image(firsts + width * bins / 2, width, bins)
    for piece in np.split(np.arange(200), np.sort(rng.choice(np.arange(1, 200), 3, replace=False))):
        sums.add(block_of(piece[0], values[:, piece], kept[:, piece]))

    padded = np.pad(values, ((0, 0), (1000, 1000)), constant_values=np.nan)
    lined_up = np.take_along_axis(padded, 1000 + firsts[:, None] + np.arange(width * bins), 1).astype(float)
    cells = lined_up.reshape(9, bins, width)
    np.testing.assert_allclose(sums.sums, np.nansum(cells, axis=2), atol=1e-5)
    np.testing.assert_array_equal(sums.counts, np.isfinite(cells).sum(axis=2))
    enough = np.isfinite(lined_up).sum(axis=1) >= 3
    variances = sums.moments(least_samples=3)[1]
    np.testing.assert_allclose(variances[enough], np.nanvar(lined_up[enough], axis=1), rtol=1e-5)
    assert not variances[~enough].any()


def test_the_sums_around_a_pulse_equal_plain_numpy():
    rng = np.random.default_rng(0)
    values, kept, inner = rng.normal(3, 1, (6, 90)).astype("f4"), *(rng.random((n, 90)) < 0.8 for n in (6, 3))
    marks = rng.uniform(-40, 130, (6, 1)) + np.array([-30, -4, -1.3, 2.4, 6, 33])
    marks[0] += 45 - marks[0, 2]
    sums = PulseSums(marks + 500)
    sums.add(500, slice(None), values, kept, inner)
    on_pulse = sums.on_sum, sums.on_filter, sums.on_filter_squared
    out = np.column_stack(
        [*on_pulse, sums.off_sum, sums.off_count, sums.off_squares, sums.off_jumps, sums.off_pairs]
    )

    t, usable, at = np.arange(90), kept & np.repeat(inner, 2, axis=0), marks.T[..., None]
    on = np.clip(np.minimum(t + 1, at[3]) - np.maximum(t, at[2]), 0, None) * usable
    off = usable & sum((t >= np.floor(at[k])) & (t < np.floor(at[k + 1])) for k in (0, 4)).astype(bool)
    pairs = off[:, 1:] & off[:, :-1]
    parts = on * values, on, on**2, off * values, off, off * values**2, pairs * np.diff(values) ** 2, pairs
    np.testing.assert_allclose(out, np.column_stack([part.sum(axis=1) for part in parts]), rtol=1e-5)


def test_running_sums_add_each_row_to_its_subband_and_nothing_from_outside():
    cells = np.stack([np.arange(30).reshape(3, 10), np.ones((3, 10))], axis=-1).astype(np.float32)
    running = RunningSums(cells, np.array([0, 0, 1]))
    signal, variance = running.boxes(np.array([[0, 2, 7]]), np.array([[1, 2, 3]]), np.array([[0, 2]]), 2)
    assert signal.tolist() == [[[0 + 12 + 13, 2 + 14 + 15], [27 + 28 + 29, 29]]]
    assert variance.tolist() == [[[3, 3], [3, 1]]]


@pytest.mark.parametrize("axes", [AXES, DEDISPERSED])
def test_sweeps_match_alike_whatever_the_reference_dm(axes):
    events = pd.DataFrame({"time_s": [5, 5.01, 5, 9], "dm": [60, 60.2, 80, 60], "width_s": 0.004, "snr": 10})
    near, shared, _ = Tracks(events, axes).crossing(Burst(5, 60, 0.004))
    assert near[shared > 0.5].tolist() == [0, 1]
