"""A description of what programs can rely on: names, arguments, attributes, flags and config keys."""

import dataclasses
import inspect

import rfireplay
from rfireplay.chain.transforms import TRANSFORMS
from rfireplay.cli.main import COMMANDS, program
from rfireplay.options import Options
from rfireplay.replay.workers.cluster_file import ClusterFile
from rfireplay.search import Search


def arguments_of(function):
    """Those that can be given by position, in order, then all with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    defaults = {p.name: "required" if p.default is p.empty else repr(p.default) for p in named}
    if any(p.kind == p.VAR_KEYWORD and p.name == "options" for p in parameters):
        defaults = {field.name: repr(field.default) for field in dataclasses.fields(Options)} | defaults
    return {"positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY], "defaults": defaults}


def functions():
    """A run and its beams come only from other functions, so making one is not public."""
    found = {name: getattr(rfireplay, name) for name in rfireplay.__all__}
    for name in "Run", "BeamRun":
        methods = inspect.getmembers(found.pop(name), inspect.isfunction)
        found |= {f"{name}.{key}": method for key, method in methods if not key.startswith("_")}
    return {name: arguments_of(each) for name, each in found.items() if name != "InputError"}


def flags():
    commands = {name: program.get_command(None, name) for name in COMMANDS}
    commands |= {f"config {name}": command for name, command in commands["config"].commands.items()}
    return {
        name: sorted(flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-")
        for name, command in commands.items()
    }


def config_keys():
    models = {"search": Search, "cluster": ClusterFile} | {each.kind: each for each in TRANSFORMS}
    return {name: sorted(model.model_fields) for name, model in models.items()}


def attributes(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))
