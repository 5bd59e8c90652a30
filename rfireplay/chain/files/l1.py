"""What CHIME's L1 demands of a chain, the harmless steps that export adds to meet that, and the cost there.

L1 checks a chain when it starts, and must then keep up with the telescope.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rfireplay.chain import edits
from rfireplay.chain.chain import Chain, load_chain
from rfireplay.chain.frame import Misfit, Resolution
from rfireplay.chain.transforms.base import Subpipeline, Transform, for_each
from rfireplay.chain.transforms.clippers import Clipper
from rfireplay.chain.transforms.detrenders import PolynomialDetrender, SplineDetrender
from rfireplay.chain.transforms.taps import MaskCounter, PulsarWriter, Tap
from rfireplay.errors import InputError
from rfireplay.samples import Axes

L1_AXES = Axes(16384, 400.0, 800.0, 384 * 2.56e-6)
MASK_CHANNELS = 1024  # of the mask in each chunk that L1 saves
MASK_WINDOW = 1024  # and its samples
_COUNTED_AT_ONCE = 256  # samples, by a mask counter
_PYTHON_CLASSES = "plotter_transform", "bonsai_dedisperser_python", "variance_estimator"  # L1 has no Python

# The costs are nanoseconds for each sample that a step sees. They were fitted to the times that the real
# rf_pipelines took for single steps, and `benchmarks/l1_cost.py` holds them against whole chains.
PRODUCTION = "chime-2021-03"
_CLIPPER_NS = {"time": (0.43, 0.135), "all": (0.55, 0.36), "freq": (0.79, 0.60)}  # to bin, and for each pass
_POLYNOMIAL_NS = 0.83, 0.007  # to read, and by the cube of the number of terms
_SPLINE_NS = 1.3
_COUNTER_NS = 0.22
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


@dataclass(frozen=True)
class L1Export:
    """A chain's steps as they are exported, what was added to them, and why L1 would still refuse them."""

    steps: edits.Steps
    additions: tuple[str, ...]
    refusals: tuple[str, ...]


def with_resolutions(
    steps: Sequence[Transform], resolution: Resolution | None = None
) -> Iterator[tuple[Transform, Resolution]]:
    """Every step in order, with the resolution at which it gets L1's data."""
    resolution = resolution or Resolution(L1_AXES)
    for step in steps:
        yield step, resolution
        if isinstance(step, Subpipeline):
            yield from with_resolutions(step.steps, step.inner_resolution(resolution))


def export_for_l1(chain: Chain) -> L1Export:
    """Apply L1's checks. What rf_pipelines itself cannot do with L1's data is an `InputError`."""
    if reason := _why_not_exportable(chain.steps):
        raise InputError(f"chain {chain.label} cannot be exported: {reason}")
    chain.plan(L1_AXES)
    steps, additions = _completed(chain.steps) if _may_add(chain) else (chain.steps, ())
    return L1Export(steps, additions, (*_counter_refusals(steps), *_other_refusals(steps)))


def l1_refusals(chain: Chain) -> list[str]:
    """Why L1 would not start the exported chain, each with its remedy. It is empty if L1 would."""
    if reason := _why_not_exportable(chain.steps):
        return [reason]
    try:
        return list(export_for_l1(chain).refusals)
    except InputError as error:
        return [str(error)]


def _why_not_exportable(steps: edits.Steps) -> str:
    try:
        for_each(steps, lambda step: step.check_exportable(Resolution(L1_AXES)))
    except Misfit as misfit:
        return str(misfit)
    names = edits.counter_names(steps)
    if len(set(names)) < len(names):
        return "rf_pipelines needs a different name for each mask counter; rename one"
    return ""


def until_last_counter(chain: Chain) -> edits.Steps:
    """The steps that make the mask which L1 stores: those before the last counter of the exported chain."""

    def cut(steps: edits.Steps) -> edits.Steps:
        end = max(i for i, step in enumerate(steps) if edits.counter_names((step,)))
        if isinstance(last := steps[end], Subpipeline):  # its cutoff comes after the counter
            return (*steps[:end], last.model_copy(update={"steps": cut(last.steps), "w_cutoff": 0}))
        return steps[:end]

    as_given = not _may_add(chain) and edits.counter_names(chain.steps)
    return cut(chain.steps if as_given else _with_last_counter(chain.steps)[0])


def has_l1_taps(steps: edits.Steps) -> bool:
    """Whether the steps hold production's two mask counters and a writer."""
    return edits.with_counters(steps) == steps and _has_writer(steps)


def _has_writer(steps: edits.Steps) -> bool:
    return any(isinstance(step, PulsarWriter) for step in edits.flatten(steps))


def _may_add(chain: Chain) -> bool:
    """A file of rf_pipelines that was not made for today's L1 is exported as it came."""
    return chain.mask_counters or has_l1_taps(chain.steps)


def _completed(steps: edits.Steps) -> tuple[edits.Steps, tuple[str, ...]]:
    steps, additions = _with_last_counter(steps)
    if not _has_writer(steps):
        # As in production, it sees the data masked but not yet detrended.
        end = _end_of_masking(steps)
        steps = (*steps[:end], PulsarWriter(), *steps[end:])
        additions += ("a slow_pulsar_writer",)
    return steps, additions


def _with_last_counter(steps: edits.Steps) -> tuple[edits.Steps, tuple[str, ...]]:
    """With production's two counters, the last of them where L1 can store its mask."""
    names = edits.counter_names(steps)
    usual = edits.with_counters(steps)
    if not any(_counter_refusals(usual)):
        return usual, ()
    spare = (f"{edits.STORED_MASK}_{n}" if n > 1 else edits.STORED_MASK for n in itertools.count(1))
    counter = MaskCounter(where=next(name for name in spare if name not in names))
    # The copy has weight wherever any of its channels has, so this subpipeline masks nothing.
    closing = Subpipeline(channels=MASK_CHANNELS, steps=(counter,))
    end = _end_of_masking(steps)
    added = f"a closing subpipeline of {MASK_CHANNELS} channels, which only counts the mask"
    return (*steps[:end], closing, *steps[end:]), (added,)


def _end_of_masking(steps: edits.Steps) -> int:
    """Where the closing detrenders, and the taps among them, begin."""
    closing = (Tap, *edits.DETRENDERS)
    masking = (i for i, s in enumerate(steps) if isinstance(s, MaskCounter) or not isinstance(s, closing))
    return max(masking, default=-1) + 1


def _counter_refusals(steps: edits.Steps) -> Iterator[str]:
    placed = list(with_resolutions(steps))
    last = max((i for i, (step, _) in enumerate(placed) if isinstance(step, MaskCounter)), default=None)
    remedy = f"end the masking with a mask_counter in a subpipeline of {MASK_CHANNELS} channels"
    if last is None:
        yield f"it has no mask_counter; {remedy}"
        return
    for step, at in placed[:last]:
        if isinstance(step, MaskCounter) and step.window % (unit := _COUNTED_AT_ONCE * at.dt):
            yield f"its mask_counter {step.where} needs a window that is a multiple of {unit}; give one"
    counter, resolution = placed[last]
    assert isinstance(counter, MaskCounter)
    name = f"its last mask_counter, {counter.where},"
    if resolution.nfreq != MASK_CHANNELS:
        yield f"{name} runs at {resolution.nfreq} channels; {remedy}"
    if resolution.dt != 1:
        yield f"{name} runs on data binned by {resolution.dt} in time; {remedy} that is not binned"
    if counter.window != MASK_WINDOW:
        yield f"{name} has a window of {counter.window}; make it {MASK_WINDOW}"
    if late := [step.kind for step, _ in placed[last:] if isinstance(step, Clipper)]:
        yield f"{name} comes before a {late[0]}; {remedy}"


def _other_refusals(steps: edits.Steps) -> Iterator[str]:
    writers = [at for step, at in with_resolutions(steps) if isinstance(step, PulsarWriter)]
    if not writers:
        yield "it has no slow_pulsar_writer; add one before the closing detrenders"
    elif len(writers) > 1:
        yield f"it has {len(writers)} slow_pulsar_writer steps; keep exactly one"
    elif writers[0].dt != 1:
        yield "its slow_pulsar_writer runs on data binned in time; move it out of that subpipeline"
    for kind in dict.fromkeys(step.kind for step in edits.flatten(steps) if step.rf_class in _PYTHON_CLASSES):
        yield f"its {kind} step exists only in rf_pipelines' Python; remove it"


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
    advice = "; check that L1 keeps up, as it has little time to spare" if cost > _NOTABLE else ""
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
