import subprocess
import sys

import numpy as np
import pytest

import rfireplay
from rfireplay.report import views
from rfireplay.report.overview import Timeline
from rfireplay.report.style import new_figure, plain, png_of
from rfireplay.report.views import View
from tests.report.support import texts, with_events


def test_at_full_resolution_each_black_pixel_is_a_masked_sample(run):
    beam = run.beams[72]
    start, stop = 1000, 2200
    figure = rfireplay.plot_beam(beam, start * beam.axes.dt_s, stop * beam.axes.dt_s, full_resolution=True)
    figure.canvas.draw()
    left, bottom, width, height = np.rint(figure.axes[2].bbox.bounds).astype(int)
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1][bottom : bottom + height, left : left + width]
    kept = beam.mask(start, stop)
    assert 0 < kept.mean() < 1
    # The outermost pixels are shared with the ticks.
    np.testing.assert_array_equal(pixels[::-1, :, :3].any(axis=2)[1:-1, 1:-1], kept[1:-1, 1:-1])


def test_a_band_is_drawn_from_its_own_channels(run):
    beam = run.beams[72]
    images = views.read_planes(View(beam, (500, 1000), band=(650, 600)))
    samples, channels = rfireplay.read_interval(beam, 500, 1000), slice(384, 512)
    assert images.raw.row_edges[[0, -1]].tolist() == [650, 600]
    np.testing.assert_allclose(images.raw.values, samples.raw[channels], rtol=1e-5)
    np.testing.assert_allclose(images.clean.values, samples.clean[channels], atol=1e-3)


def test_an_interval_too_large_for_a_picture_is_averaged_and_says_so(run, monkeypatch):
    monkeypatch.setattr(views, "MOST_PIXELS", 2**20)
    figure = rfireplay.plot_beam(run.beams[72], full_resolution=True)
    assert any("means of 1 x 8 samples" in text for text in texts(figure))


def test_a_long_interval_is_drawn_from_what_the_run_stored(run, replay, monkeypatch):
    monkeypatch.setattr(views, "CHEAP_VALUES", 0)
    monkeypatch.delattr(views, "stream_interval")
    titles = " ".join(texts(rfireplay.plot_beam(run.beams[72], band=(500, 700))))
    assert "Raw intensity" in titles and "Detrended intensity" in titles
    titles = " ".join(texts(rfireplay.plot_beam(replay(waterfall="none", search="none").beams[72])))
    assert "The mask, in black" in titles and "Raw intensity" not in titles


def test_events_below_and_above_the_threshold_are_drawn_apart(run):
    other = with_events(run, time_s=[1.0, 2.0, 3.0], snr=[7.5, 9.9, 10.0], dm=[10.0, 20.0, 30.0])
    weak, strong = rfireplay.plot_beam(other.beams[72]).axes[4].lines
    assert weak.get_xydata().tolist() == [[1, 10], [2, 20]] and strong.get_xydata().tolist() == [[3, 30]]
    assert weak.get_color() != strong.get_color() and weak.get_markersize() < strong.get_markersize()


def test_each_label_is_drawn_in_its_own_way_and_an_old_run_by_storms(run):
    labels = ["rfi"] * 20 + ["burst", "pulsar", "pulsar", "unsure"]
    columns = {"time_s": np.linspace(1, 7, 24), "dm": np.geomspace(20, 300, 24), "snr": 12.0}
    figure = rfireplay.plot_overview(with_events(run, **columns, label=labels))
    assert {"rfi (20)", "burst (1)", "pulsar (2)", "unsure (1)"} <= set(texts(figure))
    assert len({line.get_marker() for line in figure.axes[0].lines[1:]}) == 4
    assert "S/N ≥ 10, during a storm (24)" in texts(
        rfireplay.plot_overview(with_events(run, **columns, label=""))
    )


def test_a_crowd_of_events_is_thinned_but_counted_and_outliers_stay(run):
    rng, count = np.random.default_rng(0), 200_000
    times, dms = np.append(rng.uniform(4, 8, count), 1), np.append(rng.uniform(100, 300, count), 5)
    figure = rfireplay.plot_overview(with_events(run, time_s=times, dm=dms, snr=8.0))
    points = figure.axes[0].lines[0].get_xydata().tolist()
    assert len(points) < count / 10 and [1, 5] in points
    assert "S/N 7 to 10 (200,001)" in texts(figure)
    rate, edges, _ = figure.axes[3].patches[-1].get_data()
    assert (rate * np.diff(edges)).sum() / 60 == pytest.approx(count + 1)


def test_the_masked_share_is_drawn_for_the_whole_run(run):
    _, edges, _ = rfireplay.plot_overview(run).axes[-1].patches[-1].get_data()
    assert edges[[0, -1]] == pytest.approx([0, run.beams[72].seconds])


def test_a_long_gap_is_left_out_of_the_time_axis_but_not_an_event_in_it(run):
    other = with_events(run, time_s=[2100 * run.beams[72].axes.dt_s])
    beam = other.beams[72]
    beam.spans = [(0, 1000), (1100, 2000), (10**6, 10**6 + 1000)]
    timeline = Timeline(other, 10)
    np.testing.assert_allclose(np.array(timeline.epochs) / beam.axes.dt_s, [(0, 2100), beam.spans[-1]])
    assert timeline.joined((10**6 + 500) * beam.axes.dt_s) == pytest.approx(2600 * beam.axes.dt_s)


@pytest.mark.parametrize("name", [r"$\nonsense{$", r"a\$b$c$", "暴风 \udcff\n", "$" * 99])
def test_a_name_is_never_mathtext(name):
    figure = new_figure(1, 1)
    figure.text(0, 0, plain(name))
    assert png_of(figure).startswith(b"\x89PNG")


def test_figures_show_in_notebooks_and_leave_matplotlib_as_it_was(run):
    script = f"""
import sys, matplotlib, rfireplay
before = dict(dict.items(matplotlib.rcParams))
figure = rfireplay.plot_mask(rfireplay.open_run({str(run.path)!r}).beams[72])
assert figure._repr_png_().startswith(b"\\x89PNG")
assert dict(dict.items(matplotlib.rcParams)) == before and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
