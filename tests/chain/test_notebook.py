"""The notebook on writing a transform, in a real kernel."""

import rfireplay

from ..report.test_notebooks import count_figures, execute, folder  # noqa: F401


def test_a_function_in_a_notebook_runs_on_workers_and_in_compare(folder):  # noqa: F811
    assert count_figures(execute("4-write-a-transform", folder)) == 1
    runs = [rfireplay.open_run(path) for path in (folder / "work/limits/runs").iterdir()]
    masked = {run.chain.settings or run.chain.name: dict(run.beams[72].masked_by_step()) for run in runs}
    strict, lenient = (masked[key]["kurtosis_clipper"] for key in sorted(masked))
    assert strict > lenient + 0.01
