import shutil
from dataclasses import replace

import numpy as np
import pytest

import rfireplay
from rfireplay import Burst, InputError
from rfireplay.bursts.model import Pulse
from rfireplay.formats import write_filterbank
from rfireplay.report import plot_explanation
from rfireplay.samples import Axes
from rfireplay.studies import CATALOG, RAW, explain
from rfireplay.studies.explanation.result import CHAIN, WEIGHTED
from rfireplay.studies.explanation.stages import ChannelSums, PulseFilter
from tests.report.support import texts

PLAIN, BLINDING, WIDE = Burst(2.5, 80, 0.004, 30), Burst(4.5, 60, 0.006, 3000), Burst(6.5, 30, 0.06, 40)
FAINT = Burst(7.5, 40, 0.004, 30, beam=72), Burst(7.5, 40, 0.004, 5.5, beam=1072)
NESTED = """
steps:
  - subpipeline:
      df: 2
      steps:
        - static_mask: {ranges: [[400, 500]]}
        - polynomial_detrender: {axis: freq, degree: 1}
        - subpipeline: {df: 4, dt: 16, steps: [static_mask: {ranges: [[500, 700]]}]}
"""


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explain")
    bursts = [PLAIN, *FAINT]
    rfireplay.simulate_acquisition(folder / "data", "noise", seconds=8, beams=[72, 1072], bursts=bursts)
    (folder / "search.yaml").write_text("dm_max: 150\n")

    def run(name, data=folder / "data", **options):
        usual = {"search": folder / "search.yaml", "workers": 1, "waterfall": "none"}
        return rfireplay.run(data, folder / name, **usual | options)

    run.data = folder / "data"
    return run


@pytest.fixture(scope="module")
def run(replay):
    return replay("run", inject=[BLINDING, WIDE])


def test_a_carrier_that_is_keyed_on_the_sweep_adds_nothing_to_the_raw_snr():
    pulse = PulseFilter(Burst(1.0, 0, 0.02), Axes(256, 400, 800, 0.001))
    values, kept = (
        np.random.default_rng(0).normal(50, 1, (256, 2000)).astype("f4"),
        np.ones((256, 2000), bool),
    )
    values[:, 990:1010] += 30 / np.sqrt(256 * 20)
    values[77, 985:1020] += 300
    sums = ChannelSums(pulse)
    sums.add(0, slice(None), values, kept, kept)
    assert sums.best_snr() == pytest.approx(30, abs=3) and sums.snr(sums.inverse_noise()) > 90


def test_each_step_costs_what_its_mask_should_even_inside_subpipelines(replay):
    nested = replay("nested", chain=rfireplay.load_chain(NESTED), beams=72, inject=Burst(5, 50, 0.008, 200))
    (account,) = explain(nested, injection=1).beams
    snr = account.stages.set_index("step")["snr"]
    assert account.snr(RAW) == pytest.approx(200, rel=0.05)
    shares = snr[["1.0", "1.1", "1.2", "1.3.1", "1"]] / account.snr(RAW)
    assert shares.tolist() == pytest.approx(np.sqrt([1, 0.75, 0.75, 0.25, 0.25]), abs=0.02)
    assert "step 1.3.1, static_mask" in account.sentence
    assert account.snr(CATALOG) == pytest.approx(account.snr(WEIGHTED), rel=0.1)


def test_a_bright_burst_goes_to_the_clippers_and_a_wide_one_to_a_detrender(run):
    bright, wide = (explain(run, injection=number).beams[0] for number in (1, 2))
    assert bright.snr(RAW) > 2000 and bright.snr(CHAIN) < 100
    assert "clipper" in bright.sentence and bright.costliest()["step"].iloc[0].startswith("1.")
    assert wide.snr(RAW) == pytest.approx(WIDE.snr, rel=0.15) and wide.snr(CHAIN) < WIDE.snr / 2
    assert "spline_detrender" in wide.sentence


def test_width_and_time_are_fitted_and_the_last_stage_is_the_catalog(run):
    found = explain(run.path, beam=np.int64(72), time="2.51", dm=np.float32(80))
    assert found.burst.time_s == pytest.approx(PLAIN.time_s, abs=0.002) and found.burst.width_s < 0.007
    (account,) = found.beams
    event = run.events.set_index("id").loc[account.event["id"]]
    assert event["time_s"] == pytest.approx(PLAIN.time_s, abs=0.01) and account.snr(CATALOG) == event["snr"]
    assert account.snr(WEIGHTED) == pytest.approx(event["snr"], rel=0.15)


def test_a_width_that_does_not_suit_the_event_is_pointed_out(run):
    right, wrong = (explain(run, beam=72, time=2.5, dm=80, width_ms=ms).sentences[0] for ms in (4, 40))
    assert "though only" in wrong and "though only" not in right


def explained(tmp_path, axes, signal, burst):
    data = 100 + signal + np.random.default_rng(0).normal(size=signal.shape)
    write_filterbank(tmp_path / "a.fil", [data.astype("f4")], axes)
    run = rfireplay.run(tmp_path / "a.fil", tmp_path / "run", chain="none", search="none", workers=1)
    return explain(run, time=burst.time_s, dm=burst.dm)


@pytest.mark.parametrize("interference", ["blip", "swell", "transmitter"])
def test_the_fit_keeps_to_the_burst_beside_brighter_interference(tmp_path, interference):
    axes, burst = Axes(256, 400, 800, 0.001), Burst(1.5, 25, 0.008, 20)
    signal, time_s = np.zeros((256, 3000), "f4"), np.arange(3000) * axes.dt_s
    Pulse(burst, axes).add_to(signal, 0)
    if interference == "blip":
        signal[100:180, 1270:1290] += 8
    elif interference == "swell":
        signal += 0.8 * np.exp(-(((time_s - 1.3) / 0.25) ** 2))
    else:
        signal[60:70] += 3 * np.sin(time_s * 25)
    found = explained(tmp_path, axes, signal, burst).burst
    assert (found.time_s, found.width_s) == pytest.approx((1.5, 0.008), abs=0.003)
    assert found.freq_lo_mhz is None


def test_a_burst_in_few_coherently_dedispersed_channels_is_not_taken_to_be_smeared(tmp_path):
    axes, burst = Axes(64, 1000, 1800, 0.0005), Burst(2, 560, 0.002, 20)
    signal = np.zeros((64, 6000), "f4")
    Pulse(burst, replace(axes, coherent_dm=burst.dm)).add_to(signal, 0)
    assert explained(tmp_path, axes, signal, burst).beams[0].snr(RAW) == pytest.approx(20, abs=3)


def test_beams_stand_side_by_side_and_a_missing_event_has_its_reason(run):
    events = run.beams[72].events
    found = explain(run, event=events["id"][(events["time_s"] - 7.5).abs().idxmin()], beam="all")
    seen, missed = found.beams
    assert seen.event and not missed.event and "the threshold of 7" in missed.sentence
    assert missed.snr(RAW) == pytest.approx(FAINT[1].snr, abs=2.5)
    first, second = (own["stage"].tolist() for _, own in found.table.groupby("beam"))
    assert first == second and first[0] == RAW and first[-1] == CATALOG
    assert "beam 1072" in str(found).splitlines()[1] and "<table" in found._repr_html_()
    assert "no event" in texts(plot_explanation(found))


def test_the_weighting_of_a_search_like_l1_is_its_own_stage(replay):
    (account,) = explain(replay("l1", search="chime-l1", beams=72), time=2.5, dm=80).beams
    # A spectral index of 3 keeps 0.87 of a flat spectrum.
    assert account.snr(WEIGHTED) / account.snr(CHAIN) == pytest.approx(0.87, abs=0.07)
    assert account.snr(CATALOG) == pytest.approx(account.snr(WEIGHTED), rel=0.15)


def test_the_command_follows_moved_input_and_tells_what_was_never_read(replay, tmp_path, cli):
    data = shutil.copytree(replay.data / "beam_0072", tmp_path / "data")
    sorted(data.iterdir())[1].unlink()
    run = replay("gap", data, chain="none", search="none")
    moved = data.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="--remap"):
        explain(run, time=2.5, dm=80)
    said = cli(
        "explain", run.path, "--time", 2.5, "--dm", 80, "--remap", f"{data}={moved}", "--out", tmp_path
    )
    assert "of the sweep is missing" in said and "was not searched" in said
    assert next(tmp_path.glob("explain-0072_*.png")).read_bytes().startswith(b"\x89PNG")
    assert "no data was read" in repr(explain(run, time=1.6, dm=5, remap={data: moved}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name one burst"),
        ({"time": 2}, "name one burst"),
        ({"event": 1, "injection": 1}, "name one burst"),
        ({"event": 999}, "no event 999"),
        ({"injection": 99}, "no injection 99"),
        ({"time": 500, "dm": 10}, "was not replayed"),
        ({"time": -1, "dm": 10}, "before the first sample"),
        ({"time": 2, "dm": -1}, "dm is -1"),
        ({"time": 2, "dm": 10, "beam": 5}, "it has the beams"),
        ({"time": 2, "dm": 10, "width_ms": 0}, "above 0"),
        ({"time": 2, "dm": 10, "band": (100, 200)}, "within 400 to 800"),
    ],
)
def test_a_wrong_request_is_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        explain(run, **options)
