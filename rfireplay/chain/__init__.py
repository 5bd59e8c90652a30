"""The RFI chain: its transforms, their config, and rf_pipelines import and export."""

from .chain import Chain
from .cleaner import Cleaner
from .config import ChainLike, as_chain, load_chain
from .layers import DEFAULT_CHAIN, presets
from .plan import ChainPlan
from .writing import chain_json, chain_yaml, diff_chains, hotfix_text

__all__ = [
    "DEFAULT_CHAIN",
    "Chain",
    "ChainLike",
    "ChainPlan",
    "Cleaner",
    "as_chain",
    "chain_json",
    "chain_yaml",
    "diff_chains",
    "hotfix_text",
    "load_chain",
    "presets",
]
