import io
import json
import weakref

import h5py
import hdf5plugin
import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rfireplay.acquisition import find_beams
from rfireplay.errors import InputError
from rfireplay.formats import open_source, write_chunk_hdf5
from rfireplay.samples import Axes, FloatBlock
from rfireplay.times import Clock
from tests.inputs.files import EPOCH_NS, SPAN, chunk, only_beam, packed, samples, values, write_intensity_hdf5

DT = 0.00098304


def intensity_file(path, intensity, weight, freq_mhz, times, **options):
    with h5py.File(path, "w") as root:
        root["index_map/freq"], root["index_map/time"] = np.multiply(freq_mhz, 1e6), times
        root.create_dataset("intensity", data=intensity, **options)
        root.create_dataset("weight", data=weight, **options)
    return path


@pytest.mark.parametrize("options", [{}, {"version": 1}, {"compress": True}, {"nupfreq": 2}])
def test_msgpack_gives_back_its_bytes_scales_and_offsets(tmp_path, options):
    beam = only_beam(chunk(tmp_path / "no suffix", 5, beam=1104, **options))
    nupfreq = options.get("nupfreq", 1)
    assert (beam.number, beam.nt, beam.axes) == (1104, 1024, Axes(1024 * nupfreq, 400, 800, DT))
    assert beam.clock == Clock(None if "version" in options else EPOCH_NS + 5 * SPAN * 2560, 5 * SPAN)
    (block,) = beam.reader().read(-100, 7)
    for name in ("data", "scales", "offsets"):
        assert_array_equal(getattr(block, name), getattr(packed(5, nupfreq), name))
    assert block.scales.flags.aligned


def test_the_writer_puts_each_item_where_chime_does(tmp_path):
    items = msgpack.unpackb(chunk(tmp_path / "a.msg", 4, binning=2, counts_per_sample=512).read_bytes())
    assert items[1:14] == [2, 0, 2**20, 72, 1, 16, 512, 64, 65536, 2**20, 4 * SPAN, 1024 * 1024, 2]
    assert items[16:] == [packed(4).data.tobytes(), EPOCH_NS, 0, False, b""]


def test_one_binning_is_read_as_it_is(tmp_path):
    for index in (0, 4):
        chunk(tmp_path / f"{index}.msgpack", index, binning=4)
    beam = only_beam(tmp_path)
    assert (beam.nt, beam.axes.dt_s) == (2048, 4 * DT)
    assert_array_equal(samples(beam, 1024), values(packed(4)))


def test_samples_are_mapped_and_released_with_their_block(tmp_path):
    reader = only_beam(chunk(tmp_path / "a.msg", 0)).reader()
    (block,) = reader.read(0, 1024)
    mapping = weakref.ref(block.data.base.base.obj)
    assert not block.data.flags.writeable and len(mapping()) > 2**20
    del block
    assert mapping() is None


def test_the_realtime_mask_is_offered_but_not_applied(tmp_path):
    kept = np.random.default_rng(0).random((256, 1024)) < 0.5
    chunk(tmp_path / "0.msg", 0)
    chunk(tmp_path / "1.msg", 1, realtime_mask=np.packbits(kept, axis=1, bitorder="little"))
    beam = only_beam(tmp_path)
    stored = beam.reader().realtime_mask(1000, 1101)
    assert_array_equal(stored.valid, np.arange(1000, 1101) >= 1024)
    assert_array_equal(stored.kept[:, 24:], kept[:, :77])
    assert_array_equal(beam.reader().realtime_mask(1027, 1030).kept, kept[:, 3:6])
    assert beam.reader().realtime_mask(0, 1024) is None
    assert_array_equal(samples(beam, 1024), values(packed(1)))


@pytest.mark.parametrize(
    ("item", "value", "cause"),
    [
        (1, 3, "version 3"),
        (2, 7, "compression"),
        (5, 10**6, "the limit is 64"),
        (6, 0, "packets of 0"),
        (10, 2**40, "contradict"),
        (11, 2**63, "FPGA count"),
        (15, b"short", "corrupt at byte"),
        (17, "soon", "corrupt"),
    ],
)
def test_a_msgpack_header_that_lies_is_refused(tmp_path, item, value, cause):
    path = chunk(tmp_path / "a.msg", 0)
    items = msgpack.unpackb(path.read_bytes())
    items[item] = value
    path.write_bytes(msgpack.packb(items))
    with pytest.raises(InputError, match=cause):
        open_source(path)


def test_chunk_hdf5_gives_back_its_samples(tmp_path):
    for index in (8, 7):
        write_chunk_hdf5(tmp_path / f"{index}.h5", packed(index, 2), beam=138, fpga=index * SPAN)
    beam = only_beam(tmp_path)
    assert (beam.number, beam.nt, beam.clock) == (138, 2048, Clock(None, 7 * SPAN))
    assert_array_equal(samples(beam, 1024), values(packed(8, 2)))


@pytest.mark.parametrize("ascending", [False, True])
@pytest.mark.parametrize("weight_type", [np.uint8, np.float32])
def test_polarisations_are_weighted_and_the_band_ends_a_step_past_the_last_entry(
    tmp_path, ascending, weight_type
):
    rng = np.random.default_rng(1)
    intensity = rng.normal(size=(8, 2, 300)).astype(np.float32)
    weight = rng.choice([0, 1, 200], intensity.shape).astype(weight_type)
    total = weight.sum(axis=1, dtype=float)
    with np.errstate(invalid="ignore"):
        expected = (weight * intensity).sum(axis=1) / total
    intensity[weight == 0] = np.nan
    order = slice(None, None, -1 if ascending else 1)
    freq = np.arange(400, 800, 50) if ascending else np.arange(800, 400, -50)
    options = {"chunks": (4, 2, 50), **hdf5plugin.Bitshuffle()}
    path = intensity_file(
        tmp_path / "a.h5", intensity[order], weight[order], freq, DT * np.arange(300), **options
    )
    beam = only_beam(path)
    assert (beam.number, beam.axes, beam.clock) == (0, Axes(8, 400, 800, DT), Clock())
    assert_allclose(samples(beam, 33, 290), expected[:, 33:290], atol=1e-6)
    assert_array_equal(beam.reader().read(0, 300)[0].weights, total)


def test_jumps_in_time_inside_and_between_files_are_gaps(tmp_path):
    positions = [np.r_[0:10, 15:40], np.r_[40:50, 10**7 : 10**7 + 500]]
    for name, where in zip("ba", positions, strict=True):
        ramp = np.broadcast_to(where, (4, 1, len(where))).astype(np.float32)
        intensity_file(tmp_path / f"{name}.h5", ramp, np.ones_like(ramp), [8, 7, 6, 5], 19797.45 + where * DT)
    beam = only_beam(tmp_path)
    assert beam.spans() == [(0, 10), (15, 50), (10**7, 10**7 + 500)]
    assert beam.nbytes == sum(path.stat().st_size for path in tmp_path.iterdir())
    assert_array_equal(samples(beam, 8, 43)[0], np.r_[8, 9, [np.nan] * 5, 15:43])
    assert samples(beam, 10**7 + 5, 10**7 + 6)[0, 0] == 10**7 + 5


def test_the_intensity_writer_is_read_back(tmp_path):
    intensity, weights = np.random.default_rng(2).uniform(1, 2, (2, 16, 200)).astype(np.float32)
    for start in (0, 200):
        block = FloatBlock(start, intensity, weights)
        write_intensity_hdf5(tmp_path / f"{start}.h5", block, Axes(16, 400, 800, DT), start_s=50)
    beam = only_beam(tmp_path)
    assert beam.axes == Axes(16, 400, 800, DT)
    assert_allclose(samples(beam), np.tile(intensity, 2), rtol=1e-6)


@pytest.mark.parametrize(
    ("freq", "times", "cause"),
    [
        ([8, 7, 5], [0, 1, 2], "frequencies are unevenly"),
        ([8, 7, 6], [0, 2, 1], "out of order"),
        ([8, 7, 6], [0, 1, np.nan], "not finite"),
        ([8, 7, 6, 5], [0, 1, 2], "shape"),
    ],
)
def test_intensity_axes_that_make_no_sense_are_refused(tmp_path, freq, times, cause):
    ones = np.ones((3, 1, 3), np.float32)
    with pytest.raises(InputError, match=cause):
        find_beams([intensity_file(tmp_path / "a.h5", ones, ones, freq, times)])


def test_an_axis_too_long_to_allocate_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("index_map/freq", (2**40,), float, chunks=(64,))
    with pytest.raises(InputError, match=r"its index_map/freq claims \d+ bytes"):
        open_source(tmp_path / "a.h5")


def test_chimes_own_files_read_as_production_read_them(shared):
    suite = shared / "conformance"
    cases = {
        name: case for name, case in json.loads((suite / "cases.json").read_text()).items() if "input" in case
    }
    assert cases
    for name, case in cases.items():
        expected, found = (
            dict(np.load(io.BytesIO((suite / "expected" / f"{name}.npz").read_bytes()))),
            samples(only_beam(suite / case["input"])),
        )
        assert found.shape == tuple(expected["shape"])
        assert_array_equal(np.packbits(np.isfinite(found)), expected["mask"].ravel())
        assert_allclose(found[:: len(found) // 64 + 1, ::7], expected["waterfall"], rtol=1e-5)
