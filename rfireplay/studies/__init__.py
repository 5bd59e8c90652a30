"""Questions that are asked of replays: `compare`, `diagnose`, `explain`, `verify` and completeness.

Read `injections.py` first: it says what a false positive is, and which injected bursts were found. Then
`comparison/` sets variants of a chain side by side, `diagnosis/` finds storms and their culprits,
`explanation/` follows one burst through the chain, and `verification.py` holds a replay against L1's mask.
`cutouts.py` cuts an event out of the input, and `sparing.py` keeps the chain off its burst meanwhile.
"""

from rfireplay.studies.comparison.api import check_min_snr, compare, compare_runs, compare_variants
from rfireplay.studies.comparison.differences import TIME_BINS, MaskDifference
from rfireplay.studies.comparison.result import Comparison, as_comparison
from rfireplay.studies.comparison.variants import make_variants, variant_chains
from rfireplay.studies.cutouts import Cutout, best_cutout, cutout, input_span, lags_s, read_cutout
from rfireplay.studies.diagnosis.api import diagnose
from rfireplay.studies.diagnosis.culprits import (
    CellSize,
    Culprit,
    CulpritFinder,
    RangeSet,
    in_noise_units,
    inverse_noise,
    rounded_inward,
)
from rfireplay.studies.diagnosis.storms import (
    PULSE_COLUMNS,
    StormsAndSources,
    as_pulses,
    find_storms,
    split_into_storms,
    storm_table,
    storms_and_sources,
)
from rfireplay.studies.diagnosis.thresholds import BROADBAND
from rfireplay.studies.explanation.api import explain
from rfireplay.studies.explanation.result import CATALOG, RAW, BeamAccount, Explanation
from rfireplay.studies.injections import THRESHOLD, completeness, false_positives, recovery
from rfireplay.studies.sparing import SparedBurst
from rfireplay.studies.verification import CHIME_PRESETS, verify
