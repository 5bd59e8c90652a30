"""Repeating a command redoes what a change of the input touches, and nothing else."""

import json
import os
import resource
import shutil

import h5py
import numpy as np
import pytest

import rfireplay
from rfireplay.errors import InputError
from rfireplay.options import Options, Variant
from rfireplay.products import Locks
from rfireplay.products.sealed import read_seal
from rfireplay.replay import engine, summarise
from rfireplay.replay.mending import changes as mending
from tests.inputs.files import filterbank, noise
from tests.replay.archive import (
    FILE,
    SHORT_SEARCH,
    Archive,
    chime_chunks,
    filterbanks,
    in_this_process,
    killed_at,
)
from tests.replay.support import assert_same_products, segment_files

CUT = {"segment_s": 2.1}  # two windows, so twelve files make five segments


@pytest.fixture
def replayed(monkeypatch):
    return in_this_process(monkeypatch)


@pytest.fixture
def archive(tmp_path, replayed):
    return Archive(tmp_path, filterbanks(tmp_path, 16), saved=12)


@pytest.fixture
def chime(tmp_path, replayed):
    return Archive(tmp_path, chime_chunks(tmp_path, 3), saved=6)


def holding(run, index):
    """The segments in which a file lies."""
    parts = run.beams[0].segments
    return [
        ("0000", s.start, s.stop) for s in parts if s.start < (index + 1) * FILE and s.stop > index * FILE
    ]


def assert_clean(archive, run, **options):
    assert_same_products(run, archive.run(archive.root / "clean", **options))
    assert not run.faults


def away_while_read(archive, index, **options):
    """A run that planned with the file, and then found it gone."""
    make_tasks = engine.make_tasks
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "make_tasks", lambda *args: (archive.remove(index), make_tasks(*args))[1])
        return archive.run(**options)


@pytest.mark.parametrize("harm", ["remove", "empty", "truncate", "spoil", "while read"])
def test_a_repaired_file_redoes_only_its_own_segments(archive, replayed, harm):
    if harm == "while read":
        stamp = archive.path(5).stat().st_mtime_ns
        first = away_while_read(archive, 5, **CUT)
        archive.repair(5)
        os.utime(archive.path(5), ns=(stamp, stamp))  # as if its disk had only been away
    else:
        getattr(archive, harm)(5)
        first = archive.run(**CUT)
        archive.repair(5)
    touched = holding(first, 5)
    replayed.clear()
    run = archive.run(**CUT)
    assert replayed and set(replayed) <= set(touched) and len(touched) < 3
    assert_clean(archive, run)


def test_a_file_that_is_still_bad_is_not_tried_again(archive, replayed):
    assert away_while_read(archive, 5, **CUT).faults
    replayed.clear()
    assert archive.run(**CUT).faults and not replayed


def test_time_that_was_never_read_is_neither_data_nor_masked(archive):
    beam = away_while_read(archive, 5, **CUT).beams[0]
    assert beam.read_spans() == [(0, 5 * FILE), (6 * FILE, 12 * FILE)]
    assert beam.seconds == pytest.approx(11 * FILE * 1e-3)
    read = np.delete(beam.mask(), np.s_[5 * FILE : 6 * FILE], axis=1)
    assert beam.masked_fraction == pytest.approx(1 - read.mean()) and beam.masked_fraction < 0.02
    assert beam.masked_by_step()[0] == ("missing", 0)
    assert "from 11 files" in summarise(beam.run)
    archive.repair(5)  # until the run is mended, it shows what it saw
    assert np.array_equal(np.isfinite(rfireplay.read_interval(beam, 0, beam.nt).clean), beam.mask())


def test_new_files_extend_a_run(archive, replayed, caplog):
    before = archive.run(**CUT).beams[0].nt
    archive.append(3)
    assert "2 to do" in engine.plan_in_words(
        archive.folder,
        [Variant(rfireplay.load_chain(archive.chain), archive.out)],
        Options(search=None, **CUT),
    )
    replayed.clear()
    run = archive.run(**CUT)
    assert min(start for _, start, _ in replayed) == before and run.beams[0].nt == 15 * FILE
    assert_clean(archive, run)


def test_new_files_past_the_stop_redo_nothing(archive, replayed):
    archive.run(stop=4, **CUT)
    archive.append(2)
    replayed.clear()
    run = archive.run(stop=4, **CUT)
    assert not replayed
    assert_clean(archive, run, stop=4)


def test_files_that_arrive_between_shards_are_taken_in(archive):
    archive.run(shard="1/2", **CUT)
    archive.append(3)
    archive.run(shard="2/2", **CUT)
    assert_clean(archive, rfireplay.merge(archive.out))


def test_an_array_shares_out_the_extension_of_a_finished_run(archive, replayed):
    archive.run(segment_s=1.1)
    archive.append(4)
    counts = []
    for shard in "2/2", "1/2":
        replayed.clear()
        archive.run(shard=shard, segment_s=1.1)
        counts.append(len(replayed))
    assert sorted(counts) == [1, 2]
    assert_clean(archive, rfireplay.merge(archive.out))


def test_a_shard_keeps_to_the_plan_while_another_is_at_work(archive, caplog):
    archive.run(shard="1/2", **CUT)
    archive.append(3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Locks, "is_alone", lambda self: False)
        archive.run(shard="2/2", **CUT)
    assert "repeat the command once they are done" in caplog.text
    assert rfireplay.merge(archive.out).beams[0].nt == 12 * FILE
    assert_clean(archive, archive.run())


def test_a_shorter_segment_applies_to_what_is_left(archive, replayed):
    archive.run(shard="1/2", segment_s=5.2)
    replayed.clear()
    run = archive.run(segment_s=1.1)
    assert [stop - start for _, start, stop in replayed] == [1024] * 5
    assert_clean(archive, run)


@pytest.mark.parametrize("gone", [0, 1, 2])
def test_folders_that_an_outage_parts_stay_one_acquisition(tmp_path, replayed, gone):
    contents = {
        f"hour_{i // 3}/{name}": data for i, (name, data) in enumerate(filterbanks(tmp_path, 9).items())
    }
    archive = Archive(tmp_path, contents, saved=9)
    archive.run(shard="1/2", segment_s=1.1)
    (archive.folder / f"hour_{gone}").rename(tmp_path / "away")
    assert [beam.nt for beam in archive.run().beams.values()] == [9 * FILE]
    assert len(archive.run(tmp_path / "parted").beams) == 1 + (gone == 1)
    (tmp_path / "away").rename(archive.folder / f"hour_{gone}")
    run = archive.run()
    assert_clean(archive, run)
    assert_same_products(archive.run(tmp_path / "parted"), run)
    assert [path.name for path in (tmp_path / "parted/beams").iterdir()] == ["0000"]


def test_observations_whose_files_look_alike_are_kept_apart(tmp_path, replayed):
    made = (
        filterbank(tmp_path / "a.fil", noise(8, (1500, 1, 64)), tstart=59000.0 + 2 * day) for day in range(3)
    )
    archive = Archive(tmp_path, {f"{day}/a.fil": path.read_bytes() for day, path in enumerate(made)}, saved=2)
    archive.run()
    archive.append()
    replayed.clear()
    run = archive.run()
    assert replayed == [("0000-2", 0, 1500)]
    assert_clean(archive, run)


def test_a_file_that_grows_extends_the_run(tmp_path, replayed):
    path = tmp_path / "growing.fil"
    archive = Archive(tmp_path, {path.name: filterbank(path, noise(8, (6000, 1, 64))).read_bytes()}, saved=1)
    archive.truncate(0)
    archive.run(segment_s=1.1)
    archive.repair(0)
    replayed.clear()
    run = archive.run(segment_s=1.1)
    assert min(start for _, start, _ in replayed) == 2048
    assert_clean(archive, run)


def test_the_same_data_with_new_times_names_and_place_redoes_nothing(archive, replayed, caplog):
    archive.run(shard="1/2", **CUT)
    done = segment_files(archive.out)
    old = archive.folder
    archive.move()
    for index in range(12):
        archive.touch(index)
        archive.path(index).rename(archive.path(index).with_suffix(".renamed.fil"))
    run = archive.run(**CUT)
    assert done.items() < segment_files(archive.out).items() and "taken to be" not in caplog.text
    assert_clean(archive, run)
    assert not old.exists() and rfireplay.read_interval(run, 0, 10).raw.mean() > 90


def test_rewritten_data_that_is_too_much_to_check_is_reported(archive, monkeypatch, caplog):
    archive.run(**CUT)
    for index in range(12):
        archive.touch(index)
    monkeypatch.setattr(mending, "_MOST_VALUES", 64 * FILE)
    assert archive.run(**CUT).finished and "taken to be the same data" in caplog.text


def test_remap_points_a_finished_run_at_moved_input(archive):
    expected, old = rfireplay.read_interval(archive.run(), 0, 2000), archive.folder
    archive.move()
    with pytest.raises(InputError, match="--remap"):
        rfireplay.read_interval(archive.out, 0, 2000)
    for remap in f"{old}={archive.folder}", {old: archive.folder}:
        again = rfireplay.read_interval(rfireplay.open_run(archive.out, remap=remap), 0, 2000)
        np.testing.assert_array_equal(again.clean, expected.clean)
    options = {"chain": archive.chain, "search": None, "remap": [(old, archive.folder)]}
    assert rfireplay.run(old, archive.out, **options).record.inputs == [str(archive.folder)]


def test_finished_segments_outlive_their_files(archive, replayed, caplog):
    expected = archive.run(archive.root / "clean").beams[0].mask()
    archive.run(**CUT)
    archive.remove(0)
    archive.empty(5)
    archive.append(2)
    run = archive.run(**CUT)
    assert run.finished and not run.faults and "2 files of its input" in caplog.text
    assert run.beams[0].nt == 14 * FILE and np.array_equal(run.beams[0].mask(0, 12 * FILE), expected)


def test_a_segment_is_not_redone_at_the_cost_of_what_it_has(archive):
    archive.remove(5)
    archive.run(segment_s=100)
    before = segment_files(archive.out)
    archive.repair(5)
    archive.remove(8)
    run = archive.run()
    assert run.state == "failed" and archive.path(8).name in run.failures["0000"]
    assert segment_files(archive.out) == before and rfireplay.open_run(archive.out).finished
    min(before).unlink()  # which is the remedy that it gives
    assert archive.run().beams[0].read_spans() == [(0, 8 * FILE), (9 * FILE, 12 * FILE)]


def test_other_data_is_refused(archive):
    archive.run()
    before = segment_files(archive.out)
    with pytest.raises(InputError, match=r"part_00.fil is no longer among the inputs"):
        rfireplay.run(sorted(archive.folder.iterdir())[1:], archive.out, chain=archive.chain, search=None)
    for index, content in enumerate(filterbanks(archive.root, 12, seed=1).values()):
        archive.write(index, content)
    with pytest.raises(InputError, match="holds a run of other input"):
        archive.run()
    assert segment_files(archive.out) == before


@pytest.mark.parametrize("harm", ["remove", "empty"])
def test_a_beam_that_could_not_be_read_is_not_finished(chime, harm):
    if harm == "remove":  # after the plan was made
        chime.run(shard="1/2")
    for index in 1, 3, 5:
        getattr(chime, harm)(index)
    run = chime.run()
    assert run.state == "failed" and "none of its files could be read" in run.failures["0073"]
    assert rfireplay.open_run(chime.out).state == "failed" and run.beams[72].samples == 3072
    for index in 1, 3, 5:
        chime.repair(index)
    assert_clean(chime, chime.run())


@pytest.mark.parametrize(("folders", "failed"), [("aaabbb", ["b"]), ("aaccbb", [])])
def test_a_folder_of_bad_files_is_a_failed_beam_unless_it_is_a_part_of_one(
    tmp_path, replayed, folders, failed
):
    files = filterbanks(tmp_path, 6).items()
    archive = Archive(
        tmp_path, {f"{f}/{name}": data for f, (name, data) in zip(folders, files, strict=True)}, 6
    )
    for index in (i for i, folder in enumerate(folders) if folder == "b"):
        archive.empty(index)
    assert list(archive.run().failures) == failed


def test_a_kill_at_any_step_of_mending_is_harmless(archive):
    archive.remove(0)
    archive.remove(7)
    archive.run(segment_s=5)
    saved = shutil.copytree(archive.out, archive.root / "saved")
    archive.repair(0)  # which moves time zero
    archive.repair(7)
    clean = archive.run(archive.root / "clean")
    for step in range(14):
        shutil.rmtree(archive.out)
        shutil.copytree(saved, archive.out)
        with killed_at(step):
            archive.run(segment_s=5)
        assert_same_products(archive.run(segment_s=5), clean)


def make_it_older(out):
    """As release 0.1.0 left it: no record of what was read, and failed files among the spans."""
    manifest = json.loads((out / "manifest.json").read_text())
    (out / ".manifest.json.gz").unlink()
    for key in "shard_plan", "ifs", "begun_by", "rows", "checksums", "crc32":
        del manifest[key]
    for beam in manifest["beams"]:
        del beam["phase"]
    (out / "manifest.json").write_text(json.dumps(manifest | {"version": 1, "program_version": "0.1.0"}))
    for path in segment_files(out):
        os.truncate(path, read_seal(path).size)
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 1
            del file["input"], file["spans"]
            file["spans"] = [[file.attrs["start"], file.attrs["stop"]]]


def test_an_older_run_tells_what_it_read_and_is_mended(archive, replayed):
    first = away_while_read(archive, 5, phase=64, **CUT)
    touched = holding(first, 5)
    make_it_older(archive.out)
    assert rfireplay.open_run(archive.out).beams[0].read_spans() == [(0, 5 * FILE), (6 * FILE, 12 * FILE)]
    archive.repair(5)
    replayed.clear()
    run = archive.run(phase=64, **CUT)
    assert set(replayed) == set(touched)
    assert_clean(archive, run, phase=64)


def test_an_older_run_keeps_its_chain_when_the_preset_has_changed(archive, caplog):
    expected = archive.run(archive.root / "clean")
    archive.run(shard="1/3", **CUT)
    make_it_older(archive.out)
    manifest = json.loads((archive.out / "manifest.json").read_text())
    manifest["chain"] |= {"name": "generic", "source": "generic"}
    (archive.out / "manifest.json").write_text(json.dumps(manifest))
    archive.run(chain="generic", shard="2/3", **CUT)
    assert_same_products(archive.run(chain="generic", **CUT), expected)
    assert "keeps the one that it began with" in caplog.text


def test_segments_of_an_older_search_are_never_mixed_with_new_ones(archive, replayed, caplog):
    options = {"search": SHORT_SEARCH, "segment_s": 5}
    archive.run(**options)
    make_it_older(archive.out)
    replayed.clear()
    assert archive.run(**options).finished and not replayed and "made by rfireplay 0.1.0" in caplog.text
    max(segment_files(archive.out)).unlink()
    run = archive.run(**options)
    assert len(replayed) == len(run.beams[0].segments) > 1 and "all of it is replayed again" in caplog.text
    assert run.record.program_version == rfireplay.__version__


def test_the_joined_waterfall_needs_few_open_files(archive):
    archive.append(4)
    beam = archive.run(segment_s=1.1).beams[0]
    expected, limits = beam.waterfall(), resource.getrlimit(resource.RLIMIT_NOFILE)
    spare = [os.open(os.devnull, os.O_RDONLY) for _ in range(4)]
    for descriptor in spare:
        os.close(descriptor)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(spare) + 1, limits[1]))
    try:
        with h5py.File(archive.out / "beams/0000/beam.h5") as file:
            joined = file["waterfall"][:]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(beam.segments) == 12 and np.isfinite(expected).all()
    np.testing.assert_array_equal(joined, expected)
