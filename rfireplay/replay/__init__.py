"""Replaying data into a run directory: planning the work, doing it on workers, and mending a run.

Read `stream.py` first, the one loop over windows. `task.py` is what a worker does with it, and `engine.py`
is the course of a whole command.
"""

from rfireplay.replay.api import run
from rfireplay.replay.engine import plan_in_words, replay
from rfireplay.replay.finish import merge
from rfireplay.replay.first_pass import caveats
from rfireplay.replay.interval import read_interval, stream_interval
from rfireplay.replay.planning.recipes import recipe_of, same_recipe
from rfireplay.replay.planning.selection import (
    check_beams,
    interval_of,
    is_chosen,
    nothing_between,
    phase_of,
    search_of,
    select_beams,
    survey_input,
)
from rfireplay.replay.status import RunStatus
from rfireplay.replay.stream import MARGIN, BeamFeed, ChainStream, Feed, WindowGrid
from rfireplay.replay.summary import STRONG_SNR, summarise
from rfireplay.replay.workers.dispatch import PROCESS_BYTES, choose_workers
from rfireplay.replay.workers.graph import COMPILING, Needs, Outcome, Pool, Tick
