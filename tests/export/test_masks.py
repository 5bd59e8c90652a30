import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rfireplay
from rfireplay.errors import InputError
from rfireplay.export import export_channel_list, export_rfifind
from tests.export.presto import read_inf, read_mask, read_stats
from tests.inputs.files import filterbank, noise, psrfits

PLAIN = {"search": "none", "waterfall": "none", "workers": 1}


def test_an_rfifind_mask_is_the_runs_mask_from_the_lowest_channel_up(run, tmp_path):
    share = export_rfifind(run, tmp_path / "a_rfifind.mask")
    mask = read_mask(tmp_path / "a_rfifind.mask")
    assert (mask.mjd, mask.interval_s, mask.low_mhz, mask.step_mhz, mask.points) == (
        59000.5,
        2.4,
        1374,
        2,
        2400,
    )
    kept = run.beams[0].mask()[::-1]
    assert_array_equal(mask.zapped, [kept[:, t : t + 2400].mean(axis=1) < 0.5 for t in (0, 2400, 4800)])
    assert np.flatnonzero(mask.zapped[2]).tolist() == [41, 42, 43, 54]
    assert (mask.channels, mask.intervals, share) == ([54], [], mask.zapped.mean())
    assert read_inf(tmp_path / "a_rfifind.inf")[0][9] == "6000"
    _, mean, rms = read_stats(tmp_path / "a_rfifind.stats")
    live = np.arange(64) != 54
    assert_allclose(mean[:, live], 50, atol=0.3)
    assert_allclose(rms[1, live], np.linspace(2, 1, 64)[live], rtol=0.1)


def test_a_mask_for_an_exported_filterbank_has_its_start_channels_and_levels(run, tmp_path):
    export_rfifind(run, tmp_path / "a.mask", start=0.5, channels=32, masked_above=0.4)
    mask = read_mask(tmp_path / "a.mask")
    assert (mask.mjd - 59000.5) * 86400 == pytest.approx(0.5, abs=1e-5) and mask.low_mhz == 1375
    assert (mask.intervals, mask.channels) == ([0], [21, 27])  # the gap, and channels that are half dead
    assert np.flatnonzero(mask.zapped[2]).tolist() == [20, 21, 27]
    assert np.all(read_stats(tmp_path / "a.stats")[1] == 128)
    with pytest.raises(InputError, match=r"end it in \.mask"):
        export_rfifind(run, tmp_path / "b")


def test_intervals_are_whole_rows_of_psrfits(tmp_path):
    run = rfireplay.run(
        psrfits(tmp_path / "a.sf", noise(8, (900, 1, 16))), tmp_path / "run", chain="none", **PLAIN
    )
    export_rfifind(run, tmp_path / "a.mask", interval_s=0.38)
    mask = read_mask(tmp_path / "a.mask")
    assert (mask.points, mask.zapped.shape, mask.zapped.any()) == (400, (3, 16), False)


@pytest.mark.parametrize(
    ("style", "line"), [("presto", "41:43,54"), ("heimdall", "-zap_chans 9 9 -zap_chans 20 22")]
)
def test_a_channel_list_is_in_each_programs_order_and_reads_back(run, tmp_path, style, line):
    assert export_channel_list(run, tmp_path / "most.txt", style=style) == 1
    assert export_channel_list(run, tmp_path / "zap.txt", style=style, start=4.2) == 4
    assert (tmp_path / "zap.txt").read_text().splitlines()[-1] == line
    chain = rfireplay.load_chain("none", mask_file=tmp_path / "zap.txt")
    again = rfireplay.run(
        filterbank(tmp_path / "a.fil", noise(8, (600, 1, 64))), tmp_path / "run", chain=chain, **PLAIN
    )
    assert np.flatnonzero(again.beams[0].masked_by_channel() == 1).tolist() == [9, 20, 21, 22]


def test_a_channel_list_refuses_a_gap_and_a_percentage(run, tmp_path):
    for options, cause in [({"start": 1.2, "stop": 2}, "all a gap"), ({"masked_above": 50}, "below 1")]:
        with pytest.raises(InputError, match=cause):
            export_channel_list(run, tmp_path / "zap.txt", **options)
