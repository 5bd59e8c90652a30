import shutil

import numpy as np
import pytest

import rfireplay
from rfireplay.errors import InputError
from rfireplay.products import choose_event
from rfireplay.report.cutouts import SLOT, read_cutouts
from tests.report.conftest import BRIGHT, FAINT


def event_of(run, burst):
    return choose_event(run, run.events["id"][(run.events["time_s"] - burst.time_s).abs().idxmin()])


def test_a_faint_burst_stands_out_in_the_middle_of_its_cutout(run):
    event = event_of(run, FAINT)
    (cutout,), lacking = read_cutouts([event])
    middle = len(cutout.profile) // 2
    assert event.snr < 11 and not lacking and not cutout.note
    assert cutout.profile.argmax() == middle
    assert cutout.profile[middle] == pytest.approx(event.snr, rel=0.15)
    assert np.median(cutout.snr[:, middle]) > 2
    assert np.std(np.delete(cutout.snr, middle, axis=1)) == pytest.approx(1, abs=0.15)


def test_a_bright_burst_is_resolved(run):
    (cutout,), _ = read_cutouts([event_of(run, BRIGHT)])
    bins, bin_s = np.count_nonzero(cutout.profile > cutout.profile.max() / 2), np.diff(cutout.time_edges_s)[0]
    assert bins >= 3 and bins * bin_s == pytest.approx(BRIGHT.width_s, abs=bin_s)
    assert np.sqrt(np.nansum(cutout.spectrum**2)) == pytest.approx(cutout.event.snr, rel=0.15)


def test_events_beyond_the_budget_come_from_the_waterfall(run):
    events = [event_of(run, FAINT), event_of(run, BRIGHT)]
    (first, second), _ = read_cutouts(events, budget=SLOT * 1024)
    assert not first.note and f"--event {events[1].id}" in second.note
    assert abs(np.nanargmax(second.profile) - len(second.profile) // 2) <= 1


def test_without_the_input_the_waterfall_stands_in_or_the_event_is_named(replay, own_data, caplog):
    stored, bare = replay(own_data), replay(own_data, waterfall="none")
    shutil.rmtree(own_data)
    event = event_of(stored, BRIGHT)
    (cutout,), _ = read_cutouts([event])
    assert np.nanmax(cutout.profile) > 10 and "no such file" in cutout.note
    rfireplay.plot_event(stored, event.id)
    rfireplay.plot_beam(stored.beams[72])
    assert caplog.text.count("cannot be read again") == 2
    with pytest.raises(InputError, match=f"Event {event.id} has no cutout"):
        rfireplay.plot_event(bare, event.id)
    with pytest.raises(InputError, match="no such file"):
        rfireplay.plot_beam(stored.beams[72], 1, 2, full_resolution=True)
