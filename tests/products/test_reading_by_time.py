"""A beam's products by sample, by time, and as a Dataset."""

from datetime import UTC, datetime

import dask.array
import numpy as np
import pytest
from astropy import units
from astropy.time import Time

from rfireplay import InputError
from rfireplay.products import BeamRun
from rfireplay.times import Clock, unix_ns_of_mjd
from tests.replay.archive import FILE, Archive, filterbanks, in_this_process

START_MJD = 59000.5  # of the archive, which is 2020-05-31 at noon
TWO_SECONDS = [
    2,
    "2s",
    2000 * units.ms,
    np.timedelta64(2, "s"),
    "2020-05-31T12:00:02",
    datetime(2020, 5, 31, 12, 0, 2, tzinfo=UTC),
    np.datetime64("2020-05-31T12:00:02", "ns"),
    Time("2020-05-31T12:00:39", scale="tai"),
    Time(START_MJD + 2 / 86400, format="mjd"),
    START_MJD + 2 / 86400,
    f"MJD {START_MJD + 2 / 86400}",
]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("arrays")
    archive = Archive(folder, filterbanks(folder, 8), saved=8)
    archive.remove(5)
    with pytest.MonkeyPatch.context() as patch:
        in_this_process(patch)
        yield archive


@pytest.fixture(scope="module")
def beam(archive):
    return archive.run(waterfall="6x10", segment_s=2.1).beams[0]


@pytest.mark.parametrize("time", TWO_SECONDS, ids=repr)
def test_every_form_of_a_time_means_the_same(archive, beam, time):
    assert beam.sample_at(time) == 2000
    assert np.array_equal(beam.mask(start_s=1.5, stop_s=time), beam.mask(1500, 2000))
    assert archive.run(archive.root / "part", stop=time, overwrite=True).beams[0].stop == 2048


def test_an_mjd_is_never_taken_for_seconds():
    clock = Clock(unix_ns_of_mjd(START_MJD))
    assert clock.seconds(START_MJD - 30.25, 60) == pytest.approx(-30.25 * 86400)
    assert [clock.seconds(seconds, 60) for seconds in (86400, 50000, 1e9)] == [86400, 50000, 1e9]
    assert clock.seconds(45000.5, 80000) == 45000.5
    with pytest.raises(InputError, match="could be seconds or an MJD"):
        clock.seconds(START_MJD + 0.1, 80000)
    with pytest.raises(InputError, match="no UTC"):
        Clock().seconds(START_MJD, 60)


def test_iso_takes_arrays(beam):
    texts = beam.clock.iso(np.array([[0, 1.5]]))
    assert texts.tolist() == [["2020-05-31T12:00:00.000000Z", "2020-05-31T12:00:01.500000Z"]]
    assert beam.clock.iso(1.5) == texts[0, 1] and Clock().iso([1.5]) is None


def test_floats_are_samples_as_before_with_a_warning(beam, caplog):
    expected = beam.mask(500, 510)
    assert not caplog.text
    assert np.array_equal(beam.mask(500.0, 510.5), expected) and "samples here" in caplog.text
    with pytest.raises(InputError, match="not both"):
        beam.waterfall(500, start_s=2)


@pytest.mark.parametrize(("start", "stop"), [(-1024, None), (-300, -100), (10, -10), (-(10**9), 50)])
def test_negative_ends_count_as_in_a_slice(beam, start, stop):
    assert np.array_equal(beam.mask(start, stop), beam.mask()[:, start:stop])


def test_an_interval_around_the_first_sample_is_cut_there(beam):
    assert np.array_equal(beam.mask(-100, 400), beam.mask(0, 400))


def test_the_dataset_is_lazy_and_agrees_with_the_methods(beam, monkeypatch):
    monkeypatch.setattr("rfireplay.products.dataset._CHUNK_BYTES", 2**14)
    read, asked = BeamRun.mask_pieces, []
    monkeypatch.setattr(BeamRun, "mask_pieces", lambda self, *span: asked.append(span) or read(self, *span))
    data = beam.to_xarray()
    assert all(isinstance(each.data, dask.array.Array) for each in data.values()) and not asked
    part = (
        data["mask"]
        .sel(time_s=slice(1.0, 1.0205), freq_mhz=slice(None, beam.axes.centres_mhz()[9]))
        .to_numpy()
    )
    assert asked == [(768, 1024)] and np.array_equal(part, beam.mask(1000, 1021)[:10])

    np.testing.assert_array_equal(data["mask"], beam.mask())
    np.testing.assert_array_equal(data["waterfall"], beam.waterfall())
    np.testing.assert_array_equal(data["masked_by_time"], beam.masked_by_time(columns=4096)[1])
    np.testing.assert_allclose(1 - data["mask"].where(data["read"]).mean("time_s"), data["masked_by_channel"])
    assert float(data["masked_by_step"].sum()) == pytest.approx(beam.masked_fraction)
    assert int((~data["read"]).sum()) == FILE
    assert data["utc"][2000] == data["cell_utc"][200] == np.datetime64("2020-05-31T12:00:02")
