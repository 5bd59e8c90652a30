"""Filterbanks of four IFs, detected from simulated voltages as a backend would."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rfireplay.acquisition import Beam, find_beams
from rfireplay.errors import InputError
from tests.inputs.files import filterbank, listen_hdf5, noise, only_beam, samples


@functools.cache
def detected(kind, imbalance):
    """The second feed has `imbalance` times the power of the first."""
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 1024, 32, 64), np.float32).view(np.complex64)
    cross = (a * b.conj()).mean(axis=2) * imbalance**0.5
    aa, bb = (abs(a) ** 2).mean(axis=2), (abs(b) ** 2).mean(axis=2) * imbalance
    ifs = (
        [aa + bb, aa - bb, 2 * cross.real, 2 * cross.imag]
        if kind == "stokes"
        else [aa, bb, cross.real, cross.imag]
    )
    return (np.stack(ifs, axis=1) * np.linspace(1, 1.5, 32)).astype(np.float32)


STORED = {
    "floats": lambda x, kind: x,
    "bytes that wrap": lambda x, kind: np.rint(12 * x).astype(int).astype(np.uint8),
    "cross terms about 128": lambda x, kind: np.rint(
        12 * x + np.array([0, 128 * (kind == "stokes"), 128, 128])[:, None]
    ).astype(np.uint8),
    "each scaled to one level": lambda x, kind: np.rint(128 + 20 * (x - x.mean(0)) / x.std(0)).astype(
        np.uint8
    ),
}


@pytest.mark.parametrize("kind", ["stokes", "coherence"])
@pytest.mark.parametrize(
    ("stored", "imbalance"), [*((name, 0.9) for name in STORED), ("floats", 0.2), ("floats", 4)]
)
def test_the_samples_tell_stokes_from_coherence_products(tmp_path, caplog, kind, stored, imbalance):
    data = STORED[stored](detected(kind, imbalance), kind)
    beam = only_beam(filterbank(tmp_path / "a.fil", data, 8 * data.itemsize))
    assert (beam.ifs, caplog.text) == (kind, "")
    assert_array_equal(samples(beam), data[:, : 1 if kind == "stokes" else 2].sum(axis=1).T)


@pytest.mark.parametrize("write", [filterbank, listen_hdf5])
def test_samples_that_do_not_tell_ask_for_the_flag_which_is_stored_with_the_beam(tmp_path, caplog, write):
    data = noise(8, (300, 4, 16))
    path = write(tmp_path / "a", data)
    beam = Beam.from_dict(only_beam(path, ifs="Stokes").to_dict())
    assert_array_equal(samples(beam.part(0, 300)), data[:, 0].T)
    assert not caplog.text
    assert only_beam(path).ifs == "coherence" and "--ifs stokes" in caplog.text


def test_a_second_if_that_only_lies_near_the_cross_terms_is_not_taken_for_q(tmp_path, caplog):
    data = np.random.default_rng(0).normal(np.array([100, 125, 128, 128])[:, None], 6, (500, 4, 16))
    assert only_beam(filterbank(tmp_path / "a.fil", data.astype("u1"))).ifs == "coherence"
    assert "--ifs stokes" in caplog.text


def test_a_flag_that_does_nothing_or_is_misspelt_is_reported(tmp_path, caplog):
    path = filterbank(tmp_path / "a.fil", noise(8, (50, 2, 16)))
    assert only_beam(path, ifs="stokes").ifs == "" and "no effect" in caplog.text
    with pytest.raises(InputError, match="did you mean 'stokes'"):
        find_beams(path, ifs="stoke")
