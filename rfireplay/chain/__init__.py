"""The RFI chain: its transforms, their config, and rf_pipelines import and export."""

from .chain import Chain
from .cleaner import Cleaner
from .config import DEFAULT_CHAIN, load_chain, presets
from .plan import ChainPlan
from .writing import diff_text, hotfix_text, rf_pipelines_text, yaml_text

__all__ = [
    "DEFAULT_CHAIN",
    "Chain",
    "ChainPlan",
    "Cleaner",
    "diff_text",
    "hotfix_text",
    "load_chain",
    "presets",
    "rf_pipelines_text",
    "yaml_text",
]
