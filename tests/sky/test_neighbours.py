"""The rules that judge an event by its neighbours, on made-up measurements."""

from types import SimpleNamespace

import numpy as np
import pytest

from rfireplay.samples import Axes
from rfireplay.sky.evidence import EVIDENCE
from rfireplay.sky.neighbours import mark_chirp_trains, spare_lone_sweeps
from rfireplay.sky.rules import Verdicts


@pytest.mark.parametrize(("plain_chirps", "expected"), [(4, "rfi"), (0, "burst")])
def test_sweeps_at_a_few_rates_are_a_transmitter_only_if_some_are_plain_chirps(plain_chirps, expected):
    events = np.zeros(18, [("time_s", "f8"), ("dm", "f8"), ("width_s", "f8"), ("snr", "f8")])
    events["time_s"], events["dm"] = 3.0 * np.arange(18), np.tile([330, 420, 530], 6)
    events["width_s"], events["snr"] = 0.06, 13
    evidence, plain = np.zeros(18, EVIDENCE), np.arange(18) < plain_chirps
    for key in "low_mhz", "loud_low_mhz":
        evidence[key], evidence[key.replace("low", "high")] = 560, 640
    evidence["local_snr"], evidence["law_snr"], evidence["chirp_snr"] = 13, 13, np.where(plain, 16, 13)
    verdicts = Verdicts.blank(18)
    verdicts.label[:] = np.where(plain, "rfi", "burst")
    mark_chirp_trains(events, evidence, verdicts, Axes(1024, 400, 800, 0.001))
    assert set(verdicts.label[~plain & (events["dm"] != 330)]) == {expected}


@pytest.mark.parametrize(
    ("rule", "apart_s", "expected"),
    [("narrow", 100, "unsure"), ("narrow", 10, "rfi"), ("unswept", 100, "rfi")],
)
def test_only_a_lone_sweep_that_was_condemned_as_narrow_is_spared(rule, apart_s, expected):
    events = np.array([(0, 12), (apart_s, 12)], [("time_s", "f8"), ("snr", "f8")])
    evidence = np.zeros(2, EVIDENCE)
    evidence[["loud_low_mhz", "loud_high_mhz", "sweep_widths", "local_snr"]] = 400, 433, 50, 12
    verdicts = Verdicts.blank(2)
    verdicts.give(np.arange(2), rule, peak_mhz=410, low_mhz=400, high_mhz=433)
    plan = SimpleNamespace(subbands=np.arange(25) * 40, axes=Axes(960, 400, 800, 0.001))
    spare_lone_sweeps(events, evidence, verdicts, plan)
    assert verdicts.label.tolist() == [expected, expected]
