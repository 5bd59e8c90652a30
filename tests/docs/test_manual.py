"""The manual: its examples run, its links lead somewhere, and it names all that is public."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rfireplay
from rfireplay.chain.transforms import TRANSFORMS
from rfireplay.cli.main import COMMANDS
from rfireplay.cli.run import command as run_command

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(bash|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def storm(tmp_path_factory):
    """What the examples take for granted: the data `storm`, and its replay `storm-run`."""
    folder = tmp_path_factory.mktemp("docs")
    rfireplay.simulate_acquisition(folder / "storm", "storm", beams=(72, 73))
    rfireplay.run(folder / "storm", folder / "storm-run", search="chime-l1")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, storm, tmp_path):
    if page.name != "tutorial.md":  # which makes them itself
        (tmp_path / "storm").symlink_to(storm / "storm")
        shutil.copytree(storm / "storm-run", tmp_path / "storm-run")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    # The Python blocks of a page share their variables, and come after its commands.
    for language, program in {
        "bash": ["bash", "-euo", "pipefail", "-c"],
        "python": [sys.executable, "-c"],
    }.items():
        code = "".join(block for kind, block in examples(page) if kind == language)
        done = subprocess.run([*program, code], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`([\w/]+(?:\.pyi?|/))`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 40
    assert [
        path for path in paths if not any((top / path).exists() for top in (ROOT, ROOT / "rfireplay"))
    ] == []


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("api.md", rfireplay.__all__),
        ("commands.md", [*COMMANDS, *(param.opts[0] for param in run_command.params[1:])]),
        ("chain.md", [transform.kind for transform in TRANSFORMS]),
    ],
)
def test_all_that_is_public_is_named(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert [name for name in names if not re.search(rf"[`. ]{name}[` ]", text)] == []
