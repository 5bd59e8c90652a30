"""`rfireplay explain`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.cli.options import Flag, remap_option


@click.command("explain")
@click.argument("run", type=Path)
@Flag("--beam BEAM", "A beam, several as in 72,1072, or all. Can be repeated.", multiple=True)
@Flag("--time TIME", "Arrival at the lower band edge: seconds from the beam's first sample, or UTC.")
@Flag("--dm DM", "The burst's DM, in pc cm^-3.", type=float)
@Flag("--event ID", "Explain this id of events.csv.", type=int)
@Flag("--injection ID", "Explain this id of injections.csv.", type=int)
@Flag("--width-ms MS", "The burst's width.  [default: fitted to the raw data]", type=float)
@Flag("--band LOW HIGH", "The burst's frequencies, in MHz.", type=float, nargs=2)
@Flag("--out DIR|FILE.png", "Where the figure goes.  [default: RUN/report]", type=Path)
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
