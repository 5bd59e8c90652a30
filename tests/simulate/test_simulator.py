import json
from types import SimpleNamespace

import numpy as np
import pytest

from rfireplay import Burst, InputError, read_truth, simulate_acquisition
from rfireplay.acquisition import find_beams
from rfireplay.bursts.model import Pulse
from rfireplay.simulate.presets import INGREDIENTS
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene


def samples(scene, beam=72):
    receiver = Receiver(scene, beam)
    return np.hstack([receiver.chunk(k).decoded().intensity for k in range(scene.nchunks)])


def template(burst, axes, nt):
    out = np.zeros((axes.nfreq, nt), np.float32)
    Pulse(burst, axes).add_to(out, 0)
    return out


@pytest.mark.parametrize("format", ["msgpack", "hdf5"])
def test_an_acquisition_reads_back_with_no_warning(tmp_path, caplog, format):
    truth = simulate_acquisition(tmp_path, seconds=2, beams=(1072, 5), format=format)
    survey = find_beams([tmp_path])
    assert [(beam.number, beam.nt, beam.axes) for beam in survey.beams] == [
        (number, 2048, truth.scene.axes) for number in (5, 1072)
    ]
    assert not survey.faults and not caplog.records
    (block,) = survey.beams[1].reader().read(1024, 2048)
    assert np.array_equal(block.data, Receiver(truth.scene, 1072).chunk(1).data)
    assert read_truth(tmp_path) == truth


def test_the_seed_decides_the_bytes_in_any_order_of_chunks():
    one, again, other = (Receiver(make_scene(seed=seed), 72) for seed in (1, 1, 2))
    again.chunk(7)
    assert np.array_equal(one.chunk(3).data, again.chunk(3).data)
    assert not np.array_equal(one.chunk(3).data, other.chunk(3).data)


@pytest.mark.parametrize("channels", [1024, 16384])
def test_noise_follows_the_radiometer_equation(channels):
    scene = make_scene("noise", channels=channels, seconds=1)
    data = samples(scene)[:1024]
    expected = 1 / np.sqrt(2 * scene.axes.channel_mhz * 1e6 * scene.axes.dt_s)
    assert data.std() / data.mean() == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("name", INGREDIENTS)
def test_each_ingredient_changes_the_data_and_leaves_the_noise(name):
    options = {"channels": 2048, "seconds": 3}
    added = samples(make_scene("noise", ingredients=[name], **options))
    plain = samples(make_scene("noise", **options))
    ratio = added / plain
    assert np.abs(ratio - 1).max() > 0.005
    assert np.median(np.abs(np.diff(ratio))) < 0.002


def test_rfi_is_common_to_beams_and_noise_and_bursts_are_not():
    burst = Burst(0.9, 20, snr=40, beam=72)
    scene = make_scene("noise", seconds=1, beams=(72, 73), ingredients=["lte"], bursts=[burst])
    one, other = samples(scene, 72) - 100, samples(scene, 73) - 100
    assert np.corrcoef(one[120:140].ravel(), other[120:140].ravel())[0, 1] > 0.95
    assert abs(np.corrcoef(one[300:].ravel(), other[300:].ravel())[0, 1]) < 0.01
    shape = template(burst, scene.axes, 1024)[300:]
    assert np.sum(one[300:] * shape) > 8 * abs(np.sum(other[300:] * shape))


@pytest.mark.parametrize(
    "burst",
    [
        Burst(1.5, 50, 0.0002, 200),
        Burst(1.5, 0, 0.03, 200, spectral_index=-4),
        Burst(1.2, 50, 0.002, 200, scattering_s=0.001, freq_lo_mhz=450, freq_hi_mhz=520),
    ],
)
def test_a_matched_filter_finds_the_snr_that_was_asked_for(burst):
    scene = make_scene("noise", seconds=2, bursts=[burst])
    shape = template(burst, scene.axes, 2048)
    data = (samples(scene) / 100 - 1) / scene.noise
    assert np.sum(data * shape) / np.linalg.norm(shape) == pytest.approx(burst.snr, abs=4)


def test_a_burst_has_its_arrival_times_spectrum_and_scattering():
    axes = make_scene().axes
    shape = template(Burst(2.0, 100, 0.004, scattering_s=0.0005, spectral_index=-2), axes, 2560)
    mhz, fluence = axes.centres_mhz(), shape.sum(axis=1)
    np.testing.assert_allclose(fluence / fluence[0], (mhz / mhz[0]) ** -2, rtol=1e-3)
    centroid = shape @ (np.arange(2560) + 0.5) * axes.dt_s / fluence
    expected = 2.0 + 4148.806 * 100 * (mhz**-2 - 400.0**-2) + 0.0005 * (mhz / 1000) ** -4
    np.testing.assert_allclose(centroid, expected, atol=1e-4)


def test_drawn_bursts_are_in_one_beam_or_two():
    bursts = make_scene(beams=range(5), seconds=100, bursts="n=40").bursts
    _, counts = np.unique([burst.time_s for burst in bursts], return_counts=True)
    assert len(counts) == 40 and set(counts) == {1, 2}
    assert {burst.beam for burst in bursts} == set(range(5))


def test_only_an_earlier_simulation_is_replaced_and_only_on_request(tmp_path):
    simulate_acquisition(tmp_path, "noise", seconds=2, beams=(1, 2))
    (tmp_path / "beam_0002" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        simulate_acquisition(tmp_path, "noise", seconds=1)
    simulate_acquisition(tmp_path, "noise", seconds=1, overwrite=True)
    left = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert left == {"truth.json", "beam_0002/notes.txt", "beam_0072/chunk_00036000.msg"}
    with pytest.raises(InputError, match="not simulated"):
        simulate_acquisition(tmp_path / "beam_0072", "noise", overwrite=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"preset": "strom"}, "did you mean 'storm'"),
        ({"channels": 1500}, "multiple of 1024"),
        ({"preset": "storm", "channels": 1024}, "2048 or more"),
        ({"ingredients": ["airplane"]}, "there is no 'airplane'"),
        ({"storm_mhz": (500, 500)}, "twice"),
        ({"bursts": [Burst(1, 10, beam=9)]}, "beam 9"),
        ({"bursts": [Burst(100, 10)]}, "after the end"),
    ],
)
def test_an_impossible_scene_is_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        simulate_acquisition(tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()


def test_a_scene_that_the_disk_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=10**6))
    with pytest.raises(InputError, match="GB are needed"):
        simulate_acquisition(tmp_path / "out", "noise", seconds=1)  # which takes 1.6 MB
    assert not (tmp_path / "out").exists()


def test_a_newer_truth_file_is_refused(tmp_path):
    (tmp_path / "truth.json").write_text(json.dumps({"format": "rfireplay-truth", "version": 2}))
    with pytest.raises(InputError, match="version 2"):
        read_truth(tmp_path)


def test_the_command_line_chooses_the_ingredients(cli, tmp_path):
    flags = "--scene quiet --with TV,lte --without ripple --pulsar-dm 12 --beams 3,4 --seconds 1 --bursts n=1"
    printed = cli("simulate", tmp_path, *flags.split())
    scene = read_truth(tmp_path).scene
    assert scene.ingredients == ("bandpass", "missing", "lte", "tv", "pulsar")
    assert (scene.beams, scene.pulsar_dm) == ((3, 4), 12)
    assert "truth.json" in printed
    assert "did you mean 'aircraft'" in cli("simulate", tmp_path, "--with", "aircrafts", fails=True)
