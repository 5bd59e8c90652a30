import shutil

import pytest

import rfireplay
from rfireplay.simulate.acquisition import simulate_acquisition
from tests.replay.archive import in_this_process
from tests.replay.support import BURSTS, SEARCH


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """Two beams of 22 chunks, so that the last window is partial. Beam 72 lacks its seventh chunk."""
    folder = tmp_path_factory.mktemp("replay") / "données 1"
    ingredients = "bandpass", "missing", "lte", "tv", "narrowband"
    simulate_acquisition(folder, "quiet", seconds=22, beams=(72, 73), ingredients=ingredients, bursts=BURSTS)
    chunks = sorted((folder / "beam_0072").iterdir())
    assert len(chunks) == 22
    chunks[6].unlink()
    return folder


@pytest.fixture
def own_data(data, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(data, tmp_path / "data")


@pytest.fixture(scope="session")
def search(tmp_path_factory):
    """A search with short sweeps, which is quick."""
    path = tmp_path_factory.mktemp("search") / "short.yaml"
    path.write_text(SEARCH)
    return path


@pytest.fixture(scope="session")
def reference(data, search, tmp_path_factory):
    """Each beam in one piece, in this process, so that later workers also inherit the loaded kernels."""
    with pytest.MonkeyPatch.context() as patch:
        in_this_process(patch)
        run = rfireplay.run(data, tmp_path_factory.mktemp("reference"), search=search, segment_s=1e6)
    assert run.finished and run.segments_done() == (2, 2)
    return run


@pytest.fixture(scope="session")
def unsearched(data, reference, tmp_path_factory):
    return rfireplay.run(data, tmp_path_factory.mktemp("unsearched"), search=None, workers=1)
