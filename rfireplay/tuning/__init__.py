"""`tune`: the search for a hotfix that ends a storm and keeps the bursts.

Read `api.py` first, which takes these steps in turn:

1. `inputs.py` and `limits.py`: the beams, chain and search, and what a hotfix may cost.
2. `choosing.py`: the few intervals that have the storm. The later part of each is held out.
3. `strategy.py`: which hotfixes to try. `hotfix.py` has the moves that they are made of.
4. `held_out.py`: the best one, tested on the data that was held out.
5. `result.py` and `page.py`: the verdict, in words and in figures.

Steps 2 to 4 all ask for trials. `trials.py` plans and judges them, `journal.py` sends them to the workers and
stores them, and `tasks.py` runs there, on the streams of `streams.py`.

`thresholds.py` has every number that steers the search, with its reason. What a storm and a culprit are is
defined once, for `diagnose` too, in `rfireplay.studies`.
"""

from rfireplay.tuning.api import tune
from rfireplay.tuning.journal import FOR_L1, HOTFIX, PAGE, TRIALS
from rfireplay.tuning.page import plot_tuning
from rfireplay.tuning.result import Tuning
