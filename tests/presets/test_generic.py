from dataclasses import replace

import numpy as np
import pytest

from rfireplay import Burst
from rfireplay.chain import load_chain
from rfireplay.samples import Axes

from .sky import L_BAND, cleaned, highest_zero_dm_snr, noise, shape_of, share_kept

NT = 2048
TIME = np.arange(NT, dtype=np.float32)
LEVELLED = [{"polynomial_detrender": {"degree": 1, "window": NT}}]  # all that a chain needs for clean noise


def wander(values, rng):
    values += np.float32(0.02) * rng.standard_normal(NT, np.float32).cumsum()


def hum(values, rng):
    values += 2 * np.abs(np.sin(TIME * np.pi / 20))


def impulses(values, rng):
    for first, length in zip(range(100, 1900, 250), 2 ** np.arange(8), strict=True):
        values[:, first : first + length] += 25 / np.sqrt(len(values) * length)


def jumps(values, rng):
    values += rng.normal(0, 2, 8).repeat(NT // 8).astype(np.float32)


def transmitter(values, rng):
    values[len(values) // 5 : len(values) // 3] += 3 * (rng.random(NT // 16) < 0.4).repeat(16)


def lost_packets(values, rng):
    for first in range(50, 1900, 300):
        values[: len(values) // 8, first : first + rng.integers(10, 200)] = 0


@pytest.mark.parametrize("add", [wander, hum, impulses, jumps, transmitter, lost_packets])
@pytest.mark.parametrize("nfreq", [32, 200])
def test_interference_goes_and_a_burst_stays(add, nfreq):
    axes = replace(L_BAND, nfreq=nfreq)
    values = noise(axes, NT)
    add(values, np.random.default_rng(1))
    assert highest_zero_dm_snr(cleaned(LEVELLED, axes, values)[0]) > 8
    assert highest_zero_dm_snr(cleaned("generic", axes, values)[0]) < 6.5
    assert share_kept("generic", axes, values, shape_of(axes, NT, Burst(1.2, 300, 0.004, 40))) > 0.8


def test_clean_noise_is_left_alone():
    values = noise(L_BAND, NT)
    intensity, kept = cleaned("generic", L_BAND, values)
    assert kept.all()
    np.testing.assert_allclose(intensity, cleaned(LEVELLED, L_BAND, values)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("axes", "dm", "width_s", "snr"),
    [
        (Axes(64, 1368.0, 1432.0, 0.0005), 30, 0.0033, 25),  # its sweep is under two widths
        (Axes(8, 1400.0, 1450.0, 0.0005), 300, 0.003, 300),
        (Axes(336, 1129.0, 1465.0, 0.00127), 114, 0.001, 5000),
        (Axes(192, 40.0, 80.0, 0.084), 2, 0.168, 30),
        (Axes(100, 1000.0, 1800.0, 2e-6), 0.2, 1e-5, 200),
    ],
)
def test_bright_and_nearly_undispersed_bursts_are_kept(axes, dm, width_s, snr):
    chain = load_chain("generic", settings=[f"window={NT}"])
    shape = shape_of(axes, NT, Burst(1500 * axes.dt_s, dm, width_s, snr))
    assert share_kept(chain, axes, noise(axes, NT), shape) > 0.93


def test_a_bright_pulsar_is_kept():
    shape = shape_of(L_BAND, NT, *(Burst(time_s, 68, 0.002, 150) for time_s in np.arange(0.1, 2, 0.089)))
    assert share_kept("generic", L_BAND, noise(L_BAND, NT), shape) > 0.95


@pytest.mark.parametrize("snr", [7, 20, 1000])
def test_dedispersed_data_keeps_its_bursts(snr):
    values, shape = noise(L_BAND, NT), shape_of(L_BAND, NT, Burst(1, 0, 0.004, snr))
    assert share_kept("generic", replace(L_BAND, ref_dm=500), values, shape) > 0.8
    assert share_kept("generic", L_BAND, values, shape) < 0.4


@pytest.mark.parametrize(
    ("chain", "changes", "remarks"),
    [
        ("generic", {}, []),
        ("generic", {"ref_dm": 500}, ["box_clipper removes no", "broadband_detrender does nothing"]),
        ("generic", {"nfreq": 4}, ["burst_guard does", "box_clipper does", "channel", "broadband"]),
        ([{"broadband_detrender": {"bins": 12, "window": NT}}], {}, ["broadband_detrender does nothing"]),
        ("chime-2021-03", {"nfreq": 1024, "ref_dm": 500}, ["subpipeline has a", "spline_detrender removes"]),
    ],
)
def test_a_step_that_does_nothing_says_so(chain, changes, remarks):
    said = load_chain(chain).plan(replace(L_BAND, **changes)).remarks
    assert len(said) == len(remarks) and all(map(str.startswith, said, remarks))


@pytest.mark.parametrize(
    "change",
    [
        "set: {rounds: 5}",
        "set: {std_sigma: 3, intensity_sigma: 6}",
        "set: {window: 1024}",
        "set: {broadband_detrender.bins: 1, broadband_detrender.epsilon: 0.01}",
        "set: {broadband_detrender.min_sweep_s: 0.1, broadband_detrender.window: 1024}",
        "set: {round.sigma: 5, std_dev_clipper.sigma: 5, intensity_clipper.niter: 2, detrenders.degree: 2}",
        "groups: {round: [{std_dev_clipper: {axis: freq, sigma: $std_sigma, window: $window}}]}",
        "groups: {detrenders: [{polynomial_detrender: {degree: 3, window: $window}}]}",
        "append: [round, detrenders]",
    ],
)
def test_files_that_extend_the_released_generic_still_work(change):
    chain = load_chain(f"extends: generic\n{change}\n")
    assert chain.plan(L_BAND) != load_chain("generic").plan(L_BAND)
    assert cleaned(chain, L_BAND, noise(L_BAND, 1000))[1].mean() > 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_hostile_data_gives_finite_output_without_a_warning(seed):
    rng = np.random.default_rng(seed)
    axes, nt = replace(L_BAND, nfreq=[1, 8, 9, 33, 130, 17][seed]), int(rng.choice([3, 100, 1500]))
    values = noise(axes, nt) + shape_of(axes, nt, Burst(nt * axes.dt_s, 50, 0.004, 100))
    values *= np.float32([1, 1e-25, 1e25][seed % 3])
    values.flat[rng.integers(values.size, size=6)] = np.nan, np.inf, 3e38, -3e38, 0, 1e-44
    values[-1], weights = 5, (rng.random(values.shape) < [1, 0.5][seed % 2]).astype(np.float32)
    chain = load_chain("generic", settings=[f"window={rng.choice([100, 1024, 3000])}"])
    assert np.isfinite(cleaned(chain, axes, values, weights)[0]).all()
