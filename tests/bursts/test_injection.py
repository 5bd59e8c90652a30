import json
import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from rfireplay import Burst, InputError, simulate_acquisition
from rfireplay.acquisition import find_beams
from rfireplay.bursts import Injections, Injector, Population, associate, burst_table, load_injections
from rfireplay.bursts.injector import local_noise
from rfireplay.bursts.model import Pulse
from rfireplay.formats import write_filterbank
from rfireplay.samples import Axes

CHIME = Axes(1024, 400.0, 800.0, 0.00098304)


@pytest.fixture(scope="module", params=["packed", "float"])
def beam(request, tmp_path_factory):
    """Three chunks' worth, with noise that differs between channels."""
    folder = tmp_path_factory.mktemp("data")
    if request.param == "packed":
        simulate_acquisition(folder, "quiet", seconds=3, channels=2048)
    else:
        noise = np.random.default_rng(0).normal(50, np.linspace(1, 4, 300)[:, None], (300, 3072))
        write_filterbank(folder / "a.fil", [noise.astype(np.float32)], replace(CHIME, nfreq=300))
    return find_beams([folder]).beams[0]


def stitched(beam, bursts, cuts=(0, 3072)):
    """The samples, each stretch by an injector of its own."""
    out = np.empty((beam.axes.nfreq, beam.nt), np.float32)
    for start, stop in pairwise(cuts):
        blocks = beam.reader().read(start, stop)
        for given, block in zip(blocks, Injector(bursts, beam).apply(blocks), strict=True):
            assert type(block) is type(given)
            first, last = max(start, block.start), min(stop, block.start + block.nt)
            out[:, first:last] = block.decoded().intensity[:, first - block.start : last - block.start]
    return out


def test_injection_is_the_same_for_any_cuts(beam):
    bursts = [Burst(2.0, 80, snr=3000, scattering_s=0.002), Burst(2.1, 30, 0.05, 10)]
    whole = stitched(beam, bursts)
    assert not np.array_equal(whole, stitched(beam, []))
    assert np.array_equal(whole, stitched(beam, bursts, (0, 100, 1024, 1777, 2050, 3072)))


@pytest.mark.parametrize(("snr", "width_s"), [(10, 0.05), (30, 0.001), (5000, 0.002)])
def test_the_snr_is_against_the_noise_of_the_data(beam, snr, width_s):
    burst, before = Burst(2.5, 100, width_s, snr), stitched(beam, [])
    added = stitched(beam, [burst]) - before
    shape = np.zeros_like(added)
    Pulse(burst, beam.axes).add_to(shape, 0)
    noise = np.nanstd(
        np.where(before == 0, np.nan, before)[live := before.any(axis=1)], axis=1, keepdims=True
    )
    found = np.sum(added[live] / noise * shape[live]) / np.sum(shape[live] ** 2)
    assert found == pytest.approx(1, abs=0.03)
    assert not added[before == 0].any()


def test_the_blocks_that_are_given_stay_as_they_were(beam):
    blocks = beam.reader().read(0, 3072)
    before = [block.decoded().intensity.copy() for block in blocks]
    Injector([Burst(2.0, 80, snr=3000)], beam).apply(blocks)
    assert all(
        np.array_equal(block.decoded().intensity, old) for block, old in zip(blocks, before, strict=True)
    )


@pytest.mark.parametrize("kind", ["detrended", "zeroed", "repeated", "one bit"])
def test_the_snr_holds_in_data_that_was_processed_before(tmp_path, kind):
    rng = np.random.default_rng(2)
    samples, noise = rng.normal(size=(64, 2048)), 1.0
    if kind == "detrended":
        samples -= np.median([np.roll(samples, k, axis=1) for k in range(-3, 4)], axis=0)
        noise = samples.std()
    elif kind == "zeroed":
        samples[:48, np.arange(2048) % 100 < 60] = 0
    elif kind == "repeated":
        samples, noise = np.roll(samples, 1, axis=1) + samples, 2 * (15 / 16) ** 0.5
    else:
        samples, noise = samples > 0, 0.5
    axes = replace(CHIME, nfreq=64)
    write_filterbank(tmp_path / "a.fil", [samples.astype(np.float32)], axes)
    beam, burst = find_beams([tmp_path]).beams[0], Burst(1.8, 70, 0.01, 30)
    before, shape = stitched(beam, [], (0, 2048)), np.zeros(samples.shape, np.float32)
    added = stitched(beam, [burst], (0, 2048)) - before
    Pulse(burst, axes).add_to(shape, 0)
    if kind == "zeroed":
        assert not added[samples == 0].any()
        shape[samples == 0] = 0
    assert np.sum(added * shape) / np.sum(shape**2) == pytest.approx(noise, rel=0.07)


def test_a_pulse_follows_the_dedispersion_that_the_data_has_had():
    def extent(**removed):
        shape = np.zeros((64, 3000), np.float32)
        Pulse(Burst(2.5, 100, 0.002), replace(CHIME, nfreq=64, **removed)).add_to(shape, 0)
        return np.count_nonzero(shape.any(axis=0)), np.count_nonzero(shape[-1])

    sweep, smearing = extent()
    assert sweep > 1900 and smearing > 70
    assert extent(ref_dm=100) == pytest.approx((smearing, smearing), abs=1)
    assert extent(coherent_dm=100)[1] == 3


def test_local_noise_ignores_drifts_sparks_gaps_and_loud_channels():
    rng = np.random.default_rng(1)
    samples = rng.normal(0, 2, (200, 1024)) + np.linspace(0, 8, 1024)
    samples[:, 300:303] += 500
    samples[:, 600:800] = samples[0] = np.nan
    samples[1], samples[2] = 5, samples[2] * 100
    noise = local_noise(samples.astype(np.float32))
    assert noise[3:].mean() == pytest.approx(2, rel=0.02)
    assert (noise[0], noise[1]) == (0, 0) and noise[2] < 4.2


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time_s,dm,snr,width_s,beam\n1.5,300,20,0.004,\n2,40.5,9,0.002,7\n", "utf-8"),
        ("My bursts\r\n\r\nTime (s);DM;S/N;Width (ms);Beam\r\n1,5;300;20;4;\r\n2;40,5;9;;7\r\n", "utf-16"),
        ("# two\nDM\tTIME_S\tSNR\tWIDTH_S\tBEAM\n3e2\t1.5\t20\t4e-3\n40.5\t2\t9\t2e-3\t7\n", "utf-8-sig"),
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "b.csv").write_bytes(text.encode(encoding))
    expected = Burst(1.5, 300, 0.004, 20), Burst(2, 40.5, 0.002, 9, beam=7)
    assert load_injections(tmp_path / "b.csv").listed == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,dm,snr\n1,2,3\n1,-2,3\n", "line 3: dm is -2"),
        ("time_s,dm,snr,width_s\n1,2,3,5\n", "line 2: width_s is 5"),
        ("time_s,dm,snr,beam\n1,2,3,0.5\n", "whole number"),
        ("time_s,dm,snr\n", "0 bursts"),
    ],
)
def test_a_bad_table_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_injections(tmp_path / "b.csv")


def test_a_population_is_the_same_as_a_string_or_a_file(tmp_path):
    (tmp_path / "p.yaml").write_text("N: 5\ndm: [300, 100]\nsnr: 12,5\nwidth_s: 1e-3:1e-2\n")
    expected = Injections(population=Population(n=5, dm=(100, 300), snr=12.5, width_s=(0.001, 0.01)))
    assert load_injections(tmp_path / "p.yaml") == expected
    assert load_injections("n=5,dm=100:300,snr=12.5,width_s=0.001:0.01") == expected
    assert load_injections("N = 5; DM=300..100 snr=12,5; width_s=1e-3:1e-2") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n=5,widht_s=1", "did you mean 'width_s'"),
        ("dm=1-5", "not a range"),
        ("snr=nan", "snr"),
        ("n=1,every_s=2", "keep one"),
        ("n=1,n=2", "twice"),
        ("n=1e9", "n: "),
    ],
)
def test_a_bad_population_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        load_injections(text)


@pytest.mark.parametrize("source", ["n=3,dm=10:20,seed=4", [Burst(1, 2, beam=3)]])
def test_injections_survive_json_and_pickle(source):
    injections = load_injections(source)
    assert Injections.from_dict(json.loads(json.dumps(injections.to_dict()))) == injections
    assert pickle.loads(pickle.dumps(injections)) == injections


def test_a_population_keeps_whole_sweeps_inside_the_data():
    spans = [(0, 30), (500, 502), (1000, 1060)]
    bursts = Population(n=200, dm=(20, 2000)).draw(CHIME, spans, (1,))
    assert len(bursts) == 200 and bursts != Population(n=200, dm=(20, 2000)).draw(CHIME, spans, (2,))
    for burst in bursts:
        assert any(
            start < burst.time_s - CHIME.sweep_s(burst.dm) and burst.time_s < stop for start, stop in spans
        )
    with pytest.raises(InputError, match="keep dm under 3059"):
        Population(dm=5000).draw(CHIME, spans, ())


def test_listed_bursts_go_to_their_beams_and_those_outside_are_named(beam, caplog):
    listed = [Burst(2, 5), Burst(1, 5, beam=beam.number), Burst(1, 5, beam=9), Burst(50, 5)]
    assert load_injections(listed).bursts(beam) == [Burst(t, 5, beam=beam.number) for t in (1, 2)]
    assert "1 of the bursts" in caplog.text


def test_events_are_matched_one_to_one_and_side_events_are_told_from_strangers():
    bursts = [Burst(10, 300, snr=20), Burst(10.001, 300, snr=20), Burst(30, 100, snr=900), Burst(50, 80)]
    crossing = float(CHIME.time_to_edge_s(5, 600))
    rows = {
        "weaker twin": (10.002, 300.1, 9),
        "detection": (10, 300, 18),
        "side of the bright one": (30 + crossing, 105, 12),
        "crosses a faint one": (10 + crossing, 305, 12),
        "same DM, later": (50.3, 80, 15),
    }
    events = pd.DataFrame(rows.values(), columns=["time_s", "dm", "snr"]).assign(width_s=0.002)
    owner, detection = associate(events, burst_table(bursts[:1] + bursts[2:]), CHIME)
    assert owner.tolist() == [0, 0, 1, -1, -1]
    assert detection.tolist() == [False, True, False, False, False]
    assert associate(events[1:2], burst_table(bursts), CHIME)[1].sum() == 1


def test_a_band_limited_burst_is_matched_at_a_poorly_measured_dm():
    burst = Burst(10, 300, 0.004, freq_lo_mhz=700, freq_hi_mhz=740)
    events = pd.DataFrame(
        {"time_s": [10 + float(CHIME.time_to_edge_s(3, 720))], "dm": 303, "snr": 18, "width_s": 0.004}
    )
    assert associate(events, burst_table([burst]), CHIME)[1].all()
    assert not associate(events, burst_table([Burst(10, 300, 0.004)]), CHIME)[1].any()
