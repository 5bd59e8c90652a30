"""The chain and its kernels against plain NumPy."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from rfireplay.chain import Cleaner, load_chain
from rfireplay.samples import Axes, FloatBlock

from . import oracle
from .helpers import (
    AXES,
    NFREQ,
    NT,
    assert_matches_oracle,
    chain_of,
    float_blocks,
    packed_blocks,
    random_step,
    random_steps,
)

KINDS = [*oracle.WINDOWED, "static_mask", "spike_mask", "derippler", "subpipeline"]
CLIPPERS = [
    {"intensity_clipper": {"axis": "time", "sigma": 5, "niter": 9, "window": 1024}},
    {"std_dev_clipper": {"axis": "time", "sigma": 3, "window": 1024}},
    {"std_dev_clipper": {"axis": "freq", "sigma": 3, "window": 1024, "two_pass": False}},
    {"intensity_clipper": {"axis": "freq", "sigma": 5, "niter": 9, "window": 1024}},
    {
        "intensity_clipper": {
            "axis": "all",
            "sigma": 5,
            "iter_sigma": 3,
            "niter": 9,
            "df": 2,
            "dt": 16,
            "window": 1024,
        }
    },
]
DETRENDERS = [{"polynomial_detrender": {"degree": 4, "window": 1024}}, {"spline_detrender": {"bins": 5}}]


def some_blocks(rng, seed):
    return (float_blocks, packed_blocks)[seed % 2](rng)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_each_transform(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    # The broadband detrender has no bins below 128 channels.
    axes = replace(AXES, nfreq=192 if kind == "broadband_detrender" else NFREQ)
    blocks = (float_blocks, packed_blocks)[seed % 2](rng, axes.nfreq)
    chain = chain_of(random_step(rng, kind))
    assert_matches_oracle(chain, blocks, axes)
    given, cleaned = oracle.clean(chain.plan(axes), blocks, 0, NT)
    assert cleaned[1].any() and np.abs(np.subtract(given, cleaned)).max() > 0.1, "nothing was compared"


@pytest.mark.parametrize(
    ("nfreq", "band", "bins"),
    [
        (4096, (400, 800), 12),
        (256, (400, 800), 4),
        (127, (400, 800), 0),
        (4096, (1200, 1500), 1),
        (4096, (1400, 1500), 0),
    ],
)
def test_the_broadband_detrender_has_only_the_bins_that_spare_a_pulse(nfreq, band, bins):
    chain = chain_of({"broadband_detrender": {"bins": 12, "window": 1024}})
    assert chain.plan(Axes(nfreq, *band, 0.001)).tail[0].bins == bins


@pytest.mark.parametrize("seed", range(11, 51))
def test_random_chains(seed):
    rng = np.random.default_rng(seed)
    assert assert_matches_oracle(chain_of(*random_steps(rng)), some_blocks(rng, seed)).any()


@pytest.mark.parametrize("nupfreq", [1, 3, 16])
@pytest.mark.parametrize("tail", [[], DETRENDERS[:1], DETRENDERS[1:], DETRENDERS])
@pytest.mark.parametrize(("cell", "phase"), [((16, 16), 0), ((1, 1), 1024), ((7, 100), 48)])
def test_detrending_straight_from_bytes(nupfreq, tail, cell, phase):
    blocks = packed_blocks(np.random.default_rng(nupfreq), nupfreq=nupfreq)
    chain = chain_of({"subpipeline": {"df": 2, "steps": CLIPPERS}}, *tail)
    kept = assert_matches_oracle(chain, blocks, cell=cell, phase=phase)
    assert 0.3 < kept.mean() < 0.99


def test_a_polynomial_window_may_span_chunks_and_a_gap():
    first, _, *rest = packed_blocks(np.random.default_rng(1), nt=4096)
    chain = chain_of({"polynomial_detrender": {"degree": 8, "window": 4096}}, DETRENDERS[1])
    assert assert_matches_oracle(chain, [first, *rest]).any()


@pytest.mark.parametrize(("nt_per_packet", "phase"), [(8, 0), (32, 0), (16, 5)])
def test_packets_that_are_not_whole_vectors(nt_per_packet, phase):
    blocks = packed_blocks(np.random.default_rng(2), nt_per_packet=nt_per_packet)
    assert_matches_oracle(
        chain_of({"subpipeline": {"df": 4, "steps": CLIPPERS}}, *DETRENDERS), blocks, phase=phase
    )


@pytest.mark.parametrize("seed", range(3))
def test_odd_channels_windows_and_factors(seed):
    rng = np.random.default_rng(seed)
    inner = [
        {"intensity_clipper": {"axis": "freq", "sigma": 2.5, "window": 0}},
        {"spline_detrender": {"bins": 1}},
    ]
    chain = chain_of(
        {"std_dev_clipper": {"axis": "freq", "sigma": 3, "df": 5, "dt": 3, "window": 120}},
        {"polynomial_detrender": {"degree": 3, "window": 100}},
        {"subpipeline": {"channels": 11, "total_dt": 5, "steps": inner * 2}},
        {"intensity_clipper": {"axis": "time", "sigma": 3, "niter": 3, "df": "all", "dt": 48, "window": 960}},
        {"grow_mask": {"channels": 1, "samples": 2, "window": 200}},
    )
    assert assert_matches_oracle(chain, float_blocks(rng, 55), replace(AXES, nfreq=55)).any()


def test_windows_of_several_lengths_see_each_others_changes():
    steps = [
        {kind: {"axis": axis, "sigma": 2.5, "window": window}}
        for kind in ("std_dev_clipper", "intensity_clipper")
        for axis, window in (("time", 512), ("freq", 768), ("time", 1536), ("freq", 256))
    ]
    assert_matches_oracle(chain_of(*steps * 3), float_blocks(np.random.default_rng(3), nt=3072))


def test_the_production_chain():
    blocks = packed_blocks(np.random.default_rng(4), 2048, 1024, nupfreq=2)
    chain = load_chain("chime-2021-03-aux", settings=["window=1024", "rounds=2"])
    assert 0.5 < assert_matches_oracle(chain, blocks, replace(AXES, nfreq=2048)).mean() < 0.9


def hostile(case):
    rng = np.random.default_rng(5)
    values, weights = rng.normal(50, 1, (NFREQ, NT)).astype(np.float32), np.ones((NFREQ, NT), np.float32)
    spots = rng.integers(NFREQ, size=30), rng.integers(NT, size=30)
    match case:
        case "all masked":
            weights[:, :1024] = 0
        case "one sample":
            weights[:, :1024], weights[5, 7] = 0, 1
        case "constant":
            values[:, :1024] = 3.25
        case "zeros":
            values[:, :1024] = 0
        case "constant channels":
            values[::3] = values[::3, :1]
        case "huge outliers":
            values[spots] = rng.choice([-1, 1], 30) * 10 ** rng.uniform(4, 38, 30)
        case "huge weights":
            values[spots], weights[spots] = 62, 1e12
        case "huge mean":
            values += 3e4
        case "not finite":
            values[spots] = rng.choice([np.nan, np.inf, -np.inf], 30)
            weights[spots[0], spots[1] // 2] = rng.choice([np.nan, np.inf, -1], 30)
    return [FloatBlock(0, values, weights)]


@pytest.mark.parametrize("first", range(len(CLIPPERS)))
@pytest.mark.parametrize(
    "case",
    [
        "all masked",
        "one sample",
        "constant",
        "zeros",
        "constant channels",
        "huge outliers",
        "huge weights",
        "huge mean",
        "not finite",
    ],
)
def test_hostile_windows(case, first):
    steps = (CLIPPERS[first:] + CLIPPERS[:first]) * 2
    assert_matches_oracle(chain_of({"subpipeline": {"steps": steps}}), hostile(case))


@pytest.mark.parametrize("case", ["all masked", "one sample", "zeros", "not finite"])
def test_hostile_windows_are_detrended(case):
    assert_matches_oracle(chain_of(*DETRENDERS), hostile(case))


def test_packets_with_wild_scales():
    blocks = packed_blocks(np.random.default_rng(6))
    blocks[0].scales[3, 4], blocks[0].offsets[9, 1], blocks[1].scales[5, 5] = np.nan, np.inf, 1e30
    kept = assert_matches_oracle(chain_of({"subpipeline": {"df": 4, "steps": CLIPPERS * 2}}), blocks)
    assert not kept[12:16, 64:80].any()


def test_overflowing_residuals_stay_finite():
    (block,) = hostile("huge mean")
    block.intensity[:], block.intensity[:, ::7] = 3e38, -3e38
    (first,) = Cleaner(chain_of(DETRENDERS[0]).plan(AXES), intensity=True).clean([block], 0)
    (both,) = Cleaner(chain_of(*DETRENDERS).plan(AXES), intensity=True).clean([block], 0)
    assert first.intensity.min() == np.finfo(np.float32).min
    assert both.kept().all() and np.isfinite(both.intensity).all()


def test_a_window_with_no_data_is_masked():
    assert not assert_matches_oracle(chain_of({"subpipeline": {"steps": CLIPPERS}}, *DETRENDERS), []).any()


def test_each_step_is_told_what_it_masked():
    ranges = [{"static_mask": {"ranges": [edges]}} for edges in ([700, 800], [650, 750], [400, 425])]
    plan = chain_of({"subpipeline": {"df": 2, "steps": ranges[:2]}}, ranges[2]).plan(AXES)
    cleaner = Cleaner(plan)
    list(cleaner.clean(hostile("zeros"), 0))
    assert (cleaner.masked / cleaner.present).tolist() == [1 / 4, 1 / 8, 1 / 16]


def test_the_raw_overview_holds_what_the_chain_masks():
    blocks = packed_blocks(np.random.default_rng(7))
    plan = chain_of({"subpipeline": {"df": 4, "steps": [{"static_mask": {"ranges": [400, 800]}}]}}).plan(AXES)
    (piece,) = Cleaner(plan, raw=(8, 64)).clean(blocks, 0)
    given = blocks[0].decoded()
    assert not piece.mask.any()
    expected = oracle.binned_means(given.intensity, given.weights > 0, 0, 8, 64)
    np.testing.assert_allclose(piece.raw.means(), expected, rtol=1e-5)


def test_no_kernel_reads_out_of_bounds():
    """Some of the tests above again, on kernels compiled with a check on every index."""
    chosen = "each_transform or bytes or odd or whole_vectors or wild"
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", __file__, "-k", chosen]
    done = subprocess.run(
        command, env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:]
