"""Every transform. A new one needs only a line here."""

from .box_clipper import BoxClipper
from .burst_guard import BurstGuard
from .clippers import IntensityClipper, StdDevClipper
from .detrenders import BroadbandDetrender, PolynomialDetrender, SplineDetrender
from .dropouts import DropoutMask
from .masks import ChannelMask, Derippler, GrowMask, SpikeMask, StaticMask
from .robust_clippers import ChannelClipper
from .subpipeline import Subpipeline
from .taps import ALL_TAPS
from .transform import Transform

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
