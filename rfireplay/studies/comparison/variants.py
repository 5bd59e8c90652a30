"""The variants that --chain, --set and --vary ask for, and a run directory for each."""

import hashlib
import itertools
import json
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rfireplay import arguments
from rfireplay.chain import DEFAULT_CHAIN, Chain, ChainLike, load_chain, presets
from rfireplay.errors import InputError
from rfireplay.options import Options, Variant
from rfireplay.products import RunDirectory
from rfireplay.replay import recipe_of, same_recipe
from rfireplay.studies.comparison.differences import same_chains

log = logging.getLogger(__name__)
MAX_VARIANTS = 64


def variant_chains(
    chains: ChainLike,
    settings: str | Sequence[str] | Mapping[str, Any] = (),
    vary: str | Sequence[str] | Mapping[str, Any] = (),
    mask_file: str | Path | None = None,
    mask: str | Sequence[Any] = (),
) -> list[Chain]:
    """Each chain with each combination of varied values, named for what sets it apart.

    A lone chain is tried with and without `settings` and `mask`.
    """
    sources = [chains] if isinstance(chains, Chain) else arguments.listed(chains) or [DEFAULT_CHAIN]
    shared = _setting_texts(settings)
    sweeps = _sweeps(vary)
    masks = bool(arguments.listed(mask))
    count = len(sources) * math.prod(map(len, sweeps))
    if count > MAX_VARIANTS:
        raise InputError(f"--vary: {count} variants are over the limit of {MAX_VARIANTS}; try fewer values")
    if count == 1 and not shared and not masks:
        raise InputError("there is only one variant; give another --chain, --set or --vary, or finished runs")
    loaded = []
    for source, varied in itertools.product(sources, itertools.product(*sweeps)):
        told_apart = []
        if count == 1:
            loaded.append(_named(_load(source, mask_file, (), [], varied), varied))
            told_apart = [*shared, "masked"] if masks else shared
        loaded.append(_named(_load(source, mask_file, mask, shared, varied), [*told_apart, *varied]))
    names = distinct(chain.name for chain in loaded)
    return [replace(chain, name=name) for chain, name in zip(loaded, names, strict=True)]


def make_variants(out: Path, chains: Sequence[Chain], options: Options) -> list[Variant]:
    """A run that an earlier comparison left in `out` is used again if it is the same, and kept if not."""
    for twins in same_chains({chain.name: chain for chain in chains}):
        log.warning(twins)
    variants = []
    for chain, name in zip(chains, distinct(map(_folder_name, chains)), strict=True):
        folder = out / "runs" / name
        if not options.overwrite and RunDirectory(folder).has_manifest():
            recipe = recipe_of(chain, options)
            if not same_recipe(RunDirectory(folder).read_manifest(or_spare=True).recipe, recipe):
                folder = folder.with_name(f"{name}-{_digest(asdict(recipe))}")
        variants.append(Variant(chain, folder))
    return variants


def _named(chain: Chain, changes: Sequence[str]) -> Chain:
    return replace(chain, name=" ".join([chain.name, *changes]))


def _load(
    source: ChainLike, mask_file: str | Path | None, mask: Any, shared: list[str], varied: Sequence[str]
) -> Chain:
    try:
        return load_chain(source, mask_file=mask_file, settings=[*shared, *varied], mask=mask)
    except InputError as error:
        message = str(error)
    for setting in varied:
        message = message.replace(f"--set {setting}", f"--vary {setting}")
    raise InputError(message)


def _folder_name(chain: Chain) -> str:
    """A file's name says nothing of what it holds, so its variant gets a digest too."""
    name = re.sub(r"[^\w.=+-]+", "_", chain.name)[:100].lower().lstrip(".")
    return name if chain.source in presets() else f"{name}-{_digest(chain.to_dict()['steps'])}"


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:6]


def _setting_texts(settings: Any) -> list[str]:
    if isinstance(settings, Mapping):
        return [_setting(key, value) for key, value in settings.items()]
    return list(map(str, arguments.listed(settings)))


def _setting(key: str, value: Any) -> str:
    value = arguments.plain(value)
    return f"{key}={value if isinstance(value, str) else json.dumps(value, default=str)}"


def _sweeps(vary: Any) -> list[list[str]]:
    """For each varied key, its settings."""
    if not isinstance(vary, Mapping):
        sweeps = [_sweep(str(text)) for text in arguments.listed(vary)]
    else:
        sweeps = [[_setting(key, each) for each in arguments.listed(values)] for key, values in vary.items()]
    if not all(sweeps):
        raise InputError(f"vary={vary!r:.80}: a key has no values; give it some, as in {{'rounds': [4, 6]}}")
    return sweeps


def _sweep(text: str) -> list[str]:
    """`KEY=A,B,C` as settings. With semicolons between them, the values may hold commas."""
    key, _, values = text.partition("=")
    parts = [part.strip() for part in values.split(";" if ";" in values else ",")]
    if not key.strip() or not all(parts):
        raise InputError(f"--vary {text}: there is no key and values; write it like --vary rounds=4,6,8")
    return [f"{key.strip()}={part}" for part in parts]


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number added to those that came before."""
    unique: list[str] = []
    for name in names:
        candidates = (f"{name}-{number}" if number > 1 else name for number in itertools.count(1))
        unique.append(next(candidate for candidate in candidates if candidate not in unique))
    return unique
