"""The small changes that hotfixes, export and verify make to a list of steps."""

from collections.abc import Callable, Sequence

from rfireplay.chain.transforms.base import Subpipeline, Transform
from rfireplay.chain.transforms.detrenders import BroadbandDetrender, PolynomialDetrender, SplineDetrender
from rfireplay.chain.transforms.masks import Ranges, StaticMask
from rfireplay.chain.transforms.taps import MaskCounter, Tap
from rfireplay.chain.transforms.user_code import UserFunction
from rfireplay.chain.transforms.user_transform import UserTransform

Steps = tuple[Transform, ...]
DETRENDERS = PolynomialDetrender, SplineDetrender, BroadbandDetrender
STORED_MASK = "after_rfi"  # production's name for its last counter, whose mask L1 stores


def flatten(steps: Sequence[Transform]) -> list[Transform]:
    """Every step, with those of a subpipeline after it."""
    return [each for step in steps for each in (step, *flatten(getattr(step, "steps", ())))]


def replace_each(steps: Steps, change: Callable[[Transform], Transform | None]) -> Steps:
    """With what `change` makes of each step, also inside subpipelines. None removes the step."""
    inner = (s.with_steps(replace_each(s.steps, change)) if isinstance(s, Subpipeline) else s for s in steps)
    return tuple(filter(None, map(change, inner)))


def user_functions(steps: Sequence[Transform]) -> dict[str, UserFunction]:
    return {step.kind: step.function for step in flatten(steps) if isinstance(step, UserTransform)}


def _in_subpipeline(steps: Steps, which: int, change: Callable[[Steps, bool], Steps]) -> Steps:
    """Change the steps of the first (0) or last (-1) subpipeline, or the chain's own if it has none."""
    found = [(i, step) for i, step in enumerate(steps) if isinstance(step, Subpipeline)]
    if not found:
        return change(steps, False)
    i, subpipeline = found[which]
    return (*steps[:i], subpipeline.with_steps(change(subpipeline.steps, True)), *steps[i + 1 :])


def _trailing(steps: Steps, kinds: tuple[type, ...]) -> int:
    """Where the run of such steps at the end begins."""
    return max((i + 1 for i, step in enumerate(steps) if not isinstance(step, kinds)), default=0)


def appended(steps: Steps, more: Steps) -> Steps:
    """With `more` after the last step that masks: before the closing counters and detrenders."""

    def change(inner: Steps, is_subpipeline: bool) -> Steps:
        end = _trailing(inner, (Tap,) if is_subpipeline else (Tap, *DETRENDERS))
        return inner[:end] + more + inner[end:]

    return _in_subpipeline(steps, -1, change)


def after_subpipelines(steps: Steps, more: Steps) -> Steps:
    """With `more` straight after the last subpipeline, or else before the closing detrenders."""
    ends = [i + 1 for i, step in enumerate(steps) if isinstance(step, Subpipeline)]
    return steps[: ends[-1]] + more + steps[ends[-1] :] if ends else appended(steps, more)


def with_closing(steps: Steps, closing: Steps) -> Steps:
    """With `closing` in place of the detrenders at the end. The taps among them stay."""
    start = _trailing(steps, (Tap, *DETRENDERS))
    first = next((i for i in range(start, len(steps)) if not isinstance(steps[i], Tap)), len(steps))
    return (*steps[:first], *closing, *(step for step in steps[first:] if isinstance(step, Tap)))


def with_ranges(steps: Steps, ranges: Ranges) -> Steps:
    """With `ranges` added to the first static mask, or to a new one ahead of the clippers."""
    masks = [step for step in flatten(steps) if isinstance(step, StaticMask)]
    if masks:
        wider = masks[0].model_copy(update={"ranges": masks[0].ranges + ranges})
        return replace_each(steps, lambda step: wider if step is masks[0] else step)

    def change(inner: Steps, _: bool) -> Steps:
        start = len(inner) - _trailing(inner[::-1], (Tap,))
        return (*inner[:start], StaticMask(ranges=ranges), *inner[start:])

    return _in_subpipeline(steps, 0, change)


def counter_names(steps: Steps) -> list[str]:
    return [step.where for step in flatten(steps) if isinstance(step, MaskCounter)]


def with_counters(steps: Steps) -> Steps:
    """With the two mask counters that L1 expects, where they are missing."""
    names = counter_names(steps)
    if "before_rfi" not in names:
        steps = _in_subpipeline(steps, 0, lambda inner, _: (MaskCounter(where="before_rfi"), *inner))
    return steps if STORED_MASK in names else appended(steps, (MaskCounter(where=STORED_MASK),))
