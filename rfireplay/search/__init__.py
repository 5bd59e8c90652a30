"""The dedispersion search: DM plan, variance, dedispersion, triggers and events."""

from .config import DEFAULT_SEARCH, Search, load_search, search_presets
from .events import count_coincident_beams, group_events
from .plan import SearchPlan, TriggerAxes
from .results import DmTime, SearchResult, Triggers
from .searcher import Searcher
from .trees import Tree
from .warm_up import warm_ups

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
    "warm_ups",
]
