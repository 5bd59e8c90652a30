"""A run gains beams, tells of damage to its own files, and makes them again."""

import os
import shutil

import pandas as pd
import pytest

import rfireplay
from rfireplay import InputError
from rfireplay.replay import RunStatus
from tests.replay.archive import SHORT_SEARCH, Archive, chime_chunks, filterbanks, in_this_process
from tests.replay.support import assert_same_products, segment_files

OPTIONS = {"search": SHORT_SEARCH, "segment_s": 3.1, "inject": "n=2,dm=20:40,snr=30"}
FILES = "manifest.json", "events.csv", "injections.csv", "*/*/source.json", "*/*/beam.h5", "*/*/segment-*.h5"


@pytest.fixture
def replayed(monkeypatch):
    return in_this_process(monkeypatch)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("healing")
    archive = Archive(folder, filterbanks(folder, 12), saved=12)
    with pytest.MonkeyPatch.context() as patch:
        in_this_process(patch)
        assert len(archive.run(**OPTIONS).events) > 4
    return archive


def read_all(out):
    run = rfireplay.open_run(out)
    return run.events, run.injections, run.beams[0].mask(), run.beams[0].waterfall(), run.beams[0].source


def harm(path, how):
    content = path.read_bytes()
    half = len(content) // 2
    if how == "lost":
        path.unlink()
    elif how == "cut":  # a table at the end of a row, which leaves it a sound CSV file
        path.write_bytes(content[: content.rfind(b"\n", 0, -1) + 1 if path.suffix == ".csv" else half])
    else:
        path.write_bytes(content[:half] + bytes(half // 2) + content[half + half // 2 :])


@pytest.mark.parametrize("how", ["lost", "cut", "zeroed"])
@pytest.mark.parametrize("pattern", FILES)
def test_a_damaged_file_is_named_and_made_again(finished, replayed, tmp_path, caplog, pattern, how):
    out = shutil.copytree(finished.out, tmp_path / "run")
    path = min(out.glob(pattern))
    others = {each: stamp for each, stamp in segment_files(out).items() if each != path}
    harm(path, how)
    if path.name not in ("beam.h5", "injections.csv"):  # which are for other programs
        with pytest.raises(InputError, match=rf"{path.name}: .*; repeat the `rfireplay run` command"):
            read_all(out)

    run = finished.run(out, **OPTIONS)
    assert len(replayed) == path.name.startswith("segment") and others.items() <= segment_files(out).items()
    assert path.name in caplog.text or (how == "lost" and replayed)
    assert_same_products(run, rfireplay.open_run(finished.out))
    if path.suffix == ".csv" or path.name == "source.json":
        assert path.read_bytes() == (finished.out / path.relative_to(out)).read_bytes()
    caplog.clear()
    finished.run(out, **OPTIONS)
    assert "made again" not in caplog.text and "already finished" in caplog.text


@pytest.mark.parametrize(("old", "new"), [("snr", "sxr"), (",0,", ",x,"), ("2020-", "2021-")])
def test_a_garbled_or_edited_table_is_told_of_and_kept_aside(finished, replayed, tmp_path, caplog, old, new):
    out = shutil.copytree(finished.out, tmp_path / "run")
    written = (out / "events.csv").read_text()
    (out / "events.csv").write_text(written.replace(old, new, 1))
    try:
        assert len(rfireplay.open_run(out).events) and "edited or garbled" in caplog.text
    except InputError as error:
        assert "is damaged" in str(error) and old != "2020-"
    assert ("damaged", str(out / "events.csv")) in RunStatus(out).lines()
    finished.run(out, **OPTIONS)
    assert (out / "events.csv").read_text() == written
    assert (out / "events.edited.csv").read_text() == written.replace(old, new, 1)


def test_a_garbled_manifest_that_still_parses_is_told_of(finished, tmp_path, caplog):
    out = shutil.copytree(finished.out, tmp_path / "run")
    rfireplay.open_run(out)
    assert not caplog.text
    (out / "manifest.json").write_text((out / "manifest.json").read_text().replace("1501.0", "1601.0"))
    assert rfireplay.open_run(out).beams[0].axes.freq_hi_mhz == 1601 and "edited or garbled" in caplog.text


def test_a_copy_with_new_times_is_not_damage(finished, replayed, tmp_path):
    out = shutil.copytree(finished.out, tmp_path / "run")
    for path in out.rglob("*.h5"):
        os.utime(path)
    assert_same_products(finished.run(out, **OPTIONS), rfireplay.open_run(finished.out))
    assert not replayed


def test_a_lost_source_does_not_hide_a_file_that_has_come_back(tmp_path, replayed):
    archive = Archive(tmp_path, filterbanks(tmp_path, 12), saved=12)
    archive.remove(5)
    archive.run(segment_s=2.1)
    archive.repair(5)
    (archive.out / "beams/0000/source.json").unlink()
    assert_same_products(archive.run(segment_s=2.1), archive.run(tmp_path / "clean"))

    before = segment_files(archive.out)
    archive.remove(5)
    (archive.out / "beams/0000/source.json").unlink()
    with pytest.raises(InputError, match="put the input back"):
        archive.run(segment_s=2.1)
    assert segment_files(archive.out) == before


def test_a_run_that_has_grown_since_it_was_opened_is_not_damaged(tmp_path, replayed):
    archive = Archive(tmp_path, filterbanks(tmp_path, 8), saved=4)
    archive.run(search=SHORT_SEARCH)
    early = rfireplay.open_run(archive.out)
    archive.append(4)
    assert len(archive.run(search=SHORT_SEARCH).events) == len(early.events) > early.record.rows["events.csv"]


def test_partial_files_of_any_earlier_plan_go_away(finished, replayed, tmp_path):
    out = shutil.copytree(finished.out, tmp_path / "run")
    min(segment_files(out)).unlink()
    left = [out / "beams/0000/.segment-000-777.h5.abc.partial", out / ".events.csv.abc.partial"]
    for path in left:
        path.touch()
    assert finished.run(out, **OPTIONS).finished and not any(path.exists() for path in left)


@pytest.mark.parametrize("more", ["72,73", ()])
def test_a_run_gains_beams_and_keeps_what_it_has(tmp_path, replayed, more):
    archive = Archive(tmp_path, chime_chunks(tmp_path, 3), saved=6)
    options = {"search": SHORT_SEARCH, "inject": "n=1,dm=20,snr=40"}
    archive.run(beams=73, **options)
    with pytest.raises(InputError, match="--beams 72-73 would add"):
        archive.run(beams=72, **options)
    replayed.clear()
    run = archive.run(beams=more, **options)
    assert {label for label, *_ in replayed} == {"0072"}
    clean = archive.run(tmp_path / "clean", **options)
    assert_same_products(run, clean)
    pd.testing.assert_frame_equal(run.events, clean.events)
    assert set(run.events["injection"].dropna()) == {1, 2}
