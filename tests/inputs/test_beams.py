import json
import os
import pickle
import shutil
import threading
import time

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rfireplay.acquisition import RUN_MARKER, Beam, find_beams
from rfireplay.errors import InputError
from rfireplay.formats import open_source
from tests.inputs.files import EPOCH_NS, chunk, chunks, only_beam, packed, samples, values

DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: os.truncate(path, 700_000),
    "not CHIME": lambda path: path.write_bytes(bytes(1000)),
    "no such file": lambda path: (path.unlink(), path.symlink_to("nowhere")),
}


def layout(*inputs):
    return {beam.label: beam.spans() for beam in find_beams(inputs).beams}


def test_headers_and_not_names_give_the_beam_and_the_order(tmp_path):
    for name, index, beam in [("c", 10, 72), ("b", 11, 72), ("a", 13, 72), ("d", 12, 1073)]:
        chunk(tmp_path / "données de l'été [1]" / name, index, beam=beam)
    assert layout(tmp_path / "données de l'été [1]") == {
        "0072": [(0, 2048), (3072, 4096)],
        "1073": [(0, 1024)],
    }
    beam = find_beams(tmp_path).beams[0]
    assert beam.gaps() == [(2048, 3072)]
    assert [block.start for block in beam.reader().read(1023, 3073)] == [0, 1024, 3072]
    assert beam.reader().read(2048, 3072) == beam.reader().read(5, 5) == []
    assert_array_equal(samples(beam, 3072), values(packed(13)))


def test_files_folders_and_globs_may_name_the_same_data(tmp_path):
    paths = chunks(tmp_path / "a/beam_0072", range(3))
    (tmp_path / "a/truth.json").write_text('{"format": "rfireplay-truth"}')
    (tmp_path / "a/loop").symlink_to(tmp_path / "a")
    whole = find_beams([tmp_path])
    assert whole.beams[0].nt == 3072
    for inputs in (paths[::-1], [f"{tmp_path}/a/b*/*.msg"], [tmp_path, paths[1], f"{tmp_path}/a/[bt]*"]):
        survey = find_beams(inputs, strict=True)
        assert survey.beams == whole.beams


def test_a_gap_of_hours_is_one_time_line(tmp_path):
    chunks(tmp_path, [0, 20_000])
    assert layout(tmp_path) == {"0072": [(0, 1024), (20_000 * 1024, 20_001 * 1024)]}


@pytest.mark.parametrize(
    ("folder", "index", "changes"),
    [
        ("another storm", 50, {}),
        ("storm", 200_000, {}),
        ("storm", 1, {"epoch_ns": EPOCH_NS + 10**12}),
        ("storm", 2, {"nupfreq": 2}),
        ("storm", 2, {"counts_per_sample": 512}),
        ("storm", 1, {"seed": 99}),
    ],
    ids=["other folder", "days later", "restart", "other channels", "other samples", "same time, other data"],
)
def test_other_acquisitions_of_a_beam_stay_apart(tmp_path, folder, index, changes):
    chunks(tmp_path / "storm", [0, 1])
    chunk(tmp_path / folder / "the file of the other one.msg", index, **changes)
    assert layout(tmp_path) == {"0072": [(0, 2048)], "0072-1": [(0, 1024)]}


def test_folders_whose_data_meet_are_joined_and_copies_are_read_once(tmp_path, caplog):
    originals = chunks(tmp_path / "disk1", [0, 1]) + chunks(tmp_path / "disk2", [2])
    shutil.copy(originals[0], tmp_path / "disk1/chunk_00000000 (copy).msg")
    chunk(tmp_path / "disk1 backup/compressed.msg", 1, compress=True)
    survey = find_beams([tmp_path], strict=True)
    assert [list(beam.sizes) for beam in survey.beams] == [list(map(str, originals))]
    assert len(survey.ignored) == caplog.text.count("is a copy of") == 2


def test_strays_are_ignored_quietly(tmp_path, caplog):
    first, second = chunks(tmp_path, [0, 1])
    (tmp_path / "transfer.log").write_text("[2021-02-20] copied\n")
    (tmp_path / "DONE").touch()
    (tmp_path / "latest").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    h5py.File(tmp_path / "calibration.h5", "w").close()
    for name in (".chunk_00000002.msg.Xq3z", "chunk_00000002.msg.part"):
        (tmp_path / name).write_bytes(second.read_bytes()[:5000])
    chunk(tmp_path / "run/export.msg", 2)
    (tmp_path / "run" / RUN_MARKER).touch()
    survey = find_beams([tmp_path], strict=True)
    assert list(survey.beams[0].sizes) == [str(first), str(second)]
    assert len(survey.ignored) == 6 and not caplog.text
    assert only_beam(first, tmp_path / "transfer.log", strict=True).nt == 1024
    assert "transfer.log" in caplog.text


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_bad_file_is_a_gap_with_a_warning_and_fatal_if_strict(tmp_path, caplog, cause):
    paths = chunks(tmp_path, range(3))
    DAMAGE[cause](paths[1])
    survey = find_beams([tmp_path])
    assert survey.beams[0].gaps() == [(1024, 2048)]
    (fault,) = survey.faults
    assert fault.path == str(paths[1]) and cause in fault.cause and str(fault) in caplog.text
    with pytest.raises(InputError, match=f"{paths[1].name}: .*{cause}.*--strict"):
        find_beams([tmp_path], strict=True)


@pytest.mark.parametrize("cause", [*DAMAGE, "changed"])
def test_a_file_that_goes_bad_after_planning_is_a_gap_reported_once(tmp_path, cause):
    paths = chunks(tmp_path, range(3))
    beam = only_beam(tmp_path)
    DAMAGE.get(cause, lambda path: chunk(path, 7))(paths[1])
    faults = []
    reader = beam.reader(faults.append)
    assert [block.start for block in reader.read(0, 3072) + reader.read(1024, 2048)] == [0, 2048]
    assert [(fault.path, cause in fault.cause) for fault in faults] == [(str(paths[1]), True)]
    with pytest.raises(InputError, match=cause):
        beam.reader().read(0, 3072)


def test_no_data_is_an_error_that_names_the_cause(tmp_path):
    with pytest.raises(InputError, match="no data was found"):
        find_beams([tmp_path])
    with pytest.raises(InputError, match=r"typo\*: there is no such file"):
        find_beams([tmp_path / "typo*"])
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(InputError, match=r"notes\.txt: it is not CHIME"):
        find_beams([tmp_path / "notes.txt"])


def test_planning_reads_no_samples_and_reports_progress(tmp_path, monkeypatch):
    chunks(tmp_path, range(2), realtime_mask=np.ones((1024, 128), np.uint8))
    sizes, steps, pread = [], [], os.pread
    monkeypatch.setattr(os, "pread", lambda file, size, at: sizes.append(size) or pread(file, size, at))
    monkeypatch.delattr("mmap.mmap")
    find_beams([tmp_path], progress=lambda *step: steps.append(step))
    assert 0 < sum(sizes) < 2 * 2048
    assert steps[-1] == (2, 2)


def test_a_slow_disk_is_read_on_threads_with_the_same_result(tmp_path, monkeypatch):
    chunks(tmp_path, range(4))
    expected, threads = find_beams([tmp_path]), set()

    def slowly(path):
        threads.add(threading.get_ident())
        time.sleep(0.15)
        return open_source(path)

    monkeypatch.setattr("rfireplay.acquisition.headers.open_source", slowly)
    monkeypatch.setattr("rfireplay.acquisition.headers._BATCH", 1)
    assert find_beams([tmp_path]) == expected
    assert len(threads) > 1


def test_a_beam_survives_json_and_pickle_and_a_part_keeps_its_numbers(tmp_path):
    chunks(tmp_path, range(3))
    beam = only_beam(tmp_path)
    assert Beam.from_dict(json.loads(json.dumps(beam.to_dict()))) == pickle.loads(pickle.dumps(beam)) == beam
    part = beam.part(1024, 2048)
    assert (part.nt, part.spans()) == (3072, [(1024, 2048)])
    assert_array_equal(samples(part, 1024, 2048), values(packed(1)))


def test_find_beams_takes_what_a_notebook_has_and_prints_briefly(tmp_path):
    paths = chunks(tmp_path / "<a>", range(2))
    survey = find_beams(np.array(list(map(str, paths))), remap=f"/old={tmp_path}")
    assert survey == find_beams(tmp_path.glob("*/*.msg"), remap={"/old": tmp_path})
    assert repr(survey) == "<survey: 1 beam, 0 bad files, 0 ignored files>"
    assert repr(survey.beams[0]).endswith("1024 channels, 2.0 s, 2 files>")
    assert "<td>0072</td><td>CHIME msgpack</td>" in survey._repr_html_()
    for wrong in ({"inputs": 72}, {"inputs": [""]}, {"remap": "/old"}, {"progress": True}):
        with pytest.raises(InputError, match="give"):
            find_beams(**{"inputs": tmp_path} | wrong)
