import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rfireplay
from rfireplay.bursts import Burst
from rfireplay.errors import InputError
from rfireplay.report import views
from rfireplay.report.overview import Timeline
from tests.report.support import Parsed, texts, with_events

HOSTILE = "<script>$a_{&é$ 'x"


def test_the_page_stands_alone_and_its_figures_are_files_too(run, cli):
    path = Path(cli("report", run.path, "--top", 1).removeprefix("page: ").strip())
    page, figures = Parsed(path), sorted(path.parent.glob("*.png"))
    assert path == run.path / "report" / "report.html"
    assert [figure.stem for figure in figures] == ["cutout-01", "mask-0072", "overview", "panels-0072"]
    assert sorted(page.images) == sorted(figure.read_bytes() for figure in figures)
    assert all(link.startswith(("data:", "#")) for link in page.links) and "script" not in page.tags
    assert f"{run.beams[72].masked_fraction:.1%} masked" in page.text and "No storm was found" in page.text
    brightest = run.events.loc[run.events["snr"].idxmax()]
    assert page.rows[1][:2] == [str(brightest["group"]), str(brightest["id"])] and page.rows[4][0] == "burst"
    assert f"burst: {brightest['reason']}" in page.text and "0 false positives" in page.text


def test_storms_are_listed_and_a_long_beam_gets_a_close_up(run, tmp_path, monkeypatch):
    monkeypatch.setattr(views, "CLOSE_UP", 1024)
    times = [*np.linspace(2, 7, 30), *np.linspace(5.3, 6.1, 10)]
    stormy = with_events(
        run, time_s=times, dm=np.geomspace(20, 300, 40), snr=12.0, concentration=0.9, label="rfi"
    )
    page = Parsed(rfireplay.write_report(stormy, tmp_path, top=0))
    assert page.rows[1][:3] == ["1", "2.0", "7.0"] and "40" in page.rows[1]
    assert "Close-up of 5 to 6 s, its busiest part" in page.text
    view = views.culprit(Timeline(stormy, 10))
    assert view.band[0] < stormy.events["peak_freq_mhz"][0] < view.band[1] and len(view.channels) < 100
    assert (tmp_path / "culprit.png").exists()


def test_faults_come_first_names_stay_text_and_injections_are_counted(replay, own_data):
    chunks = sorted(own_data.glob("*/*.msg"))
    chunks[1].rename(chunks[1].with_name(f"{HOSTILE}.msg")).write_bytes(b"")
    run = replay(own_data, HOSTILE, inject=[Burst(5.0, 50, 0.002, 30), Burst(7.5, 50, 0.002, 2)])
    path = rfireplay.write_report(run, top=0)
    page = Parsed(path)
    assert "script" not in page.tags and f"{HOSTILE}.msg" in page.text
    assert page.text.index("1 file could not be read") < page.text.index("masked or missing")
    assert "1.0 s not read" in page.text and "not read" in texts(rfireplay.plot_beam(run))
    assert "1 of 2 injected bursts found" in page.text and path.with_name("completeness.png").exists()


def test_an_unfinished_run_with_nothing_done_says_so(run, tmp_path):
    out = shutil.copytree(run.path, tmp_path / "run")
    copy = rfireplay.open_run(out)
    copy.directory.write_manifest(replace(copy.record, state="unfinished"))
    for segment in out.glob("beams/*/segment-*"):
        segment.unlink()
    assert "unfinished: 0 of 1 segments" in Parsed(rfireplay.write_report(out)).text


def test_a_real_burst_from_another_telescope(shared, replay):
    run = replay(shared / "data/telescope/28.fil", chain="generic", search="default", waterfall="none")
    event = run.events["id"][run.events["snr"].idxmax()]
    path = rfireplay.write_report(run, event=event)
    assert path.name == f"event-{event}.html" and len(Parsed(path).images) == 3
    assert rfireplay.plot_event(run, event).axes[1].patches[0].get_data().values.max() > 13


def test_an_interval_in_utc_gets_a_page_of_its_own(run, tmp_path):
    clock = run.beams[72].clock
    path = rfireplay.write_report(run, tmp_path, beam="072", start=clock.iso(6.0), stop="7")
    assert path.name.startswith("beam-0072_6.000-7.000s") and len(Parsed(path).images) == 3
    assert all(file.name.startswith(path.stem) for file in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": 999}, "no event 999"),
        ({"event": 1, "beam": 72}, "leave out --beam"),
        ({"beam": 5}, "it has the beams 0072"),
        ({"start": 50}, "holds no samples"),
        ({"start": "noon"}, "is not a time"),
        ({"band": (100, 200)}, "within 400 to 800 MHz"),
        ({"band": [420]}, "its two ends"),
        ({"start": [1, 2]}, "is not a time"),
        ({"top": -1}, "from 0 to"),
        ({"top": 1.5}, "whole number"),
        ({"min_snr": float("nan")}, "above 0"),
    ],
)
def test_a_wrong_request_is_refused_before_anything_is_written(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        rfireplay.write_report(run, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_moved_input_is_found_by_remap_and_arguments_may_be_numpy_or_text(replay, own_data, caplog):
    run = replay(own_data, waterfall="none")
    moved = own_data.rename(own_data.with_name("moved"))
    given = {"beam": np.int64(72), "start": np.float32(6), "stop": "7", "band": "700 500", "top": np.int8(1)}
    path = rfireplay.write_report(str(run.path), remap=f"{own_data}={moved}", **given)
    assert path.name.endswith("500-700MHz.html") and len(Parsed(path).images) == 3
    assert "cannot be read" not in caplog.text + Parsed(path).text


def test_a_file_in_the_way_is_refused(run):
    with pytest.raises(InputError, match="choose another --out"):
        rfireplay.write_report(run, run.path / "events.csv")


def test_a_comparison_marks_the_unbeaten_and_shows_each_change(replay, tmp_path):
    blind = tmp_path / f"{HOSTILE}.yaml"
    blind.write_text("extends: chime-2021-03\nmask: [[400, 600]]\n")
    inject = [Burst(5.0, 50, 0.002, 30)]
    comparison = rfireplay.compare_runs([replay(inject=inject), replay(inject=inject, chain=blind)])
    page = Parsed(rfireplay.write_comparison_page(comparison, tmp_path / "page"))
    assert [row[0].endswith("★") for row in page.rows[1:]] == comparison.table["unbeaten"].tolist()
    assert "★" in page.text and page.rows[2][0].startswith(f"B: {HOSTILE}")
    assert "script" not in page.tags and "ins" in page.tags
    figures = sorted(path.stem for path in (tmp_path / "page").glob("*.png"))
    assert figures == ["changes-B", "completeness", "costs", "tradeoff"]


def test_runs_with_no_search_have_pages_too(replay, tmp_path):
    runs = [replay(search="none", waterfall="none", chain=chain) for chain in ("none", "paper")]
    page = Parsed(rfireplay.write_comparison_page(rfireplay.compare_runs(runs), tmp_path))
    assert len(page.images) == 2 and "False positives" not in page.text
    assert "was not searched" in Parsed(rfireplay.write_report(runs[0])).text
