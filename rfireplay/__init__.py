"""Replay saved radio-telescope intensity through CHIME/FRB's RFI chain and a dedispersion search.

The names in `__all__` are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that `rfireplay --help` does not wait for NumPy.
_HOMES = {
    "InputError": "rfireplay.errors",
    "load_chain": "rfireplay.chain",
    "chain_yaml": "rfireplay.chain",
    "chain_json": "rfireplay.chain",
    "diff_chains": "rfireplay.chain",
    "compare": "rfireplay.studies.compare",
    "compare_runs": "rfireplay.studies.compare",
    "verify": "rfireplay.studies.verify",
    "find_beams": "rfireplay.acquisition",
    "export_filterbank": "rfireplay.studies.export",
    "export_singlepulse": "rfireplay.studies.export",
    "run": "rfireplay.replay.engine",
    "merge": "rfireplay.replay.finish",
    "open_run": "rfireplay.products.run",
    "Run": "rfireplay.products.run",
    "BeamRun": "rfireplay.products.beam",
    "read_interval": "rfireplay.replay.interval",
    "Burst": "rfireplay.bursts.model",
    "simulate_acquisition": "rfireplay.simulate.acquisition",
    "read_truth": "rfireplay.simulate.truth",
    "recovery": "rfireplay.studies.completeness",
    "completeness": "rfireplay.studies.completeness",
    "diagnose": "rfireplay.studies.diagnose",
    "find_storms": "rfireplay.studies.storms",
    "write_report": "rfireplay.report.run_page",
    "write_comparison_page": "rfireplay.report.comparison",
    "plot_overview": "rfireplay.report.overview",
    "plot_beam": "rfireplay.report.panels",
    "plot_mask": "rfireplay.report.masking",
    "plot_event": "rfireplay.report.cutouts",
    "plot_completeness": "rfireplay.report.recovery",
    "plot_tradeoff": "rfireplay.report.variants",
    "plot_changes": "rfireplay.report.variants",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rfireplay' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
