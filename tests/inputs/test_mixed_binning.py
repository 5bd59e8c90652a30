import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rfireplay.acquisition.reader import noise_level
from rfireplay.formats import write_msgpack
from rfireplay.samples import FloatBlock, PackedBlock
from tests.inputs.files import EPOCH_NS, SPAN, only_beam, samples, values

SIGMA = np.linspace(1, 3, 1024, dtype=np.float32)[:, None]


def write_noise(folder, index, binning):
    """What L1 would keep of white noise of SIGMA, with a missing packet."""
    data = np.random.default_rng(index).normal(128, 25, (1024, 1024)).round().clip(1, 254).astype(np.uint8)
    data[7, 16:32] = 0
    scales = np.tile(SIGMA / np.float32(25 * binning**0.5), 64)
    block = PackedBlock(0, data, scales, 50 - 128 * scales)
    write_msgpack(
        folder / f"{index}.msgpack", block, beam=1, fpga=index * SPAN, epoch_ns=EPOCH_NS, binning=binning
    )
    return values(block)


@pytest.fixture(scope="module")
def dump(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dump")
    stored = [write_noise(folder, index, binning) for index, binning in [(8, 4), (12, 2), (14, 1)]]
    beam = only_beam(folder)
    return beam, stored, samples(beam)


def test_each_stored_sample_keeps_its_time_and_its_value(dump):
    beam, stored, found = dump
    assert (beam.spans(), beam.axes.dt_s, beam.clock.fpga(0)) == ([(0, 7168)], 0.00098304, 8 * SPAN)
    assert_allclose(found[:, :4096].reshape(1024, -1, 4).mean(axis=2), stored[0], rtol=1e-6)
    assert_allclose(found[:, 4096:6144].reshape(1024, -1, 2).mean(axis=2), stored[1], rtol=1e-6)
    assert_array_equal(found[:, 6144:], stored[2])


@pytest.mark.parametrize("width", [1, 2, 3, 8, 32])
def test_noise_is_white_at_one_level_throughout(dump, width):
    whitened = np.nan_to_num((dump[2] - 50) / SIGMA)
    for start in (0, 4096, 6144):
        boxcars = whitened[:, start + 1 : start + 961].reshape(1024, -1, width).sum(axis=2)
        assert boxcars.std() == pytest.approx(width**0.5, rel=0.015)


def test_any_interval_gets_the_same_samples(dump):
    beam, _, found = dump
    assert_array_equal(samples(beam.part(4001, 4300), 4001, 4300), found[:, 4001:4300])


def test_where_binnings_overlap_the_finest_is_read(tmp_path):
    coarse = write_noise(tmp_path, 0, 4)
    fine = write_noise(tmp_path, 1, 1)
    beam = only_beam(tmp_path)
    assert [(file.start, file.binning) for file in beam.files] == [(0, 4), (1024, 1), (2048, 4)]
    assert_array_equal(samples(beam, 1024, 2048), fine)
    assert_allclose(
        samples(beam, 2048, 2112).reshape(1024, -1, 4).mean(axis=2), coarse[:, 512:528], rtol=1e-6
    )


def test_the_noise_level_ignores_drifts_spikes_and_missing_samples():
    rng = np.random.default_rng(0)
    intensity = (2 * rng.normal(size=(50, 1024)) + np.linspace(0, 100, 1024)).astype(np.float32)
    intensity[:, ::50] += 200
    weights = np.ones_like(intensity)
    weights[0] = weights[:, 300:500] = intensity[:, 300:500] = 0
    level = noise_level(FloatBlock(0, intensity, weights))
    assert level[0] == 0
    assert_allclose(level[1:], 2, rtol=0.12)
