"""Nothing depends on how a beam is cut."""

import itertools
import tracemalloc

import numpy as np
import pytest

from rfireplay.samples import CleanBlock
from rfireplay.search import Search, Searcher, group_events
from rfireplay.search.searcher import Scanner

from .sky import CHIME_DT, Pulse, blocks, chime, noise, search_segment

AXES, NT = chime(96), 90_000
SEARCHES = {
    "default": Search(dm_max=400, threshold=5.5),
    "trials": Search(dm_max=60, threshold=5.5, scattering_ms=[0, 1], spectral_indices=[2]),
    "l1": Search(
        trees=[{"size": 512, "nups": 2}, {"size": 1024, "nds": 8}],
        running_variance={"variance_s": 6, "reweighting_s": 11, "normalisation": "measured"},
        threshold=5.5,
    ),
}


@pytest.fixture(scope="module")
def beam():
    rng = np.random.default_rng(0)
    data = noise(AXES, NT) * np.linspace(1, 3, NT, dtype=np.float32)
    data -= 0.3 * np.roll(data, 1, axis=1)  # so that the calibration has something to correct
    for time, dm in (0.4, 10), (30.1, 380), (50.3, 50), (61.2, 200), (80, 40), (88.3, 300):
        Pulse(time, dm, 0.01, 80).add_to(data, AXES)
    kept = np.repeat(rng.random((AXES.nfreq, NT // 16)) > 0.1, 16, axis=1)
    kept[:, 33_100:49_000] = kept[30:50, 70_000:] = False
    return data, kept


def replay(plan, beam, cuts, **how):
    pieces = []
    results = [
        search_segment(plan, *beam, own=own, on_triggers=pieces.append, **how)
        for own in itertools.pairwise([0, *cuts, NT])
    ]
    image = np.full((len(plan.dm_edges) - 1, -(-NT // plan.image_dt)), np.nan)
    for part in (result.dm_time for result in results):
        columns = image[:, part.first :][:, : part.snr.shape[1]]
        np.fmax(columns, part.snr, out=columns)
    triggers = [
        np.concatenate([piece.snr for piece in pieces if piece.tree == tree], axis=-1)
        for tree in range(len(plan.trees))
    ]
    events = group_events([result.candidates for result in results], plan)
    return *(events[name] for name in ("snr", *events.dtype.names)), image, *triggers


@pytest.mark.parametrize("name", SEARCHES)
def test_events_triggers_and_image_are_the_same_for_any_cuts_and_blocks(name, beam):
    plan = SEARCHES[name].plan(AXES)
    assert plan.lead_in < 70_000  # or else every segment would start with the beam
    whole = replay(plan, beam, [])
    assert np.sum(whole[0] > 12) >= 3
    for cuts, how in ([1000, 28_672, 40_000, 62_259, 81_381], {}), ([86_016], {"piece": 1600, "phase": 333}):
        for ours, theirs in zip(replay(plan, beam, cuts, **how), whole, strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_a_gap_of_a_day_costs_no_more_than_one_of_a_minute(monkeypatch):
    plan, data, pulse = SEARCHES["default"].plan(AXES), noise(AXES, 8192), Pulse(6, 100, 0.01, 30)
    pulse.add_to(data, AXES)
    steps, search, outcomes = [], Scanner.search, []
    monkeypatch.setattr(Scanner, "search", lambda *args: steps.append(args[1]) or search(*args))
    for later in 2**16, 2**26:
        steps.clear()
        searcher = Searcher(plan, own=(0, later + 8192), extent=(0, later + 8192))
        for offset, block in itertools.product((0, later), list(blocks(data))):
            searcher.feed(CleanBlock(block.start + offset, block.mask, block.intensity))
        events = group_events([searcher.finish().candidates], plan)
        before, after = events[events["snr"] > 10]
        assert after["time_s"] - before["time_s"] == pytest.approx(later * CHIME_DT)
        assert after["snr"] == before["snr"]
        outcomes.append(len(steps))
    assert outcomes[0] == outcomes[1]


def test_a_segment_without_data_has_no_candidates():
    result = Searcher(SEARCHES["default"].plan(AXES), own=(4096, 8192), extent=(0, NT)).finish()
    assert len(result.candidates) == 0 and np.isnan(result.dm_time.snr).all()


def test_short_data_needs_little_memory_and_the_plan_knows_how_much():
    plan, peaks = Search().plan(chime(16384)), []
    for nt in 3072, 360_000:
        tracemalloc.start()
        Searcher(plan, own=(0, nt), extent=(0, nt))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert peaks[-1] < plan.memory_for(nt) < 3 * peaks[-1]
    assert peaks[0] < peaks[1] / 2.5
