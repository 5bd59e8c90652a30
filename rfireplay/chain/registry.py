"""Every transform. A new one needs only a line here."""

from .clippers import IntensityClipper, StdDevClipper
from .detrenders import BroadbandDetrender, PolynomialDetrender, SplineDetrender
from .masks import Derippler, GrowMask, SpikeMask, StaticMask
from .subpipeline import Subpipeline
from .taps import BonsaiCpp, BonsaiPython, MaskCounter, Plotter, PulsarWriter
from .transform import Transform

TRANSFORMS: tuple[type[Transform], ...] = (
    StaticMask,
    StdDevClipper,
    IntensityClipper,
    PolynomialDetrender,
    SplineDetrender,
    BroadbandDetrender,
    Subpipeline,
    GrowMask,
    SpikeMask,
    Derippler,
    MaskCounter,
    PulsarWriter,
    Plotter,
    BonsaiCpp,
    BonsaiPython,
)
BY_KIND = {transform.kind: transform for transform in TRANSFORMS}
BY_RF_CLASS = {transform.rf_class: transform for transform in TRANSFORMS if transform.rf_class}
