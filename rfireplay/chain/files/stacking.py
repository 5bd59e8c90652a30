"""From a chain's layers to its steps, with a word on everything in them that has no effect."""

import difflib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from rfireplay.arguments import listed
from rfireplay.chain import edits
from rfireplay.chain.edits import Steps
from rfireplay.chain.files.layers import Layers
from rfireplay.chain.files.steps import ChainSpec, Given, expand
from rfireplay.chain.transforms.base import Transform
from rfireplay.chain.transforms.masks import ChannelMask, StaticMask
from rfireplay.errors import InputError, suggest
from rfireplay.text import read_channel_list, read_ranges, warn_if_too_wide, warn_once

_ADDITIONS: dict[str, Callable[[Steps, Steps], Steps]] = {
    "append": edits.appended,
    "after": edits.after_subpipelines,
    "closing": edits.with_closing,
}


@dataclass(frozen=True)
class Stacked:
    layers: Layers
    steps: Steps
    mask_counters: bool
    read_masks: bool


def stack(layers: Layers, label: str, read_masks: bool) -> Stacked:
    """Without `read_masks`, a mask file with an absolute path is left unread."""
    spec = _spec(layers)
    base = max(i for i, layer in enumerate(layers) if layer.file.steps is not None)
    steps = expand(Given(layers[base].file.steps, layers[base].name, (base, 0)), spec)
    for i, layer in enumerate(layers[base:], base):
        for key, add in _ADDITIONS.items():
            if (items := getattr(layer.file, key)) is not None:
                steps = add(steps, expand(Given(listed(items), layer.name, (i, 0)), spec, is_addition=True))
    _check_settings(layers, base, spec)
    _check_names(layers, base, spec)
    for step in edits.flatten(steps):
        for low, high in step.ranges if isinstance(step, StaticMask) else ():
            warn_if_too_wide(low, high, label)
    stand_ins = [layer.folder / layer.file.mask_file for layer in layers if layer.file.mask_file]
    folders = [layer.folder for layer in layers[base:]]
    steps = _with_mask_files(steps, folders, stand_ins[-1] if stand_ins else None, label, read_masks)
    for layer in layers[base:]:
        for low, high in layer.file.mask:
            warn_if_too_wide(low, high, layer.place("mask"))
        steps = edits.with_ranges(steps, layer.file.mask) if layer.file.mask else steps
    counters = [layer.file.mask_counters for layer in layers if layer.file.mask_counters is not None]
    return Stacked(layers, steps, counters[-1] if counters else True, read_masks)


def _spec(layers: Layers) -> ChainSpec:
    spec = ChainSpec()
    for i, layer in enumerate(layers):
        spec.functions |= layer.functions
        spec.groups |= {name: Given(items, layer.name, (i, 0)) for name, items in layer.file.groups.items()}
        spec.values |= {name: Given(value, layer.name, (i, 0)) for name, value in layer.file.values.items()}
        for number, (key, value) in enumerate(layer.file.set.items(), 1):
            settings = spec.overrides if "." in key else spec.values
            settings[key] = Given(value, layer.place("set", key), (i, number))
    return spec


def _check_settings(layers: Layers, base: int, spec: ChainSpec) -> None:
    """A setting for something that the chain lacks is a mistake. One that a later one beats is allowed."""
    for key, (_, origin, (i, number)) in (spec.values | spec.overrides).items():
        if not number or i < base or layers[i].is_preset or key in spec.used:
            continue
        if key in spec.beaten_by:
            warn_once(f"{origin} has no effect, since {spec.beaten_by[key]} is given later")
        elif key in spec.met:
            warn_once(f"{origin} has no effect, since the steps that use it are repeated 0 times")
        elif any(later.file.groups for later in layers[i + 1 :]):
            warn_once(f"{origin} has no effect, since no step uses it once the groups are replaced")
        elif (group := key.partition(".")[0]) in spec.groups.keys() - spec.met_groups and "." in key:
            raise InputError(
                f"{origin}: this chain does not run the group {group}; add it with `append: {group}`"
            )
        else:
            values = spec.met & spec.values.keys()
            known = spec.known_keys if "." in key or not values else values
            remedy = suggest(key, known) if known else "remove it"
            raise InputError(f"{origin}: this chain has no {key!r}; {remedy}")


def _check_names(layers: Layers, base: int, spec: ChainSpec) -> None:
    """Warn of values and groups that nothing uses, unless they may be spares for other files to use."""
    written = repr([layer.file.model_dump(exclude={"values", "description"}) for layer in layers]).lower()
    top = max(i for i, layer in enumerate(layers) if not layer.is_flag)
    for section, defined, used in (
        ("values", spec.values, spec.used),
        ("groups", spec.groups, spec.met_groups),
    ):
        for name, (_, _, (i, number)) in defined.items():
            if number or i < base or layers[i].is_preset or name in used:
                continue
            older = {each for layer in layers[:i] for each in getattr(layer.file, section)}
            close = [] if name in older else difflib.get_close_matches(name, older, n=1)
            spare = section == "groups" or re.search(rf"\${re.escape(name)}'", written)
            if spare and not close and not (i == top and layers[i].file.extends):
                continue
            if section == "values" and name in spec.beaten_by:
                cause = f"{spec.beaten_by[name]} is given later"
            elif "." in name:
                cause = "nothing uses it; put it under `set:`"
            else:
                remedy = f"did you mean '{close[0]}'?" if close else "use it in a step, or remove it"
                cause = f"nothing uses it; {remedy}"
            warn_once(f"{layers[i].place(section, name)} has no effect, since {cause}")


def _with_mask_files(
    steps: Steps, folders: list[Path], stand_in: Path | None, label: str, read_all: bool
) -> Steps:
    """With the contents of each mask file in place of its name."""
    by_number: list[Transform] = []

    def contents(path: Path) -> tuple[tuple[float, float], ...]:
        if (channels := read_channel_list(path)) is None:
            return tuple(read_ranges(path))
        mask = ChannelMask(numbers=channels.numbers, first=channels.first, out_of=channels.out_of)
        if mask not in by_number:
            by_number.append(mask)
        return ()

    def read(step: Transform) -> Transform:
        if not isinstance(step, StaticMask) or not step.file:
            return step
        # An absolute path still means something to L1, and a relative one only beside its chain.
        if not (read_all or stand_in) and step.file.startswith("/"):
            return step
        names = step.file, PurePosixPath(step.file.replace("\\", "/")).name
        places = [folder / name for folder in folders for name in names]
        path = stand_in or next((place for place in places if os.access(place, os.R_OK)), None)
        if path is None:
            raise InputError(
                f"{label}: its mask file {step.file} is not there, nor beside the chain; "
                "give a file of `low,high` ranges in MHz with --mask-file"
            )
        return StaticMask(ranges=(*step.ranges, *contents(path)))

    masks = [step for step in edits.flatten(steps) if isinstance(step, StaticMask)]
    if not stand_in or any(mask.file for mask in masks):
        steps = edits.replace_each(steps, read)
    elif (ranges := contents(stand_in)) or not by_number:
        if masks:  # which the file was perhaps meant to replace
            warn_once(f"{label} names no mask file, so the ranges of {stand_in} are added to its static mask")
        steps = edits.with_ranges(steps, ranges)
    return *by_number, *steps  # first, since the numbers are those of the input's channels
