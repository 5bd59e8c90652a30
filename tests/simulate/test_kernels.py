import numpy as np
import pytest

from rfireplay.kernels.bursts import add_profiles, add_to_packets, profile_energy
from rfireplay.kernels.simulate import PacketArrays, digitise
from rfireplay.samples import PackedBlock


def plain_profile(begin, width, smear, tail, nt):
    """Many photons, each at a point of the two top hats, binned and then scattered."""
    points = (np.arange(1500) + 0.5) / 1500
    arrivals = begin + width * points[:, None] + smear * points
    binned = np.bincount(arrivals.astype(int).ravel(), minlength=nt) / arrivals.size
    decay = tail / (1 + tail)
    return np.convolve(binned, (1 - decay) * decay ** np.arange(nt))[:nt]


@pytest.mark.parametrize("seed", range(4))
def test_profiles_equal_plain_convolutions(seed):
    rng = np.random.default_rng(seed)
    begin, width, fluence = rng.uniform(0, 20, 4), rng.lognormal(1, 1), rng.uniform(1, 2, 4)
    smear, tail = rng.uniform(0, 9, 4) * [0, 1, 0, 1], rng.uniform(0, 9, 4) * [0, 0, 1, 1]
    plain = np.array([plain_profile(b, width, s, t, 200) for b, s, t in zip(begin, smear, tail, strict=True)])

    out, energy = np.zeros((4, 200), np.float32), np.empty(4)
    add_profiles(out, 0, begin, width, smear, tail, fluence)
    profile_energy(begin, width, smear, tail, energy)
    np.testing.assert_allclose(out / fluence[:, None], plain, atol=1e-3)
    np.testing.assert_allclose(energy, (plain**2).sum(axis=1), rtol=2e-3)

    part = np.zeros((4, 30), np.float32)
    add_profiles(part, 17, begin, width, smear, tail, fluence)
    assert np.array_equal(part, out[:, 17:47])


def packed(power, quantiles, gains=None, drift=None, rows=2):
    nfreq, nt = power.shape
    gains = np.ones(nfreq, np.float32) if gains is None else gains
    drift = np.ones(nt, np.float32) if drift is None else drift
    block = PackedBlock(
        0, np.empty(power.shape, np.uint8), *np.empty((2, nfreq // rows, nt // 16), np.float32)
    )
    digitise(power, gains, drift, quantiles, 7, PacketArrays(block.data, block.scales, block.offsets))
    return block


def per_sample(values, block):
    return values.repeat(block.nupfreq, axis=0).repeat(block.nt_per_packet, axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_digitised_samples_are_within_half_a_count(seed):
    rng = np.random.default_rng(seed)
    power, gains, drift = (rng.lognormal(0, 2, shape).astype(np.float32) for shape in ((8, 64), 8, 64))
    block = packed(power, np.ones(2**16, np.float32), gains, drift, rows=2**seed)
    decoded = block.decoded()
    assert decoded.weights.all()
    error = decoded.intensity - power * gains[:, None] * drift
    assert np.abs(error / per_sample(block.scales, block)).max() < 0.501


def test_digitised_noise_is_white_and_takes_every_quantile_alike():
    values = packed(np.ones((256, 1024), np.float32), np.linspace(1, 2, 2**16, dtype=np.float32)).decoded()
    noise = (values.intensity - 1.5) * np.sqrt(12)
    assert (noise.mean(), noise.std()) == pytest.approx((0, 1), abs=0.01)
    for shift in (0, 1), (0, 4), (1, 0):
        assert abs(np.mean(noise * np.roll(noise, shift, (0, 1)))) < 0.01


@pytest.mark.parametrize(("seed", "level"), [(0, 1e-4), (1, 0.01), (2, 0.3), (3, 500)])
def test_a_signal_is_added_to_packets_without_bias_or_loss(seed, level):
    rng = np.random.default_rng(seed)
    block = packed(rng.normal(10, 0.2, (256, 1024)).astype(np.float32), np.ones(2**16, np.float32))
    block.data[rng.random(block.data.shape) < 0.02] = 0
    block.data[rng.random(block.data.shape) < 0.02] = 255
    block.scales[3, 2], block.scales[4, 2], block.offsets[5, 2] = np.nan, 0, np.inf
    before, untouched = block.decoded(), block.data[:, 512:].copy()
    signal = (level * (rng.random(block.data.shape) < 0.7)).astype(np.float32)
    signal[:, 512:] = 0

    add_to_packets(signal, seed, block.data, block.scales, block.offsets)
    after, kept = block.decoded(), before.weights > 0
    assert np.array_equal(after.weights, before.weights)
    assert np.array_equal(block.data[:, 512:], untouched)
    error = after.intensity - before.intensity - signal
    assert np.all(np.abs(error[kept]) <= 1.01 * per_sample(block.scales, block)[kept])
    assert abs(error[kept & (signal > 0)].mean()) < 0.06 * level
