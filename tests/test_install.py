"""The package as users install it, away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

import rfireplay

ROOT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.install


def call(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def from_wheel(folder):
    call(
        sys.executable, "-m", "build", "--outdir", folder, ROOT
    )  # by way of the sdist, which checks that too
    (wheel,) = folder.glob("*.whl")
    return wheel


def from_git(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_the_demo_runs_in_a_clean_environment(source, tmp_path):
    env = tmp_path / "env"
    call(sys.executable, "-m", "venv", "--without-pip", env)
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        env / "bin/python",
        "install",
        "--no-compile",
        source(tmp_path),
    )
    assert rfireplay.__version__ in call(env / "bin/rfireplay", "--version", cwd=tmp_path)
    report = call(env / "bin/rfireplay", "demo", cwd=tmp_path).split()[-1]
    assert "data:image/png" in (tmp_path / report).read_text()
    (site,) = env.glob("lib/*/site-packages")
    assert (site / "rfireplay/py.typed").exists()
    assert not any((site / name).exists() for name in ("cli", "configs", "tests", "benchmarks"))
