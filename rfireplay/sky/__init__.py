"""Tells the sky from interference: a label and a reason for each event.

Read `labeller.py` first, which applies the tests in turn.
"""

from rfireplay.sky.beams import mark_far_beams
from rfireplay.sky.coarse import CoarseBlock, coarsen, column_samples
from rfireplay.sky.labeller import Labeller, event_table, label_beam
from rfireplay.sky.names import BURST, LABELS, PULSAR, RFI, UNSURE, is_false_positive, is_injected, is_sky
from rfireplay.sky.rules import Verdicts
