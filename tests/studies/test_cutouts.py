import shutil

import numpy as np
import pytest

import rfireplay
from rfireplay.errors import InputError
from rfireplay.products import Event
from rfireplay.samples import Axes
from rfireplay.studies import SparedBurst, best_cutout
from tests.inputs.files import TSAMP, filterbank

AXES = Axes(256, 1245, 1501, TSAMP)
PULSE = {"time_s": 6.0, "dm": 400.0, "snr": 300.0, "width": 8}
CLIPPERS = """steps:
  - std_dev_clipper: {axis: time, sigma: 3, window: 4096}
    repeat: 3
  - std_dev_clipper: {axis: freq, sigma: 3, window: 4096}
  - intensity_clipper: {axis: all, df: 2, dt: 16, sigma: 5, iter_sigma: 3, niter: 9, window: 4096}
  - polynomial_detrender: {axis: time, degree: 4, epsilon: 0.01, window: 1024}
  - spline_detrender: {bins: 2, epsilon: 0.0003}
"""


def scene(time_s, dm, snr, width, ref_dm=0.0):
    """Twelve seconds of noise with a top-hat pulse, by (sample, channel), and where that begins."""
    data = np.random.default_rng(0).normal(size=(12288, AXES.nfreq))
    centres = (time_s - AXES.time_to_edge_s(dm - ref_dm, AXES.centres_mhz())) / TSAMP
    firsts = np.rint(centres - width / 2).astype(int)
    for channel, first in enumerate(firsts):
        data[max(first, 0) : max(first + width, 0), channel] += snr / np.sqrt(width * AXES.nfreq)
    return data, firsts


def event_in(folder, data, pulse, seen_width=None, **options):
    """The event is made by hand, since such a chain leaves the search little of the pulse."""
    values = (50 + data * np.linspace(1, 3, AXES.nfreq)).astype(np.float32)[:, None]
    header = {"refdm": pulse["ref_dm"]} if "ref_dm" in pulse else {}
    filterbank(folder / "a.fil", values, 32, fch1=1500.5, foff=-1.0, **header)
    (folder / "chain.yaml").write_text(CLIPPERS)
    chain = folder / "chain.yaml"
    run = rfireplay.run(folder / "a.fil", folder / "run", chain=chain, search="none", workers=1, **options)
    width_s = (seen_width or pulse["width"]) * TSAMP
    return Event(run.beams[0], 1, pulse["time_s"], pulse["dm"], 20, width_s, 0.1, "burst")


@pytest.mark.parametrize(
    ("change", "seen_width"),
    [
        ({}, None),
        ({"snr": 3000.0, "width": 2}, None),
        ({"dm": 50.0, "width": 200, "snr": 100.0}, None),
        ({"width": 60}, 6),
        ({"ref_dm": 400.0}, None),
        ({"ref_dm": 900.0}, None),
        ({"time_s": 4.2}, None),
        ({"time_s": 12.27}, None),
    ],
    ids=["bright", "narrow", "wide", "misjudged", "dedispersed", "backwards", "two windows", "at the end"],
)
def test_a_cutout_holds_the_burst_that_the_chain_took(tmp_path, change, seen_width):
    pulse = PULSE | change
    event = event_in(tmp_path, scene(**pulse)[0], pulse, seen_width)
    cut = best_cutout(event)
    snr, bins = cut.peak
    assert snr == pytest.approx(pulse["snr"], rel=0.1) and "hidden from the chain" in cut.note
    assert (bins.stop - bins.start) * cut.bin_s == pytest.approx(pulse["width"] * TSAMP, abs=cut.bin_s)
    assert abs(cut.time_s[bins].mean()) <= cut.bin_s
    assert best_cutout(event, from_input=False).peak.snr < 0.5 * snr
    row, column = np.unravel_index(np.nanargmax(cut.dm_time), cut.dm_time.shape)
    assert abs(cut.dms[row] - pulse["dm"]) * AXES.sweep_s(1) <= pulse["width"] * TSAMP
    assert abs(cut.time_s[column]) <= 2 * cut.bin_s


def test_a_burst_of_which_the_search_saw_only_an_edge_is_whole_too(tmp_path):
    pulse = PULSE | {"width": 300, "snr": 3000.0}
    cut = best_cutout(event_in(tmp_path, scene(**pulse)[0], pulse | {"time_s": 5.851}, 1))
    snr, bins = cut.peak
    assert snr == pytest.approx(3000, rel=0.1) and cut.time_s[bins].mean() == pytest.approx(0.15, abs=0.04)


def test_a_burst_that_fills_whole_packets_of_chimes_bytes_is_whole(tmp_path):
    burst = rfireplay.Burst(3.0, 50, 0.1, 3000)
    rfireplay.simulate_acquisition(tmp_path / "data", "noise", seconds=8, channels=1024, bursts=[burst])
    run = rfireplay.run(tmp_path / "data", tmp_path / "run", search="none", workers=1)
    cut = best_cutout(Event(run.beams[72], 1, 3.0, 50, 20, 0.1, 0.1, "burst"))
    assert cut.peak.snr > 0.8 * burst.snr


def test_interference_stays_masked_beside_the_burst_and_across_it(tmp_path):
    data, firsts = scene(**PULSE)
    data[:, 30] *= 5  # a loud channel
    data[firsts[100] + 2 : firsts[100] + 6, 100:102] += 400  # a blip on the burst
    data[firsts[150] + 60 : firsts[150] + 64, 150:152] += 400  # and one beside it
    data[firsts[200] + 3] += np.random.default_rng(1).exponential(30, AXES.nfreq)  # an impulse through it
    event = event_in(tmp_path, data, PULSE)
    cut = best_cutout(event)
    assert np.isnan(cut.waterfall[30]).all() and np.nanmax(cut.waterfall) < 15
    assert cut.peak.snr > 0.9 * PULSE["snr"]
    assert np.nanstd(cut.waterfall[:, :100]) == pytest.approx(1, abs=0.05)


def test_a_second_component_is_spared_too(tmp_path):
    data, firsts = scene(**PULSE | {"dm": 2000.0})
    data[firsts + 100 + np.arange(4)[:, None], np.arange(AXES.nfreq)] += 200 / np.sqrt(4 * AXES.nfreq)
    cut = best_cutout(event_in(tmp_path, data, PULSE | {"dm": 2000.0}, 10))
    assert np.nansum(cut.profile[cut.time_s > 0.05]) / np.sqrt(2) == pytest.approx(200, rel=0.15)


def test_what_is_beyond_the_data_is_empty_and_the_rest_is_cleaned_as_in_the_run(tmp_path):
    pulse = PULSE | {"time_s": 0.2, "snr": 40.0}
    event = event_in(tmp_path, scene(**pulse)[0], pulse)
    cut = best_cutout(event)
    assert (
        np.isnan(cut.waterfall[:80, 120:136]).all() and np.isfinite(cut.waterfall[-80:, 120:136]).mean() > 0.9
    )
    assert 25 < cut.peak.snr < 35
    (_, block), *_ = SparedBurst(event).cleaned(8192, 8193, event.beam.run.chain)
    np.testing.assert_array_equal(block.kept(), event.beam.mask(*block.span))


def test_without_the_input_the_waterfall_stands_in_if_there_is_one(tmp_path):
    pulse = PULSE | {"snr": 20.0}
    events = []
    for waterfall in "2x4", "none":
        (tmp_path / waterfall).mkdir()
        events.append(event_in(tmp_path / waterfall, scene(**pulse)[0], pulse, waterfall=waterfall))
        shutil.move(tmp_path / waterfall / "a.fil", tmp_path / "away")
    cut = best_cutout(events[0])
    assert cut.coarse and "no such file" in cut.note and cut.peak.snr > 12
    with pytest.raises(InputError, match=r"stored no waterfall.*--remap"):
        best_cutout(events[1])
