"""The dedispersion search: from cleaned samples to events.

Read `plan.py` first, for how a search is fitted to data, and then `searcher.py`, which runs it.
"""

from rfireplay.search.config import Search, load_search, search_presets
from rfireplay.search.events import count_coincident_beams, group_events
from rfireplay.search.mask_filler import (
    FillerState,
    MaskFiller,
    first_state,
    starting_filler,
    warm_up_samples,
)
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import Records, SearchResult, Triggers
from rfireplay.search.searcher import Searcher
from rfireplay.search.subbands import SUBBANDS
from rfireplay.search.trees import Smearing
from rfireplay.search.warm_up import warm_ups
from rfireplay.search.weighting import Reblocker
