"""Runs the search's kernels on a little noise, so that an idle worker compiles them for the others."""

from collections.abc import Callable

import numpy as np

from rfireplay.samples import Axes, CleanBlock
from rfireplay.search.config import Search
from rfireplay.search.dedisperser import Dedisperser
from rfireplay.search.events import group_events
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import CANDIDATE
from rfireplay.search.scanner import Scanner
from rfireplay.search.searcher import Searcher

_AXES = Axes(32, 1400.0, 1500.0, 1e-3)


def warm_ups(plan: SearchPlan) -> list[Callable[[], object]]:
    """Calls that each compile other kernels of a search like `plan`, with the slowest to compile first."""
    small = Search.model_validate({"dm_max": 10, "running_variance": plan.search.running_variance}).plan(
        _AXES
    )

    def scanner() -> Scanner:
        return Scanner(small, 0, Dedisperser(small, small.block))

    def whole_search() -> None:
        searcher = Searcher(small, seed=0, own=(0, small.block), extent=(0, small.block))
        noise = np.random.default_rng(0).standard_normal((_AXES.nfreq, small.block), np.float32)
        searcher.feed(CleanBlock(0, np.full((_AXES.nfreq, small.block // 8), 255, np.uint8), noise))
        searcher.finish()

    return [
        lambda: scanner().compile(),
        lambda: scanner().measurer.compile(),
        whole_search,
        lambda: group_events([np.ones(1, CANDIDATE)], small),
    ]
