"""Simulated bursts: their model, populations of them, their injection, and matching them to events.

Read `model.py` first, for what a burst is, and then `injector.py`, which adds bursts to data.
"""

from rfireplay.bursts.injections import Injections, load_injections
from rfireplay.bursts.injector import Injector
from rfireplay.bursts.matching import associate, match_events
from rfireplay.bursts.model import LIMITS, Burst, burst_table, bursts_of
from rfireplay.bursts.population import Population
from rfireplay.bursts.pulses import PulseTrain
