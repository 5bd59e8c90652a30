import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay import Burst, InputError, completeness, recovery
from rfireplay.studies import false_positives

# Too faint, four that are plain to see, one that the clippers cut down, and one that they remove.
SNRS = [3, 25, 25, 30, 30, 1000, 300_000]
BURSTS = [Burst(1.5 + 1.5 * i, 60, 0.008, snr) for i, snr in enumerate(SNRS)]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return rfireplay.simulate_acquisition(tmp_path_factory.mktemp("data"), "noise", seconds=12).path


def replayed(data, out, **options):
    return rfireplay.run([data], out, waterfall="none", workers=1, **options)


def test_bright_bursts_that_the_clippers_remove_show_up(data, tmp_path):
    run = replayed(data, tmp_path / "clipped", inject=BURSTS)
    table = recovery(run)
    assert table["found"].tolist() == [False, True, True, True, True, True, False]
    assert false_positives(run).empty
    by_snr = completeness(table).query("parameter == 'snr'").set_index("low")
    assert by_snr["completeness"].to_dict() == {0: 0, 20: 1, 640: 1, 163_840: 0}
    assert 0.6 < by_snr["snr_ratio"][20] < 1 and by_snr["snr_ratio"][640] < 0.1

    assert completeness(run.path).equals(completeness(table))
    assert recovery(run.path, "10", BURSTS[1])["found"].tolist() == [True]

    unclipped = recovery(replayed(data, tmp_path / "unclipped", inject=BURSTS, chain="none"))
    assert unclipped["found"][1:].all()
    assert unclipped["snr_ratio"][1:5].mean() == pytest.approx(0.93, abs=0.07)


def test_a_run_without_injections_says_so(data, tmp_path):
    with pytest.raises(InputError, match="--inject"):
        recovery(replayed(data, tmp_path, search="none"))


def test_completeness_is_binned_in_octaves_with_uncertainties():
    ratios = [0.8, 0.9, 1.0, np.nan]
    bursts = {"snr": [10, 15, 19.9, 20], "dm": [0, 10, 100, 150], "width_s": 0.002, "snr_ratio": ratios}
    table = completeness(pd.DataFrame(bursts).assign(found=[False, True, True, False]))
    assert table[["parameter", "low", "high", "injected", "found"]][1:].to_numpy().tolist() == [
        ["snr", 10, 20, 3, 2],
        ["snr", 20, 40, 1, 0],
        ["dm", 0, 25, 2, 1],
        ["dm", 100, 200, 2, 1],
        ["width_s", 0.002, 0.004, 4, 2],
    ]
    overall = table.iloc[0]
    assert (overall["snr_ratio"], overall["snr_ratio_error"]) == pytest.approx((0.9, 0.1 / np.sqrt(3)))
    for bound in overall["completeness_low"], overall["completeness_high"]:  # Wilson's definition
        assert abs(0.5 - bound) == pytest.approx(np.sqrt(bound * (1 - bound) / 4))
