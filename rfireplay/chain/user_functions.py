"""The decorator that makes a user's function a transform, and its checks."""

import ast
import inspect
import logging
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, overload

from pydantic import TypeAdapter, ValidationError

from rfireplay.arguments import plain
from rfireplay.chain.registry import BY_KIND
from rfireplay.chain.transform import Window
from rfireplay.chain.user_code import STEP_WORDS, remember
from rfireplay.errors import InputError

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
