"""The RFI chain: its transforms, the files that describe it, and the engine that runs it.

Read `chain.py` first.
"""

from rfireplay.chain.chain import Chain
from rfireplay.chain.changes import Settings
from rfireplay.chain.cleaner import Cleaner
from rfireplay.chain.config import ChainLike, as_chain, load_chain
from rfireplay.chain.detrenders import PolynomialDetrender, SplineDetrender
from rfireplay.chain.edits import DETRENDERS, flatten
from rfireplay.chain.frame import Scratch
from rfireplay.chain.input_window import InputWindow
from rfireplay.chain.l1 import l1_refusals, until_last_counter
from rfireplay.chain.l1_cost import l1_cost, l1_verdict
from rfireplay.chain.layers import DEFAULT_CHAIN, presets
from rfireplay.chain.masks import Derippler
from rfireplay.chain.plan import ChainPlan, plan_chain
from rfireplay.chain.plane import Plane
from rfireplay.chain.resolution import Resolution
from rfireplay.chain.subpipeline import Subpipeline
from rfireplay.chain.transform import Transform
from rfireplay.chain.user_functions import transform
from rfireplay.chain.watch import StepView, watch_window
from rfireplay.chain.writing import chain_json, chain_yaml, diff_chains, hotfix_text
