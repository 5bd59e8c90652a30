import json
import shutil
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from your import Your

import rfireplay
from rfireplay.errors import InputError
from rfireplay.formats import write_msgpack
from rfireplay.formats.sigproc_header import read_header
from rfireplay.samples import K_DM, PackedBlock
from tests.export.presto import ARRIVAL_S, AXES, DM, SKY, read_inf
from tests.inputs.files import SPAN, TSAMP, filterbank, listen_hdf5, noise, only_beam, psrfits, samples


def spectra(path):
    reader = Your(str(path))
    return reader.your_header, reader.get_data(0, reader.your_header.nspectra)


def keywords(path):
    with path.open("rb") as file:
        return read_header(file).keys


def replay(data, folder):
    return rfireplay.run(data, folder / "run", chain="none", search="none", waterfall="none", workers=1)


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
        (tmp_path / "b", {"channels": "many"}, "whole number"),
        (tmp_path / "b", {"start": [1, 2]}, "is not a time"),
        (tmp_path / "b", {"bits": 4}, "8 or 32"),
        (run.path / "events.csv", {"overwrite": True}, "a part of the run"),
        (None, {}, "give a path"),
    ]:
        with pytest.raises(InputError, match=cause):
            rfireplay.export_filterbank(beam, target, **options)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "mine"
    assert rfireplay.export_singlepulse(beam, path, stop=0.5, overwrite=True) == 0
    assert path.read_text().split() == ["#", "DM", "Sigma", "Time", "(s)", "Sample", "Downfact"]


def test_an_inf_describes_the_events_and_spares_another_programs(run, tmp_path):
    rfireplay.export_singlepulse(
        run.path, tmp_path / "a.singlepulse", start=np.float32(2), channels=np.int64(16)
    )
    values, notes = read_inf(tmp_path / "a.inf")
    assert values[:6] == ["a", "Parkes", "Unknown", "B0329+54", "03:32:59.4000", "-00:34:43.6000"]
    assert (float(values[7]) - 59000.5) * 86400 == pytest.approx(2, abs=1e-5)
    assert values[8:13] == ["0", "4000", "0.001", "0", "Radio"]
    assert float(values[14]) == pytest.approx(DM, abs=15) and values[15:19] == ["1377", "128", "16", "8"]
    assert "4148.806" in notes and "4149.378" in notes
    (tmp_path / "a.singlepulse").unlink()
    rfireplay.export_singlepulse(run, tmp_path / "a.singlepulse")
    (tmp_path / "b.inf").write_text("prepdata's")
    with pytest.raises(InputError, match=r"b\.inf: it exists"):
        rfireplay.export_singlepulse(run, tmp_path / "b.singlepulse")
    assert not (tmp_path / "b.singlepulse").exists()


@pytest.mark.parametrize("stored", [True, False], ids=["new run", "run of the first release"])
def test_a_filterbank_keeps_its_header_to_the_last_bit(tmp_path, stored):
    awkward = {"fch1": 1581.804688, "foff": -0.3906251, "tstart": 58682.620316710374, "refdm": 56.7}
    path = filterbank(tmp_path / "a.fil", noise(8, (600, 1, 48)), **SKY, **awkward, ibeam=3, nbeams=13)
    run = replay(path, tmp_path)
    if not stored:
        record = run.directory.source("0003")
        record.write_text(
            json.dumps({k: v for k, v in json.loads(record.read_text()).items() if k != "keywords"})
        )
    rfireplay.export_filterbank(run.path, tmp_path / "b.fil")
    assert keywords(path).items() <= keywords(tmp_path / "b.fil").items()


def test_other_formats_get_their_position_and_telescope_in_sigprocs_terms(tmp_path, caplog):
    data = noise(8, (600, 1, 16))
    where = {"RA": "03:32:59.4", "DEC": "-00:34:43.6", "SRC_NAME": "B0329+54", "OBSERVER": "WF"}
    psrfits(tmp_path / "a.sf", data, primary=where | {"TELESCOP": "MeerKAT", "IBEAM": 1})
    psrfits(tmp_path / "b.sf", data, primary=where | {"TELESCOP": "NenuFAR", "IBEAM": 2})
    listen_hdf5(tmp_path / "c.h5", data, src_raj=3 + 32 / 60 + 59.4 / 3600, src_dej=-34 / 60 - 43.6 / 3600)
    run = replay(tmp_path, tmp_path)
    for number, telescope in [(0, 6), (1, 64), (2, 0)]:
        rfireplay.export_filterbank(run.beams[number], tmp_path / "out.fil", overwrite=True)
        keys = keywords(tmp_path / "out.fil")
        assert (keys["src_raj"], keys["src_dej"]) == pytest.approx((33259.4, -3443.6))
        assert (keys["source_name"], keys["telescope_id"]) == ("B0329+54", telescope)
        assert "telescope" not in keys and ("NenuFAR" in caplog.text) == (number == 2)
    with pytest.raises(InputError, match=r"run\.beams\[0\]"):
        rfireplay.export_filterbank(run, tmp_path / "which.fil")


def test_a_chime_burst_is_exported_with_its_physical_band_dm_and_time(tmp_path):
    dm, top_s, dt_s = 300.0, 0.7, 0.00098304
    centres = 800 - np.arange(1024) * 400 / 1024
    arrivals = (top_s + K_DM * dm * (centres**-2 - 800.0**-2)) / dt_s
    data = np.random.default_rng(0).standard_normal((1024, 8192), np.float32) * 10 + 128
    data[np.arange(1024)[:, None], np.rint(arrivals - 0.5).astype(int)[:, None] + [-1, 0, 1]] += 12
    data, ones = data.astype(np.uint8), np.ones((1024, 64), np.float32)
    for i in range(8):
        block = PackedBlock(0, data[:, i * 1024 : (i + 1) * 1024], ones, ones)
        write_msgpack(tmp_path / f"{i}.msg", block, beam=72, fpga=i * SPAN)
    (tmp_path / "search.yaml").write_text("dm_max: 320\n")
    run = rfireplay.run(
        tmp_path, tmp_path / "run", chain="generic", search=tmp_path / "search.yaml", workers=1
    )
    rfireplay.export_filterbank(run, tmp_path / "a.fil", stop=0.1)
    keys = keywords(tmp_path / "a.fil")
    assert (keys["fch1"], keys["foff"], keys["telescope_id"], keys["ibeam"]) == (800, -400 / 1024, 20, 72)
    rfireplay.export_singlepulse(run, tmp_path / "a.singlepulse")
    table = np.loadtxt(tmp_path / "a.singlepulse", ndmin=2)
    found_dm, _, found_s, *_ = table[table[:, 1].argmax()]
    assert run.events.nlargest(1, "snr")["dm"].item() < dm - 0.2  # as searched, in the nominal band
    assert found_dm == pytest.approx(dm, abs=0.12) and found_s == pytest.approx(top_s, abs=0.0015)


def test_too_many_channels_for_heimdall_are_pointed_out(tmp_path, caplog):
    run = replay(filterbank(tmp_path / "a.fil", noise(8, (64, 1, 8448)), foff=-0.01), tmp_path)
    rfireplay.export_filterbank(run, tmp_path / "b.fil", channels=4224)
    assert "Heimdall" not in caplog.text
    rfireplay.export_filterbank(run, tmp_path / "c.fil")
    assert "Heimdall refuses" in caplog.text and "--channels 4224" in caplog.text


def test_memory_does_not_grow_with_the_length_of_the_file(tmp_path):
    run = replay(filterbank(tmp_path / "a.fil", noise(8, (2**18, 1, 64))), tmp_path)
    peaks = []
    for seconds in (1, 32, 262):  # the first loads the kernels
        tracemalloc.start()
        rfireplay.export_filterbank(run, tmp_path / f"{seconds}.fil", stop=seconds)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < (tmp_path / "262.fil").stat().st_size / 16


def test_the_command_follows_input_that_has_moved_and_writes_all_or_nothing(cli, tmp_path):
    (tmp_path / "old").mkdir()
    run = replay(filterbank(tmp_path / "old/a.fil", noise(8, (600, 1, 16))), tmp_path)
    shutil.move(tmp_path / "old", tmp_path / "new")
    words = "export", run.path, "--filterbank", tmp_path / "b.fil", "--rfifind", tmp_path / "b.mask"
    assert "--remap" in cli(*words, fails=True)
    words += "--remap", f"{tmp_path}/old={tmp_path}/new"
    assert "not searched" in cli(*words, "--singlepulse", tmp_path / "b.singlepulse", fails=True)
    assert not list(tmp_path.glob("b.*"))
    assert "for the exported filterbank" in cli(*words)
    assert sorted(path.suffix for path in tmp_path.glob("b.*")) == [".fil", ".inf", ".mask", ".stats"]


def test_a_users_own_transform_is_applied_or_nothing_is_written(tmp_path):
    code = "import rfireplay\n@rfireplay.transform\ndef drop_five(intensity, weights):\n    weights[5] = 0\n"
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "mine.yaml").write_text("python: mine.py\nsteps:\n  - drop_five: {}\n")
    path = filterbank(tmp_path / "a.fil", noise(8, (600, 1, 16)))
    rfireplay.run(path, tmp_path / "run", chain=tmp_path / "mine.yaml", search="none", workers=1)
    rfireplay.export_filterbank(tmp_path / "run", tmp_path / "b.fil")
    assert np.flatnonzero(spectra(tmp_path / "b.fil")[1].std(axis=0) == 0).tolist() == [5]
    (tmp_path / "mine.py").unlink()
    with pytest.raises(InputError, match=r"mine\.py"):
        rfireplay.export_filterbank(tmp_path / "run", tmp_path / "c.fil")
    assert not (tmp_path / "c.fil").exists()


def test_the_events_of_dedispersed_data_keep_their_time(tmp_path):
    data = noise(32, (4000, 1, 64))
    data[2000:2003] += 1.5
    path = filterbank(tmp_path / "a.fil", data, 32, refdm=560.0)
    run = rfireplay.run(path, tmp_path / "run", chain="generic", dm_max=700, workers=1)
    rfireplay.export_singlepulse(run, tmp_path / "a.singlepulse")
    table = np.loadtxt(tmp_path / "a.singlepulse", ndmin=2)
    dm, _, time_s, *_ = table[table[:, 1].argmax()]
    assert dm == pytest.approx(560, abs=10) and time_s == pytest.approx(2.0015, abs=0.002)
