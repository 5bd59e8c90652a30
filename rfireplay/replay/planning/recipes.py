"""What decides a run's products, apart from the data, and how that differs between two commands."""

import json
import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from rfireplay import __version__
from rfireplay.bursts import Injections
from rfireplay.chain import Chain, presets
from rfireplay.options import Options, Variant
from rfireplay.phrases import ranges
from rfireplay.products import Recipe, RunDirectory
from rfireplay.replay.planning.selection import injections_of, search_of
from rfireplay.search import Search, load_search, search_presets

log = logging.getLogger(__name__)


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
        ifs=options.ifs,
    )


def same_recipe(stored: Recipe, wanted: Recipe) -> bool:
    """Whether a run that was begun with `stored` resumes under `wanted`."""
    return not any(recipe_changes(stored, wanted))


def recipe_changes(stored: Recipe, wanted: Recipe, older: bool = False) -> Iterator[str]:
    """Each difference in words. If an `older` release stored it, the presets may have changed since."""
    old, new = (json.loads(json.dumps(asdict(recipe))) for recipe in (stored, wanted))
    if old["chain"]["steps"] == new["chain"]["steps"] or _steps(stored) == _steps(wanted):
        del old["chain"]  # its file may have moved, or be named from another folder
    if old["search"] and new["search"] and _same_search(old["search"], new["search"], older):
        del old["search"]
    if old["inject"] and new["inject"] and _injections(old["inject"]) == _injections(new["inject"]):
        del old["inject"]
    if not new["only_beams"] or (old["only_beams"] and set(old["only_beams"]) <= set(new["only_beams"])):
        del old["only_beams"]  # a run can gain beams
    elif old["only_beams"]:
        both = ranges({*old["only_beams"], *new["only_beams"]})
        yield f"with another --beams ({ranges(old.pop('only_beams'))}), to which --beams {both} would add"
    for name, value in old.items():
        flag = "--" + name.removeprefix("only_")
        yield from (f"with another {flag} ({change})" for change in _differences(value, new[name], ""))


def with_its_own_chain(variant: Variant) -> Variant:
    """A run that an older release began goes on with its own chain, if a preset has been improved since."""
    directory = RunDirectory(Path(variant.out))
    if (
        not directory.has_manifest()
        or (stored := directory.read_manifest(or_spare=True)).begun_by == __version__
    ):
        return variant
    old = Chain.from_dict(stored.recipe.chain)
    new = variant.chain
    if any(getattr(old, key) != getattr(new, key) for key in ("source", "settings", "mask", "mask_file")):
        return variant
    created = datetime.fromisoformat(stored.created).timestamp() + 1  # it is rounded down to a second
    files = [Path(name) for name in (new.source, new.mask_file) if name and name not in presets()]
    untouched = all(path.is_file() and path.stat().st_mtime < created for path in files)
    if old.steps == new.steps or not new.source or not untouched:
        return variant
    message = "%s: chain %s has changed since rfireplay %s; this run keeps the one that it began with"
    log.warning(message, variant.out, new.name, stored.begun_by)
    return replace(variant, chain=old)


def _steps(recipe: Recipe) -> object:
    """With the defaults of any keys that were added since it was stored."""
    return Chain.from_dict(recipe.chain).to_dict()["steps"]


def _injections(stored: dict[str, Any]) -> object:

    return Injections.from_dict(stored)


def _same_search(stored: dict[str, Any], wanted: dict[str, Any], older: bool) -> bool:

    old = Search.from_dict(stored).to_dict()
    new = Search.from_dict(wanted).to_dict()
    if old == new or not older:
        return old == new
    if stored["name"] in search_presets():
        preset = load_search(stored["name"], threshold=stored["threshold"])
        if preset and preset.to_dict() == new:
            return True
    # A file that extends a preset gains that preset's new keys. Only a flag can have set a lowest DM.
    return not new.get("dm_min") and _holds(
        new | {"description": "", "version": 0}, stored | {"description": "", "version": 0}
    )


def _holds(whole: Any, part: Any) -> bool:
    """Whether two JSON values agree in all the keys of `part`."""
    if isinstance(whole, dict) and isinstance(part, dict):
        return all(_holds(whole.get(key), value) for key, value in part.items())
    if isinstance(whole, list) and isinstance(part, list):
        return len(whole) == len(part) and all(map(_holds, whole, part))
    return bool(whole == part)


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
    elif key.endswith(".code_sha256"):
        yield f"the code of {key.split('.')[-2]} has been edited"
    else:
        yield f"{key or 'it'} was {_brief(old)} and is now {_brief(new)}"


def _brief(value: Any) -> str:
    if isinstance(value, dict) and "name" in value:
        value = value["name"]
    text = "none" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."
