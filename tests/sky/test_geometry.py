"""Beam numbers, responses and positions, against values from the public beam model (cfbm)."""

from datetime import datetime

import numpy as np
import pytest

from rfireplay.samples import Axes
from rfireplay.sky import pointing_of
from rfireplay.sky.geometry import column_response, row_response

CHIME = Axes(1024, 400, 800, 1e-3)
MHZ = CHIME.centres_mhz()


@pytest.mark.parametrize(
    ("beam", "utc", "ra_deg", "dec_deg"),
    [
        (72, "2021-02-20 00:00:00", 30.6461, 27.3708),
        (3072, "2021-02-20 00:00:00", 29.2949, 27.3667),
        (1127, "2019-01-01 12:00:00", 160.9461, 49.4201),
        (2001, "2020-04-28 14:34:24", 315.2623, -9.2462),
        (180, "2022-07-15 06:30:00", 272.3012, 70.3242),
        (3220, "2024-10-01 18:45:10", 145.7579, 88.2720),
        (2255, "2026-05-10 03:20:00", 339.1606, 70.5373),
    ],
)
def test_positions_are_within_half_an_arcminute(beam, utc, ra_deg, dec_deg):
    mjd = (datetime.fromisoformat(utc) - datetime(1858, 11, 17)).total_seconds() / 86400
    ra, dec = pointing_of(beam, CHIME, mjd).position(mjd)
    assert np.hypot((ra - ra_deg) * np.cos(np.radians(dec)), dec - dec_deg) < 0.5 / 60


def test_kinds_of_beam():
    kinds = [pointing_of(number, CHIME).kind for number in (72, 0, 3000, 11072, 4072, 256)]
    assert kinds == ["formed", "incoherent", "incoherent", "injection", "other", "other"]
    assert np.isnan(pointing_of(1000, CHIME).position(60000)).all()
    assert np.isnan(pointing_of(72, CHIME).position(None)).all()
    assert pointing_of(72, Axes(64, 1200, 1600, 1e-3)).kind == "other"
    assert pointing_of(3072, CHIME, 58300).x_deg == pytest.approx(0.2)


def test_a_header_gives_the_position_unless_it_repeats_the_beam():
    tracking = pointing_of(1, CHIME, 60000, {"src_raj": 53000.0, "src_dej": -3000.0})
    assert tracking.position(None) == pytest.approx((82.5, -0.5))
    assert pointing_of(72, CHIME, 60000, {"src_raj": 53000.0, "src_dej": 272200.0}).kind == "formed"
    assert pointing_of(72, CHIME, 60000, {"src_raj": 0.0, "src_dej": 0.0}).kind == "formed"


def test_grating_lobes_and_rows():
    columns = column_response(np.array([-0.4, 0, 0.4, 0.8])[:, None], 0.6, MHZ).mean(axis=1)
    np.testing.assert_allclose(columns, [0.29, 0.04, 0.27, 0.27], atol=0.02)
    rows = np.array([pointing_of(row, CHIME).y_deg for row in range(100, 104)])
    between = row_response(rows[:, None], rows[1:3].mean(), MHZ).mean(axis=1)
    np.testing.assert_allclose(between, [0.03, 0.37, 0.37, 0.03], atol=0.04)
