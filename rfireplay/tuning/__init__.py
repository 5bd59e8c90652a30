"""The search for a hotfix that ends a storm and keeps the bursts.

Read `course.py` first, which has the whole course of a tuning.
"""

from rfireplay.tuning.api import tune
from rfireplay.tuning.figures import plot_tuning
from rfireplay.tuning.folder import FOR_L1, HOTFIX, PAGE, TRIALS
from rfireplay.tuning.result import Tuning
