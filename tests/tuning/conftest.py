"""A small telescope with a small chain and search, so that a whole tuning takes seconds."""

import numpy as np
import pytest

from rfireplay import Burst
from rfireplay.bursts.model import Pulse
from rfireplay.formats import write_filterbank
from rfireplay.samples import Axes
from rfireplay.tuning import tune

AXES = Axes(128, 400.0, 800.0, 0.001)
BURSTS = [Burst(3 + 3.1 * i, 60 + 20 * i, 0.004, 40) for i in range(7)]  # the real ones in the storm
CHAIN = """
steps:
  - subpipeline:
      df: 2
      steps:
        - detrenders
        - intensity_clipper: {axis: time, sigma: 6}
  - detrenders
"""
SEARCH = "extends: chime-l1\nspectral_indices: [0]\ntrees: [{size: 1024, nds: 4}, {size: 512, nds: 16}]\n"


def patches(rng, nt, rows=range(72, 112, 4), df=4, dt=32, level=2.5, duty=0.2):
    """Patches of `df` channels by `dt` samples, of `level` sigma, that come and go at random."""
    rfi = np.zeros((AXES.nfreq, nt), np.float32)
    for row in rows:
        rfi[row : row + df] = level * np.repeat(rng.random(nt // dt) < duty, dt)
    return rfi


def write(path, signal, bursts=(), seed=0, axes=AXES):
    signal = signal + np.random.default_rng(seed).normal(size=signal.shape).astype(np.float32)
    for burst in bursts:
        Pulse(burst, axes).add_to(signal, 0)
    write_filterbank(path, [100 + signal], axes, {"refdm": axes.ref_dm})
    return path


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The keywords for a tuning."""
    folder = tmp_path_factory.mktemp("configs")
    (folder / "chain.yaml").write_text(CHAIN)
    (folder / "search.yaml").write_text(SEARCH)
    return {"chain": folder / "chain.yaml", "search": folder / "search.yaml", "workers": 1}


@pytest.fixture(scope="session")
def storm(tmp_path_factory):
    path = tmp_path_factory.mktemp("storm") / "storm.fil"
    return write(path, patches(np.random.default_rng(1), 6 * 4096), BURSTS)


@pytest.fixture(scope="session")
def tuning(storm, small):
    return tune(storm, storm.parent / "tuned", **small)
