from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import rfireplay
from rfireplay import Burst
from rfireplay.chain import Cleaner
from rfireplay.samples import CleanBlock, FloatBlock
from rfireplay.search import load_search
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene
from rfireplay.studies import CulpritFinder
from rfireplay.tuning.hotfix import (
    ChainShape,
    Clip,
    Hotfix,
    MaskRanges,
    MoreRounds,
    Polynomial,
    SplineBins,
    Threshold,
)
from rfireplay.tuning.limits import as_limits
from rfireplay.tuning.streams import TrialInterval, chain_streams
from rfireplay.tuning.tasks import FullTrial, KnownSky, Screening

from .conftest import AXES, BURSTS, patches, write

FINE = Clip("std_dev", "time", 1, 32, repeat=2)
HOTFIXES = [
    Hotfix(moves)
    for moves in [
        (Clip("intensity", "freq", 8, 32),),
        (Clip("intensity", "all", 16, 64, repeat=2, refit=True), MoreRounds(1)),
        (FINE,),
        (FINE, Clip("intensity", "freq", 1, 64)),
        (MaskRanges(((420.0, 430.0),), ()), SplineBins(24), Polynomial(6, 256)),
        (Threshold("std_sigma", 2.5, 3),),
    ]
]


def feed_of(blocks, nt):
    return SimpleNamespace(spans=lambda: [(0, nt)], read=lambda start, stop: blocks)


def chains(base, axes):
    shape = ChainShape.of(base.plan(axes))
    return [base, *(base.extended(**hotfix.keys(shape)) for hotfix in HOTFIXES)]


def test_chains_that_share_their_work_clean_as_they_do_alone():
    scene = make_scene("storm", seconds=4, bursts=None)
    receiver = Receiver(scene, 72)
    blocks = [receiver.chunk(k) for k in (0, 1, 3)]
    plans = [
        chain.plan(scene.axes) for chain in chains(rfireplay.load_chain(settings="rounds=1"), scene.axes)
    ]
    seen = set()
    for plan, shared in zip(plans, chain_streams(feed_of(blocks, 4096), plans, 4096), strict=True):
        alone = Cleaner(plan, intensity=True).clean(blocks, 0)
        for ours, theirs in zip(shared.blocks(0, 4096), alone, strict=True):
            assert np.array_equal(ours.mask, theirs.mask) and np.array_equal(ours.intensity, theirs.intensity)
        seen.add(ours.mask.tobytes())
    assert len(seen) == len(plans)


def test_a_chain_with_a_burst_guard_is_run_whole():
    plan = rfireplay.load_chain("generic").plan(AXES)
    noise = np.random.default_rng(0).normal(50, 1, (AXES.nfreq, plan.window)).astype(np.float32)
    blocks = [FloatBlock(0, noise, np.ones_like(noise))]
    (shared,) = chain_streams(feed_of(blocks, plan.window), [plan], plan.window)
    alone = Cleaner(plan, intensity=True).clean(blocks, 0)
    for ours, theirs in zip(shared.blocks(0, plan.window), alone, strict=True):
        assert np.array_equal(ours.intensity, theirs.intensity)


def test_every_kind_of_move_can_go_to_l1_and_keeps_its_cells_there():
    axes = make_scene("storm").axes
    exported = [rfireplay.chain_json(chain) for chain in chains(rfireplay.load_chain(), axes)]
    assert len(set(exported)) == len(exported)
    assert exported[4].count('"nfreq_out": 2048') == 1  # one copy for both fine clippers


def test_a_hopeless_trial_is_dropped_before_the_end_and_a_cure_is_not(storm, small):
    beam, chain = rfireplay.find_beams([storm]).beams[0], rfireplay.load_chain(small["chain"])
    interval, search = TrialInterval(beam, 0, beam.nt, 4096), load_search(small["search"]).plan(AXES)
    sky = KnownSky(AXES, pd.DataFrame(map(vars, BURSTS)).astype(float))

    def screened(chains, pace):
        plans = [each.plan(AXES) for each in chains]
        task = Screening(interval, plans, search, sky, 10, interval, (), pace, 0.2, strict=True)
        return task.perform(lambda share: None).entries

    pace = screened([chain], ())[0]["pace"]
    useless, cure = screened([chain.extended(mask=[(790, 800)]), chain.extended(mask=[(450, 575)])], pace)
    assert "signals" not in useless and len(useless["pace"]) < len(pace)
    assert "signals" in cure and "dropped_at" not in cure


def test_an_interval_too_large_to_hold_is_read_again_for_each_pass(storm, small, monkeypatch):
    beam = rfireplay.find_beams([storm]).beams[0]
    plan = rfireplay.load_chain(small["chain"]).plan(AXES)
    task = FullTrial(
        TrialInterval(beam, 4096, 4 * 4096, 4096), plan, load_search(small["search"]).plan(AXES), strict=True
    )
    (held,) = task.perform(lambda share: None).entries
    monkeypatch.setattr("rfireplay.tuning.thresholds.MOST_HELD_BYTES", 0)
    (again,) = task.perform(lambda share: None).entries
    assert held["events"]["snr"] and again["events"]["snr"] == held["events"]["snr"]


@pytest.mark.parametrize("ref_dm", [0.0, 100.0])
def test_the_quick_measure_of_bursts_agrees_with_the_whole_search(small, tmp_path, ref_dm):
    axes = replace(AXES, ref_dm=ref_dm)
    data = write(tmp_path / "noise.fil", np.zeros((AXES.nfreq, 3 * 4096), np.float32), axes=axes)
    bursts = [Burst(2 + 1.2 * i, ref_dm + 40 + 5 * i, 0.012, 40) for i in range(8)]
    chain, beam = rfireplay.load_chain(small["chain"]), rfireplay.find_beams([data]).beams[0]
    chains = chain, chain.extended(append=[{"intensity_clipper": {"axis": "all", "dt": 16, "sigma": 4}}])
    interval, search = TrialInterval(beam, 0, beam.nt, 4096), load_search(small["search"]).plan(axes)
    plans = [each.plan(axes) for each in chains]
    task = Screening(interval, plans, search, KnownSky(axes), 10, interval, bursts, (), 1, strict=True)
    quick = [sum(entry["signals"]) for entry in task.perform(lambda share: None).entries]
    runs = (
        rfireplay.run(data, tmp_path / str(i), **small | {"chain": each}, inject=bursts, waterfall=None)
        for i, each in enumerate(chains)
    )
    whole = [rfireplay.recovery(run)["recovered_snr"].sum() for run in runs]
    assert quick[0] > 0.6 * whole[0]
    assert whole[1] / whole[0] < 0.9 and quick[1] / quick[0] == pytest.approx(whole[1] / whole[0], abs=0.05)


def measured(rfi):
    data, meter = (
        rfi + np.random.default_rng(0).normal(size=rfi.shape).astype(np.float32),
        CulpritFinder(AXES),
    )
    for start in range(0, data.shape[1], 1024):
        meter.add(CleanBlock(start, np.full((AXES.nfreq, 128), 255, np.uint8), data[:, start : start + 1024]))
    return meter.culprits()


@pytest.mark.parametrize(("df", "dt"), [(1, 64), (8, 4), (4, 16)])
def test_the_size_and_place_of_patches_are_measured(df, dt):
    (culprit,) = measured(patches(np.random.default_rng(1), 8192, range(32, 64, df), df, dt, 0.7, 0.3))
    assert (culprit.df, culprit.dt, culprit.stays) == (df, dt, True)
    assert culprit.range_sets[0][0] == pytest.approx((600, 700), abs=7)


def test_noise_has_no_culprit_and_one_that_moves_is_not_fixed():
    assert measured(np.zeros((AXES.nfreq, 8192), np.float32)) == []
    rng = np.random.default_rng(1)
    (culprit,) = measured(np.hstack([patches(rng, 4096, [row]) for row in (20, 100)]))
    assert not culprit.stays and len(culprit.range_sets) == 1


def test_a_chain_that_costs_l1_too_much_is_ruled_out():
    limits = as_limits(0.2, None, 1.2)
    assert limits.excesses({"all": 0.0}, 0.2, 1.3) == {"--max-cost 1.2": pytest.approx(0.1)}
    assert not limits.excesses({"all": 0.0}, 0.2, 1.1)
