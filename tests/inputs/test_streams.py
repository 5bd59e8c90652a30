import json

import pytest

from rfireplay.acquisition import find_beams
from rfireplay.chain import load_chain
from rfireplay.errors import InputError
from tests.inputs.files import chunks, only_beam

DERIPPLER = {"class_name": "chime_16k_derippler", "fudge_factor": -0.2}


def stream(*indices, folder="/archive/acq"):
    files = [f"{folder}/chunk_{index:08d}.msg" for index in indices]
    return {"class_name": "chime_frb_file_stream", "filename_list": files, "nt_chunk": 1024}


def save(path, document):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(document, indent=4))
    return path


@pytest.fixture
def remap(tmp_path):
    chunks(tmp_path / "disk/acq", range(4))
    return [("/arch", "/not/a/whole/folder"), ("/", "/less/exact"), ("/archive/", str(tmp_path / "disk"))]


def test_a_stream_is_remapped_sorted_and_keeps_its_transforms(tmp_path, remap):
    pipeline = {"class_name": "pipeline", "elements": [stream(2, 0, 0, 9), DERIPPLER]}
    survey = find_beams([save(tmp_path / "list", pipeline)], remap=remap)
    (beam,) = survey.beams
    assert (beam.spans(), beam.prelude) == ([(0, 1024), (2048, 3072)], (DERIPPLER,))
    assert [fault.path for fault in survey.faults] == [str(tmp_path / "disk/acq/chunk_00000009.msg")]


def test_the_mask_file_of_a_stream_is_sought_beside_it(tmp_path, remap):
    mask = {"class_name": "badchannel_mask", "mask_path": "/data/bad.dat", "mask_ranges": [[500, 501]]}
    path = save(tmp_path / "s.json", {"class_name": "pipeline", "elements": [stream(0), mask]})

    def first_step():
        beam = only_beam(path, remap=remap)
        return load_chain("none").plan(beam.axes, beam.prelude).head[0]

    with pytest.raises(InputError, match=r"/data/bad\.dat.*beside the stream file"):
        first_step()
    (tmp_path / "bad.dat").write_text("610,600\n")
    assert first_step().ranges == ((500, 501), (600, 610))


def test_a_stream_whose_files_are_elsewhere_names_remap(tmp_path):
    with pytest.raises(InputError, match=r"none of the 2 files.*/archive/acq/chunk_00000000.msg.*--remap"):
        find_beams([save(tmp_path / "s.json", stream(0, 1))])


def test_entries_of_a_run_list_stay_apart_and_a_lost_one_is_a_fault(tmp_path, remap):
    save(tmp_path / "lists/a.json", stream(2, 3))
    save(tmp_path / "lists/b.json", stream(0, 1, folder="../disk/acq"))
    entries = [["late", "lists/a.json"], ["lost", "lists/c.json"], ["early", "lists/b.json"]]
    survey = find_beams([save(tmp_path / "runs.json", entries), tmp_path / "disk"], remap=remap)
    assert [(beam.label, beam.origin, beam.nt) for beam in survey.beams] == [
        ("0072", "early", 2048),
        ("0072-1", "late", 2048),
    ]
    assert [fault.path for fault in survey.faults] == [str(tmp_path / "lists/c.json")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_run_list_may_come_from_any_editor(tmp_path, remap, encoding):
    save(tmp_path / "été.json", {key.upper(): value for key, value in stream(0).items()})
    (tmp_path / "runs.txt").write_bytes('Storms of May\r\n\r\n[\r\n\t["a", "été.json"]\r\n]'.encode(encoding))
    assert only_beam(tmp_path / "runs.txt", remap=remap, strict=True).nt == 1024


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[["a", "b.json"],\n ["c" "d.json"]]', "line 2: not valid JSON"),
        ('[["a", "b.json"], ["c"]]', "entry 2"),
        ('{"class_name": "chime_frb_stream"}', "did you mean 'chime_frb_file_stream'"),
        ('{"class_name": "pipeline", "elements": [{"class_name": "badchannel_mask"}]}', "--chain"),
        ('{"class_name": "chime_file_stream", "filename_list": []}', "filename_list"),
    ],
)
def test_a_listing_with_a_mistake_is_explained(tmp_path, text, cause):
    (tmp_path / "list.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        find_beams([tmp_path / "list.json"])


def test_chimes_own_listings_are_understood(shared):
    listings = sorted((shared / "data/chime-configs/acqs").rglob("*.json"))
    assert listings
    for listing in listings:
        with pytest.raises(InputError, match=r"none of the \d+ files.*--remap"):
            find_beams([listing])


def test_remap_matches_an_accent_however_it_is_encoded(tmp_path):
    (path,) = chunks(tmp_path / "now", [0])
    listing = {"class_name": "chime_frb_file_stream ", "filename_list": [f"/e\u0301te\u0301/{path.name}"]}
    (tmp_path / "s.json").write_text(json.dumps(listing))
    assert list(only_beam(tmp_path / "s.json", remap={"/\u00e9t\u00e9": path.parent}).sizes) == [str(path)]
