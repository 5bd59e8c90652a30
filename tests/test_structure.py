"""Rules for the package as a whole: its names, its imports and its public API."""

import ast
import configparser
import graphlib
import inspect
import pydoc
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import rfireplay
from rfireplay import InputError, arguments

ROOT = Path(__file__).resolve().parents[1]
FUNCTIONS = [name for name in rfireplay.__all__ if name[0].islower()]
# Data flows down this list, and imports point up it. docs/architecture.md says what each is for.
ORDER = """
    errors spans phrases array_types arguments times remap progress caching samples text kernels statistics
    sweeps formats acquisition chain search bursts sky options products replay arrays studies export report
    tuning simulate cli __main__
"""
LAYERS = ORDER.split()
SHARED = {"rfireplay.report.style"}  # modules that a front door offers whole


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(["rfireplay"] * (parts[0] == "cli") + list(parts)).removesuffix(".__init__")


@pytest.fixture(scope="module")
def modules():
    paths = [*ROOT.glob("rfireplay/**/*.py"), *ROOT.glob("cli/*.py")]
    return {module_name(path): (path, ast.parse(path.read_text())) for path in paths}


@pytest.fixture(scope="module")
def imports(modules):
    """Each module's imports, also those inside functions and those that only type checkers see."""
    graph = {name: set() for name in modules}
    for name, (path, tree) in modules.items():
        package = name.split(".") if path.name == "__init__.py" else name.split(".")[:-1]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                above = package[: len(package) + 1 - node.level] if node.level else []
                base = ".".join(filter(None, [*above, node.module]))
                graph[name] |= {
                    f"{base}.{a.name}" if f"{base}.{a.name}" in modules else base for a in node.names
                }
    return {name: imported & modules.keys() for name, imported in graph.items()}


def test_no_two_classes_share_a_name(modules):
    nodes = (node for _, tree in modules.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other_in_a_circle(imports):
    assert "rfireplay.chain" in imports["rfireplay.replay.stream"]
    graphlib.TopologicalSorter(imports).prepare()  # whose error names the circle


def layer_of(module):
    return module.removeprefix("rfireplay").lstrip(".").partition(".")[0]


def test_a_layer_imports_only_from_those_before_it(imports):
    assert {layer_of(name) for name in imports} <= {"", *LAYERS}
    upward = [
        (name, other)
        for name, used in imports.items()
        for other in used
        if layer_of(name) and layer_of(other) and LAYERS.index(layer_of(other)) > LAYERS.index(layer_of(name))
    ]
    assert upward == []


def test_other_packages_come_in_by_the_front_door(imports):
    def is_allowed(name, other):
        own_kernels = f"{other}.".startswith(f"rfireplay.kernels.{layer_of(name)}.")
        return other.count(".") < 2 or layer_of(other) == layer_of(name) or own_kernels or other in SHARED

    outside = {name: used for name, used in imports.items() if name != "rfireplay.__main__"}
    assert [(name, other) for name in outside for other in outside[name] if not is_allowed(name, other)] == []


def test_every_front_door_says_what_to_read_first(modules):
    doors = {
        name: ast.get_docstring(tree) for name, (path, tree) in modules.items() if path.stem == "__init__"
    }
    named = {name: re.findall(r"`([\w/]+\.py)`", text) for name, text in doors.items() if name != "rfireplay"}
    assert [name for name, files in named.items() if not files] == []
    folders = {name: modules[name][0].parent for name in named}
    assert [
        (name, file) for name in named for file in named[name] if not (folders[name] / file).exists()
    ] == []


def test_only_the_commands_import_the_simulator(imports):
    users = {name for name, used in imports.items() if any(m.startswith("rfireplay.simulate") for m in used)}
    assert {name.split(".")[1] for name in users} == {"simulate", "cli"}


def test_kernels_take_fewer_than_eight_arguments(modules):
    nodes = (node for _, tree in modules.values() for node in ast.walk(tree))
    functions = (node for node in nodes if isinstance(node, ast.FunctionDef))
    kernels = [f for f in functions if any("kernel" in ast.unparse(each) for each in f.decorator_list)]
    assert len(kernels) > 20 and [node.name for node in kernels if len(node.args.args) >= 8] == []


def test_every_package_is_installed(modules):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {name for name, (path, _) in modules.items() if path.name == "__init__.py"}
    assert set(setup["options"]["packages"].split()) == packages | {"rfireplay.configs"}


def test_dir_and_help_show_every_public_name():
    page = pydoc.plain(pydoc.render_doc(rfireplay))
    assert set(rfireplay.__all__) <= set(dir(rfireplay))
    assert [name for name in rfireplay.__all__ if not re.search(rf"\b{name}\(", page)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_describes_its_arguments_and_result_and_has_an_example(name):
    function = getattr(rfireplay, name)
    parameters, text = inspect.signature(function).parameters.values(), inspect.getdoc(function)
    assert not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)
    assert [title for title in ("Args:", "Returns:", "Example:") if title not in text] == []
    described = text.partition("Args:")[2].partition("Returns:")[0]
    assert [p.name for p in parameters if not re.search(rf"\b{p.name}[:,]", described)] == []


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "rfireplay", "run", "--help"]
    imported = set(
        re.findall(r"\| +([a-z]\w*)", subprocess.run(command, capture_output=True, text=True).stderr)
    )
    assert "click" in imported and not imported & {"numba", "pandas", "dask", "pydantic", "astropy"}


def test_arguments_become_plain_values():
    assert arguments.plain({"a": (np.int64(1), np.arange(2))}) == {"a": [1, [0, 1]]}
    assert [arguments.listed(each) for each in ("ab", None, np.int8(3), range(2))] == [
        ["ab"],
        [],
        [3],
        [0, 1],
    ]
    assert [arguments.whole("n", each) for each in ("4", 4.0, np.int16(4))] == [4, 4, 4]


@pytest.mark.parametrize("convert", [arguments.whole, arguments.real])
@pytest.mark.parametrize("value", [True, None, "many", "--1", np.nan, np.inf, [1, 2]])
def test_what_is_not_a_number_is_refused_by_name(convert, value):
    with pytest.raises(InputError, match=r"^count="):
        convert("count", value)
