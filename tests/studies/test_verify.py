"""Holding replays against the mask in version 2 chunks."""

from dataclasses import replace

import numpy as np
import pytest

import rfireplay
from rfireplay.chain import until_last_counter
from rfireplay.formats import write_msgpack
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene
from rfireplay.studies import verification as verify
from tests.chain import oracle


def short(*settings):
    chain = rfireplay.load_chain(settings=["rounds=1", "window=2048", "round.niter=2", *settings])
    return replace(chain, name=" ".join(["short", *settings]))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Chunks 1 to 5 of a stream, with the mask that plain NumPy finds for all of it."""
    folder, scene = tmp_path_factory.mktemp("saved"), make_scene("day", seconds=6, channels=2048, bursts=None)
    chunks = [Receiver(scene, 72).chunk(k) for k in range(6)]
    plan = replace(short(), steps=until_last_counter(short())).plan(scene.axes)
    kept = (oracle.clean(plan, chunks, 0, 6144)[1][1] > 0).reshape(1024, 2, 6, 1024).any(axis=1)
    for k in range(1, 6):
        mask = np.packbits(kept[:, k], axis=1, bitorder="little")
        write_msgpack(folder / f"{k}.msg", chunks[k], beam=72, fpga=k * 1024 * 384, realtime_mask=mask)
    return folder


def test_the_phase_and_the_running_chain_are_found(saved):
    found = rfireplay.verify(saved, chains=[short("std_sigma=2.5"), short()])
    best, other = found.agreements
    assert (best.chain, best.phase, best.windows, best.differing) == ("short", 1024, 2, 0)
    assert not other.matches
    assert "short was running" in found.summary()
    assert "--phase l1" in repr(found)


def test_the_phase_of_the_headers_is_tried_first(saved, monkeypatch):
    starts, compare = [], verify._compare_window
    monkeypatch.setattr(verify, "_compare_window", lambda *a: starts.append(a[2]) or compare(*a))
    assert (
        rfireplay.verify(saved, chains=short(), beams=np.int64(72), windows=np.int64(1)).best["0072"].matches
    )
    assert {start % 2048 for start in starts} == {1024}


def test_the_last_counter_gives_the_mask_whatever_its_name(saved):
    subpipeline, *rest = short().steps
    first, *middle, last = subpipeline.steps
    inner = first, *middle[:3], last, *middle[3:], last.model_copy(update={"where": "final"})
    chain = replace(short(), steps=(subpipeline.with_steps(inner), *rest))
    assert rfireplay.verify(saved, chains=chain).agreements[0].differing == 0


@pytest.mark.parametrize(
    "wrong", [{"windows": -1}, {"windows": 1.5}, {"beams": "x"}, {"beams": 5}, {"chains": 3}]
)
def test_a_wrong_argument_is_named(saved, wrong):
    with pytest.raises(rfireplay.InputError, match=next(iter(wrong))[:4]):
        rfireplay.verify(saved, **wrong)


def test_a_run_at_that_phase_has_the_stored_mask(saved, tmp_path):
    run = rfireplay.run(saved, tmp_path / "run", chain=short(), phase="l1", search="none", workers=1)
    stored = rfireplay.find_beams([saved]).beams[0].reader().realtime_mask(1024, 5120).kept
    ours = run.beams[72].mask(1024, 5120).reshape(1024, 2, -1).any(axis=1)
    assert not (ours & ~stored).any()
    assert (ours == stored).mean() > 0.999  # the closing polynomial masks a few more


def test_no_chain_is_named_when_none_agrees(saved):
    assert "None of these chains" in rfireplay.verify(saved, chains=[short("std_sigma=2.5")]).summary()


def test_too_little_data_is_named(saved):
    with pytest.raises(rfireplay.InputError, match=r"no whole window.*7 or more"):
        rfireplay.verify(saved / "[12].msg", chains=["paper"])


def test_data_without_masks_is_named(tmp_path, cli):
    rfireplay.simulate_acquisition(tmp_path / "data", "noise", seconds=1)
    assert "real-time mask" in cli("verify", tmp_path / "data", fails=True)


def test_masks_from_production(shared):
    found = rfireplay.verify(
        shared / "data/chime-files/with-realtime-mask", chains=["paper-aux", "chime-2021-03"]
    )
    best, other = found.agreements
    assert (best.chain, best.phase, best.differing) == ("chime-2021-03", 2048, 0)
    assert not other.matches
    assert "--phase 2048" in found.summary()  # they were made offline, off the grid of their headers
