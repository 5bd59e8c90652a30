"""A chain, and loading one from a preset, a file, text or a dict."""

import html
import os
import pickle
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rfireplay.chain import edits
from rfireplay.chain.files import layers
from rfireplay.chain.files.layers import DEFAULT_CHAIN, FORMAT_VERSION, ChainFlags, Layers, Settings
from rfireplay.chain.files.rf_pipelines import from_rf_pipelines
from rfireplay.chain.files.stacking import Stacked, stack
from rfireplay.chain.files.steps import ChainSpec, Given, as_items, expand, list_lines
from rfireplay.chain.frame import Misfit
from rfireplay.chain.plan import ChainPlan, plan_chain, settings_that_fit
from rfireplay.chain.transforms.base import Transform
from rfireplay.chain.transforms.masks import Ranges, StaticMask
from rfireplay.chain.transforms.user_code import UserFunction, reloaded
from rfireplay.chain.transforms.user_transform import user_step
from rfireplay.errors import InputError
from rfireplay.phrases import counted, printable
from rfireplay.samples import Axes
from rfireplay.text import HOW_TO_GIVE_CHANNELS, warn_once


@dataclass(frozen=True, repr=False)
class Chain:
    """A checked list of steps, as `load_chain` returns it. It never changes: `extended` makes a new one.

    Attributes:
        name: what reports call it.
        steps: its transforms in order, with repeats and groups written out.
        description: the free text of its file.
    """

    name: str
    steps: tuple[Transform, ...]
    description: str = ""
    # What `load_chain` was given, so that a hotfix can extend the very same chain.
    source: str = ""  # empty if no preset or file holds it
    settings: tuple[str, ...] = ()
    mask_file: str = ""
    mask_counters: bool = True  # whether exporting may add the counters that L1 needs
    mask: Ranges = ()
    stacked: Stacked | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return f"<chain {self._title()}: {self._size()}>"

    def _repr_html_(self) -> str:
        title = html.escape(self._title())
        note = html.escape(f"{self._size()}. {self.description}".strip())
        steps = html.escape("\n".join(list_lines(self.steps)))
        return f"<p>Chain <b>{title}</b>: {note}</p><pre>{steps}</pre>"

    def _title(self) -> str:
        return " ".join([self.name, *(each for each in self.settings if each not in self.name)])

    def _size(self) -> str:
        return counted(len(edits.flatten(self.steps)), "step")

    @property
    def label(self) -> str:
        """What messages call it."""
        return self.source or self.name

    def extended(
        self,
        *,
        mask: Any = (),
        append: Any = None,
        after: Any = None,
        closing: Any = None,
        settings: Settings = (),
        name: str | None = None,
    ) -> "Chain":
        """A new chain, changed as a hotfix file would change this one.

        A step is a dict as in a chain file, the name of a group or transform, or a function of your own.

        Args:
            mask: more ranges to mask, in MHz: `(600.5, 606)`, `"600.5-606"`, or a list of such.
            append: a step or a list of steps, for the end of the last subpipeline. With no subpipeline
                they go before the closing detrenders.
            after: steps that follow the last subpipeline, and so see the data at full resolution.
            closing: steps that take the place of the closing detrenders.
            settings: `"rounds=8"` as for `--set`, a list of such, or a dict such as `{"rounds": 8}`.
            name: what to call the new chain. By default it is this one's name with `-extended`.

        Returns:
            The new chain.

        Example:
            >>> chain = rfireplay.load_chain("paper").extended(mask=(600.5, 606), append="auxiliary")
        """
        added = {"append": append, "after": after, "closing": closing}
        added = {key: items for key, items in added.items() if items is not None}
        flags = ChainFlags.checked(settings, None, mask)
        chain = self.with_flags(flags, (layers.python_layer(added),) if added else ())
        return replace(chain, name=str(name or f"{self.name.removesuffix('-extended')}-extended"))

    def with_flags(self, flags: ChainFlags, under: Layers = ()) -> "Chain":
        """The chain with the layers `under` the flags, and then the flags. A user's code is loaded."""
        chain = self._with_code()
        if not under and flags == ChainFlags():
            return chain
        read_masks = self.stacked.read_masks if self.stacked else True
        changed = chain._stacked((*chain._layers(), *under), flags, self.label, read_masks)
        if under or not self.source or any(layer.is_rebuilt for layer in changed._layers()):
            return replace(changed, source="", settings=(), mask_file="", mask=())
        return changed

    def _stacked(self, base: Layers, flags: ChainFlags, label: str, read_masks: bool) -> "Chain":
        """With the steps of the layers `base` and `flags`, which it remembers after any earlier flags."""
        stacked = stack((*base, *flags.layers()), label, read_masks)
        chain = replace(self, steps=stacked.steps, mask_counters=stacked.mask_counters, stacked=stacked)
        mask_file = str(Path(flags.mask_file).resolve()) if flags.mask_file else self.mask_file
        settings = self.settings + flags.settings
        return replace(chain, settings=settings, mask_file=mask_file, mask=self.mask + flags.mask)

    def _layers(self) -> Layers:
        """Its own layers if it has them, or can read them again, since only they know its named values."""
        if self.stacked and self.stacked.steps is self.steps:
            return self.stacked.layers
        if self.source:
            try:
                flags = ChainFlags(self.settings, self.mask_file, self.mask)
                read = *layers.read_file(layers.locate(self.source, Path(), "")[0]), *flags.layers()
                if stack(read, self.label, True).steps == self.steps:
                    return read
            except InputError:
                pass  # its files have gone since the run
        return layers.steps_layers(self.steps, f"the steps of {self.name}", self.mask_counters)

    def _lacking_code(self) -> list[str]:
        return [name for name, function in edits.user_functions(self.steps).items() if function.call is None]

    def _with_code(self) -> "Chain":
        stored = edits.user_functions(self.steps)
        found = {name: reloaded(stored[name], self.name) for name in self._lacking_code()}

        def with_code(step: Transform) -> Transform:
            return user_step(found[step.kind], step.config_keys(), self.name) if step.kind in found else step

        return replace(self, steps=edits.replace_each(self.steps, with_code)) if found else self

    def left_out_note(self) -> str:
        """What `without_code` leaves out, as a sentence. Empty if it leaves out nothing."""
        if not (names := self._lacking_code()):
            return ""
        return (
            f"The data is cleaned again without {' and '.join(names)}, since reading a run never executes a "
            "user's code, so it may show samples that the run masked."
        )

    def without_code(self) -> "Chain":
        """A run's chain without the steps of users, whose code a run does not hold. Warns if it has any."""
        if not (names := self._lacking_code()):
            return self
        warn_once(self.left_out_note())
        return replace(self, steps=edits.replace_each(self.steps, lambda s: None if s.kind in names else s))

    def plan(self, axes: Axes, prelude: Sequence[Mapping[str, Any]] = ()) -> ChainPlan:
        """Check the chain against the data. `prelude` holds the transforms of a stream file, as JSON."""
        if names := self._lacking_code():
            raise InputError(
                f"chain {self.label} was read from a run, which does not hold the code of {names[0]}; "
                "give the chain's own file, or load the code with rfireplay.load_chain(run.chain)"
            )
        origin = "the stream file"
        before = expand(Given(from_rf_pipelines(list(prelude), origin), origin))
        for step in edits.flatten(before):
            if isinstance(step, StaticMask) and step.file:
                remedy = "put it beside the stream file, or say where it is with --remap OLD=NEW"
                raise InputError(f"{step.file}: this mask file of {origin} is not there; {remedy}")
        try:
            plan = plan_chain(before + self.steps, axes)
        except Misfit as misfit:
            remedy = misfit.remedy
            if settings := settings_that_fit(self.steps, axes):
                flags = " ".join(f"--set {key}={value}" for key, value in settings.items())
                remedy = f"add `{flags}`, or use `--chain generic`, which fits any data"
            raise InputError(f"chain {self.label} does not fit the data: {misfit.cause}; {remedy}") from None
        for remark in plan.remarks:
            warn_once(f"{self.label}: {remark}")
        self._warn_if_outside(axes.freq_lo_mhz, axes.freq_hi_mhz)
        return plan

    def _warn_if_outside(self, bottom: float, top: float) -> None:
        masks = [step for step in edits.flatten(self.steps) if isinstance(step, StaticMask)]
        outside = [(low, high) for mask in masks for low, high in mask.ranges if high < bottom or low > top]
        if outside:
            low, high = outside[-1]
            more = f" (nor do {len(outside) - 1} more)" if len(outside) > 1 else ""
            hint = f", or {HOW_TO_GIVE_CHANNELS}" if low.is_integer() and high.is_integer() else ""
            warn_once(
                f"{self.label}: the range {low:g} to {high:g} masks nothing{more}, as the band is "
                f"{bottom:g} to {top:g} MHz; give ranges in MHz{hint}"
            )

    def to_dict(self) -> dict[str, Any]:
        """Every step with every value, as plain data. Of a user's code it holds the hash and the path."""
        origin = {"source": self.source, "settings": list(self.settings), "mask_file": self.mask_file}
        stored = {"version": FORMAT_VERSION, "name": self.name, **origin, "steps": as_items(self.steps, True)}
        functions = edits.user_functions(self.steps).values()
        for function in functions:
            pickle.dumps(function)  # so that code which cannot reach a worker stops a run before it begins
        paths = {function.name: function.path for function in functions}
        optional = {"mask": [list(pair) for pair in self.mask], "python": paths}
        return stored | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Chain":
        """The chain that `to_dict` stored. No code is imported or run."""
        name = stored["name"]
        layers.check_version(stored, f"the stored chain {name}")
        functions = {each: UserFunction(each, None, path) for each, path in stored.get("python", {}).items()}
        steps = expand(Given(stored["steps"], name), ChainSpec(functions=functions, finds_code=False))
        mask = tuple((float(low), float(high)) for low, high in stored.get("mask", ()))
        return cls(
            name, steps, "", stored["source"], tuple(stored["settings"]), stored["mask_file"], mask=mask
        )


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
        layer = layers.python_layer({key: value for key, value in source.items() if key != "extends"})
        name = f"{base.name}-extended"
        return replace(base.with_flags(flags, (layer,)), name=name, description=layer.file.description)
    is_text = isinstance(source, str) and _CONFIG_TEXT.search(source) and not layers.is_file(source)
    if isinstance(source, str | os.PathLike) and not is_text:
        path, label = layers.locate(str(source), Path(), "--chain")
        read = layers.read_file(path)
        origin = label if label in layers.presets() else str(path.resolve())
        empty = Chain(printable(path.stem), (), read[-1].file.description, origin)
        return empty._stacked(read, flags, label, bool(read_masks))
    if not (isinstance(source, str | Mapping | list | tuple) or callable(source)):
        raise InputError(f"chain={source!r:.80}: give a preset's name, a path, a dict or a list of steps")
    read = layers.read_value(source)
    empty = Chain("custom", (), read[-1].file.description)
    return empty._stacked(read, flags, layers.IN_MEMORY, bool(read_masks))


def as_chain(chain: ChainLike, *, read_masks: bool = True) -> Chain:
    """`chain` itself if it is loaded, and otherwise what `load_chain` makes of it."""
    return chain if isinstance(chain, Chain) else load_chain(chain, read_masks=read_masks)
