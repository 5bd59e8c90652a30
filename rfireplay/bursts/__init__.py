"""Simulated bursts: their model, populations of them, their injection, and the events that they cause.

Read `model.py` first, for what a burst is, and then `injector.py`, which adds bursts to data. `injections.py`
reads what a user asks for, and `population.py` draws bursts at random.
"""

from rfireplay.bursts.injections import Injections, associate, load_injections, match_events
from rfireplay.bursts.injector import Injector
from rfireplay.bursts.model import LIMITS, Burst, PulseTrain, burst_table, bursts_of
from rfireplay.bursts.population import Population
