"""The dedispersion search: DM plan, variance, dedispersion, triggers and events."""

from .config import DEFAULT_SEARCH, Search, load_search, search_presets
from .events import count_coincident_beams, group_events
from .plan import SearchPlan, Tree, TriggerAxes
from .results import DmTime, SearchResult, Triggers
from .searcher import Searcher

__all__ = [
    "DEFAULT_SEARCH",
    "DmTime",
    "Search",
    "SearchPlan",
    "SearchResult",
    "Searcher",
    "Tree",
    "TriggerAxes",
    "Triggers",
    "count_coincident_beams",
    "group_events",
    "load_search",
    "search_presets",
]
