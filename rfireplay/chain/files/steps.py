"""Lists of steps as configs write them, with groups, repeats and named values, and as transforms.

`expand` makes transforms of such a list. `as_items` goes back to plain data, and `list_lines` to YAML with
the repeats folded.
"""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from rfireplay.chain.transforms import BY_KIND, BY_RF_CLASS, RF_UNSUPPORTED, unsupported
from rfireplay.chain.transforms.base import RF_NAMES, Subpipeline, Transform
from rfireplay.chain.transforms.user_code import STEP_WORDS, UserFunction, declared_names, find_function
from rfireplay.chain.transforms.user_transform import UserTransform, stored_step, user_keys, user_step
from rfireplay.errors import InputError, suggest
from rfireplay.text import Located, fault_at, inline_yaml, line_of, validate, warn_once

MAX_STEPS = 10_000
MAX_NESTING = 16
MAX_PERIOD = 64  # the longest run of steps that is recognised as repeating


class Given(NamedTuple):
    """Something that a file or a flag gave."""

    value: Any
    origin: str
    rank: tuple[int, int] = (0, 0)  # its file, then its line of `set`. Of two for one key, the later wins.


@dataclass
class ChainSpec:
    """All that a list of steps can refer to, and a record of what the lists did refer to."""

    groups: dict[str, Given] = field(default_factory=dict)
    values: dict[str, Given] = field(default_factory=dict)
    # New values for a key of all steps of one kind or in one group, by "kind.key" or "group.key".
    overrides: dict[str, Given] = field(default_factory=dict)
    functions: dict[str, UserFunction] = field(default_factory=dict)
    finds_code: bool = True  # whether an unknown name may be sought among installed packages

    met_groups: set[str] = field(default_factory=set)
    met: set[str] = field(default_factory=set)  # the values and overrides that apply to some step
    used: set[str] = field(default_factory=set)  # those that had an effect
    beaten_by: dict[str, str] = field(default_factory=dict)  # what took the place of each that lost
    known_keys: set[str] = field(default_factory=set)  # every override that would apply to some step


@dataclass(frozen=True)
class _Scope:
    """Where in a config a list of steps stands."""

    origin: str
    rank: tuple[int, int]
    is_addition: bool  # under `append` or the like, and not in `steps` or a group
    line: int | None = None
    groups: tuple[str, ...] = ()
    changes: tuple[Given, ...] = ()  # from `with`, outermost first
    depth: int = 0
    runs: bool = True  # False under `repeat: 0`

    def fault(self, message: str) -> InputError:
        return fault_at(self.origin, self.line, message)


def expand(items: Given, spec: ChainSpec | None = None, is_addition: bool = False) -> tuple[Transform, ...]:
    scope = _Scope(items.origin, items.rank, is_addition)
    return tuple(_Expander(spec or ChainSpec()).steps(items.value, scope))


class _Expander:
    def __init__(self, spec: ChainSpec) -> None:
        self.spec = spec
        self.count = 0
        self.changed: set[tuple[int, str]] = set()

    def steps(self, items: Any, scope: _Scope) -> list[Transform]:
        if not isinstance(items, list):
            raise scope.fault("steps must be a list; start each with '- '")
        if scope.depth > MAX_NESTING:
            raise scope.fault(f"steps are nested deeper than the limit of {MAX_NESTING}; flatten them")
        steps = []
        for item in items:
            here = replace(scope, line=line_of(item) or scope.line, depth=scope.depth + 1)
            before = self.count
            repeat = self.repeats(item, here)
            once = self.item(self.spelled_out(item, here), replace(here, runs=here.runs and repeat > 0))
            self.count += 1 + (self.count - before + 1) * max(0, repeat - 1)
            if self.count > MAX_STEPS:
                raise here.fault(f"the chain has more steps than the limit of {MAX_STEPS}; repeat less")
            steps += once * repeat
        return steps

    def repeats(self, item: Any, scope: _Scope) -> int:
        written = item.get("repeat", 1) if isinstance(item, dict) else 1
        repeat = self.latest([("", Given(written, scope.origin, scope.rank))], scope)
        digits = str(repeat.value).removesuffix(".0")
        if not digits.isdecimal() or len(digits) > 30:
            scope = replace(scope, origin=self.origin(scope, [repeat]))
            raise scope.fault(f"repeat is {repeat.value!r:.40}; give a whole number")
        return int(digits)

    def spelled_out(self, item: Any, scope: _Scope) -> Mapping[str, Any]:
        """A bare word names a group, or a transform that needs no keys."""
        if isinstance(item, str):
            word = item.lower()
            item = {"group": word} if word in self.spec.groups else {word: None}
        if not isinstance(item, dict):
            raise scope.fault(f"{item!r:.40} is not a step; write one like `- spline_detrender: {{bins: 6}}`")
        for key in item:
            if key not in (*BY_KIND, *STEP_WORDS, *self.spec.functions):
                self.spec.functions[key] = self.function(key, scope)
        if len(item.keys() - {"repeat", "with"}) != 1:
            raise scope.fault(
                "a step is one transform, one `group` or one list of `steps`; start each with '- '"
            )
        return item

    def function(self, name: str, scope: _Scope) -> UserFunction:
        if name in self.spec.groups:
            raise scope.fault(f"{name!r} is a group; write `- group: {name}`")
        if self.spec.finds_code and (function := find_function(name)):
            return function
        if name in RF_UNSUPPORTED:
            raise scope.fault(unsupported(name))
        known = [*BY_KIND, *self.spec.groups, *self.spec.functions, *declared_names(), "group", "repeat"]
        meant = BY_RF_CLASS[name].kind if name in BY_RF_CLASS else name
        remedy = suggest(meant, known)
        if not difflib.get_close_matches(meant, known):
            remedy = f"name the file of your own transform under `python:`, or {remedy}"
        raise scope.fault(f"unknown step or key {name!r}; {remedy}")

    def item(self, item: Mapping[str, Any], scope: _Scope) -> list[Transform]:
        changes = item.get("with", {})
        if not isinstance(changes, dict):
            raise scope.fault("`with` takes keys and values; write it like `with: {sigma: 4}`")
        scope = replace(scope, changes=(*scope.changes, Given(changes, scope.origin, scope.rank)))
        (key,) = item.keys() - {"repeat", "with"}
        if key == "group":
            steps = self.group(str(item[key]).lower(), scope)
        elif key == "steps":
            steps = self.steps(item[key], scope)
        else:
            steps = [self.transform(key, item[key], scope)]
        for name in changes:
            if (id(changes), name) not in self.changed:
                known = {each for step in steps for each in step.config_keys()}
                raise scope.fault(f"no step here has the key {name!r}; {suggest(name, known)}")
        return steps

    def group(self, name: str, scope: _Scope) -> list[Transform]:
        if name not in self.spec.groups:
            raise scope.fault(f"unknown group {name!r}; {suggest(name, self.spec.groups)}")
        if name in scope.groups:
            raise scope.fault(f"the group {name!r} contains itself; remove that step")
        self.spec.met_groups.add(name)
        items, origin, rank = self.spec.groups[name]
        inside = replace(scope, origin=origin, rank=rank, is_addition=False, groups=(*scope.groups, name))
        return self.steps(items, inside)

    def transform(self, kind: str, written: Any, scope: _Scope) -> Transform:
        if not isinstance(written, dict | None):
            raise scope.fault(f"{kind} takes keys and values; write it like `- {kind}: {{key: value}}`")
        model = BY_KIND.get(kind)
        function = self.spec.functions.get(kind)
        keys = Located(line_of(written) or scope.line)
        keys.update(written or {})
        keys.key_lines.update(getattr(written, "key_lines", {}))
        if function and function.call is None:
            return stored_step(kind, keys, function.path)
        if model and model.model_config["extra"] == "forbid":
            for key in keys.keys() & RF_NAMES.keys():
                raise scope.fault(f"unknown key {key!r}; did you mean {RF_NAMES[key]!r}?")
        settable = user_keys(function) if function else BY_KIND[kind].model_fields.keys() - {"steps"}
        chosen = {}
        for key in sorted(settable | keys.keys()):
            if choices := self.choices(kind, key, keys, key in settable, scope):
                chosen[key] = self.latest(choices, scope)
        keys.update({key: given.value for key, given in chosen.items()})
        if model is Subpipeline:
            keys["steps"] = self.steps(keys.get("steps", []), scope)
        origin = self.origin(scope, list(chosen.values()))
        return user_step(function, keys, origin) if function else validate(BY_KIND[kind], keys, origin)

    def choices(
        self, kind: str, key: str, keys: Located, settable: bool, scope: _Scope
    ) -> list[tuple[str, Given]]:
        """Each value that was given for a step's key, under the name of its override if it is one."""
        choices = [("", Given(keys[key], scope.origin, scope.rank))] if key in keys else []
        if not settable:
            return choices
        for changes in reversed(scope.changes):
            if key in changes.value:
                choices = [("", changes._replace(value=changes.value[key]))]
                self.changed.add((id(changes.value), key))
        names = [f"{owner}.{key}" for owner in (kind, *scope.groups)]
        self.spec.known_keys.update(names)
        return choices + [(name, self.spec.overrides[name]) for name in names if name in self.spec.overrides]

    def latest(self, choices: Sequence[tuple[str, Given]], scope: _Scope) -> Given:
        """The one that was given last. A `$name` counts as given again whenever that name is set."""
        resolved = []
        for override, given in choices:
            name = given.value[1:].lower() if str(given.value).startswith("$") else ""
            if named := self.spec.values.get(name):
                given = (named if named.rank > given.rank else given)._replace(value=named.value)
            resolved.append((given, [each for each in (override, name) if each], bool(name) and not named))
        winner, names, unknown = max(reversed(resolved), key=lambda each: each[0].rank)
        if unknown:
            raise scope.fault(f"unknown value {winner.value!r}; {suggest(names[-1], self.spec.values)}")
        self.spec.used.update(names if scope.runs else ())
        for given, own, _ in resolved:
            self.spec.met.update(own)
            if given is not winner:
                self.spec.beaten_by.update(dict.fromkeys(own, names[0] if names else winner.origin))
                same_file = given.rank[0] == winner.rank[0]
                if scope.is_addition and not own and same_file and given.value != winner.value:
                    lost = f"the added step's value {given.value!r} is replaced by `set: {names[0]}`"
                    remedy = "to keep it, add the step in a file that extends this"
                    warn_once(str(scope.fault(f"{lost}; {remedy}")))
        return winner

    def origin(self, scope: _Scope, chosen: Sequence[Given]) -> str:
        """The file of a step, with the settings that changed it, for a message on a bad value."""
        later = {given.origin: given for given in chosen if given.rank > scope.rank}
        settings = sorted(later.values(), key=lambda given: given.rank)
        others = [given.origin for given in settings if given.origin != scope.origin]
        return f"{scope.origin} with {' and '.join(others)}" if others else scope.origin


def as_items(steps: Sequence[Transform], hashes: bool = False) -> list[dict[str, Any]]:
    """The steps as a config would list them, with every key, and with `hashes` that of each user's code."""
    items = []
    for step in steps:
        keys = step.config_keys()
        if isinstance(step, Subpipeline):
            keys["steps"] = as_items(step.steps, hashes)
        elif isinstance(step, UserTransform) and hashes:
            keys["code_sha256"] = step.function.code_hash()
        items.append({step.kind: keys})
    return items


def _runs(steps: Sequence[Transform]) -> Iterator[tuple[Sequence[Transform], int]]:
    """The steps as consecutive runs, each with the number of times that it repeats."""
    start = 0
    while start < len(steps):
        best = 1, 1
        for period in range(1, min(MAX_PERIOD, (len(steps) - start) // 2) + 1):
            count = 1
            run = steps[start : start + period]
            while steps[start + count * period : start + (count + 1) * period] == run:
                count += 1
            if period * (count - 1) > best[0] * (best[1] - 1):
                best = period, count
        yield steps[start : start + best[0]], best[1]
        start += best[0] * best[1]


def _step_lines(step: Transform) -> list[str]:
    if isinstance(step, UserTransform):
        return [f"- {step.kind}: {inline_yaml(step.config_keys())}  # code {step.function.code_hash()[:12]}"]
    keys = step.config_keys()
    for key, info in type(step).model_fields.items():  # leave out what says nothing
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
        if len(run) > 1:
            lines += [f"- repeat: {count}", *(f"  {line}" for line in list_lines(run))]
        elif count > 1:
            lines += [*_step_lines(run[0]), f"  repeat: {count}"]
        else:
            lines += _step_lines(run[0])
    return ["steps:", *(f"  {line}" for line in lines)] if lines else ["steps: []"]
