"""Loading a chain from a preset, a file, text or a dict."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rfireplay.chain.chain import Chain
from rfireplay.chain.changes import ChainFlags, Settings
from rfireplay.chain.layers import (
    DEFAULT_CHAIN,
    IN_MEMORY,
    is_file,
    locate,
    presets,
    python_layer,
    read_file,
    read_value,
)
from rfireplay.chain.stacking import stack
from rfireplay.errors import InputError
from rfireplay.text import printable

ChainLike = Chain | str | Path | Mapping[str, Any] | Sequence[Any]
_CONFIG_TEXT = re.compile(r"\n|: |^\s*(- |[\[{])")


def load_chain(
    source: ChainLike = DEFAULT_CHAIN,
    *,
    mask_file: str | Path | None = None,
    settings: Settings = (),
    mask: Any = (),
    read_masks: bool = True,
) -> Chain:
    """Load a chain and check it. Any Python file that it names under `python:` is run.

    Args:
        source: the name of a preset; the path of a YAML file, or of a JSON file of rf_pipelines; the
            text of such a file; a dict with the same keys; a list of steps; or a loaded chain. For the
            chain of a run, the code of any user's transform is loaded again, and must be unchanged.
        mask_file: a file of ranges in MHz, or of channel numbers. It stands in for any mask file that the
            chain names, and is otherwise added to the chain's mask.
        settings: `"rounds=8"` as for `--set`, a list of such, or a dict such as `{"rounds": 8}`.
        mask: more ranges to mask, in MHz: `(600.5, 606)`, `"600.5-606"`, or a list of such.
        read_masks: if False, a mask file with an absolute path is left unread. The chain can then be
            shown and exported, but not run.

    Returns:
        The chain. Its `extended` method adds ranges and steps.

    Example:
        >>> chain = rfireplay.load_chain("paper", settings="rounds=8", mask=(600.5, 606))
        >>> chain = rfireplay.load_chain({"extends": "paper", "append": ["auxiliary"]})
    """
    flags = ChainFlags.checked(settings, mask_file, mask)
    if isinstance(source, Chain):
        return source.with_flags(flags)
    if isinstance(source, Mapping) and isinstance(base := source.get("extends"), Chain):
        layer = python_layer({key: value for key, value in source.items() if key != "extends"})
        name, description = f"{base.name}-extended", layer.file.description
        return replace(base.with_flags(flags, (layer,)), name=name, description=description)
    is_text = isinstance(source, str) and _CONFIG_TEXT.search(source) and not is_file(source)
    if isinstance(source, str | os.PathLike) and not is_text:
        path, label = locate(str(source), Path(), "--chain")
        layers, name = read_file(path), printable(path.stem)
        origin = label if label in presets() else str(path.resolve())
    elif isinstance(source, str | Mapping | list | tuple) or callable(source):
        layers, label, name, origin = read_value(source), IN_MEMORY, "custom", ""
    else:
        raise InputError(f"chain={source!r:.80}: give a preset's name, a path, a dict or a list of steps")
    stacked = stack((*layers, *flags.layers()), label, bool(read_masks))
    return Chain(
        name=name,
        steps=stacked.steps,
        description=layers[-1].file.description,
        source=origin,
        settings=flags.settings,
        mask_file=str(Path(flags.mask_file).resolve()) if flags.mask_file else "",
        mask_counters=stacked.mask_counters,
        mask=flags.mask,
        stacked=stacked,
    )


def as_chain(chain: ChainLike, *, read_masks: bool = True) -> Chain:
    """`chain` itself if it is loaded, and otherwise what `load_chain` makes of it."""
    return chain if isinstance(chain, Chain) else load_chain(chain, read_masks=read_masks)
