"""What each kind of step does, and the list of them all. A new transform needs only a line in that list.

Read `base.py` first, for what a transform provides. CHIME's chains are made of `masks.py`, `clippers.py` and
`detrenders.py`, and of `taps.py`, which change no data. The chains for other telescopes add
`robust_clippers.py` and `burst_guard/`. `user_transform.py` makes a step of a user's own function.
"""

from rfireplay.chain.transforms import masks
from rfireplay.chain.transforms.base import Subpipeline, Transform
from rfireplay.chain.transforms.burst_guard.guard import BurstGuard
from rfireplay.chain.transforms.clippers import IntensityClipper, StdDevClipper
from rfireplay.chain.transforms.detrenders import BroadbandDetrender, PolynomialDetrender, SplineDetrender
from rfireplay.chain.transforms.robust_clippers import BoxClipper, ChannelClipper
from rfireplay.chain.transforms.taps import ALL_TAPS

TRANSFORMS: tuple[type[Transform], ...] = (
    masks.StaticMask,
    masks.ChannelMask,
    StdDevClipper,
    IntensityClipper,
    PolynomialDetrender,
    SplineDetrender,
    BroadbandDetrender,
    BurstGuard,
    masks.DropoutMask,
    ChannelClipper,
    BoxClipper,
    Subpipeline,
    masks.GrowMask,
    masks.SpikeMask,
    masks.Derippler,
    *ALL_TAPS,
)
BY_KIND = {transform.kind: transform for transform in TRANSFORMS}
BY_RF_CLASS = {transform.rf_class: transform for transform in TRANSFORMS if transform.rf_class}


# Each with what to do in its place.
RF_UNSUPPORTED = {
    "mask_expander": "remove it, or use grow_mask, which is similar but not the same",
    "pipeline_fork": "remove it, with the steps that read its copy",
    "mask_filler": "remove it, and use --search chime-l1, which fills the mask as L1 does",
    "noise_filler": "remove it, and make noise with `rfireplay simulate`",
    "adversarial_masker": "remove it, or write it as a transform of your own",
    "frb_injector_transform": "remove it, and add bursts with --inject",
    "intensity_injector": "remove it, and add bursts with --inject",
}


def unsupported(rf_class: str) -> str:
    return f"{rf_class} is a class of rf_pipelines that is unsupported here; {RF_UNSUPPORTED[rf_class]}"
