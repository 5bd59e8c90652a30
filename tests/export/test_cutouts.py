import shutil

import h5py
import numpy as np
import pytest
from your import Your
from your.candidate import Candidate

import rfireplay
from rfireplay.errors import InputError
from rfireplay.formats import write_msgpack
from rfireplay.formats.sigproc_header import read_header
from rfireplay.samples import PackedBlock
from tests.export.presto import ARRIVAL_S, DM, read_inf
from tests.inputs.files import SPAN, TSAMP, filterbank

DT_S = 0.00098304
CENTRES_MHZ = 800 - np.arange(1024) * 400 / 1024  # the physical ones
BURST = {"time_s": 6.0, "dm": 200.0, "sigma_s": 0.004, "snr": 300}  # at 400 MHz, with fitburst's constant


@pytest.fixture(scope="module")
def chime(tmp_path_factory):
    """A Gaussian burst that production's chain clips."""
    folder = tmp_path_factory.mktemp("chime")
    arrivals_s = BURST["time_s"] + BURST["dm"] / 0.000241 * (CENTRES_MHZ**-2 - 400.0**-2)
    pulse = np.exp(-0.5 * (((np.arange(8192) + 0.5) * DT_S - arrivals_s[:, None]) / BURST["sigma_s"]) ** 2)
    data = np.random.default_rng(0).normal(size=pulse.shape) + BURST["snr"] * pulse / np.linalg.norm(pulse)
    data = np.rint(10 * data + 100).astype(np.uint8)
    ones = np.ones((1024, 64), np.float32)
    first = 1613779200 * 10**9 - 4 * 10**9  # the middle is at 2021-02-20 00:00:00 UTC
    for i in range(8):
        block = PackedBlock(0, data[:, i * 1024 : (i + 1) * 1024], ones, ones)
        write_msgpack(folder / f"{i}.msg", block, beam=1072, fpga=i * SPAN, epoch_ns=first)
    return rfireplay.run(folder, folder / "run", dm_max=250, workers=1)


def brightest(run):
    return run.events.loc[run.events["snr"].idxmax()]


def test_fitbursts_file_has_the_bursts_dm_time_and_width(chime, tmp_path):
    event = brightest(chime)
    (path,) = rfireplay.export_cutouts(chime, tmp_path, event=event["id"])
    assert path.name.startswith("beam1072_20210220T000001.99") and path.name.endswith(
        f"_dm{event['dm']:.1f}.npz"
    )
    file = np.load(path, allow_pickle=True)
    data, header, guess = file["data_full"], file["metadata"].item(), file["burst_parameters"].item()
    values = [*header.values(), *(value for (value,) in guess.values())]
    assert {type(value) for value in values} <= {int, float, bool, list, str}
    assert data.shape == (header["num_freq"], header["num_time"]) and header["is_dedispersed"]
    freqs = header["freqs_bin0"] + (np.arange(1024) + 0.5) * header["res_freq"]
    np.testing.assert_allclose(freqs, CENTRES_MHZ)
    good = data.any(axis=1)
    assert np.flatnonzero(~good).tolist() == header["bad_chans"] and 0.8 < good.mean() < 0.9

    times_s = np.arange(data.shape[1]) * header["res_time"]
    near = abs(times_s - guess["arrival_time"][0]) < 5 * BURST["sigma_s"]
    pulse = data[good][:, near]
    centres_s = pulse @ times_s[near] / pulse.sum(axis=1)
    dm_offset, arrival_s = np.polyfit((freqs[good] ** -2 - 400.0**-2) / 0.000241, centres_s, 1)
    assert guess["dm"][0] + dm_offset == pytest.approx(BURST["dm"], abs=0.03)
    start_s = (header["times_bin0"] - chime.beams[1072].clock.mjd(0)) * 86400
    start_s += guess["dm"][0] / 0.000241 * (400.0**-2 - guess["ref_freq"][0] ** -2)
    assert start_s + arrival_s == pytest.approx(BURST["time_s"], abs=3e-4)
    sigma_s = np.sqrt(np.cov(times_s[near], aweights=pulse.sum(axis=0).clip(0), ddof=0))
    assert sigma_s == pytest.approx(BURST["sigma_s"], rel=0.05)
    assert guess["burst_width"][0] == pytest.approx(BURST["sigma_s"], rel=0.2)


def test_the_filterbank_of_an_event_holds_the_burst_and_the_beams_position(chime, cli, tmp_path):
    event = brightest(chime)
    path = tmp_path / "a.fil"
    said = cli("export", chime.path, "--event", event["id"], "--filterbank", path, "--channels", 1024)
    reader = Your(str(path))
    data = reader.get_data(0, reader.your_header.nspectra) - 128.0
    delays = np.rint(BURST["dm"] / 0.000241 * CENTRES_MHZ**-2 / DT_S).astype(int)
    series = np.convolve(sum(np.roll(data[:, c], delays[0] - delays[c]) for c in range(1024)), np.ones(11))
    assert event["snr"] < 100 and "hidden from the chain" in said
    assert series.max() / series[-3000:].std() > 0.75 * BURST["snr"]

    rfireplay.export_singlepulse(chime, tmp_path / "b.singlepulse", start=3.5, stop=4.5)
    assert [value[:7] for value in read_inf(tmp_path / "b.inf")[0][4:6]] == ["02:00:4", "27:22:1"]
    with path.open("rb") as file:
        keys = read_header(file).keys
    assert (keys["src_raj"], keys["src_dej"]) == pytest.approx((20047, 272219), abs=20)


def test_bytes_make_room_for_a_bright_burst_or_say_that_they_cannot(tmp_path, caplog):
    for height in 30, 300:
        data = np.random.default_rng(0).normal(size=(4096, 1, 16)).astype(np.float32)
        data[2000:2004] += height
        path = filterbank(tmp_path / f"{height}.fil", data, 32, refdm=100.0)
        run = rfireplay.run(path, tmp_path / str(height), chain="none", dm_max=200, workers=1)
        rfireplay.export_filterbank(run, tmp_path / "out.fil", event=brightest(run)["id"], overwrite=True)
        assert ("give --bits 32" in caplog.text) == (height == 300)
        if height == 30:
            values = Your(str(tmp_path / "out.fil")).get_data(0, 2000) - 128.0
            assert values.mean(axis=1).max() / values[:900].std() == pytest.approx(30, rel=0.05)
            assert "so that 8 bits hold the burst" in caplog.text


def test_fetchs_images_are_those_that_your_makes(tmp_path):
    delays = np.rint(4148.808 * 300 * ((1500 - np.arange(256)) ** -2.0 - 1500.0**-2) / TSAMP).astype(int)
    data = np.random.default_rng(0).normal(size=(4096, 1, 256)).astype(np.float32)
    data[2000 + delays + np.arange(4)[:, None], 0, np.arange(256)] += np.linspace(4, 1, 256)
    source = filterbank(tmp_path / "a.fil", data, 32, foff=-1.0)
    run = rfireplay.run(source, tmp_path / "run", chain="none", dm_max=400, workers=1)
    (path,) = rfireplay.export_cutouts(run, tmp_path, style="fetch", event=brightest(run)["id"])
    with h5py.File(path) as file:
        ours = file["data_freq_time"][...], file["data_dm_time"][...]
        given = {name: file.attrs[name] for name in ("dm", "tcand", "width", "snr", "label")}
    assert given["tcand"] == pytest.approx(2.002, abs=0.002) and given["width"] == 4

    candidate = Candidate(str(source), **given)
    candidate.get_chunk(given["tcand"] - 1, given["tcand"] + 1, for_preprocessing=False)
    candidate.dmtime().dedisperse()
    for image, theirs in zip((ours[0].T, ours[1]), (candidate.dedispersed.T, candidate.dmt), strict=True):
        assert image.shape == (256, 256) and image.dtype == np.float32
        assert (np.median(image), image.std()) == pytest.approx((0, 1), abs=1e-4)
        firsts = theirs.shape[1] // 2 - 256 + np.arange(-2, 3)  # where a bin begins is a matter of rounding
        binned = [theirs[:, first : first + 512].reshape(256, 256, 2).sum(axis=2) for first in firsts]
        assert max(np.corrcoef(image.ravel(), each.ravel())[0, 1] for each in binned) > 0.8


def test_a_label_gives_a_cutout_for_each_group_and_a_stopped_export_goes_on(run, cli, tmp_path, caplog):
    words = "export", run.path, "--label", "burst", "--fitburst", tmp_path / "a", "--fetch", tmp_path / "a"
    assert "1 cutout for fetch" in cli(*words)
    fetch, fitburst = sorted((tmp_path / "a").iterdir())
    assert fetch.stem == fitburst.stem and fetch.name.startswith(f"beam0000_20200531T12000{int(ARRIVAL_S)}")
    assert float(fetch.stem.partition("_dm")[2]) == pytest.approx(DM, abs=15)
    fetch.rename(fetch.with_name(f".{fetch.name}.0123.partial"))
    fitburst.write_text("finished")
    cli(*words)
    assert sorted((tmp_path / "a").iterdir()) == [fetch, fitburst] and fitburst.read_text() == "finished"
    assert rfireplay.export_cutouts(run, tmp_path / "b", label="pulsar") == []
    assert "nothing is labelled pulsar" in caplog.text and not (tmp_path / "b").exists()


def test_every_export_removes_what_a_killed_one_left(run, cli, tmp_path):
    for name in "a.fil", "a.singlepulse", "a.inf", "a.mask", "a.stats", "a.txt", "other":
        (tmp_path / f".{name}.0123.partial").touch()
    flags = {
        "--filterbank": "fil",
        "--singlepulse": "singlepulse",
        "--rfifind": "mask",
        "--channel-list": "txt",
    }
    cli("export", run.path, *(word for flag, end in flags.items() for word in (flag, tmp_path / f"a.{end}")))
    assert [path.name for path in tmp_path.glob(".*")] == [".other.0123.partial"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either --event ID or --label"),
        ({"event": 1, "label": "burst"}, "either --event ID or --label"),
        ({"label": "bursts"}, "no label 'bursts'"),
        ({"event": 999}, "no event 999"),
        ({"event": 1, "style": "presto"}, "no style"),
        ({"event": 1, "channels": 5}, "divisor"),
        ({"event": 1, "channels": 16, "style": "fetch"}, "always takes 256"),
    ],
)
def test_a_wrong_request_for_cutouts_writes_nothing(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        rfireplay.export_cutouts(run, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_cutout_for_another_program_needs_the_input(run, tmp_path):
    away = rfireplay.open_run(run.path, remap={run.path.parent: tmp_path})
    with pytest.raises(InputError, match="--remap"):
        rfireplay.export_cutouts(away, tmp_path / "out", label="burst")
    assert not list((tmp_path / "out").iterdir())
    for file in run.path.parent.glob("*.fil"):
        shutil.copy(file, tmp_path)
    assert len(rfireplay.export_cutouts(away, tmp_path / "out", label="burst")) == 1
