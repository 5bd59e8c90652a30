"""The variants that --chain, --set and --vary ask for."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from rfireplay.chain import DEFAULT_CHAIN, Chain, load_chain, presets
from rfireplay.errors import InputError
from rfireplay.replay.options import Variant

MAX_VARIANTS = 64


def make_variants(
    out: Path,
    chains: Sequence[str | Path | Chain],
    settings: Sequence[str],
    vary: Sequence[str],
    mask_file: str | Path | None,
) -> list[Variant]:
    """Each chain with each combination of varied values. A lone chain is tried without `settings` too."""
    chains, sweeps = chains or [DEFAULT_CHAIN], [_sweep(text) for text in vary]
    count = len(chains) * math.prod(map(len, sweeps))
    if count > MAX_VARIANTS:
        raise InputError(f"--vary: {count} variants are over the limit of {MAX_VARIANTS}; try fewer values")
    if count == 1 and not settings:
        raise InputError("there is only one variant; give another --chain, --set or --vary, or finished runs")
    shared, combinations = settings, list(itertools.product(*sweeps))
    if count == 1:
        shared, combinations = (), [combinations[0], (*settings, *combinations[0])]
    loaded = []
    for source, own in itertools.product(chains, combinations):
        if not isinstance(source, Chain):
            chain = _load(source, mask_file, [*shared, *own], own if sweeps else ())
        elif shared or own or mask_file:
            raise InputError("settings, vary and mask_file do not apply to a loaded chain; give its file")
        else:
            chain = source
        loaded.append(replace(chain, name=" ".join([chain.name, *own])))
    names = distinct(chain.name for chain in loaded)
    folders = distinct(map(_folder, loaded, names))
    return [
        Variant(replace(chain, name=name), out / "runs" / folder)
        for chain, name, folder in zip(loaded, names, folders, strict=True)
    ]


def _load(
    source: str | Path, mask_file: str | Path | None, settings: list[str], varied: Sequence[str]
) -> Chain:
    try:
        return load_chain(source, mask_file=mask_file, settings=settings)
    except InputError as error:
        message = str(error)
    for setting in varied:
        message = message.replace(f"--set {setting}", f"--vary {setting}")
    raise InputError(message)


def _folder(chain: Chain, name: str) -> str:
    """A file that is edited between two comparisons gets a new run, and the other variants are reused."""
    folder = re.sub(r"[^\w.=+-]+", "_", name)[:100].lower().lstrip(".")
    if chain.source in presets():
        return folder
    return f"{folder}-{hashlib.sha256(json.dumps(chain.to_dict()).encode()).hexdigest()[:6]}"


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
