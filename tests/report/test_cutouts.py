import re
import shutil

import numpy as np
import pytest

import rfireplay
from rfireplay.bursts import Burst
from rfireplay.errors import InputError
from rfireplay.report import run_page
from rfireplay.report.cutouts import for_the_eye
from rfireplay.report.groups import top_events
from rfireplay.report.overview import Timeline
from tests.report.conftest import BRIGHT, FAINT
from tests.report.support import Parsed, texts, with_events


def id_of(run, burst):
    return run.events["id"][(run.events["time_s"] - burst.time_s).abs().idxmin()]


def test_a_faint_burst_stands_out_in_one_bin(run):
    shown = for_the_eye(rfireplay.cutout(run, id_of(run, FAINT)))
    middle = np.abs(shown.time_s).argmin()
    assert shown.event.snr < 11 and not shown.coarse
    assert shown.profile.argmax() == middle
    assert shown.profile[middle] == pytest.approx(shown.event.snr, rel=0.15)
    assert np.median(shown.waterfall[:, middle]) > 2
    assert np.nanstd(np.delete(shown.waterfall, middle, axis=1)) == pytest.approx(1, abs=0.15)


def test_a_bright_burst_is_resolved(run):
    shown = for_the_eye(rfireplay.cutout(run.path, id_of(run, BRIGHT)))
    bins = np.count_nonzero(shown.profile > shown.profile.max() / 2)
    assert bins >= 3 and bins * shown.bin_s == pytest.approx(BRIGHT.width_s, abs=shown.bin_s)


def test_events_beyond_the_budget_come_from_the_waterfall(run, tmp_path, monkeypatch):
    monkeypatch.setattr(run_page, "BUDGET", 1.5 * run_page.LEAST_READ * 1024)
    monkeypatch.setattr(run_page, "MOST_BEAMS", 0)
    text = Parsed(rfireplay.write_report(run, tmp_path, top=2)).text
    assert text.index("hidden from the chain") < text.index(f"--event {id_of(run, FAINT)} draws it")


def test_without_the_input_the_waterfall_stands_in_or_the_event_is_named(replay, own_data, caplog):
    stored, bare = replay(own_data), replay(own_data, waterfall="none")
    shutil.rmtree(own_data)
    event = id_of(stored, BRIGHT)
    rfireplay.plot_event(stored, event)
    rfireplay.plot_beam(stored.beams[72])
    assert caplog.text.count("cannot be read again") == 2
    with pytest.raises(InputError, match=f"Event {event} has no cutout"):
        rfireplay.plot_event(bare, event)
    assert f"Event {event} has no cutout" in Parsed(rfireplay.write_report(bare, top=1)).text
    with pytest.raises(InputError, match="no such file"):
        rfireplay.plot_beam(stored.beams[72], 1, 2, full_resolution=True)


def test_each_burst_is_drawn_before_a_second_pulse_of_any_source(run):
    labels = ["pulsar"] * 2 + ["burst"] * 3 + ["rfi", "burst", "burst"]
    other = with_events(run, time_s=np.arange(8.0), snr=[90, 80, 70, 60, 50, 40, 12, 8], label=labels)
    other.groups["source"] = other.groups["source"].mask(
        other.groups["snr"] > 0, [1, 1, 2, 2, 2, *[None] * 3]
    )
    chosen = top_events(Timeline(other, 10), other.events, 20)
    assert chosen["snr"].tolist() == [12, 90, 70, 8, 60, 50, 40]


def test_a_burst_in_several_beams_is_one_row_and_one_picture_with_a_map(replay, tmp_path):
    bursts = [Burst(3.0, 100, 0.004, snr, beam=beam) for beam, snr in [(72, 20), (73, 40)]]
    data = tmp_path / "data"
    rfireplay.simulate_acquisition(
        data, "noise", seconds=4, channels=1024, beams=[72, 73, 1073], bursts=bursts
    )
    run = replay(data)
    (group,) = run.groups[run.groups["label"] == "burst"].itertuples()
    path = rfireplay.write_report(run, top=1)
    page = Parsed(path)
    assert page.rows[1][-1] == "73, 72" and f"{group.dec_deg:+.2f}°" in " ".join(page.rows[1])
    assert re.findall(r'alt="[^"]*event (\d+)', path.read_text()) == [str(group.event)]
    assert re.findall("<h2>(.*)</h2>", path.read_text())[:3] == ["Bursts", "Sources", "Storms"]

    beam_map = rfireplay.plot_event(run, group.event).axes[-1]
    snr = beam_map.collections[0].get_array().filled(np.nan)
    assert beam_map.get_ylim() == (69.5, 75.5) and np.isfinite(snr).sum() == 3
    assert snr[3, :2].tolist() == [group.snr, 0] and 10 < snr[2, 0] < 25
    overview = rfireplay.plot_overview(run)
    (rows,) = (ax for ax in overview.axes if "Beam row" in ax.get_ylabel())
    assert sorted(rows.lines[-1].get_ydata()) == [72, 73] and "burst (2)" in texts(overview)


def test_the_raw_panel_is_divided_by_the_bandpass(replay, tmp_path):
    rfireplay.simulate_acquisition(tmp_path, "noise", seconds=1, channels=1024, ingredients=["bandpass"])
    figure = rfireplay.plot_beam(replay(tmp_path, search="none"))
    green = np.asarray(figure.axes[0].images[0].get_array())[..., 1].astype(float)
    assert "over the bandpass" in figure.axes[0].get_title("left")
    assert np.median(green, axis=1).std() < 0.2 * np.median(green.std(axis=1))
