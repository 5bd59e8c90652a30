"""The rule for many events in one part of the band, on made-up measurements."""

import numpy as np
import pytest

from rfireplay.samples import Axes
from rfireplay.sky import Verdicts
from rfireplay.sky.evidence import EVIDENCE
from rfireplay.sky.neighbours import mark_chirp_trains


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
