"""Headers are read once, and whatever has changed since is still noticed."""

import os
import pickle
import time

import h5py
import numpy as np
import pytest

from rfireplay import InputError, find_beams
from rfireplay.acquisition import FileList, Surveyor, headers, index
from rfireplay.formats import BadFile, open_source
from tests.inputs.files import TSAMP, filterbank, noise

NT = 64


def write(folder, beam, place, nt=NT):
    path = folder / f"beam_{beam:04d}/{place:03d}.fil"
    path.parent.mkdir(parents=True, exist_ok=True)
    return filterbank(path, noise(8, (nt, 1, 16)), tstart=59000.5 + place * NT * TSAMP / 86400, ibeam=beam)


def settle():
    """Until the disk's clock has moved on, the index does not believe a file's times."""
    time.sleep(0.06)


@pytest.fixture
def night(tmp_path, monkeypatch):
    monkeypatch.setenv("RFIREPLAY_CACHE", str(tmp_path / "cache"))
    for beam in 72, 73, 74:
        for place in range(4):
            write(tmp_path / "night", beam, place)
    settle()
    find_beams(tmp_path / "night")
    return tmp_path / "night"


@pytest.fixture
def opened(night, monkeypatch):
    paths = []
    monkeypatch.setattr(headers, "open_source", lambda path: paths.append(path) or open_source(path))
    return paths


@pytest.fixture
def looked_at(night, monkeypatch):
    paths = []
    monkeypatch.setattr(
        headers, "stamps_of", lambda *given: paths.append(given[0]) or index.stamps_of(*given)
    )
    return paths


def without_index(night, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("RFIREPLAY_CACHE", str(night.parent / f"cache-{time.time_ns()}"))
        return find_beams(night)


def test_a_second_survey_opens_no_file_and_leaves_the_input_alone(night, opened, monkeypatch):
    before = {path: path.stat().st_ctime_ns for path in [night, *night.rglob("*")]}
    survey = find_beams(night)
    assert not opened and [beam.nt for beam in survey.beams] == [4 * NT] * 3
    assert survey == without_index(night, monkeypatch)
    assert before == {path: path.stat().st_ctime_ns for path in [night, *night.rglob("*")]}


@pytest.mark.parametrize("change", ["new", "grown", "disguised", "emptied", "removed", "new beam"])
def test_only_a_changed_file_is_read_again(night, opened, monkeypatch, change):
    path = night / "beam_0072/003.fil"
    before = find_beams(night)
    if change in ("new", "new beam"):
        path = write(night, 72 if change == "new" else 75, 4)
    elif change == "grown":
        write(night, 72, 3, nt=2 * NT)
    elif change == "disguised":  # another time in the header, with the size and the times of the old file
        stamp = path.stat().st_mtime_ns
        path.write_bytes(write(night.parent / "other", 72, 9).read_bytes())
        os.utime(path, ns=(stamp, stamp))
    elif change == "emptied":
        path.write_bytes(b"")
    else:
        path.unlink()
    survey = find_beams(night)
    assert set(opened) == (set() if change == "removed" else {str(path)})
    assert before != survey == without_index(night, monkeypatch)


def test_an_outage_is_not_remembered(night, monkeypatch):
    path = write(night, 72, 4)
    settle()

    def away(name):
        raise BadFile(name, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(headers, "open_source", away)
        assert [fault.path for fault in find_beams(night).faults] == [str(path)]
    survey = find_beams(night)
    assert not survey.faults and survey.beams[0].nt == 5 * NT


def test_one_beam_pays_for_its_own_files_and_is_found_in_any_folder(night, looked_at):
    def survey():
        return Surveyor([night], (), "auto").survey([72])

    assert [beam.number for beam in survey().beams] == [72]
    assert looked_at == [str(night / "beam_0072")]
    write(night, 72, 4).rename(night / "beam_0074/stray.fil")
    assert survey().beams[0].nt == 5 * NT


def test_a_damaged_or_unwritable_index_changes_nothing(night, monkeypatch):
    expected = find_beams(night)
    entries = [path for path in (night.parent / "cache/index").iterdir() if path.stat().st_size]
    for path in entries:
        path.write_bytes(path.read_bytes()[:-3])
    assert entries and find_beams(night) == expected
    monkeypatch.setattr(index, "write_cached", lambda *_: None)
    monkeypatch.setattr(index, "read_cached", lambda *_: None)
    assert find_beams(night) == expected


def test_old_entries_are_deleted(night):
    folder = night.parent / "cache/index"
    (folder / "old").write_text("of some input that is long gone")
    for name in "old", ".tidied":
        os.utime(folder / name, (0, 0))
    others = set(folder.iterdir()) - {folder / "old"}
    find_beams(night)
    assert set(folder.iterdir()) == others


def test_a_compressed_list_of_files_is_small_and_equal_to_the_plain_one(night):
    beam = find_beams(night).beams[0]
    file = beam.files[0]
    files = tuple(file._replace(path=f"{night}/{i:08d}.fil", start=i * NT) for i in range(3000))
    packed = FileList.of(files)
    assert packed == files == FileList.from_dict(packed.to_dict()) and packed != files[1:]
    assert packed.outline.spans == [(0, 3000 * NT)] and len(pickle.dumps(packed)) < 15 * len(files)


@pytest.mark.parametrize("chunks", [(1024, 1, 64), None])
def test_a_file_that_claims_far_more_samples_than_it_holds_is_refused(tmp_path, chunks):
    with h5py.File(tmp_path / "liar.h5", "w") as file:
        data = file.create_dataset("data", (2**36, 1, 64), np.uint8, chunks=chunks)
        data.attrs.update(fch1=1500.0, foff=-1.0, tsamp=0.001, tstart=59000.0)
        if chunks:
            data[:1024] = 7
    with pytest.raises(InputError, match=r"liar\.h5: its data claims 4398046511104 bytes"):
        find_beams(tmp_path / "liar.h5")
