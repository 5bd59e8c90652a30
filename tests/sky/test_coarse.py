import h5py
import numpy as np
import pytest

from rfireplay.products.search_products import CoarseWriter, read_coarse
from rfireplay.samples import Axes, CleanBlock
from rfireplay.sky import coarsen, column_samples
from rfireplay.sky.coarse import FULL, row_bounds


def noisy_block(axes, start=0, nt=512):
    rng = np.random.default_rng(abs(start))
    kept = rng.random((axes.nfreq, nt)) < 0.7
    kept[3], kept[5, 4:] = False, False
    intensity = rng.normal(50, rng.uniform(0.5, 3, (axes.nfreq, 1)), kept.shape)
    intensity[7] += 5 * (np.arange(nt) // 64 % 2)
    intensity[9] = 4
    intensity = (intensity * kept).astype(np.float32)
    return CleanBlock(start, np.packbits(kept, axis=1, bitorder="little"), intensity)


@pytest.mark.parametrize(
    "axes", [Axes(250, 400, 800, 1e-3), Axes(40, 1200, 1500, 0.02), Axes(96, 1, 2, 5e-6)]
)
def test_the_coarse_waterfall_equals_a_plain_sum(axes):
    block = noisy_block(axes)
    kept = block.kept().copy()
    kept[[5, 9]] = False  # one has too few samples, and the other is constant
    samples = np.ma.array(block.intensity.astype(float), mask=~kept)
    centred = (samples - samples.mean(axis=1)[:, None]).filled(0)
    samples = ((samples - samples.mean(axis=1)[:, None]) / samples.std(axis=1)[:, None]).filled(0)
    bounds, dt = row_bounds(axes), column_samples(axes)
    sums, counts = (
        np.add.reduceat(each.reshape(axes.nfreq, -1, dt).sum(axis=2), bounds[:-1]) for each in (samples, kept)
    )
    products = samples[:, 16:] * samples[:, :-16], centred[:, 16:] * centred[:, :-16], centred**2
    products += (np.maximum(samples, 0) ** 3,)
    flicker = np.add.reduceat(np.column_stack([each.sum(axis=1) for each in products]), bounds[:-1])
    full = np.diff(bounds)[:, None] * dt

    coarse = coarsen(block, axes)
    np.testing.assert_allclose(coarse.snr, sums / np.sqrt(full), rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(coarse.kept, FULL * counts / full, atol=1)
    np.testing.assert_allclose(
        coarse.flicker, flicker / np.maximum(counts.sum(axis=1)[:, None], 1), atol=1e-3
    )
    assert coarse.flicker[:, 0].argmax() == np.searchsorted(bounds, 7, "right") - 1


def test_stored_blocks_are_read_back_by_interval(tmp_path):
    axes = Axes(16, 400, 800, 1e-3)
    blocks = [noisy_block(axes, 512 * index - 100) for index in range(40) if index != 33]
    with h5py.File(tmp_path / "segment.h5", "w") as file:
        assert read_coarse(file, 0, 10**6) == []
        writer = CoarseWriter(file, (0, 512 * 40), axes)
        for block in blocks:
            writer.add(block)
        writer.finish()
        found = read_coarse(file, 512 * 31 - 100, 512 * 35 - 100)
    assert [block.start for block in found] == [512 * index - 100 for index in (31, 32, 34)]
    np.testing.assert_array_equal(found[2].snr, coarsen(blocks[33], axes).snr)
