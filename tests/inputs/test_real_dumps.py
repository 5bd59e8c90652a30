"""Only chunks that received a packet hold the UTC of FPGA count 0. Binned and empty ones store 0."""

import json

import numpy as np

from rfireplay.acquisition import find_beams
from rfireplay.formats import write_msgpack
from rfireplay.samples import PackedBlock
from tests.inputs.files import EPOCH_NS, SPAN, chunk, chunks, only_beam, samples

CHUNK_NS = SPAN * 2560


def test_a_dump_that_begins_with_binned_chunks_is_whole_and_has_utc(tmp_path):
    for index, binning in [(1000, 4), (1004, 2), (1006, 1)]:
        chunk(tmp_path / f"{index}.msgpack", index, binning=binning, epoch_ns=EPOCH_NS * (binning == 1))
    beam = only_beam(tmp_path, strict=True)
    assert (beam.spans(), beam.clock.unix_ns) == ([(0, 7 * 1024)], EPOCH_NS + 1000 * CHUNK_NS)


def test_empty_chunks_do_not_split_a_stream(tmp_path):
    chunks(tmp_path, [6, 8])
    zeros = np.zeros((1024, 64), np.float32)
    for index in (5, 7):
        empty = PackedBlock(0, np.zeros((1024, 1024), np.uint8), zeros, zeros)
        write_msgpack(tmp_path / f"{index}.msg", empty, beam=72, fpga=index * SPAN)
    beam = only_beam(tmp_path, strict=True)
    assert (beam.nt, beam.clock.unix_ns, beam.l1_phase) == (4096, EPOCH_NS + 5 * CHUNK_NS, 1024)
    assert np.isnan(samples(beam)).reshape(1024, 4, 1024).all(axis=(0, 2)).tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_across_a_restart_a_chunk_with_no_utc_goes_with_the_nearest_that_has_one(tmp_path):
    later_ns = EPOCH_NS + 10**15
    chunks(tmp_path, [0, 1])
    chunks(tmp_path, [500], epoch_ns=0)
    chunks(tmp_path, [502], epoch_ns=later_ns)
    found = [(beam.nt, beam.clock.unix_ns) for beam in find_beams(tmp_path).beams]
    assert found == [(2048, EPOCH_NS), (3072, later_ns + 500 * CHUNK_NS)]


def test_a_beam_with_no_utc_takes_it_from_one_saved_beside_it_at_that_time(tmp_path):
    chunks(tmp_path / "raw/0072", [4])
    chunks(tmp_path / "raw/0073", [4], beam=73, epoch_ns=0, binning=2)
    chunks(tmp_path / "raw/0074", [90], beam=74, epoch_ns=0)
    chunks(tmp_path / "other/0075", [4], beam=75, epoch_ns=0)
    utc = EPOCH_NS + 4 * CHUNK_NS
    assert [beam.clock.unix_ns for beam in find_beams(tmp_path).beams] == [utc, utc, None, None]


def test_a_folder_or_stream_that_changes_beam_partway_gives_both_beams(tmp_path):
    paths = chunks(tmp_path / "a", [1, 2]) + chunks(tmp_path / "a", [3], beam=9, epoch_ns=0)
    paths += chunks(tmp_path / "a", [4], beam=9)
    listing = {"class_name": "chime_frb_file_stream", "filename_list": list(map(str, paths))}
    (tmp_path / "stream.json").write_text(json.dumps(listing))
    for name in ("a", "stream.json"):
        beams = find_beams(tmp_path / name, strict=True).beams
        found = [(beam.label, beam.nt, beam.clock.unix_ns - EPOCH_NS, beam.l1_phase) for beam in beams]
        assert found == [("0009", 2048, 3 * CHUNK_NS, 3072), ("0072", 2048, CHUNK_NS, 1024)]
