import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

import rfireplay

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def execute(name, folder):
    """The outputs of all cells. The kernel is reached through files, and not the network."""
    notebook = read(name)
    kernel = AsyncKernelManager(transport="ipc", ip="kernel")
    client = NotebookClient(notebook, kernel, timeout=600, resources={"metadata": {"path": folder}})
    client.execute(cleanup_kc=True)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_figures(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the path of a socket must be short, so it is relative
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    return tmp_path


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.ipynb")))
def test_a_notebook_has_no_outputs_and_uses_only_the_public_api(name):
    cells = [cell for cell in read(name).cells if cell.cell_type == "code"]
    source = "\n".join(cell.source for cell in cells)
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    assert set(re.findall(r"rfireplay\.(\w+)", source)) <= set(rfireplay.__all__)
    assert "from rfireplay" not in source


def test_the_first_notebook_reproduces_a_storm(folder):
    outputs = execute("1-reproduce-a-storm", folder)
    assert count_figures(outputs) == 6
    assert len(rfireplay.find_storms(rfireplay.open_run(folder / "work/storm-run"))) == 1
    assert (folder / "work/storm-run/report/report.html").exists()


def test_the_second_notebook_ends_the_storm(folder):
    outputs = execute("2-test-a-hotfix", folder)
    assert count_figures(outputs) == 3
    table = rfireplay.compare_runs([folder / "work/before", folder / "work/after"]).table
    before, after = table["false_positives"]
    assert before >= 10 and after <= before / 10
    assert rfireplay.load_chain(folder / "work/hotfix.json").steps
