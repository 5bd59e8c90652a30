from itertools import pairwise

import numpy as np
import pytest

from rfireplay.replay import WindowGrid
from rfireplay.replay.planning.segments import choose_length, find_scans
from rfireplay.samples import Axes

AXES = Axes(16384, 400.0, 800.0, 0.001)
HOUR, LEAD = 3_600_000, 300_000


def plan(spans, slots, leads=(LEAD, 0), beams=1):
    scans = find_scans(spans, (0, spans[-1][1]), WindowGrid(4096, 0), leads, AXES) * beams
    seconds = choose_length(scans, slots)
    return [segment for scan in scans for segment in scan.cut(seconds)]


@pytest.mark.parametrize("seed", range(20))
def test_segments_lie_on_the_grid_and_hold_each_chosen_sample_once(seed):
    rng = np.random.default_rng(seed)
    spans = np.sort(rng.choice(HOUR, 12, replace=False)).reshape(-1, 2).tolist()
    start, stop = np.sort(rng.choice(HOUR, 2)).tolist()
    grid, leads = (
        WindowGrid(4096, int(rng.integers(9000))),
        (int(rng.integers(LEAD)), int(rng.integers(9000))),
    )
    scans = find_scans(spans, (start, stop), grid, leads, AXES)
    segments = [segment for scan in scans for segment in scan.cut(rng.uniform(1, 500))]
    assert all((edge + grid.phase) % 4096 == 0 for s in segments for edge in (s.start, s.stop))
    assert all(a.start < a.stop <= b.start for a, b in pairwise(segments))
    wanted, owned = np.zeros((2, HOUR + 2 * LEAD), bool)
    for first, last in spans:
        wanted[first : last + leads[0]] = True  # a sweep can end in a gap
    for segment in segments:
        owned[max(segment.start, 0) : segment.stop] = True
    assert owned[start:stop][wanted[start:stop]].all()
    assert not owned[: max(start - 4096, 0)].any() and not owned[stop + 4096 :].any()


@pytest.mark.parametrize("slots", [1, 2, 3, 8])
def test_a_short_job_without_a_search_gets_one_equal_segment_for_each_worker(slots):
    work = [segment.work for segment in plan([(0, 80 * 4096)], slots, leads=(0, 0))]
    assert len(work) == slots
    assert max(work) - min(work) <= 4096 * AXES.nfreq


def test_data_shorter_than_a_lead_in_is_not_cut():
    assert len(plan([(0, LEAD - 10_000)], 8)) == 1


@pytest.mark.parametrize("slots", [1, 16, 40, 64])
def test_a_campaign_keeps_all_workers_busy_with_cheap_lead_ins(slots):
    segments = plan([(0, 3 * HOUR)], slots, beams=13)
    work = [segment.work / AXES.nfreq for segment in segments]
    assert max(segment.stop - segment.start for segment in segments) <= 2_410_000
    assert sum(work) < 1.25 * 13 * 3 * HOUR
    assert sum(work) / (-(-len(work) // slots) * slots * max(work)) > 0.8


def test_a_long_gap_belongs_to_no_segment():
    segments = plan([(0, 50_000), (20 * HOUR, 20 * HOUR + 50_000)], 1)
    assert sum(segment.stop - segment.start for segment in segments) < 2 * LEAD
