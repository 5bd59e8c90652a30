"""One bad file changes only its own samples."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rfireplay.acquisition import find_beams
from rfireplay.errors import InputError
from rfireplay.formats import write_chunk_hdf5, write_msgpack
from rfireplay.samples import Axes, FloatBlock
from tests.inputs.files import (
    EPOCH_NS,
    SPAN,
    TSAMP,
    chunk,
    chunks,
    filterbank,
    listen_hdf5,
    noise,
    only_beam,
    packed,
    psrfits,
    samples,
    write_intensity_hdf5,
)

NT = 1024


def start_mjd(i):
    return 59000.5 + i * NT * TSAMP / 86400


def intensity_hdf5(path, i):
    block = FloatBlock(i * NT, noise(32, (64, NT), i), np.ones((64, NT), np.float32))
    write_intensity_hdf5(path, block, Axes(64, 400, 800, TSAMP))


WRITERS = {
    "msg": lambda path, i: chunk(path, 10 + i),
    "chunk.h5": lambda path, i: write_chunk_hdf5(path, packed(i), beam=1, fpga=(10 + i) * SPAN),
    "intensity.h5": intensity_hdf5,
    "listen.h5": lambda path, i: listen_hdf5(path, noise(8, (NT, 1, 64), i), tstart=start_mjd(i)),
    "fil": lambda path, i: filterbank(path, noise(8, (NT, 1, 64), i), tstart=start_mjd(i), nsamples=NT),
    "sf": lambda path, i: psrfits(path, noise(8, (NT, 1, 64), i), nsblk=256, NSUBOFFS=4 * i),
}


def assert_only_that_file_changed(folder, clean, expected, bad, index):
    survey = find_beams(folder)
    (beam,) = survey.beams
    assert (beam.label, beam.nt, beam.clock, beam.axes) == (clean.label, clean.nt, clean.clock, clean.axes)
    assert [fault.path for fault in survey.faults] == [str(bad)]
    own = np.arange(beam.nt) // NT == index
    found = samples(beam)
    assert_array_equal(found[:, ~own], expected[:, ~own])
    assert np.isnan(found[:, own][:, -1]).all() and len(beam.gaps()) == 1


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_truncated_file_with_a_whole_header_keeps_its_place(tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in "abc"]
    for index, path in enumerate(paths):
        WRITERS[suffix](path, index)
    clean = only_beam(tmp_path)
    expected = samples(clean)
    for index, path in enumerate(paths):
        whole = path.read_bytes()
        little = {"msg": 200, "fil": whole.find(b"HEADER_END") + 15, "sf": 5800}.get(suffix, 20_000)
        for size in (len(whole) // 2 + 1, little):
            path.write_bytes(whole[:size])
            assert_only_that_file_changed(tmp_path, clean, expected, path, index)
        path.write_bytes(whole)


def test_a_first_filterbank_that_was_cut_between_two_spectra_stays_with_the_rest(tmp_path):
    for index, nt in enumerate([20, NT]):
        filterbank(tmp_path / f"{index}.fil", noise(8, (nt, 1, 16), index), tstart=start_mjd(index))
    assert only_beam(tmp_path).spans() == [(0, 20), (NT, 2 * NT)]


def test_a_short_sample_of_a_long_observation_ends_where_its_data_does(tmp_path):
    path = psrfits(tmp_path / "a.sf", noise(8, (5000, 1, 64)))
    os.truncate(path, 5760 + 2 * 7500)
    assert only_beam(path).nt == 200


def off_grid(counts):
    return lambda path, index: write_msgpack(
        path, packed(), beam=72, fpga=index * SPAN + counts, epoch_ns=EPOCH_NS
    )


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("{}", off_grid(384)),
        ("x{0}{0}", off_grid(-1000)),
        ("chunk_{:08d}", off_grid(2**40)),
        ("chunk_{:08d}", off_grid(-(2**21))),
        ("astro_7_beam0072_{:08d}_01", lambda path, index: path.write_bytes(b"")),
    ],
    ids=["a sample off", "name of no help", "weeks late", "seconds early", "empty"],
)
def test_a_chunk_off_the_grid_or_with_no_header_is_a_fault_and_no_new_origin(tmp_path, name, damage):
    paths = [chunk(tmp_path / f"{name.format(10 + index)}.msg", 10 + index) for index in range(3)]
    clean = only_beam(tmp_path)
    expected = samples(clean)
    for index, path in enumerate(paths):
        damage(path, 10 + index)
        assert_only_that_file_changed(tmp_path, clean, expected, path, index)
        with pytest.raises(InputError, match=r"off the grid|empty"):
            find_beams(tmp_path, strict=True)
        chunk(path, 10 + index)


@pytest.mark.parametrize(("index", "claimed"), [(0, 10), (2, 1003), (3, 5000), (3, 1000)])
def test_a_count_that_is_wrong_by_whole_chunks_shows_against_the_names(tmp_path, index, claimed):
    paths = chunks(tmp_path, range(1000, 1004))
    clean = only_beam(tmp_path)
    expected = samples(clean)
    chunk(paths[index], claimed, seed=1000 + index)
    assert_only_that_file_changed(tmp_path, clean, expected, paths[index], index)


def test_chunks_whose_names_were_swapped_are_sound(tmp_path):
    for name, index in [(1000, 1000), (1001, 1003), (1003, 1001)]:
        chunk(tmp_path / f"chunk_{name:08d}.msg", index)
    assert only_beam(tmp_path, strict=True).spans() == [(0, 2 * NT), (3 * NT, 4 * NT)]


def test_one_chunk_of_another_utc_in_a_row_is_a_fault_and_no_restart(tmp_path):
    paths = chunks(tmp_path, range(3))
    clean = only_beam(tmp_path)
    expected = samples(clean)
    chunk(paths[1], 1, epoch_ns=EPOCH_NS - 2**50)
    assert_only_that_file_changed(tmp_path, clean, expected, paths[1], 1)


def test_a_sound_copy_stands_in_for_a_truncated_chunk_and_a_lost_beam_is_none(tmp_path):
    os.truncate(chunk(tmp_path / "a.msg", 0), 5000)
    os.truncate(chunk(tmp_path / "other beam.msg", 0, beam=1), 5000)
    chunk(tmp_path / "a (copy).msg", 0)
    survey = find_beams(tmp_path)
    assert [(beam.label, beam.spans()) for beam in survey.beams] == [("0072", [(0, NT)])]
    assert (len(survey.faults), survey.ignored) == (2, [])


@pytest.mark.parametrize("suffix", [name for name in WRITERS if name.endswith("h5")])
@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "swmr": True}], ids=str)
def test_an_hdf5_input_that_a_notebook_has_open_is_readable(tmp_path, suffix, options):
    WRITERS[suffix](tmp_path / "a.h5", 0)
    expected = samples(only_beam(tmp_path))
    with h5py.File(tmp_path / "a.h5", **options) as held:
        assert_array_equal(samples(only_beam(tmp_path, strict=True)), expected)
        assert list(held)


def test_a_worker_reads_an_hdf5_input_that_another_process_has_locked(tmp_path):
    path = listen_hdf5(tmp_path / "old", noise(8, (50, 1, 8)))
    # The latest layout also records in the file that a writer has it.
    with h5py.File(path) as old, h5py.File(tmp_path / "a.h5", "w", libver="latest") as new:
        old.copy("data", new)
    code = "import rfireplay; print(rfireplay.find_beams('a.h5').beams[0].reader().read(0, 50)[0].nt)"
    with h5py.File(tmp_path / "a.h5", "r+", libver="latest"):
        assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path) == b"50\n"
