import json
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rfireplay.acquisition import Beam, find_beams
from rfireplay.samples import Axes
from tests.inputs.files import TSAMP, filterbank, noise, only_beam, psrfits, samples

DATA = noise(8, (400, 1, 64))


def subband(path, first, stop, start=0, nt=400, rising=False, shift=0.0, data=DATA, **keys):
    """Channels `first` to `stop` of DATA, whose top one is at 1500 MHz."""
    path.parent.mkdir(exist_ok=True)
    part = data[start : start + nt, :, first:stop][..., :: -1 if rising else 1]
    band = {"fch1": 1500.0 - 2 * (stop - 1 if rising else first) + shift, "foff": 2.0 if rising else -2.0}
    return filterbank(path, part.copy(), tstart=59000.5 + start * TSAMP / 86400, **band | keys)


def test_subbands_join_whatever_their_order_width_folder_and_cuts_in_time(tmp_path, caplog):
    subband(tmp_path / "node0/a.fil", 48, 64, rising=True)
    subband(tmp_path / "node1/a.fil", 0, 8, nt=150)
    subband(tmp_path / "node1/b.fil", 0, 8, start=150, nt=250)
    subband(tmp_path / "node2/a.fil", 6, 32, start=100, nt=100)
    beam = only_beam(tmp_path)
    assert (beam.axes, beam.spans(), caplog.text) == (Axes(64, 1373, 1501, TSAMP), [(0, 400)], "")
    expected = DATA[:, 0].T.astype(np.float32)
    expected[32:48] = expected[8:32, :100] = expected[8:32, 200:] = np.nan
    assert_array_equal(samples(beam), expected)
    part = Beam.from_dict(json.loads(json.dumps(beam.part(210, 333).to_dict())))
    assert len(part.files) == 2
    assert_array_equal(samples(part, 210, 333), expected[:, 210:333])


def test_subbands_of_one_channel_join(tmp_path):
    for first in range(3):
        subband(tmp_path / f"{first}.fil", first, first + 1)
    assert_array_equal(samples(only_beam(tmp_path)), DATA[:, 0, :3].T)


def test_psrfits_subbands_join(tmp_path):
    for first in (0, 32):
        centres = np.tile(1500 - 2.0 * np.arange(first, first + 32), (4, 1))
        psrfits(tmp_path / f"{first}.sf", DATA[..., first : first + 32], columns={"DAT_FREQ": centres})
    assert_array_equal(samples(only_beam(tmp_path)), DATA[:, 0].T)


def test_a_lost_subband_leaves_the_band_and_the_others_as_they_were(tmp_path):
    paths = [subband(tmp_path / f"{first}.fil", first, first + 16) for first in range(0, 64, 16)]
    os.truncate(paths[0], paths[0].stat().st_size - 16 * 400)
    beam, faults = only_beam(tmp_path), []
    paths[2].unlink()
    found = samples(beam, on_fault=faults.append)
    lost = np.isin(np.arange(64) // 16, [0, 2])
    assert np.isnan(found[lost]).all() and [fault.path for fault in faults] == [str(paths[2])]
    assert_array_equal(found[~lost], DATA[:, 0].T[~lost])


@pytest.mark.parametrize("shift", [-0.8, 0.6, -1.0, -20.5])
@pytest.mark.parametrize("spliced", [False, True], ids=["two files", "one table"])
def test_bands_off_one_grid_share_the_error_and_say_so(tmp_path, caplog, shift, spliced):
    centres = 1500 - 2.0 * np.arange(64) + shift * (np.arange(64) >= 32)
    if spliced:
        filterbank(tmp_path / "a.fil", DATA, table=centres.tolist(), fch1=None, foff=None)
    else:
        subband(tmp_path / "a.fil", 0, 32)
        subband(tmp_path / "b.fil", 32, 64, shift=shift)
    beam = only_beam(tmp_path)
    found = samples(beam)
    filled = np.isfinite(found[:, 0])
    assert_array_equal(found[filled], DATA[:, 0].T)
    least = abs((shift + 1) % 2 - 1) / 2
    assert np.abs(beam.axes.centres_mhz()[filled] - centres).max() == pytest.approx(least)
    assert beam.axes.channel_mhz == pytest.approx(2) and "not on one grid" in caplog.text


def test_spliced_bands_that_overlap_are_read_once(tmp_path, caplog):
    table = [*(1500 - 2.0 * np.arange(32)), *(1444 - 2.0 * np.arange(32))]
    beam = only_beam(filterbank(tmp_path / "a.fil", DATA, table=table, fch1=None, foff=None))
    assert_array_equal(samples(beam), np.delete(DATA[:, 0].T, np.s_[28:32], axis=0))
    assert "4 of its channels repeat" in caplog.text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"foff": -1.0}, "widths or sample times differ"),
        ({"tsamp": 2 * TSAMP}, "widths or sample times differ"),
        ({"shift": -1200.0}, "too far apart"),
        ({"ibeam": 2}, ""),
        ({"source_name": "Crab"}, "source names differ"),
    ],
)
def test_bands_that_do_not_belong_together_stay_apart(tmp_path, caplog, changes, cause):
    subband(tmp_path / "a.fil", 0, 32)
    subband(tmp_path / "b.fil", 32, 64, **changes)
    assert [beam.axes.nfreq for beam in find_beams(tmp_path).beams] == [32, 32]
    assert cause in caplog.text and bool(caplog.text) == bool(cause)


def test_two_unnumbered_beams_are_paired_by_their_folders_or_not_at_all(tmp_path, caplog):
    for folder, data in [("one", DATA), ("two", DATA[::-1])]:
        for first in (0, 32):
            subband(tmp_path / folder / f"{folder}{first}.fil", first, first + 32, data=data)
    assert_array_equal(
        [samples(beam) for beam in find_beams(tmp_path).beams], [DATA[:, 0].T, DATA[::-1, 0].T]
    )
    for path in (tmp_path / "two").iterdir():
        path.rename(tmp_path / "one" / path.name)
    assert len(find_beams(tmp_path).beams) == 4 and "a folder of its own" in caplog.text
