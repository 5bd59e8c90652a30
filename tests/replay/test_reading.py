"""What `open_run` and plain h5py give, against plain NumPy on the full arrays."""

import gc

import h5py
import numpy as np
import pytest

import rfireplay
from rfireplay.formats import write_msgpack
from rfireplay.replay import BeamFeed
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene
from tests.replay.support import WINDOW_S

GAP = np.s_[6144:7168]
pytestmark = pytest.mark.filterwarnings("ignore:Mean of empty slice")


@pytest.fixture(scope="module")
def beam(data, search, tmp_path_factory):
    options = {"search": search, "beams": [72], "segment_s": 3 * WINDOW_S, "phase": 40}
    return rfireplay.open_run(rfireplay.run(data, tmp_path_factory.mktemp("run"), **options).path).beams[72]


@pytest.fixture(scope="module")
def masked(beam):
    """1 where masked and 0 where kept, and NaN in the gap."""
    mask = beam.mask()
    assert mask.shape == (1024, 22 * 1024) and not mask[:, GAP].any()
    masked = (~mask).astype(np.float64)
    masked[:, GAP] = np.nan
    return masked


def binned(values, beam, row_edges_mhz, time_edges_s):
    rows = np.rint((800 - np.asarray(row_edges_mhz)) / beam.axes.channel_mhz).astype(int)
    columns = np.rint(time_edges_s / beam.axes.dt_s).astype(int)
    bands = np.split(values, rows)[1:-1]
    return [[np.nanmean(cell) for cell in np.split(band, columns, axis=1)[1:-1]] for band in bands]


@pytest.mark.parametrize(("start", "stop"), [(0, 22528), (1003, 17001), (5000, 5001)])
def test_any_interval_agrees_with_the_whole(beam, masked, start, stop):
    assert np.array_equal(beam.mask(start, stop), masked[:, start:stop] == 0)
    np.testing.assert_array_equal(
        beam.waterfall(start, stop), beam.waterfall()[:, start // 16 : -(-stop // 16)]
    )
    np.testing.assert_allclose(
        beam.masked_by_channel(start, stop), np.nanmean(masked[:, start:stop], 1), atol=1e-12
    )
    edges, fractions = beam.masked_by_time(start, stop, columns=50)
    assert len(fractions) <= 50
    np.testing.assert_allclose(fractions, binned(masked, beam, [800, 400], edges)[0])
    image = beam.overview("masked", start, stop, shape=(7, 30))
    np.testing.assert_allclose(
        image.values, binned(masked, beam, image.row_edges, image.time_edges_s), atol=1e-6
    )


def test_the_steps_add_up_to_the_masked_fraction(beam, masked):
    assert beam.spans == [(0, GAP.start), (GAP.stop, beam.nt)]
    steps = beam.masked_by_step()
    assert sum(share for _, share in steps) == pytest.approx(np.nanmean(masked), abs=1e-6)
    assert beam.masked_fraction == pytest.approx(np.nanmean(masked))
    missing = np.isnan(np.delete(rfireplay.read_interval(beam, 0, beam.nt).raw, GAP, axis=1)).mean()
    assert steps[0] == ("missing", pytest.approx(missing))


def test_overviews_show_the_input_and_the_bursts(beam):
    image = beam.overview("raw", 4096, 9216)
    raw = np.pad(rfireplay.read_interval(beam, 4096, 9216).raw, ((0, 0), (4096, 0)))
    np.testing.assert_allclose(
        image.values, binned(raw, beam, image.row_edges, image.time_edges_s), rtol=1e-4
    )
    plane, top = beam.dm_time(columns=40), beam.events.nlargest(1, "snr").iloc[0]
    row, column = np.unravel_index(np.nanargmax(plane.values), plane.values.shape)
    assert plane.time_edges_s[column] <= top.time_s <= plane.time_edges_s[column + 1]
    assert plane.row_edges[row] == pytest.approx(top.dm, rel=0.1)
    assert top.utc == beam.clock.iso(top.time_s) and top.fpga == beam.clock.fpga(top.time_s)


def test_plain_h5py_reads_the_products(beam, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File(beam.run.path / "beams/0072/beam.h5") as file:
        np.testing.assert_array_equal(file["waterfall"][:], beam.waterfall())
        assert file.attrs["dt_s"] == beam.axes.dt_s and file["freq_mhz"][0] > file["freq_mhz"][-1]
        np.testing.assert_array_equal(file["masked_by_channel"], beam.masked_by_channel())
        group = file["mask"][max(file["mask"])]
        part, start = slice(*group["first_row"][1:3]), group["start"][1]
        packed = np.repeat(group["rows"][part], group["repeats"][part], axis=0)
    assert np.array_equal(np.unpackbits(packed, axis=1, bitorder="little"), beam.mask(start, start + 1024))


def test_hours_of_gap_cost_no_disk_and_a_later_acquisition_stays_apart(search, tmp_path):
    block = Receiver(make_scene("noise", seconds=1), 72).chunk(0)
    for index, epoch in (0, 1), (1, 1), (72_000, 1), (0, 2):
        fpga, epoch_ns = index * 1024 * 384, (1_600_000_000 + epoch * 10**6) * 10**9
        write_msgpack(tmp_path / f"{epoch}-{index}.msg", block, beam=72, fpga=fpga, epoch_ns=epoch_ns)
    run = rfireplay.run(tmp_path, tmp_path / "run", search=search, workers=1)
    assert list(run.beams) == [72, (72, 1)] and run.beams[72, 0] is run.beams[72]
    first = run.beams[72]
    assert first.nt == 72_001 * 1024 and first.samples == 3 * 1024
    assert sum(path.stat().st_size for path in run.path.rglob("*")) < 10**6
    assert first.mask(first.nt - 1024).any()
    assert np.isfinite(first.overview("waterfall", shape=(8, 100)).values).any(axis=0).sum() == 2


def test_reading_an_interval_leaves_no_samples_for_the_garbage_collector(unsearched):
    gc.collect()
    gc.disable()
    try:
        rfireplay.read_interval(unsearched.beams[73], 0, 16)
        assert not [each for each in gc.get_objects() if isinstance(each, BeamFeed)]
    finally:
        gc.enable()
