"""The RFI chain: its transforms, the files that describe it, and the engine that runs it.

The method is that of Rafiei-Ravandi & Smith, "Mitigating radio frequency interference in CHIME/FRB real-time
intensity data", which this package calls *the paper*. The program that runs it at CHIME is rf_pipelines.

Read `chain.py` first: a `Chain` is a checked list of steps. `transforms/` says what each kind of step does,
and `files/` reads and writes chains. `edits.py` makes small changes to a list of steps. The rest is the
engine, in the order in which data meets it:

1. `plan.py` fits the steps to a beam's channels and samples, and chooses the windows.
2. `cleaner.py` runs the plan on one window at a time.
3. `input_window.py` holds that window as it was read, under a mask of bits.
4. `frame.py` holds intensity and weights as floats, which is what most steps work on.
"""

from rfireplay.chain.chain import Chain, ChainLike, as_chain, load_chain
from rfireplay.chain.cleaner import Cleaner, StepView, watch_window
from rfireplay.chain.edits import DETRENDERS, flatten
from rfireplay.chain.files.l1 import l1_cost, l1_refusals, l1_verdict, until_last_counter
from rfireplay.chain.files.layers import DEFAULT_CHAIN, Settings, presets
from rfireplay.chain.files.writing import chain_json, chain_yaml, diff_chains, hotfix_text
from rfireplay.chain.frame import Plane, Resolution
from rfireplay.chain.input_window import InputWindow
from rfireplay.chain.plan import ChainPlan, plan_chain
from rfireplay.chain.transforms.base import Subpipeline, Transform
from rfireplay.chain.transforms.detrenders import PolynomialDetrender
from rfireplay.chain.transforms.masks import Derippler, without_dropouts
from rfireplay.chain.transforms.user_transform import transform
