import bz2
import gzip
import lzma
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rfireplay.acquisition import find_beams
from rfireplay.errors import InputError
from rfireplay.samples import Axes
from tests.inputs.files import TSAMP, filterbank, listen_hdf5, noise, only_beam, psrfits, samples

WRITERS = pytest.mark.parametrize("write", [filterbank, psrfits])
NOON = datetime(2020, 5, 31, 12, tzinfo=UTC)


@WRITERS
@pytest.mark.parametrize("nchan", [64, 70])  # with 70, spectra of few bits straddle bytes
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16, 32])
def test_every_bit_depth_is_unpacked(tmp_path, write, nchan, bits):
    data = noise(bits, (1300, 1, nchan))
    expected = data.view(np.int16) if (write, bits) == (psrfits, 16) else data  # FITS integers have a sign
    beam = only_beam(write(tmp_path / "data", data, bits))
    assert (beam.nt, beam.axes) == (1300, Axes(nchan, 1501 - 2 * nchan, 1501, TSAMP))
    assert_array_equal(samples(beam), expected[:, 0].T)
    assert_array_equal(samples(beam, 1101, 1207), expected[1101:1207, 0].T)


@WRITERS
def test_dead_channels_and_padding_are_masked_however_they_are_read(tmp_path, write):
    data = noise(8, (2100, 1, 16))
    data[:, :, 3] = 128
    data[1024:, :, 5] = 7
    data[::40, :, 3] = 129
    data[300] = 0
    data[2000:] = data[2000]
    beam = only_beam(write(tmp_path / "data", data))
    missing = np.zeros((16, 2100), bool)
    missing[3] = missing[5, 1024:] = missing[:, 300] = missing[:, 2000:] = True
    assert_array_equal(np.isnan(samples(beam)), missing)
    parts = [samples(beam, start, min(start + 33, 2100)) for start in range(0, 2100, 33)]
    assert_array_equal(np.hstack(parts), samples(beam))


@WRITERS
def test_samples_that_are_not_finite_are_missing(tmp_path, write):
    data = noise(32, (100, 1, 8))
    data[5, 0, 2], data[6, 0, 3] = np.nan, np.inf
    (block,) = only_beam(write(tmp_path / "data", data, 32)).reader().read(0, 100)
    assert np.argwhere(block.weights == 0).tolist() == [[2, 5], [3, 6]]
    assert np.isfinite(block.intensity).all()


@WRITERS
def test_a_truncated_file_gives_what_it_has_and_a_fault(tmp_path, write):
    data = noise(8, (300, 1, 64))
    path = write(tmp_path / "data", data)
    path.write_bytes(path.read_bytes()[:-5000])
    survey = find_beams([path])
    assert "cut short" in survey.faults[0].cause
    assert_array_equal(samples(survey.beams[0])[:, :200], data[:200, 0].T)


def test_rising_frequencies_are_turned_over(tmp_path):
    data = noise(8, (100, 1, 8))
    beam = only_beam(filterbank(tmp_path / "a.fil", data, foff=2.0, data_type=0, ibeam=7))
    assert (beam.number, beam.axes, beam.clock.utc(0)) == (7, Axes(8, 1499, 1515, TSAMP), NOON)
    assert_array_equal(samples(beam), data[:, 0, ::-1].T)


def test_a_frequency_table_may_have_holes_and_any_order(tmp_path):
    data = noise(8, (100, 1, 4))
    beam = only_beam(filterbank(tmp_path / "a.fil", data, table=[101, 100, 104, 103], fch1=None, foff=None))
    assert beam.axes == Axes(5, 99.5, 104.5, TSAMP)
    assert_array_equal(samples(beam)[[3, 4, 0, 1]], data[:, 0].T)
    assert np.isnan(samples(beam)[2]).all()


@pytest.mark.parametrize(
    ("keyword", "mean", "dtype"), [(1, 0, "i1"), (-1, 0, "i1"), (0, 128, "u1"), (1, 128, "u1"), (1, 0, "<i2")]
)
def test_the_signed_keyword_is_one_byte_and_the_samples_settle_its_meaning(tmp_path, keyword, mean, dtype):
    data = np.random.default_rng(0).normal(mean, 15, (100, 1, 16)).astype(dtype)
    path = filterbank(tmp_path / "a.fil", data, 8 * data.itemsize, signed=keyword)
    assert_array_equal(samples(only_beam(path)), data[:, 0].T)


def test_two_ifs_are_summed(tmp_path):
    data = noise(8, (100, 2, 8))
    assert_array_equal(samples(only_beam(filterbank(tmp_path / "a.fil", data))), data[:, :2].sum(axis=1).T)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data_type": 2}, "time series"),
        ({"nchans": 2**30}, "the limit is"),
        ({"nbits": 3}, "3 bits"),
        ({"nifs": 0}, "0 polarisations"),
        ({"tsamp": None}, "no tsamp"),
        ({"tsamp": -1.0}, "samples of -1"),
        ({"foff": 0.0}, "repeat"),
        ({"fch1": 3.0}, "band of"),
        ({"tstart": float("nan")}, "MJD nan"),
        ({"col\x01ur": 1}, "corrupt"),
        ({"table": [11, 12, 13.4, 15.2, 17.5, 20.3, 24, 30]}, "unevenly"),
    ],
)
def test_a_filterbank_header_that_makes_no_sense_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        find_beams([filterbank(tmp_path / "a.fil", noise(8, (10, 1, 8)), **changes)])


def test_a_filterbank_cut_into_files_is_one_beam_and_the_next_observation_is_another(tmp_path):
    data = noise(8, (500, 1, 16))
    for name, start in zip("dcab", (0, 100, 300, 400), strict=True):
        filterbank(
            tmp_path / f"{name}.fil", data[start : start + 100], tstart=59000.5 + start * TSAMP / 86400
        )
    filterbank(tmp_path / "later.fil", data, tstart=59000.51)
    filterbank(tmp_path / "other source.fil", data[::-1], source_name="Crab", tstart=59000.52)
    first, *others = find_beams([tmp_path]).beams
    assert first.spans() == [(0, 200), (300, 500)]
    assert_array_equal(samples(first, 300), data[300:, 0].T)
    assert [beam.label for beam in others] == ["0000-1", "0000-2"]


def test_different_files_with_one_start_are_not_taken_for_copies(tmp_path):
    for seed in range(2):
        filterbank(tmp_path / f"{seed}.fil", noise(8, (100, 1, 16), seed), tstart=None)
    assert [beam.clock.utc(0) for beam in find_beams([tmp_path]).beams] == [None, None]


@pytest.mark.parametrize(("pol_type", "npol", "summed"), [("IQUV", 4, 1), ("AABBCRCI", 4, 2), ("AABB", 2, 2)])
@pytest.mark.parametrize("scales_per_pol", [True, False])
def test_psrfits_is_scaled_weighted_and_summed_by_pol_type(tmp_path, pol_type, npol, summed, scales_per_pol):
    rng = np.random.default_rng(3)
    data = noise(4, (300, npol, 16))
    scales, offsets = rng.uniform(1, 2, (2, 3, npol if scales_per_pol else 1, 16))
    weights = rng.choice([0, 0.5, 1], (3, 16))
    columns = {"DAT_SCL": scales.reshape(3, -1), "DAT_OFFS": offsets.reshape(3, -1), "DAT_WTS": weights}
    path = psrfits(tmp_path / "a.sf", data, 4, columns=columns, POL_TYPE=pol_type, ZERO_OFF=7.5)
    (block,) = only_beam(path).reader().read(0, 300)
    expected = ((data - 7.5) * scales.repeat(100, 0) + offsets.repeat(100, 0))[:, :summed].sum(axis=1).T
    assert_array_equal(block.weights, weights.repeat(100, 0).T)
    assert_allclose(block.intensity, expected * (block.weights > 0), atol=1e-5)


def test_psrfits_survives_a_wrong_tdim_stars_and_no_frequency_column(tmp_path):
    data = noise(8, (200, 1, 16))
    columns = {"DAT_FREQ": np.zeros((2, 16))}
    path = psrfits(
        tmp_path / "a.sf", data, columns=columns, NSUBOFFS="*", ZERO_OFF="*", SIGNINT=1, XDIM6="(7,9,999)"
    )
    path.write_bytes(path.read_bytes().replace(b"XDIM6", b"TDIM6"))
    beam = only_beam(path)
    assert beam.axes == Axes(16, 1469, 1501, TSAMP)
    assert_array_equal(samples(beam), data.view(np.int8)[:, 0].T)


def test_nstot_ends_the_last_row(tmp_path):
    assert only_beam(psrfits(tmp_path / "a.sf", noise(8, (200, 1, 16)), NSTOT=130)).nt == 130


@pytest.mark.parametrize(
    "place",
    [
        {"NSUBOFFS": 2},
        {"columns": {"OFFS_SUB": np.array([[0.25], [0.35]])}},
        {"primary": {"STT_OFFS": 0.45}},
    ],
)
def test_psrfits_cut_into_files_is_one_beam(tmp_path, place):
    data = noise(8, (400, 1, 16))
    psrfits(tmp_path / "b.sf", data[:200])
    psrfits(tmp_path / "a.sf", data[200:], **place)
    beam = only_beam(tmp_path)
    assert beam.clock.utc(-0.25) == NOON
    assert_array_equal(samples(beam), data[:, 0].T)


def test_the_next_file_replaces_the_padding_of_a_last_row(tmp_path):
    data = noise(8, (350, 1, 16))
    psrfits(tmp_path / "a.sf", np.concatenate([data[:150], 0 * data[:50]]))
    psrfits(tmp_path / "b.sf", data[150:], primary={"STT_OFFS": 0.4})
    assert_array_equal(samples(only_beam(tmp_path)), data[:, 0].T)


def test_dropped_rows_are_a_gap(tmp_path):
    data = noise(8, (300, 1, 16))
    beam = only_beam(
        psrfits(tmp_path / "a.sf", data, columns={"OFFS_SUB": np.array([[0.05], [0.35], [0.45]])})
    )
    assert beam.spans() == [(0, 100), (300, 500)]
    assert_array_equal(samples(beam, 300), data[100:, 0].T)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [({"NBIN": 256}, "folded"), ({"NSBLK": 2**40}, "size of its DATA"), ({"TBIN": "*"}, "no TBIN")],
)
def test_psrfits_that_we_cannot_search_is_refused(tmp_path, cards, cause):
    with pytest.raises(InputError, match=cause):
        find_beams([psrfits(tmp_path / "a.sf", noise(8, (100, 1, 16)), **cards)])


def test_a_real_observation_is_the_same_in_both_formats(shared):
    fil, fits = (only_beam(shared / "data/telescope" / name) for name in ("28.fil", "28.fits"))
    assert fil.axes == fits.axes
    assert abs(fil.clock.unix_ns - fits.clock.unix_ns) < 1000
    assert_array_equal(samples(fits, 0, fil.nt), samples(fil))
    assert np.isfinite(samples(fil)).all() and np.isnan(samples(fits, fil.nt)).all()


@pytest.mark.parametrize(
    "value", [7, 0, 2.5, "", "ROACH2", "a b", "xy" * 60, b"", b"\1", b"\5\0", bytes(8)], ids=repr
)
def test_unknown_keywords_of_any_type_are_skipped_with_one_warning(tmp_path, caplog, value):
    data = noise(8, (200, 1, 8))
    for i in range(2):
        keys = {
            "MJD_hour": value,
            "start_sample": 1,
            "ibeam": 3,
            "last": value,
            "tstart": 59000.5 + i * 0.1 / 86400,
        }
        filterbank(tmp_path / f"{i}.fil", data[100 * i :][:100], **keys)
    beam = only_beam(tmp_path, strict=True)
    assert beam.number == 3
    assert_array_equal(samples(beam), data[:, 0].T)
    (warning,) = caplog.messages
    assert "MJD_hour" in warning and "last" in warning and "ROACH2" not in warning


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1", "u2"])
def test_a_listen_hdf5_file_reads_as_its_filterbank_does(tmp_path, dtype):
    data = np.random.default_rng(0).normal(128, 15, (1300, 1, 20)).astype(dtype)
    data[:, :, 3] = 0
    keys = {"foff": 2.0, "ibeam": -1, "refdm": 12.0}
    hdf5 = only_beam(listen_hdf5(tmp_path / "a.h5", data, **keys))
    fil = only_beam(filterbank(tmp_path / "a.fil", data.astype("f4"), 32, **keys))
    assert (hdf5.number, hdf5.axes, hdf5.clock) == (0, Axes(20, 1499, 1539, TSAMP, ref_dm=12), fil.clock)
    assert_array_equal(samples(hdf5, 520, 1290), samples(fil, 520, 1290))


def test_listen_bytes_that_were_stored_with_a_sign_do_not_wrap(tmp_path):
    data = np.random.default_rng(0).normal(128, 15, (100, 1, 20)).astype("u1")
    assert_array_equal(samples(only_beam(listen_hdf5(tmp_path / "a.h5", data.view("i1")))), data[:, 0].T)


@pytest.mark.parametrize(
    ("packer", "suffix", "command"), [(gzip, "gz", "gunzip"), (bz2, "bz2", "bunzip2"), (lzma, "xz", "unxz")]
)
def test_compressed_data_is_lost_aloud_and_says_how_to_unpack_it(tmp_path, packer, suffix, command):
    path = filterbank(tmp_path / "a.fil", noise(8, (100, 1, 8)))
    for name in ("a.fil", "b.fil", "log"):
        (tmp_path / f"{name}.{suffix}").write_bytes(packer.compress(path.read_bytes()))
    (fault,) = find_beams(tmp_path).faults
    assert fault.path.endswith(f"b.fil.{suffix}") and command in fault.cause
    with pytest.raises(InputError, match=f"unpack it first, with `{command}`$"):
        find_beams(tmp_path / f"log.{suffix}")


@pytest.mark.parametrize(
    ("first_row", "counted", "expected"),
    [(5, 2, 5), (5, 0, 5), (0, 5, 5), (1, 4, 5), (4, -1, 4)],
    ids=["rows lost", "not counted", "restart", "restart and a lost row", "negative"],
)
def test_offs_sub_places_a_file_unless_it_restarts(tmp_path, first_row, counted, expected):
    psrfits(tmp_path / "a.sf", noise(8, (200, 1, 16)), NSUBOFFS=-1)
    columns = {"OFFS_SUB": (first_row + np.array([[0.5], [1.5]])) * 100 * TSAMP}
    psrfits(tmp_path / "b.sf", noise(8, (200, 1, 16), 1), columns=columns, NSUBOFFS=counted)
    beam = only_beam(tmp_path)
    assert (
        beam.spans() == [(0, 200), (100 * expected, 100 * expected + 200)] and beam.clock.utc(-0.25) == NOON
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("kind", "mean", "rms"), [("u", 20000, 1500), ("u", 32768, 900), ("u", 100, 9), ("i", 0, 300)]
)
def test_16_bit_samples_stored_as_byte_pairs_are_read_in_their_own_order(tmp_path, order, kind, mean, rms):
    data = np.random.default_rng(0).normal(mean, rms, (300, 1, 16)).astype(f"{order}{kind}2")
    data[:100] = 0
    beam = only_beam(psrfits(tmp_path / "a.sf", data, 16, code="B"))
    assert_array_equal(samples(beam, 100), data[100:, 0].T)


def test_the_coherent_dm_comes_from_the_header(tmp_path):
    for name, given, expected in [("a", 56.7, 56.7), ("b", "*", 0), ("c", -1, 0)]:
        path = psrfits(tmp_path / name, noise(8, (100, 1, 16)), primary={"CHAN_DM": given})
        assert only_beam(path).axes.coherent_dm == expected
