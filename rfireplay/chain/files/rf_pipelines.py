"""The JSON chain files of rf_pipelines, in both directions."""

from collections.abc import Sequence
from typing import Any

from rfireplay.chain.files.steps import MAX_NESTING
from rfireplay.chain.transforms import BY_RF_CLASS, RF_UNSUPPORTED, unsupported
from rfireplay.chain.transforms.base import RF_NAMES, Subpipeline, Transform
from rfireplay.chain.transforms.taps import OpaqueTap
from rfireplay.errors import InputError, suggest

RF_AXES = {"time": "AXIS_TIME", "freq": "AXIS_FREQ", "all": "AXIS_NONE"}


def _our_name(rf_key: str) -> str:
    return RF_NAMES.get(rf_key, rf_key).lower()


def from_rf_pipelines(element: Any, name: str, depth: int = 0, nested: bool = False) -> list[Any]:
    """An element, or a list of them, as the steps of our configs. Nested pipelines are flattened."""
    if depth > 2 * MAX_NESTING:
        raise InputError(f"{name}: steps are nested deeper than the limit of {MAX_NESTING}; flatten them")
    if isinstance(element, list):
        return [item for each in element for item in from_rf_pipelines(each, name, depth + 1, nested)]
    keys = {key.lower(): value for key, value in element.items()} if isinstance(element, dict) else {}
    rf_class = str(keys.pop("class_name", "")).strip().lower()
    if not rf_class:
        raise InputError(f"{name}: {element!r:.50} has no class_name; give an rf_pipelines chain")
    if rf_class.endswith("_stream"):
        raise InputError(f"{name}: this is a stream file, not a chain; give it as the INPUT")
    if rf_class == "pipeline":
        _check_keys(keys, ("name", "elements"), rf_class, name)
        return from_rf_pipelines(_required(keys, "elements", rf_class, name), name, depth, nested)
    if rf_class in RF_UNSUPPORTED:
        raise InputError(f"{name}: {unsupported(rf_class)}")
    if rf_class not in BY_RF_CLASS:
        known = [*BY_RF_CLASS, "pipeline"]
        raise InputError(f"{name}: unknown transform {rf_class!r}; {suggest(rf_class, known)}")
    model = BY_RF_CLASS[rf_class]
    if issubclass(model, OpaqueTap):
        return [{model.kind: keys}]
    inner = {}
    if model is Subpipeline:
        _check_keys(keys, (*model.rf_keys, "sub_pipeline"), rf_class, name)
        steps = _required(keys, "sub_pipeline", rf_class, name)
        inner["steps"] = from_rf_pipelines(steps, name, depth + 1, nested=True)
        del keys["sub_pipeline"]
        if not nested and str(keys.get("nds_out")) == "1" and str(keys.get("dt", 0)) == "0":
            del keys["nds_out"]  # it says nothing, and exporting puts it back
    _check_keys(keys, model.rf_keys, rf_class, name)
    return [{model.kind: {_our_name(key): value for key, value in keys.items()} | inner}]


def _check_keys(keys: dict[str, Any], known: Sequence[str], rf_class: str, name: str) -> None:
    for key in keys.keys() - {each.lower() for each in known}:
        raise InputError(f"{name}: {rf_class} has the unknown key {key!r}; {suggest(key, known)}")


def _required(keys: dict[str, Any], key: str, rf_class: str, name: str) -> Any:
    if key not in keys:
        raise InputError(f"{name}: {rf_class} lacks the key {key!r}; add it")
    return keys[key]


def to_rf_pipelines(steps: Sequence[Transform], nested: bool = False) -> dict[str, Any]:
    """A pipeline with every key that production's files have. The steps must be exportable."""
    return {"class_name": "pipeline", "name": "pipeline", "elements": [_element(s, nested) for s in steps]}


def _element(step: Transform, nested: bool) -> dict[str, Any]:
    if isinstance(step, OpaqueTap):
        return {"class_name": step.rf_class, **step.rf_values()}
    ours = step.config_keys()
    element: dict[str, Any] = {"class_name": step.rf_class}
    element |= {key: ours[_our_name(key)] for key in step.rf_keys if _our_name(key) in ours}
    if "axis" in element:
        element["axis"] = RF_AXES[ours["axis"]]
    if isinstance(step, Subpipeline):
        # It insists on one of each pair.
        if not step.channels and not step.df:
            element["Df"] = 1
        if not step.total_dt and not step.dt:
            element["Dt" if nested else "nds_out"] = 1
        element["sub_pipeline"] = to_rf_pipelines(step.steps, nested=True)
    return element
