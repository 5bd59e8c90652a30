"""Truncated and bit-flipped files give one clear line, or a result that kernels can trust."""

import json
import math
import os

import h5py
import hdf5plugin
import numpy as np
import pytest

from rfireplay.acquisition import find_beams
from rfireplay.errors import InputError
from rfireplay.formats import write_chunk_hdf5
from rfireplay.samples import PackedBlock
from rfireplay.text import load_yaml, read_ranges, read_table
from tests.inputs.files import chunk, filterbank, listen_hdf5, noise, packed, psrfits

TRIALS = int(os.environ.get("FUZZ_TRIALS", "60"))


def intensity_hdf5(path):
    with h5py.File(path, "w") as root:
        root["index_map/freq"], root["index_map/time"] = np.linspace(8e8, 5e8, 16), np.r_[0:40, 50:74] * 1e-3
        for name in ("intensity", "weight"):
            root.create_dataset(
                name, data=noise(32, (16, 2, 64)), chunks=(16, 2, 32), **hdf5plugin.Bitshuffle()
            )


def stream(path):
    files = [filterbank(path.with_name("listed.fil"), noise(8, (20, 1, 8))).name]
    source = {"class_name": "chime_file_stream", "filename_list": files}
    path.write_text(json.dumps({"class_name": "pipeline", "elements": [source, {"class_name": "step"}]}))


def run_list(path):
    stream(path.with_name("stream.json"))
    path.write_text(json.dumps([["one", "stream.json"], ["two", "stream.json"]]))


def subbands(path):
    filterbank(path, noise(8, (50, 1, 8)))
    filterbank(path.with_name("lower.fil"), noise(8, (50, 1, 8), 1), fch1=1484.0)


def neighbours(path):
    for index, name in enumerate([path.name, "b.msg", "c.msg"]):
        chunk(path.with_name(name), 300 + index)


SPLICED = [90, 89, 88, 80.6, 79.6, 78.6]
# How to make each, and the (start, stop) of the bytes that hold its structure.
DATA = {
    "msgpack": (lambda path: chunk(path, 3), [(0, 90), (-20, None)]),
    "compressed msgpack": (lambda path: chunk(path, 3, compress=True), [(30, 90), (524_360, 524_440)]),
    "chunk HDF5": (lambda path: write_chunk_hdf5(path, packed(), beam=1, fpga=0), [(0, 4000)]),
    "intensity HDF5": (intensity_hdf5, [(0, None)]),
    "filterbank": (lambda path: filterbank(path, noise(4, (50, 2, 16)), 4, signed=0), [(0, 230)]),
    "frequency table": (lambda path: filterbank(path, noise(8, (50, 1, 4)), table=[9, 8, 7, 6]), [(0, 330)]),
    "PSRFITS": (
        lambda path: psrfits(path, noise(2, (200, 2, 16)), 2),
        [(0, 900), (2880, 5400), (5760, 6200)],
    ),
    "Listen HDF5": (lambda path: listen_hdf5(path, noise(32, (40, 4, 16)), src_raj=5.5), [(0, None)]),
    "unknown keywords": (
        lambda path: filterbank(path, noise(8, (50, 4, 8)), hour=7, rx="L", t0=0.5),
        [(0, 260)],
    ),
    "spliced bands": (lambda path: filterbank(path, noise(8, (50, 1, 6)), table=SPLICED), [(0, 370)]),
    "byte pairs": (
        lambda path: psrfits(path, noise(16, (200, 1, 16)), 16, code="B"),
        [(2880, 5400), (5760, 6200)],
    ),
    "subband file": (subbands, [(0, 200)]),
    "chunk among others": (neighbours, [(30, 90), (-20, None)]),
    "stream file": (stream, [(0, None)]),
    "run-list": (run_list, [(0, None)]),
}
TEXT = {
    "YAML": (load_yaml, 'Title\na: &x {b: [1,5; 2], c: "\\u00e9"}\nd:\n  - <<: *x\n  - 1e-2  # note\n'),
    "ranges": (read_ranges, 'lo;hi\n600,5;606\n"700"\t710\n720-730 MHz # LTE\n'),
    "table": (lambda path: read_table(path, ["t", "dm"], ["w"]), 'Title\nt,dm,w\n1.5,"300",\n2,1e3,0.1\n'),
}


def mutations(path, regions):
    """Damage the file in place, in another way each time."""
    rng = np.random.default_rng(0)
    original = np.fromfile(path, np.uint8)
    places = np.concatenate([np.arange(len(original))[slice(*region)] for region in regions])
    for trial in range(TRIALS):
        damaged = original.copy()
        if trial % 4:
            flipped = rng.choice(places, trial % 4)
            damaged[flipped] ^= (1 << rng.integers(0, 8, len(flipped))).astype(np.uint8)
        else:
            damaged = damaged[: rng.choice(places) if trial % 8 else rng.integers(len(damaged))]
        path.unlink()
        damaged.tofile(path)
        yield


def refused(action):
    try:
        action()
    except InputError as error:
        assert len(str(error).splitlines()) == 1 and ": " in str(error)
        return True
    return False


def check_beam(beam):
    axes = beam.axes
    assert 0 < axes.freq_lo_mhz < axes.freq_hi_mhz < math.inf and 0 < axes.dt_s < math.inf
    beam.clock.iso(0)
    for start, stop in beam.spans()[:8]:
        assert 0 <= start < stop <= beam.nt
        (block,) = beam.reader().read(start, start + 1)
        if isinstance(block, PackedBlock):
            arrays = [(block.data, np.uint8), (block.scales, np.float32), (block.offsets, np.float32)]
            assert block.scales.shape == block.offsets.shape
            assert block.data.shape == (axes.nfreq, 1024)
            assert not np.remainder(block.data.shape, block.scales.shape).any()
        else:
            (block,) = beam.reader().read(start, stop)
            arrays = [(block.intensity, np.float32), (block.weights, np.float32)]
            assert block.intensity.shape == block.weights.shape == (axes.nfreq, stop - start)
        assert all(x.dtype == dtype and x.flags.c_contiguous and x.flags.aligned for x, dtype in arrays)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", DATA)
def test_a_damaged_input_is_refused_or_consistent(tmp_path, kind):
    make, regions = DATA[kind]
    path = tmp_path / "input"
    make(path)

    def read():
        folder = make in (subbands, neighbours)
        for beam in find_beams([tmp_path if folder else path], strict=folder).beams:
            check_beam(beam)

    assert not refused(read)
    assert sum(refused(read) for _ in mutations(path, regions))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("kind", TEXT)
def test_a_damaged_typed_file_is_refused_or_read(tmp_path, kind, encoding):
    read, text = TEXT[kind]
    path = tmp_path / "typed"
    path.write_text(text, encoding)
    assert read(path)
    assert sum(refused(lambda: json.dumps(read(path))) for _ in mutations(path, [(0, None)]))
