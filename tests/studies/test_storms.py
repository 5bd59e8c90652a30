from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from rfireplay.formats import chime_axes
from rfireplay.studies import storm_table, storms_and_sources
from rfireplay.times import Clock

AXES = chime_axes(16)


def events(time_s, dm, **columns):
    usual = {"beam": 1, "acquisition": 0, "snr": 12.0, "width_s": 0.004, "concentration": 0.9}
    usual |= {"label": "", "reason": ""}  # as in a run of the first release
    return pd.DataFrame({"time_s": time_s, "dm": dm, **usual, **columns})


def storm(start, stop, count, seed=0, **columns):
    rng = np.random.default_rng(seed)
    return events(np.linspace(start, stop, count), rng.uniform(500, 9000, count), **columns)


def pulsar(**columns):
    return events(np.arange(0, 600, 0.7), np.random.default_rng(1).normal(26.8, 0.1, 858), **columns)


def run_of(*tables, late_s=0):
    """A catalog with 20 beams, of which all but the first start `late_s` later."""
    clocks = {number: Clock(10**18 + (number > 1) * late_s * 10**9, None) for number in range(1, 21)}
    beams = {(n, 0): SimpleNamespace(number=n, acquisition=0, axes=AXES, clock=c) for n, c in clocks.items()}
    return SimpleNamespace(events=pd.concat(tables, ignore_index=True), beams=beams)


def find_storms(run):
    return storm_table(run, storms_and_sources(run).storms)


def test_storms_are_listed_as_intervals_on_one_clock():
    tables = storm(100, 160, 61), storm(90, 140, 50, 1, beam=2), storm(400, 420, 20, 2), events([2000], 300)
    found = find_storms(run_of(*tables, late_s=30))
    assert found[["start_s", "stop_s", "beams", "events"]].to_numpy().tolist() == [
        [100, 170, (1, 2), 111],
        [400, 420, (1,), 20],
    ]
    assert found["per_minute"][1] == 60 and found["start_utc"][0].startswith("2001-09-09T01:48:20")


def test_four_events_are_a_storm_only_if_they_come_thick():
    assert [len(find_storms(run_of(storm(0, seconds, 4)))) for seconds in (30, 200)] == [1, 0]


def test_an_event_a_minute_for_hours_is_one_storm():
    assert find_storms(run_of(storm(0, 7200, 120)))["events"].tolist() == [120]


@pytest.mark.parametrize(
    "table",
    [
        pulsar(),
        events(np.arange(12) * 20.0, 560 + np.arange(12) % 3, concentration=0.95),
        events(np.full(20, 50.0), 300, beam=np.arange(1, 21)),
        storm(0, 60, 50, snr=9.0),
        storm(0, 60, 50, injection=3),
        storm(0, 60, 50)[:0],
    ],
    ids=["pulsar", "repeater", "one burst in many beams", "subthreshold", "injected", "nothing"],
)
def test_what_is_not_a_storm(table):
    found = find_storms(run_of(table))
    assert found.empty and "start_s" in found


def test_the_side_events_of_a_bright_pulsar_are_not_a_storm():
    pulses = pulsar(snr=400.0)
    wrong = np.random.default_rng(2).uniform(3, 12, 60)
    sides = events(pulses["time_s"][:60] + AXES.time_to_edge_s(1, 600) * wrong, pulses["dm"][:60] + wrong)
    assert find_storms(run_of(pulses, sides)).empty
    assert len(find_storms(run_of(pulses, sides.assign(time_s=sides["time_s"] + 0.35)))) == 1


def test_a_pulsar_is_told_from_a_storm_around_it():
    sorting = storms_and_sources(run_of(pulsar(), storm(200, 260, 3000)))
    assert [len(found) for found in sorting.storms] == [3000]
    assert sorting.sources[["dm", "pulses"]].round(1).to_numpy().tolist() == [[26.8, 858]]


def test_labels_decide_what_is_a_storm():
    assert find_storms(run_of(storm(0, 60, 50, label="burst"))).empty
    assert find_storms(run_of(storm(0, 60, 50, label="unsure")))["events"].tolist() == [50]
    assert find_storms(run_of(pulsar(label="rfi")))["events"].tolist() == [858]  # a radar keeps one DM too


def test_labelled_pulsars_and_repeaters_are_listed_apart():
    pulsars = pulsar(label="pulsar"), events([5, 6, 7], 71.0, label="pulsar")
    repeater = events(np.arange(12) * 20.0, 560 + np.arange(12) % 3, label="burst")
    sorting = storms_and_sources(run_of(*pulsars, repeater, storm(200, 260, 300, label="rfi")))
    assert [len(found) for found in sorting.storms] == [300]
    assert sorting.sources[["pulses", "label"]].to_numpy().tolist() == [
        [858, "pulsar"],
        [3, "pulsar"],
        [12, "burst"],
    ]


def test_beams_without_utc_are_lined_up_by_fpga_count():
    run = run_of(storm(10, 30, 40), storm(10, 30, 40, 1, beam=2))
    for beam in run.beams.values():
        beam.clock = Clock(None, 10**9 + (beam.number == 2) * round(3600 / 2.56e-6))
    assert find_storms(run)["start_s"].tolist() == pytest.approx([10, 3610])
