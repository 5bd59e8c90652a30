"""Chains as text: our YAML, a hotfix, a diff, and JSON for rf_pipelines."""

import difflib
import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import yaml

from rfireplay.errors import InputError
from rfireplay.samples import Axes

from . import edits
from .chain import Chain
from .config import parse_setting
from .resolution import Misfit, Resolution
from .rf_pipelines import to_rf_pipelines
from .steps import FORMAT_VERSION
from .subpipeline import Subpipeline
from .transform import Transform, for_each

L1_AXES = Axes(16384, 400.0, 800.0, 384 * 2.56e-6)
MAX_PERIOD = 64  # the longest run of steps that is recognised as repeating
log = logging.getLogger(__name__)


def _plain(value: Any) -> Any:
    """With whole numbers as integers, which is how people and production's files write them."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e15 else float(value)
    return value


def _inline(value: Any) -> str:
    text = yaml.safe_dump(
        [_plain(value)], default_flow_style=True, sort_keys=False, width=2**30, allow_unicode=True
    )
    return text.strip()[1:-1]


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
    fields, keys = type(step).model_fields, step.config_keys()
    for key, info in fields.items():  # leave out what says nothing
        if key in keys and getattr(step, key) == info.default and (not info.default or key in ("df", "dt")):
            del keys[key]
    keys = dict(sorted(keys.items(), key=lambda item: item[0] == "window"))
    if isinstance(step, Subpipeline):
        body = [f"{key}: {_inline(value)}" for key, value in keys.items()] + _list_lines(step.steps)
    elif keys.get("ranges"):
        ranges = [f"  - {_inline(pair)}" for pair in keys.pop("ranges")]
        body = [*(f"{key}: {_inline(value)}" for key, value in keys.items()), "ranges:", *ranges]
    else:
        return [f"- {step.kind}: {_inline(keys)}"]
    return [f"- {step.kind}:", *(f"    {line}" for line in body)]


def _list_lines(steps: Sequence[Transform]) -> list[str]:
    lines = []
    for run, count in _runs(steps):
        if len(run) == 1:
            lines += _step_lines(run[0]) + [f"  repeat: {count}"] * (count > 1)
        else:
            lines += [f"- repeat: {count}", *(f"  {line}" for line in _list_lines(run))]
    return ["steps:", *(f"  {line}" for line in lines)] if lines else ["steps: []"]


def chain_yaml(chain: Chain) -> str:
    """A config that stands alone, with its repeats folded."""
    lines = [f"version: {FORMAT_VERSION}"]
    if chain.description:
        lines.append(f"description: {_inline(chain.description)}")
    if not chain.mask_counters and edits.with_counters(chain.steps) != chain.steps:
        lines.append("mask_counters: false  # export the chain as it came, without adding any")
    return "\n".join([*lines, *_list_lines(chain.steps), ""])


def diff_chains(first: Chain, second: Chain) -> str:
    """A unified diff of the steps. It is empty if they are the same."""
    lines = _list_lines(first.steps), _list_lines(second.steps)
    return "".join(
        f"{line}\n" for line in difflib.unified_diff(*lines, first.name, second.name, n=2, lineterm="")
    )


def hotfix_text(
    chain: Chain,
    *,
    mask: Sequence[tuple[float, float]] = (),
    settings: Mapping[str, Any] | Sequence[str] = (),
    append: Sequence[Any] = (),
) -> str:
    """A config that extends `chain`, as it was loaded, with ranges in MHz, settings and steps."""
    given = settings if isinstance(settings, Mapping) else dict(map(parse_setting, settings))
    keys = {
        "version": FORMAT_VERSION,
        "extends": chain.source,
        "mask_file": chain.mask_file,
        "mask": list(mask),
        "set": {**dict(map(parse_setting, chain.settings)), **given},
        "append": list(append),
    }
    return "".join(f"{key}: {_inline(value)}\n" for key, value in keys.items() if value)


def chain_json(chain: Chain) -> str:
    """JSON that L1 can load. What rf_pipelines cannot do is an `InputError`."""
    steps = edits.with_counters(chain.steps) if chain.mask_counters else chain.steps
    names = edits.counter_names(steps)
    try:
        for_each(chain.steps, "check_exportable", Resolution(L1_AXES))
        if len(set(names)) < len(names):
            raise Misfit("rf_pipelines needs a different name for each mask counter; rename one")
    except Misfit as misfit:
        raise InputError(f"chain {chain.source or chain.name} cannot be exported: {misfit}") from None
    chain.plan(L1_AXES)
    if edits.STORED_MASK not in names:
        log.warning(
            "%s has no mask counter named %s, so L1 will store no masks", chain.name, edits.STORED_MASK
        )
    return json.dumps(_plain(to_rf_pipelines(steps)), indent=4) + "\n"
