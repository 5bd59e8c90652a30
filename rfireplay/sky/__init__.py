"""Tells the sky from interference: a label and a reason for each event, and a position for each pulse.

Read `labeller.py` first, which applies the tests in turn:

1. `evidence.py` measures each event on the small waterfall that `coarse.py` keeps during the replay.
2. `rules.py` judges each event alone. It has the four labels, and the table of every rule and its reason.
3. `repetition.py` finds pulsars and repeaters.
4. `neighbours.py` judges an event by those near it in time.

`groups.py` then joins the beams. It uses `coincidence.py` to find and judge the events of one pulse,
`position.py` to place it and `sources.py` to find what repeats. Only `geometry.py` knows the telescope.

`limits.py` has every threshold, with its reason. A new rule is a row in the table of `rules.py`, and a
condition in `judge` or, if it needs other events, a function in `neighbours.py`.
"""

from rfireplay.sky.coarse import CoarseBlock, coarsen, column_samples
from rfireplay.sky.geometry import COLUMNS, Pointing, pointing_of
from rfireplay.sky.groups import EventDetails, Grouper, SearchedBeam
from rfireplay.sky.labeller import Labeller, event_table, label_beam
from rfireplay.sky.repetition import dm_peaks
from rfireplay.sky.rules import BURST, LABELS, PULSAR, RFI, UNSURE, is_false_positive, is_injected, is_sky
