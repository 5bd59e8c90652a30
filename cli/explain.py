"""`rfireplay explain`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.cli.options import remap_option


@click.command("explain")
@click.argument("run", type=Path)
@click.option(
    "--beam", multiple=True, metavar="BEAM", help="A beam, several as in 72,1072, or all. Can be repeated."
)
@click.option(
    "--time",
    metavar="TIME",
    help="Arrival at the lower band edge: seconds from the beam's first sample, or UTC.",
)
@click.option("--dm", type=float, metavar="DM", help="The burst's DM, in pc cm^-3.")
@click.option("--event", type=int, metavar="ID", help="Explain this id of events.csv.")
@click.option("--injection", type=int, metavar="ID", help="Explain this id of injections.csv.")
@click.option(
    "--width-ms", type=float, metavar="MS", help="The burst's width.  [default: fitted to the raw data]"
)
@click.option("--band", type=float, nargs=2, metavar="LOW HIGH", help="The burst's frequencies, in MHz.")
@click.option(
    "--out", type=Path, metavar="DIR|FILE.png", help="Where the figure goes.  [default: RUN/report]"
)
@remap_option
def command(run: Path, beam: tuple[str, ...], out: Path | None, **options: Any) -> None:
    """Show a burst's S/N in the raw data, after each step of the chain, and in the search.

    RUN is the --out folder of `rfireplay run`. Name the burst by --time and --dm, by --event or by
    --injection. It need not be in the catalog. Several beams are shown side by side.
    """
    from rfireplay.report import save_explanation
    from rfireplay.studies import explain

    explanation = explain(run, beam=list(beam) or None, progress=True, **options)
    click.echo(explanation)
    click.echo(f"figure: {save_explanation(explanation, out or run / 'report')}")
