# The public API. `__init__.py` reads these lines, and imports each name when it is first used.
from .acquisition import find_beams as find_beams
from .bursts.model import Burst as Burst
from .chain import chain_json as chain_json
from .chain import chain_yaml as chain_yaml
from .chain import diff_chains as diff_chains
from .chain import load_chain as load_chain
from .errors import InputError as InputError
from .products.beam import BeamRun as BeamRun
from .products.run import Run as Run
from .products.run import open_run as open_run
from .replay.api import run as run
from .replay.finish import merge as merge
from .replay.interval import read_interval as read_interval
from .report.comparison import write_comparison_page as write_comparison_page
from .report.cutouts import plot_event as plot_event
from .report.masking import plot_mask as plot_mask
from .report.overview import plot_overview as plot_overview
from .report.panels import plot_beam as plot_beam
from .report.recovery import plot_completeness as plot_completeness
from .report.run_page import write_report as write_report
from .report.variants import plot_changes as plot_changes
from .report.variants import plot_tradeoff as plot_tradeoff
from .simulate.acquisition import simulate_acquisition as simulate_acquisition
from .simulate.truth import read_truth as read_truth
from .studies.compare import compare as compare
from .studies.compare import compare_runs as compare_runs
from .studies.completeness import completeness as completeness
from .studies.completeness import recovery as recovery
from .studies.diagnose import diagnose as diagnose
from .studies.export import export_filterbank as export_filterbank
from .studies.export import export_singlepulse as export_singlepulse
from .studies.storms import find_storms as find_storms
from .studies.verify import verify as verify

__version__: str
