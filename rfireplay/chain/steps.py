"""Lists of steps as configs write them, with groups, repeats and named values, and as transforms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rfireplay.errors import InputError, suggest
from rfireplay.text import line_of, validate
from rfireplay.text.files import Located, fault_at

from .registry import BY_KIND, BY_RF_CLASS
from .subpipeline import Subpipeline
from .transform import RF_NAMES, Transform

FORMAT_VERSION = 1
MAX_STEPS = 10_000
MAX_NESTING = 16


def check_version(document: Mapping[str, Any], name: str) -> None:
    version = document.get("version", FORMAT_VERSION)
    if str(version).removesuffix(".0") != str(FORMAT_VERSION):
        remedy = f"this rfireplay reads version {FORMAT_VERSION}, so correct it or upgrade"
        raise fault_at(name, line_of(document, "version"), f"unknown format version {version!r}; {remedy}")


@dataclass
class ChainSpec:
    """Steps not yet expanded. Each part comes with the name of the file or flag that gave it."""

    items: Any
    origin: str
    groups: dict[str, tuple[Any, str]] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    # New values for a key of all steps of one kind or in one group, by "kind.key" or "group.key".
    overrides: dict[str, tuple[Any, str]] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)  # the values and overrides that had an effect


@dataclass(frozen=True)
class _Scope:
    """Where in a spec a list of steps stands."""

    origin: str
    line: int | None = None
    groups: tuple[str, ...] = ()
    changes: tuple[Mapping[str, Any], ...] = ()  # from `with`, outermost first
    depth: int = 0

    def fault(self, message: str) -> InputError:
        return fault_at(self.origin, self.line, message)


def expand(spec: ChainSpec) -> tuple[Transform, ...]:
    return tuple(_Expander(spec).steps(spec.items, _Scope(spec.origin)))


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
            once = self.item(self.spelled_out(item, here), here)
            repeat = self.repeats(item, here)
            self.count += 1 + (self.count - before + 1) * max(0, repeat - 1)
            if self.count > MAX_STEPS:
                raise here.fault(f"the chain has more steps than the limit of {MAX_STEPS}; repeat less")
            steps += once * repeat
        return steps

    def repeats(self, item: Any, scope: _Scope) -> int:
        repeat = self.value(item.get("repeat", 1), scope) if isinstance(item, dict) else 1
        digits = str(repeat).removesuffix(".0")
        if not digits.isdecimal() or len(digits) > 30:
            raise scope.fault(f"repeat is {repeat!r:.40}; give a whole number")
        return int(digits)

    def spelled_out(self, item: Any, scope: _Scope) -> Mapping[str, Any]:
        """A bare word names a group, or a transform that needs no keys."""
        if isinstance(item, str):
            word = item.lower()
            item = {"group": word} if word in self.spec.groups else {word: None}
        if not isinstance(item, dict):
            raise scope.fault(f"{item!r:.40} is not a step; write one like `- spline_detrender: {{bins: 6}}`")
        for key in item:
            if key not in (*BY_KIND, "group", "steps", "repeat", "with"):
                known = [*BY_KIND, *self.spec.groups, "group", "repeat"]
                if key in self.spec.groups:
                    raise scope.fault(f"{key!r} is a group; write `- group: {key}`")
                remedy = suggest(BY_RF_CLASS[key].kind if key in BY_RF_CLASS else key, known)
                raise scope.fault(f"unknown step or key {key!r}; {remedy}")
        if len(item.keys() - {"repeat", "with"}) != 1:
            raise scope.fault(
                "a step is one transform, one `group` or one list of `steps`; start each with '- '"
            )
        return item

    def item(self, item: Mapping[str, Any], scope: _Scope) -> list[Transform]:
        changes = item.get("with", {})
        if not isinstance(changes, dict):
            raise scope.fault("`with` takes keys and values; write it like `with: {sigma: 4}`")
        scope = replace(scope, changes=(*scope.changes, changes))
        (key,) = item.keys() - {"repeat", "with"}
        if key == "group":
            steps = self.group(str(item[key]).lower(), scope)
        else:
            steps = (
                self.steps(item[key], scope) if key == "steps" else [self.transform(key, item[key], scope)]
            )
        for name in changes:
            if (id(changes), name) not in self.changed:
                known = {each for step in steps for each in type(step).model_fields}
                raise scope.fault(f"no step here has the key {name!r}; {suggest(name, known)}")
        return steps

    def group(self, name: str, scope: _Scope) -> list[Transform]:
        if name not in self.spec.groups:
            raise scope.fault(f"unknown group {name!r}; {suggest(name, self.spec.groups)}")
        if name in scope.groups:
            raise scope.fault(f"the group {name!r} contains itself; remove that step")
        items, origin = self.spec.groups[name]
        return self.steps(items, replace(scope, origin=origin, groups=(*scope.groups, name)))

    def transform(self, kind: str, given: Any, scope: _Scope) -> Transform:
        if not isinstance(given, dict | None):
            raise scope.fault(f"{kind} takes keys and values; write it like `- {kind}: {{key: value}}`")
        model, origin = BY_KIND[kind], scope.origin
        keys = Located(line_of(given) or scope.line)
        keys.update(given or {})
        keys.key_lines.update(getattr(given, "key_lines", {}))
        for key in keys.keys() & RF_NAMES.keys() if model.model_config["extra"] == "forbid" else ():
            raise scope.fault(f"unknown key {key!r}; did you mean {RF_NAMES[key]!r}?")
        for key in model.model_fields.keys() - {"steps"}:
            for changes in reversed(scope.changes):
                if key in changes:
                    keys[key] = changes[key]
                    self.changed.add((id(changes), key))
            for name in (f"{owner}.{key}" for owner in (kind, *scope.groups)):
                if name in self.spec.overrides:
                    keys[key] = self.spec.overrides[name][0]
                    origin = f"{scope.origin} with {self.spec.overrides[name][1]}"
                    self.spec.used.add(name)
        keys.update({key: self.value(value, scope) for key, value in keys.items()})
        if model is Subpipeline:
            keys["steps"] = self.steps(keys.get("steps", []), scope)
        return validate(model, keys, origin)

    def value(self, value: Any, scope: _Scope) -> Any:
        if not (isinstance(value, str) and value.startswith("$")):
            return value
        name = value[1:].lower()
        if name not in self.spec.values:
            raise scope.fault(f"unknown value {value!r}; {suggest(name, self.spec.values)}")
        self.spec.used.add(name)
        return self.spec.values[name]


def as_items(steps: Sequence[Transform]) -> list[dict[str, Any]]:
    """The steps as a config would list them, with every key."""
    items = []
    for step in steps:
        keys = step.config_keys()
        inner = {"steps": as_items(step.steps)} if isinstance(step, Subpipeline) else {}
        items.append({step.kind: keys | inner})
    return items
