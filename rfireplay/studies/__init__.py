"""Questions that are asked of replays: `compare`, `diagnose`, `explain`, `verify` and completeness.

The first three have a folder each. Read `injections.py` first: it says what a false positive is.
"""

from rfireplay.studies.comparison.api import check_min_snr, compare, compare_runs, compare_variants
from rfireplay.studies.comparison.differences import TIME_BINS, MaskDifference
from rfireplay.studies.comparison.result import Comparison, as_comparison
from rfireplay.studies.comparison.variants import make_variants, variant_chains
from rfireplay.studies.diagnosis.api import diagnose
from rfireplay.studies.diagnosis.scales import CellSize, Culprit, RangeSet, ScaleMeter, in_noise_units, inside
from rfireplay.studies.diagnosis.storms import BROADBAND, Sorting, find_storms, sort_events, storm_table
from rfireplay.studies.explanation.api import explain
from rfireplay.studies.explanation.result import CATALOG, RAW, BeamAccount, Explanation
from rfireplay.studies.injections import THRESHOLD, completeness, false_positives, recovery
from rfireplay.studies.verification import CHIME_PRESETS, verify
