import numpy as np
import pytest

import rfireplay
from tests.export.presto import ARRIVAL_S, AXES, DM, SKY
from tests.inputs.files import TSAMP, filterbank


@pytest.fixture(scope="package")
def run(tmp_path_factory):
    """Six seconds with a burst, a dead channel, three that die, and no file for the second one."""
    folder = tmp_path_factory.mktemp("export")
    data = np.random.default_rng(0).normal(size=(6000, 1, 64))
    first = np.rint((ARRIVAL_S - AXES.time_to_edge_s(DM, AXES.centres_mhz())) / TSAMP).astype(int) - 2
    data[first + np.arange(4)[:, None], 0, np.arange(64)] += 1.5
    data = (50 + data * np.linspace(1, 2, 64)).astype(np.float32)
    data[:, :, 9] = data[4148:, :, 20:23] = 0
    for start, stop in [(0, 1000), (2100, 6000)]:
        filterbank(
            folder / f"{start}.fil", data[start:stop], 32, tstart=59000.5 + start * TSAMP / 86400, **SKY
        )
    return rfireplay.run([folder], folder / "run", chain="generic", dm_max=600, workers=1)
