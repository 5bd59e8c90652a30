"""The decorator that makes a user's function a transform, and the step of a chain that runs one."""

import ast
import inspect
import json
import logging
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn, TypeVar, overload

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, create_model

from rfireplay.arguments import plain
from rfireplay.array_types import Floats
from rfireplay.chain.frame import Misfit, Plane, Resolution
from rfireplay.chain.transforms import BY_KIND
from rfireplay.chain.transforms.base import Window, Windowed
from rfireplay.chain.transforms.user_code import STEP_WORDS, SUPPLIED, UserFunction, failure, remember
from rfireplay.errors import InputError
from rfireplay.text import validate, warn_once

DEFAULT_WINDOW = 1024  # one CHIME chunk

log = logging.getLogger(__name__)
Decorated = TypeVar("Decorated", bound=Callable[..., Any])


@overload
def transform(function: Decorated, *, window: int | str = ...) -> Decorated: ...
@overload
def transform(*, window: int | str = ...) -> Callable[[Decorated], Decorated]: ...
def transform(function: Any = None, *, window: int | str = DEFAULT_WINDOW) -> Any:
    """Make a function of `(intensity, weights)` a step that chains can name.

    It is called for each window, with float32 arrays of channel by time, highest frequency first. It
    changes them in place, or returns new ones as `intensity, weights`. A weight of 0 masks a sample.
    Its other arguments are the step's keys. Two are filled in from the data if it has them: `freq_mhz`,
    the centre of each channel, and `dt_s`, the seconds in a sample.

    Args:
        function: the function, whose name becomes the name of the step.
        window: how much it sees at once, unless the chain says otherwise: samples of the input, or
            seconds as in `"2 s"`.

    Returns:
        The function itself, which can still be called directly.

    Example:
        >>> @rfireplay.transform(window=4096)
        ... def mask_bright(intensity, weights, limit=1000.0):
        ...     weights[intensity > limit] = 0
        >>> chain = rfireplay.load_chain("generic").extended(append={"mask_bright": {"limit": 500}})
    """
    try:
        length = TypeAdapter(Window).validate_python(plain(window))
    except ValidationError:
        length = 0
    if not length:
        raise InputError(f"window={window!r:.80}: give a number of samples, or a time like '2 s'")

    def declare(function: Decorated) -> Decorated:
        name = _checked_name(function)
        _warn_if_result_is_lost(function)
        function.rfireplay_window = length  # type: ignore[attr-defined]
        remember(name, function)
        return function

    return declare if function is None else declare(function)


def _checked_name(function: Any) -> str:
    name = getattr(function, "__name__", "").lower()
    if not inspect.isfunction(getattr(function, "py_func", function)) or not name.isidentifier():
        raise InputError(f"{function!r:.80} cannot be a transform; write it with `def`, below @transform")
    if name in BY_KIND or name in STEP_WORDS:
        raise InputError(f"{name} is the name of a built-in step; give your function another")
    arguments = list(inspect.signature(function).parameters.values())
    positional = [each for each in arguments[:2] if each.kind < each.VAR_POSITIONAL]
    named = [each for each in arguments[2:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    if len(positional) < 2 or len(named) < len(arguments) - 2:
        raise InputError(f"{name} cannot be a transform; give it (intensity, weights), then named arguments")
    for key in {each.name.lower() for each in named} & {"window", "code_sha256"}:
        raise InputError(f"{name}: every step has the key {key!r} already; rename this argument")
    return name


def _warn_if_result_is_lost(function: Any) -> None:
    """`weights = ...` with no `return` changes nothing outside the function."""
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))))
    except (OSError, TypeError, SyntaxError):  # it was typed at a prompt, which keeps no source
        return
    if any(isinstance(node, ast.Return) and node.value for node in nodes):
        return
    intensity, weights = list(inspect.signature(function).parameters)[:2]
    targets = [each for node in nodes if isinstance(node, ast.Assign) for each in node.targets]
    rebound = {each.id for each in targets if isinstance(each, ast.Name)}
    in_place = any(isinstance(each, ast.Subscript) for each in targets) or any(
        isinstance(node, ast.AugAssign) for node in nodes
    )
    # A clipper may well make itself a scaled intensity, and then mask in place.
    for name in rebound & ({weights} if in_place else {intensity, weights}):
        remedy = f"write `{name}[:] = ...`, or end with `return {intensity}, {weights}`"
        log.warning(
            "%s: the chain does not see the result of `%s = ...`; %s", function.__name__, name, remedy
        )


class UserTransform(Windowed):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    judges_intensity: ClassVar[bool] = True
    work_bytes: ClassVar[int] = 32  # its two copies, and a few arrays of the function's own

    function: UserFunction
    arguments: dict[str, Any]
    supplied: tuple[str, ...] = ()  # those of SUPPLIED that the function takes

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.function.name

    def config_keys(self) -> dict[str, Any]:
        return {**{key.lower(): value for key, value in self.arguments.items()}, "window": self.window}

    def check_exportable(self, resolution: Resolution) -> None:
        raise Misfit("rf_pipelines cannot run your own Python function", "remove it")

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        masked = 0.0
        for plane in frame.windows(self.length):
            intensity, weights = (array[:, : plane.nt] for array in plane.arrays)
            kept = weights > 0
            if not kept.any():
                continue
            new_intensity, new_weights = self._call(np.where(kept, intensity, 0), weights.copy(), plane)
            stays = kept & (new_weights > 0) & np.isfinite(new_weights) & np.isfinite(new_intensity)
            lost = kept & ~stays
            masked += float(weights.sum(where=lost, dtype=np.float64) if plane.is_copy else lost.sum())
            if plane.is_copy and not intensity_needed and (new_intensity != intensity).any(where=stays):
                warn_once(
                    f"{self.kind} changes the intensity of a subpipeline's copy, from which only the mask is "
                    "kept; to change the data, put it under `after:`, or in `steps:` outside the subpipeline"
                )
            intensity[:] = np.where(stays, new_intensity, 0)
            weights[:] = np.where(stays, new_weights, 0)
            plane.invalidate()
        return [masked]

    def _call(self, intensity: Floats, weights: Floats, plane: Plane) -> tuple[Floats, Floats]:
        assert self.function.call is not None, "a chain without its code cannot be planned"
        axes = plane.resolution.axes
        freq_mhz = axes.centres_mhz().reshape(-1, plane.resolution.df).mean(1)
        known = {"freq_mhz": freq_mhz, "dt_s": axes.dt_s * plane.resolution.dt}
        keys = self.arguments | {name: known[name] for name in self.supplied}
        try:
            result = self.function.call(intensity, weights, **keys)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            cause = failure(error, self.function.path)
            raise InputError(f"the transform {self.kind} failed: {cause}; correct it") from error
        if result is None:
            return intensity, weights
        if not isinstance(result, tuple) or len(result) != 2:
            self._refuse(f"one {type(result).__name__}")
        arrays = [np.asanyarray(each) for each in result]
        if any(array.shape != weights.shape or array.dtype.kind not in "biuf" for array in arrays):
            self._refuse(f"{arrays[0].shape} and {arrays[1].shape} for real arrays of {weights.shape}")
        with np.errstate(over="ignore"):
            new_intensity, new_weights = (np.ma.filled(array.astype(np.float32), np.nan) for array in arrays)
        return new_intensity, new_weights

    def _refuse(self, returned: str) -> NoReturn:
        remedy = "change the arrays in place, or return `intensity, weights`"
        raise InputError(f"the transform {self.kind} returned {returned}; {remedy}")


def _arguments(function: UserFunction) -> dict[str, inspect.Parameter]:
    """Those after the two arrays, by their names in a config."""
    parameters = list(inspect.signature(function.definition()).parameters.values())
    return {each.name.lower(): each for each in parameters[2:]}


def user_keys(function: UserFunction) -> set[str]:
    return {"window", *_arguments(function)} - set(SUPPLIED)


def user_step(function: UserFunction, keys: Mapping[str, Any], origin: str) -> UserTransform:
    """A step with these keys, each of which must be of the same kind as its default."""
    arguments = _arguments(function)
    own = {key: each for key, each in arguments.items() if key not in SUPPLIED}
    fields: dict[str, Any] = {"window": (Window, function.definition().rfireplay_window)}
    for number, (key, each) in enumerate(own.items()):
        kinds = {bool: bool, int: int | float, float: float, str: str}
        default = ... if each.default is each.empty else None
        fields[f"key{number}"] = kinds.get(type(plain(each.default)), Any), Field(default, alias=key)
    model = create_model(function.name, __config__=ConfigDict(extra="forbid", allow_inf_nan=False), **fields)
    given = validate(model, keys, origin).model_dump(by_alias=True)
    values = {}
    for key, each in own.items():
        if key in keys and not _is_storable(given[key]):
            raise InputError(f"{origin}: {key} is {given[key]!r:.40}; give a number, text, or a list of them")
        if key in keys or _is_storable(each.default):  # any other default is part of the code
            values[each.name] = given[key] if key in keys else each.default
    supplied = tuple(name for name in SUPPLIED if name in arguments)
    return UserTransform(function=function, arguments=values, supplied=supplied, window=given["window"])


def _is_storable(value: Any) -> bool:
    """Whether a manifest gives it back unchanged."""
    try:
        return bool(json.loads(json.dumps(value, allow_nan=False)) == value)
    except (TypeError, ValueError):
        return False


def stored_step(name: str, keys: Mapping[str, Any], path: str) -> UserTransform:
    """The step as a run records it, without its code."""
    arguments = dict(keys)
    function = UserFunction(name, None, path, known_hash=str(arguments.pop("code_sha256", "") or "unknown"))
    return UserTransform(function=function, window=arguments.pop("window", 0), arguments=arguments)
