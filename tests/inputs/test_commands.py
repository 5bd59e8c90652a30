import numpy as np
import pytest
from numpy.testing import assert_allclose
from your import Your

import rfireplay
from rfireplay.errors import InputError
from rfireplay.samples import Axes
from tests.inputs.files import TSAMP, chunks, filterbank, only_beam, samples

AXES = Axes(64, 1373, 1501, TSAMP)
ARRIVAL_S, DM = 3.0, 400


def spectra(path):
    reader = Your(str(path))
    return reader.your_header, reader.get_data(0, reader.your_header.nspectra)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Six seconds with a burst, a dead channel, and no file for the second one."""
    folder = tmp_path_factory.mktemp("export")
    data = np.random.default_rng(0).normal(size=(6000, 1, 64))
    first = np.rint((ARRIVAL_S - AXES.time_to_edge_s(DM, AXES.centres_mhz())) / TSAMP).astype(int) - 2
    data[first + np.arange(4)[:, None], 0, np.arange(64)] += 1.5
    data = (50 + data * np.linspace(1, 2, 64)).astype(np.float32)
    data[:, :, 9] = 0
    for start, stop in [(0, 1000), (2100, 6000)]:
        filterbank(folder / f"{start}.fil", data[start:stop], 32, tstart=59000.5 + start * TSAMP / 86400)
    return rfireplay.run([folder], folder / "run", chain="generic", workers=1)


def test_an_exported_event_is_where_presto_would_look_for_it(run, cli, tmp_path):
    event = run.events.loc[run.events["snr"].idxmax()]
    fil, pulses = tmp_path / "é 1.fil", tmp_path / "é 1.singlepulse"
    cli("export", run.path, "--event", event["id"], "--filterbank", fil, "--singlepulse", pulses)
    header, data = spectra(fil)
    assert (header.nchans, header.fch1, header.foff, header.tsamp, header.nbits) == (64, 1500, -2, TSAMP, 8)
    table = np.loadtxt(pulses, ndmin=2)
    dm, snr, time_s, sample, downfact = table[table[:, 1].argmax()]
    assert (dm, snr) == pytest.approx((event["dm"], event["snr"]), abs=0.01)
    assert 2 <= downfact <= 6
    top_s = ARRIVAL_S - AXES.time_to_edge_s(DM, 1500)
    assert (header.tstart - 59000.5) * 86400 + time_s == pytest.approx(top_s, abs=0.003)
    delays = np.rint(dm / 0.000241 * (header.fch1 + header.foff * np.arange(64)) ** -2.0 / TSAMP).astype(int)
    series = sum(np.roll(data[:, channel] - 128.0, delays[0] - delays[channel]) for channel in range(64))
    assert abs(np.convolve(series, np.ones(4), "same").argmax() - sample) <= 2


def test_bytes_are_normalised_and_what_is_masked_holds_the_mean(run, tmp_path):
    beam = run.beams[0]
    assert (
        rfireplay.export_filterbank(beam, tmp_path / "a.fil", start="2020-05-31T12:00:00.5", stop=99) == 5500
    )
    header, data = spectra(tmp_path / "a.fil")
    assert (header.tstart - 59000.5) * 86400 == pytest.approx(0.5, abs=1e-5)
    kept = beam.mask(500).T
    assert data.shape == kept.shape and np.all(data[~kept] == 128) and not kept[500:1600].any()
    live = np.ma.array(data, mask=~kept)
    assert_allclose(live.std(axis=0).compressed(), 16, rtol=0.01)
    assert_allclose(live.mean(axis=0).compressed(), 128, atol=0.05)


def test_floats_keep_their_units_and_channels_can_be_averaged(run, tmp_path):
    for channels in (64, 16):
        rfireplay.export_filterbank(
            run.beams[0], tmp_path / f"{channels}.fil", start=3.5, channels=channels, bits=32
        )
    (_, fine), (header, coarse) = spectra(tmp_path / "64.fil"), spectra(tmp_path / "16.fil")
    assert (header.nchans, header.fch1, header.foff) == (16, 1497, -8)
    assert fine[:, 30].std() == pytest.approx(1.48, rel=0.1)
    assert_allclose(coarse, fine.reshape(-1, 16, 4).mean(axis=2), atol=1e-5)
    again = only_beam(tmp_path / "64.fil")
    assert again.axes == AXES
    assert_allclose(np.nan_to_num(samples(again)), fine.T)


def test_export_spares_what_exists_and_explains_what_it_cannot_do(run, tmp_path):
    beam, path = run.beams[0], tmp_path / "a"
    path.write_text("mine")
    for target, options, cause in [
        (path, {}, "--overwrite"),
        (beam.source.files[0].path, {"overwrite": True}, "an input of the run"),
        (tmp_path / "no/b", {}, "folder does not exist"),
        (tmp_path / "b", {"start": 7}, "within 0.000 to 6.000 s"),
        (tmp_path / "b", {"start": 1e308}, "within 0.000 to 6.000 s"),
        (tmp_path, {"overwrite": True}, "is a folder"),
        (tmp_path / "b", {"channels": 5}, "divisor"),
    ]:
        with pytest.raises(InputError, match=cause):
            rfireplay.export_filterbank(beam, target, **options)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "mine"
    assert rfireplay.export_singlepulse(beam, path, stop=0.5, overwrite=True) == 0
    assert path.read_text().split() == ["#", "DM", "Sigma", "Time", "(s)", "Sample", "Downfact"]


def test_info_shows_span_resolution_gaps_and_size(cli, tmp_path):
    chunks(tmp_path / "acq", [0, 1, 3])
    (tmp_path / "acq/chunk_00000002.msg").touch()
    listed = ", ".join(f'"/archive/chunk_{index:08d}.msg"' for index in range(4))
    (tmp_path / "s.json").write_text(
        f'{{"class_name": "chime_frb_file_stream", "filename_list": [{listed}]}}'
    )
    shown = cli("info", tmp_path / "s.json", "--remap", f"/archive={tmp_path}/acq", "--all")
    for fact in (
        "beam 0072",
        "2020-09-13T12:26:40.000000Z",
        "4096 samples",
        "1024 channels from 400 to 800 MHz, 0.98304 ms",
        "2.013 to 3.020 s",
        "4.50 MiB in 3 files",
        "chunk_00000002.msg: it is empty",
    ):
        assert fact in shown
    assert "give two folders" in cli("info", tmp_path, "--remap", "/archive", fails=True)
