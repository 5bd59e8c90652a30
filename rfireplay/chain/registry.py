"""Every transform. A new one needs only a line here."""

from rfireplay.chain.box_clipper import BoxClipper
from rfireplay.chain.burst_guard import BurstGuard
from rfireplay.chain.clippers import IntensityClipper, StdDevClipper
from rfireplay.chain.detrenders import BroadbandDetrender, PolynomialDetrender, SplineDetrender
from rfireplay.chain.dropouts import DropoutMask
from rfireplay.chain.masks import ChannelMask, Derippler, GrowMask, SpikeMask, StaticMask
from rfireplay.chain.robust_clippers import ChannelClipper
from rfireplay.chain.subpipeline import Subpipeline
from rfireplay.chain.taps import ALL_TAPS
from rfireplay.chain.transform import Transform

TRANSFORMS: tuple[type[Transform], ...] = (
    StaticMask,
    ChannelMask,
    StdDevClipper,
    IntensityClipper,
    PolynomialDetrender,
    SplineDetrender,
    BroadbandDetrender,
    BurstGuard,
    DropoutMask,
    ChannelClipper,
    BoxClipper,
    Subpipeline,
    GrowMask,
    SpikeMask,
    Derippler,
    *ALL_TAPS,
)
BY_KIND = {transform.kind: transform for transform in TRANSFORMS}
BY_RF_CLASS = {transform.rf_class: transform for transform in TRANSFORMS if transform.rf_class}
