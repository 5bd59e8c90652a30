"""What decides a run's products, apart from the data, and how that differs between two commands."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Any

from rfireplay.chain import Chain
from rfireplay.products.manifest import Recipe
from rfireplay.replay.options import Options
from rfireplay.replay.selection import injections_of, search_of

if TYPE_CHECKING:
    from rfireplay.bursts.injections import Injections
    from rfireplay.search import Search


def recipe_of(chain: Chain, options: Options) -> Recipe:
    """No data is read."""
    return make_recipe(chain, options, search_of(options), injections_of(options))


def make_recipe(
    chain: Chain, options: Options, search: Search | None, injections: Injections | None
) -> Recipe:
    start, stop = (t.isoformat() if isinstance(t, datetime) else t for t in (options.start, options.stop))
    return Recipe(
        chain=chain.to_dict(),
        search=search.to_dict() if search else None,
        waterfall=options.cell(),
        triggers=options.triggers,
        inject=injections.to_dict() if injections else None,
        phase=options.phase,
        only_beams=list(options.beam_numbers()),
        start=start,
        stop=stop,
    )


def same_recipe(stored: Recipe, wanted: Recipe) -> bool:
    """Whether a run that was begun with `stored` resumes under `wanted`."""
    return not any(recipe_changes(stored, wanted))


def recipe_changes(stored: Recipe, wanted: Recipe) -> Iterator[str]:
    old, new = (json.loads(json.dumps(asdict(recipe))) for recipe in (stored, wanted))
    if old["chain"]["steps"] == new["chain"]["steps"]:
        del old["chain"]  # its file may have moved, or be named from another folder
    for name, value in old.items():
        flag = "--" + name.removeprefix("only_")
        yield from (f"with another {flag} ({change})" for change in _differences(value, new[name], ""))


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    """Where two JSON values differ, in words."""
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif key and isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{key}[{i}]")
    else:
        yield f"{key or 'it'} was {_brief(old)} and is now {_brief(new)}"


def _brief(value: Any) -> str:
    if isinstance(value, dict) and "name" in value:
        value = value["name"]
    text = "none" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."
