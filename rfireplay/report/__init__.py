"""Figures, and HTML pages that need no other file.

Read `run_page.py` first, which puts the page of a run together. `style.py` has what all figures share.
"""

from rfireplay.report import style
from rfireplay.report.comparison import write_comparison_page
from rfireplay.report.cutouts import plot_event
from rfireplay.report.explanation import plot_explanation, save_explanation
from rfireplay.report.masking import plot_mask
from rfireplay.report.overview import plot_overview
from rfireplay.report.page import Listing, Page, Table, Text
from rfireplay.report.panels import plot_beam
from rfireplay.report.recovery import draw_completeness, plot_completeness
from rfireplay.report.run_page import write_report
from rfireplay.report.variants import plot_changes, plot_tradeoff
from rfireplay.report.weights import plot_search_weights
