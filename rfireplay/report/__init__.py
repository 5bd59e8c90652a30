"""Figures, and HTML pages that need no other file.

Read `run_page.py` first, which puts the page of a run together from the tables of `facts.py` and these:

    `overview.py`  all beams against time           `cutouts.py`   an event, dedispersed
    `panels.py`    one beam's intensity and mask    `weights.py`   L1's channel weights
    `groups.py`    bursts, sources and their beams  `recovery.py`  injected bursts

`views.py` chooses and reads what they show. `comparison.py` and `explanation.py` draw the results of
`compare` and `explain`. `page.py` writes HTML; `style.py` and `marks.py` have what figures share.
"""

from rfireplay.report import style
from rfireplay.report.comparison import plot_changes, plot_tradeoff, write_comparison_page
from rfireplay.report.cutouts import plot_event
from rfireplay.report.explanation import plot_explanation, save_explanation
from rfireplay.report.overview import plot_overview
from rfireplay.report.page import Listing, Page, Table, Text
from rfireplay.report.panels import plot_beam, plot_mask
from rfireplay.report.recovery import draw_completeness, plot_completeness
from rfireplay.report.run_page import write_report
from rfireplay.report.weights import plot_search_weights
