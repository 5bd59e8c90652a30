"""Steps as lines of YAML, with their repeats folded."""

from collections.abc import Iterator, Sequence

from rfireplay.chain.subpipeline import Subpipeline
from rfireplay.chain.transform import Transform
from rfireplay.chain.user_transform import UserTransform
from rfireplay.text import inline_yaml

MAX_PERIOD = 64  # the longest run of steps that is recognised as repeating


def _runs(steps: Sequence[Transform]) -> Iterator[tuple[Sequence[Transform], int]]:
    """The steps as consecutive runs, each with the number of times that it repeats."""
    start = 0
    while start < len(steps):
        best = 1, 1
        for period in range(1, min(MAX_PERIOD, (len(steps) - start) // 2) + 1):
            count, run = 1, steps[start : start + period]
            while steps[start + count * period : start + (count + 1) * period] == run:
                count += 1
            if period * (count - 1) > best[0] * (best[1] - 1):
                best = period, count
        yield steps[start : start + best[0]], best[1]
        start += best[0] * best[1]


def _step_lines(step: Transform) -> list[str]:
    if isinstance(step, UserTransform):
        return [f"- {step.kind}: {inline_yaml(step.config_keys())}  # code {step.function.code_hash()[:12]}"]
    fields, keys = type(step).model_fields, step.config_keys()
    for key, info in fields.items():  # leave out what says nothing
        if key in keys and getattr(step, key) == info.default and (not info.default or key in ("df", "dt")):
            del keys[key]
    keys = dict(sorted(keys.items(), key=lambda item: item[0] == "window"))
    if isinstance(step, Subpipeline):
        body = [f"{key}: {inline_yaml(value)}" for key, value in keys.items()] + list_lines(step.steps)
    elif keys.get("ranges"):
        ranges = [f"  - {inline_yaml(pair)}" for pair in keys.pop("ranges")]
        body = [*(f"{key}: {inline_yaml(value)}" for key, value in keys.items()), "ranges:", *ranges]
    else:
        return [f"- {step.kind}: {inline_yaml(keys)}"]
    return [f"- {step.kind}:", *(f"    {line}" for line in body)]


def list_lines(steps: Sequence[Transform]) -> list[str]:
    lines = []
    for run, count in _runs(steps):
        if len(run) == 1:
            lines += _step_lines(run[0]) + [f"  repeat: {count}"] * (count > 1)
        else:
            lines += [f"- repeat: {count}", *(f"  {line}" for line in list_lines(run))]
    return ["steps:", *(f"  {line}" for line in lines)] if lines else ["steps: []"]
