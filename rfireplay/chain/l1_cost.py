"""What a chain would cost in L1, where it must keep up with the telescope.

The figures are nanoseconds for each sample that a step sees. They were fitted to the times that the real
rf_pipelines took for single steps, and `benchmarks/l1_cost.py` holds them against whole chains.
"""

import functools

import numpy as np

from rfireplay.chain.chain import Chain
from rfireplay.chain.clippers import Clipper
from rfireplay.chain.config import load_chain
from rfireplay.chain.detrenders import PolynomialDetrender, SplineDetrender
from rfireplay.chain.l1 import MASK_CHANNELS, export_for_l1, l1_refusals, with_resolutions
from rfireplay.chain.resolution import Resolution
from rfireplay.chain.subpipeline import Subpipeline
from rfireplay.chain.taps import MaskCounter
from rfireplay.chain.transform import Transform

PRODUCTION = "chime-2021-03"
_CLIPPER_NS = {"time": (0.43, 0.135), "all": (0.55, 0.36), "freq": (0.79, 0.60)}  # to bin, and for each pass
_POLYNOMIAL_NS = 0.83, 0.007  # to read, and by the cube of the number of terms
_SPLINE_NS, _COUNTER_NS = 1.3, 0.22
_SUBPIPELINE_NS = 1.2, 1.7  # for each sample outside it, and for each one inside
# How much longer a sample takes at each number of channels. Above production's 1024 a window leaves the
# processor's cache, which matters most to steps that go across the channels.
_CHANNELS = 256, 1024, 2048, 4096, 16384
_SLOWING = {
    "along": (1, 1, 1.6, 1.8, 1.6),
    "across": (0.47, 1, 2.6, 2.6, 3.4),
    "spline": (0.8, 1, 2.5, 3.4, 6.7),
}
_NOTABLE = 1.25  # a ratio below this is within the error of the estimate


def l1_cost(chain: Chain) -> float:
    """The processor time of the exported chain over that of production's, to about 25%.

    A chain that cannot be exported is an `InputError`.
    """
    return _nanoseconds(chain) / _production()


def l1_verdict(chain: Chain) -> str:
    """Whether L1 would start the exported chain, and what it would cost there."""
    if refusals := l1_refusals(chain):
        return "cannot go to L1: " + ". Also, ".join(refusals)
    cost = l1_cost(chain)
    advice = "; check that L1 keeps up, as it has little time to spare" * (cost > _NOTABLE)
    return f"can go to L1, where it costs about {cost:.2f} times as much as {PRODUCTION}{advice}"


@functools.cache
def _production() -> float:
    return _nanoseconds(load_chain(PRODUCTION))


def _nanoseconds(chain: Chain) -> float:
    """For each sample of L1's input."""
    placed = with_resolutions(export_for_l1(chain).steps)
    return sum(_step_nanoseconds(step, at) / (at.df * at.dt) for step, at in placed)


def _step_nanoseconds(step: Transform, resolution: Resolution) -> float:
    # Binning in time makes a window smaller too.
    channels = max(resolution.nfreq / resolution.dt, min(resolution.nfreq, MASK_CHANNELS))
    kind = "across" if getattr(step, "axis", "") == "freq" else "along"
    table = _SLOWING["spline" if isinstance(step, SplineDetrender) else kind]
    slowing = float(np.interp(np.log(channels), np.log(_CHANNELS), table))
    if isinstance(step, Clipper):
        binning, each_pass = _CLIPPER_NS[step.axis]
        passes = getattr(step, "niter", 1) + step.two_pass
        return slowing * (binning + each_pass * passes / (int(step.df) * step.dt))
    if isinstance(step, PolynomialDetrender):
        return slowing * _POLYNOMIAL_NS[0] + _POLYNOMIAL_NS[1] * (step.degree + 1) ** 3
    if isinstance(step, SplineDetrender):  # the number of bins hardly matters
        return slowing * _SPLINE_NS
    if isinstance(step, Subpipeline):
        df, dt = step.factors(resolution)
        return _SUBPIPELINE_NS[0] + _SUBPIPELINE_NS[1] / (df * dt)
    return _COUNTER_NS if isinstance(step, MaskCounter) else 0.0
