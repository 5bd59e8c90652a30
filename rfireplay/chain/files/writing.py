"""Chains as text: our YAML, a hotfix, a diff, and JSON for rf_pipelines."""

import difflib
import json
import logging
from collections.abc import Sequence
from typing import Any

from rfireplay.arguments import listed, plain
from rfireplay.chain import edits
from rfireplay.chain.chain import ChainLike, as_chain
from rfireplay.chain.files.l1 import L1_AXES, export_for_l1, has_l1_taps
from rfireplay.chain.files.layers import FORMAT_VERSION, Settings, parse_setting, setting_texts
from rfireplay.chain.files.rf_pipelines import to_rf_pipelines
from rfireplay.chain.files.steps import list_lines
from rfireplay.chain.transforms.base import Transform
from rfireplay.chain.transforms.masks import ChannelMask
from rfireplay.text import inline_yaml, tidy_numbers

log = logging.getLogger(__name__)


def chain_yaml(chain: ChainLike) -> str:
    """Write a chain as a file that stands alone, with all that it extends and sets worked in.

    Args:
        chain: a chain, or anything that `load_chain` takes.

    Returns:
        The text of a YAML chain file. Of a user's transform it gives the name and the path, not the code.

    Example:
        >>> print(rfireplay.chain_yaml("paper"))
    """
    chain = as_chain(chain, read_masks=False)
    lines = [f"version: {FORMAT_VERSION}"]
    if chain.description:
        lines.append(f"description: {inline_yaml(chain.description)}")
    if paths := sorted({function.path for function in edits.user_functions(chain.steps).values()} - {""}):
        lines.append(f"python: {inline_yaml(paths)}")
    if not chain.mask_counters and not has_l1_taps(chain.steps):
        lines.append(
            "mask_counters: false  # export the chain as it came, without adding counters or a writer"
        )
    return "\n".join([*lines, *list_lines(chain.steps), ""])


def diff_chains(first: ChainLike, second: ChainLike) -> str:
    """Show how the steps of two chains differ.

    Args:
        first: a chain, or anything that `load_chain` takes.
        second: the chain to compare with it.

    Returns:
        A unified diff of their steps as YAML. It is empty if they have the same steps.

    Example:
        >>> print(rfireplay.diff_chains("paper", "paper-aux"))
    """
    old, new = (as_chain(chain, read_masks=False) for chain in (first, second))
    lines = difflib.unified_diff(
        list_lines(old.steps), list_lines(new.steps), old.name, new.name, n=2, lineterm=""
    )
    return "".join(f"{line}\n" for line in lines)


def hotfix_text(chain: ChainLike, *, mask: Sequence[Any] = (), settings: Settings = (), **steps: Any) -> str:
    """A config that extends `chain`, as it was loaded, with ranges in MHz, settings and steps.

    `steps` are the `append`, `after` and `closing` of `Chain.extended`. A chain that has no file is written
    out whole.
    """
    chain = as_chain(chain)
    added: dict[str, Any] = {key: listed(items) for key, items in steps.items() if items}
    if not chain.source:
        return chain_yaml(chain.extended(mask=mask, settings=settings, **added))
    base: Any = chain.source
    old = chain.settings
    if any("." in text.partition("=")[0] for text in old) and added:
        base = {"extends": base, "set": _as_set(old)}  # or they would change the added steps too
        old = ()
    keys = {
        "version": FORMAT_VERSION,
        "extends": base,
        "mask_file": chain.mask_file,
        "mask": [*chain.mask, *mask],
        "set": _as_set(old + setting_texts(settings)),
        **added,
    }
    return "".join(f"{key}: {inline_yaml(plain(value))}\n" for key, value in keys.items() if value)


def _as_set(settings: Sequence[str]) -> dict[str, Any]:
    """In the order in which each key was last given."""
    values: dict[str, Any] = {}
    for key, value in map(parse_setting, settings):
        values.pop(key, None)
        values[key] = value
    return values


def chain_json(chain: ChainLike) -> str:
    """Export a chain for L1 or rf_pipelines.

    The counters and the writer that L1 needs are added. If L1 would still refuse it, a warning says why.

    Args:
        chain: a chain, or anything that `load_chain` takes.

    Returns:
        The text of a JSON chain file. What rf_pipelines cannot do is an `InputError`.

    Example:
        >>> text = rfireplay.chain_json({"extends": "chime-2021-03", "mask": [600.5, 606]})
    """
    chain = as_chain(chain, read_masks=False)
    export = export_for_l1(chain)
    if export.additions:
        added = ", and ".join(export.additions)
        log.warning("%s: added what L1 needs, which changes no data: %s", chain.name, added)
    for refusal in export.refusals:
        log.warning("%s: L1 will not start this chain (offline rf_pipelines may): %s", chain.name, refusal)
    pipeline = to_rf_pipelines(edits.replace_each(export.steps, _in_mhz))
    return json.dumps(tidy_numbers(pipeline), indent=4) + "\n"


def _in_mhz(step: Transform) -> Transform:
    return step.as_static_mask(L1_AXES) if isinstance(step, ChannelMask) else step
