"""Record a release, for test_promises.py to hold every later version to.

Install the release's commit into an environment of its own, and from the root of this checkout run

    THAT_ENVIRONMENT/bin/python -P tests/release/record.py

It writes tests/release/VERSION.json and VERSION.tar.xz. Neither is ever changed afterwards.
"""

import contextlib
import json
import runpy
import shutil
import tarfile
import tempfile
from pathlib import Path
from types import SimpleNamespace

import rfireplay

HERE = Path(__file__).resolve().parent
NOT_STORED = "input", "two-inputs", "storm", "scratch"  # the tests write the inputs again
interface, stored = (
    SimpleNamespace(**runpy.run_path(HERE / f"{name}.py")) for name in ("interface", "stored")
)


def record():
    stored.write_input(Path("input"))
    for name, text in stored.CONFIGS.items():
        Path(name).write_text(text)
    Path("shown.yaml").write_text(rfireplay.chain_yaml(rfireplay.load_chain("hotfix.yaml")))
    Path("exported.json").write_text(rfireplay.chain_json(rfireplay.load_chain("hotfix.yaml")))
    runs = {
        name: rfireplay.run("input", name, waterfall="64x256", workers=1, **options)
        for name, options in stored.RUNS.items()
    }
    stored.write_two_beams(Path("two-inputs"))
    for name, options in stored.RUNS_OF_TWO_BEAMS.items():
        rfireplay.run("two-inputs", name, workers=1, **options)
    stored.write_storm(Path("storm/storm.fil"))
    tuning = rfireplay.tune("storm", "tuned", **stored.TUNING)
    for figure in Path("tuned").glob("tuning*.[ph]*"):  # the page and its figures, which nothing reads
        figure.unlink()
    truth = rfireplay.simulate_acquisition("simulated", "quiet", seconds=2, bursts="n=1,dm=20")
    shutil.rmtree("simulated/beam_0072")
    chains = [*stored.PRESETS, "hotfix.yaml", "shown.yaml", "exported.json", "every-transform.yaml"]
    run, beam = runs["searched"], runs["searched"].beams[72]
    comparison = rfireplay.compare_runs([run, runs["like-l1"]])
    objects = {"run": run, "beam": beam, "axes": beam.axes, "truth": truth, "comparison": comparison}
    objects["tuning"] = tuning
    return {
        "functions": interface.functions(),
        "flags": interface.flags(),
        "config keys": interface.config_keys(),
        "attributes": {name: interface.attributes(each) for name, each in objects.items()},
        "columns": {"events": list(run.events), "comparison": list(comparison.table)},
        "input": str(Path("input").absolute()),
        "runs": {name: stored.readings(name) for name in runs},
        "labels": {name: stored.labels(name) for name in ("searched", "like-l1", "two-beams")},
        "tuning": {"verdict": tuning.verdict, "chain": rfireplay.chain_yaml(tuning.chain)},
        "truth": truth.table().to_csv(index=False),
        "chains": {name: stored.chain_results(name, "input", f"scratch/{name}") for name in chains},
    }


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    folder = Path(tempfile.gettempdir()) / "rfireplay-release"
    folder.mkdir()
    with contextlib.chdir(folder):
        (HERE / f"{rfireplay.__version__}.json").write_text(json.dumps(record(), sort_keys=True) + "\n")
        with tarfile.open(HERE / f"{rfireplay.__version__}.tar.xz", "w:xz") as archive:
            for path in sorted(set(Path().iterdir()) - set(map(Path, NOT_STORED))):
                archive.add(path, filter=anonymous)
    shutil.rmtree(folder)
