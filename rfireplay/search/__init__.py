"""The dedispersion search: from cleaned samples to events.

Read `plan.py` first, for how a search (`settings.py`, `config.py`) is fitted to data, and then `searcher.py`,
which runs it. A sample passes through these in turn:

1. `weighting.py` divides each channel by its noise, or passes it through L1's `mask_filler.py`.
2. `dedisperser.py` adds up the channels along every trial sweep of each tree (`trees.py`, `network.py`).
3. `filters.py` matches those sums to pulses of each width and spectrum, and `noise.py` makes S/N of them.
4. `candidates.py` takes the peaks, and fits the time, DM and width of each.
5. `events.py` keeps one candidate for each pulse.
"""

from rfireplay.search.config import Search, load_search, search_presets
from rfireplay.search.events import group_events
from rfireplay.search.mask_filler import (
    FillerState,
    MaskFiller,
    first_state,
    starting_filler,
    warm_up_samples,
)
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import Records, SearchResult, Triggers
from rfireplay.search.searcher import Searcher, warm_ups
from rfireplay.search.subbands import SUBBANDS
from rfireplay.search.trees import Smearing
from rfireplay.search.weighting import Reblocker
