"""`rfireplay demo`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rfireplay.cli.hints import suggest_next
from rfireplay.cli.options import Flag, exit_if_failed
from rfireplay.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

SEARCH = "chime-l1"


@click.command("demo")
@Flag("--out DIR", "Where to write.", default="demo", type=Path)
@Flag("--overwrite", "Replace an earlier demo there.")
def command(out: Path, overwrite: bool) -> None:
    """Simulate a storm, replay it, and find and test a hotfix."""
    import rfireplay
    from rfireplay.products import write_bytes
    from rfireplay.replay import summarise

    data = out / "data"
    hotfix = out / "hotfix.yaml"
    if not overwrite and out.is_dir() and any(out.iterdir()):
        raise InputError(f"{out}: it is not empty; give another --out, or --overwrite an earlier demo")

    def replay(chain: str | Path, folder: str) -> "rfireplay.Run":
        run = rfireplay.run(
            data, out / folder, chain=chain, search=SEARCH, phase="l1", overwrite=overwrite, progress=True
        )
        exit_if_failed([run])
        return run

    _heading("Simulate two beams with everyday RFI, a storm and some bursts", "simulate --scene storm")
    truth = rfireplay.simulate_acquisition(data, "storm", beams=(72, 73), overwrite=overwrite, progress=True)
    bursts = truth.table()
    click.echo(f"{truth.scene.seconds:g} s of {truth.scene.axes.nfreq} channels in {data}")

    _heading("Replay them as the telescope would (the first time, this compiles)", f"run --search {SEARCH}")
    run = replay("chime-2021-03", "storm")
    click.echo(f"{summarise(run)}\n\n{_beside_truth(rfireplay.recovery(run, bursts=bursts))}")

    _heading("Find the culprit", "diagnose")
    diagnosis = rfireplay.diagnose(run, progress=True)
    click.echo(diagnosis.summary())
    if diagnosis.hotfix is None:
        raise InputError(f"{run.path}: no hotfix was found for the demo's storm; please report this bug")
    write_bytes(hotfix, diagnosis.hotfix.encode())
    click.echo(f"\n{hotfix}:\n{diagnosis.hotfix}", nl=False)

    _heading("Test the hotfix", "compare")
    comparison = rfireplay.compare_runs([run, replay(hotfix, "fixed")], bursts=bursts)
    comparison.write_tables(out / "comparison")
    click.echo(comparison.summary())

    _heading("Make it ready for L1, and draw it all", "config export, report")
    write_bytes(hotfix.with_suffix(".json"), rfireplay.chain_json(rfireplay.load_chain(hotfix)).encode())
    suggest_next("search for a hotfix that costs bursts less", "tune", run.path, "--out", out / "tuned")
    click.echo("docs/tutorial.md takes these steps one by one. Open the two pages in a browser.")
    click.echo(f"for L1:     {hotfix.with_suffix('.json')}")
    click.echo(f"comparison: {rfireplay.write_comparison_page(comparison, out / 'comparison')}")
    click.echo(f"report:     {rfireplay.write_report(run, progress=True)}")


def _heading(title: str, command: str) -> None:
    click.echo(f"\n== {title}  [rfireplay {command}]")


def _beside_truth(recovered: "pd.DataFrame") -> str:
    lines = ["beam  time (s)   true DM  found DM  ideal S/N  found S/N"]
    for burst in recovered.to_dict("records"):
        line = "{beam:4}  {time_s:8.3f}  {dm:8.1f}  {recovered_dm:8.1f}  {snr:9.1f}  {recovered_snr:9.1f}"
        lines.append(line.format_map(burst).replace("nan", "  -"))
    return "\n".join([*lines, "The ideal S/N is that of a matched filter on the whole band, with no mask."])
