import shutil

import pytest

import rfireplay
from rfireplay.bursts import Burst

FAINT, BRIGHT = Burst(3.0, 100, 0.004, 10.5), Burst(6.5, 150, 0.008, 45)


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """Eight seconds of one beam, with a faint burst and a bright one."""
    folder = tmp_path_factory.mktemp("report") / "data"
    rfireplay.simulate_acquisition(folder, "noise", seconds=8, channels=1024, bursts=[FAINT, BRIGHT])
    return folder


@pytest.fixture(scope="session")
def replay(data, tmp_path_factory):
    search = data.with_name("search.yaml")
    search.write_text("dm_max: 300\n")

    def run(inputs=data, name="run", **options):
        out = tmp_path_factory.mktemp("run") / name
        return rfireplay.run(inputs, out, **{"search": search, "workers": 1} | options)

    return run


@pytest.fixture(scope="session")
def run(replay):
    return replay()


@pytest.fixture
def own_data(data, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(data, tmp_path / "data")
