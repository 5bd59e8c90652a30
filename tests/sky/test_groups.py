"""Groups, their labels, positions and sources, from made-up catalogs."""

import numpy as np
import pandas as pd
import pytest

from rfireplay.samples import Axes
from rfireplay.search import SUBBANDS
from rfireplay.sky import EventDetails, Grouper, SearchedBeam, pointing_of
from rfireplay.sky.geometry import column_response, equatorial, row_response

AXES = Axes(SUBBANDS * 40, 400, 800, 1e-3)
MJD = 59300.0
USUAL = {"acquisition": 0, "time_s": 5.0, "dm": 100.0, "width_s": 0.004, "label": "burst", "reason": ""}
USUAL |= {"freq_lo_mhz": 400.0, "freq_hi_mhz": 800.0, "utc": "", "mjd": MJD, "clipped": 0.0}


def grouped(rows, silent=(), spectra=None):
    """The events' labels and the groups. Each row has `beam`, `snr` and whatever is not usual."""
    table = pd.DataFrame([USUAL | row for row in rows]).reset_index(names="id")
    beams = {(n, 0): SearchedBeam(pointing_of(n, AXES), 0, 0, 100) for n in [*table["beam"], *silent]}
    if spectra is None:
        spectra = np.outer(table["snr"], np.full(SUBBANDS, SUBBANDS**-0.5))
    details = EventDetails(
        table["clipped"].to_numpy(), np.float32(spectra), np.ones_like(spectra, np.float32)
    )
    grouper = Grouper(table, beams, AXES, 7, details)
    groups = grouper.groups()
    return grouper.verdicts.label.tolist(), groups


def lit(snr_by_beam, **shared):
    return [{"beam": beam, "snr": float(snr)} | shared for beam, snr in snr_by_beam.items()]


def test_events_join_only_if_one_sweep_fits_both():
    # In a lobe the DM is vague, and its error moves the arrival at the bottom of the band.
    lobe = {"dm": 102, "time_s": 5 + 2 * AXES.time_to_edge_s(1, 650), "freq_lo_mhz": 620, "freq_hi_mhz": 680}
    rows = lit({72: 30, 73: 20}) + lit({3072: 12}, **lobe)
    rows += lit({1072: 9}, dm=110) + lit({1072: 9}, time_s=5.2) + lit({1073: 9}, width_s=0.1)
    assert sorted(grouped(rows)[1]["beams"]) == ["1072", "1072", "1073", "72 73 3072"]


@pytest.mark.parametrize(
    ("snr_by_beam", "silent", "expected"),
    [
        ({72: 20, 1072: 20, 2072: 20, 3072: 20, 73: 20}, [], "burst"),
        ({72: 20, 73: 21, 74: 22, 75: 19}, [], "rfi"),
        ({70: 20, 74: 22}, [], "burst"),
        ({70: 20, 74: 22}, [72], "rfi"),
        ({70: 20, 71: 42, 73: 42, 74: 20}, [], "burst"),
        ({72: 20, 1150: 20, 0: 20}, [], "rfi"),
        ({150: 20, 0: 25, 1000: 25}, [], "burst"),
    ],
)
def test_rows_tell_a_source_from_interference(snr_by_beam, silent, expected):
    labels, groups = grouped(lit(snr_by_beam), silent)
    assert set(labels) == {expected} and groups["label"].tolist() == [expected]
    assert groups["beam"].item() % 1000  # never the incoherent beam


def test_a_burst_that_the_chain_clipped_may_be_as_bright_in_its_sidelobes():
    rows = lit({70: 20, 71: 40, 73: 40, 74: 25})
    assert grouped(rows + lit({72: 40}))[1]["label"].item() == "rfi"
    assert grouped(rows + lit({72: 40}, clipped=0.3))[1]["label"].item() == "burst"
    assert grouped(lit(dict.fromkeys(range(70, 75), 40), clipped=0.3))[1]["label"].item() == "rfi"


@pytest.mark.parametrize(("x_deg", "y_deg"), [(0.15, -21.7), (-0.75, -21.5), (1.1, -21.9)])
def test_the_beams_spectra_give_the_position_even_in_a_grating_lobe(x_deg, y_deg):
    numbers = np.add.outer(1000 * np.arange(4), np.arange(70, 76)).ravel()
    x, y = np.transpose([pointing_of(number, AXES)[3:5] for number in numbers])[..., None]
    response = column_response(x, x_deg, AXES.centres_mhz()) * row_response(y, y_deg, AXES.centres_mhz())
    spectra = 20 * response.reshape(len(numbers), SUBBANDS, -1).mean(axis=2)
    spectra += np.random.default_rng(0).standard_normal(spectra.shape)
    snr = spectra.sum(axis=1) / np.sqrt(SUBBANDS)
    seen = snr > 7
    rows = lit(dict(zip(numbers[seen].tolist(), snr[seen], strict=True)))
    group = grouped(rows, numbers[~seen].tolist(), spectra[seen])[1].iloc[0]
    ra_deg, dec_deg = equatorial(x_deg, y_deg, MJD)
    assert abs(group["ra_deg"] - ra_deg) * np.cos(np.radians(dec_deg)) < group["ra_error_deg"] < 0.1
    assert abs(group["dec_deg"] - dec_deg) < group["dec_error_deg"] < 0.15


def test_a_source_is_one_across_its_beams():
    rows = [{"beam": 72 + 1000 * (turn // 3), "snr": 15, "time_s": 1 + 0.7 * turn} for turn in range(9)]
    rows += lit({72: 15}, time_s=2.0)  # off the beat
    rows += lit({200: 15}, time_s=8.0)  # on it, but elsewhere on the sky
    times_s = 11.0, 23.3, 27.9, 58.1
    rows += [{"beam": 150 + turn % 2, "snr": 15, "time_s": t, "dm": 350} for turn, t in enumerate(times_s)]
    labels, groups = grouped(rows)
    assert labels == ["pulsar"] * 9 + ["burst"] * 6
    assert groups.sort_values("event")["source"].fillna(-1).tolist() == [0] * 9 + [-1] * 2 + [1] * 4
