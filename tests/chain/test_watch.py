"""Watching a chain step by step."""

import numpy as np
import pytest

from rfireplay.chain import Cleaner, watch_window

from .helpers import AXES, chain_of, float_blocks, packed_blocks, random_steps


@pytest.mark.parametrize("seed", range(8))
def test_the_last_view_is_what_the_cleaner_gives(seed):
    rng = np.random.default_rng(seed)
    plan, blocks = chain_of(*random_steps(rng)).plan(AXES), (float_blocks, packed_blocks)[seed % 2](rng)
    *_, last = watch_window(plan, blocks, 0)
    pieces = [
        (piece.kept(), piece.intensity.copy()) for piece in Cleaner(plan, intensity=True).clean(blocks, 0)
    ]
    kept, intensity = map(np.hstack, zip(*pieces, strict=True))
    np.testing.assert_array_equal(last.weights > 0, kept)
    np.testing.assert_allclose(last.intensity * kept, intensity, atol=1e-3)


def test_a_subpipeline_shows_its_copy_and_then_its_effect():
    chain = chain_of({"subpipeline": {"df": 2, "dt": 4, "steps": [{"static_mask": {"ranges": [700, 800]}}]}})
    views = watch_window(chain.plan(AXES), packed_blocks(np.random.default_rng(0)), 0)
    assert [(view.name, view.path, view.weights.shape, view.weights[:12].any()) for view in views] == [
        ("input", (), (96, 1024), True),
        ("downsample", (1, 0), (48, 256), True),
        ("static_mask", (1, 1), (48, 256), False),
        ("subpipeline", (1,), (96, 1024), False),
    ]
