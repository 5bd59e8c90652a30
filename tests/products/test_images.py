from itertools import pairwise

import numpy as np
import pytest

from rfireplay.products import edges_of, recorded
from rfireplay.products.cells import mean_image, peak_image


@pytest.mark.parametrize("seed", range(8))
def test_recorded_counts_the_samples_of_spans_in_each_bin(seed):
    rng = np.random.default_rng(seed)
    spans = np.sort(rng.choice(200, 8, replace=False)).reshape(-1, 2).tolist()
    edges = np.unique(rng.integers(0, 220, 12))
    present = np.zeros(220, int)
    for start, stop in spans:
        present[start:stop] = 1
    assert recorded(spans, edges).tolist() == [part.sum() for part in np.split(present, edges)[1:-1]]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the oracle's empty cells
@pytest.mark.parametrize("seed", range(8))
def test_images_do_not_depend_on_how_their_columns_arrive(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((10, 97)) < 0.3, np.nan, rng.normal(size=(10, 97))).astype(np.float32)
    values[:, 40:60] = np.nan
    cuts = np.unique([0, 97, *rng.integers(97, size=5)])
    parts = [(100 + a, values[:, a:b]) for a, b in pairwise(cuts)]
    rows, columns = edges_of(0, 10, 4), edges_of(100, 197, int(rng.integers(1, 120)))
    blocks = np.split(values, columns[1:-1] - 100, axis=1)
    means = [[np.nanmean(cell) for cell in np.split(block, rows[1:-1])] for block in blocks]
    np.testing.assert_allclose(mean_image(parts, rows, columns), np.transpose(means), atol=1e-6)
    peaks = [np.nanmax(block, axis=1) for block in blocks]
    np.testing.assert_array_equal(peak_image(parts, 10, columns), np.transpose(peaks))
