"""The settings that would make a chain fit data with another number of channels."""

import itertools
import math
from typing import Any

from rfireplay.chain.burst_guard import BurstGuard
from rfireplay.chain.clippers import Clipper
from rfireplay.chain.detrenders import SplineDetrender
from rfireplay.chain.edits import Steps, flatten
from rfireplay.chain.plan import plan_chain
from rfireplay.chain.resolution import Misfit
from rfireplay.chain.subpipeline import Subpipeline
from rfireplay.chain.transform import Transform
from rfireplay.samples import Axes

FEWEST_SHARE = 4  # a copy with under a quarter of the channels that were meant would mask too coarsely


def settings_that_fit(steps: Steps, axes: Axes) -> dict[str, int]:
    """The fewest `TRANSFORM.KEY` settings after which the steps fit. Empty if none are found."""
    every = flatten(steps)
    wanted = next((step.channels for step in every if isinstance(step, Subpipeline) and step.channels), 0)
    counts = [n for n in range(1, axes.nfreq + 1) if axes.nfreq % n == 0 and wanted]
    counts = [n for n in counts if n >= min(axes.nfreq, wanted / FEWEST_SHARE)]
    counts.sort(key=lambda n: abs(math.log(n / wanted)))
    single = {
        f"{step.kind}.df": 1 for step in every if isinstance(step, Clipper) and step.df not in (1, "all")
    }
    splines = any(isinstance(step, SplineDetrender) for step in every)
    fewer_bins = (
        {"spline_detrender.bins": max(1, axes.nfreq // 16)} if splines else {}
    )  # as rf_pipelines needs
    channels = [{"subpipeline.channels": n} if n != wanted else {} for n in counts] or [{}]
    guard = {"burst_guard.channels": 0} if any(isinstance(step, BurstGuard) for step in every) else {}
    for bins, cells, copy, look in itertools.product([{}, fewer_bins], [{}, single], channels, [{}, guard]):
        try:
            plan_chain(_with_settings(steps, look | copy | cells | bins), axes)
        except Misfit:
            continue
        return look | copy | cells | bins
    return {}


def _with_settings(steps: Steps, settings: dict[str, int]) -> Steps:
    def changed(step: Transform) -> Transform:
        prefix = f"{step.kind}."
        keys: dict[str, Any] = {
            key.removeprefix(prefix): n for key, n in settings.items() if key.startswith(prefix)
        }
        if isinstance(step, Subpipeline):
            keys["steps"] = _with_settings(step.steps, settings)
        return step.model_copy(update=keys)

    return tuple(map(changed, steps))
