"""`rfireplay report`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.cli.options import START_HELP, min_snr_option, remap_option


@click.command("report")
@click.argument("run", type=Path)
@click.option("--out", type=Path, metavar="DIR|FILE.html", help="Where to write.  [default: RUN/report]")
@click.option(
    "--beam", metavar="BEAM", help="Draw only this beam, as in 72, or 72-1 for its next acquisition."
)
@click.option("--start", metavar="TIME", help=START_HELP)
@click.option("--stop", metavar="TIME", help="End here.")
@click.option("--event", type=int, metavar="ID", help="Draw only this id of events.csv, and its whole sweep.")
@click.option("--band", type=float, nargs=2, metavar="LOW HIGH", help="Show only these frequencies, in MHz.")
@click.option("--full-resolution", is_flag=True, help="Clean the input again, and give each sample a pixel.")
@click.option(
    "--top",
    default=6,
    show_default=True,
    metavar="N",
    help="Cutouts of N events, bursts first; storms add up to three more.",
)
@min_snr_option
@remap_option
def command(run: Path, **options: Any) -> None:
    """Draw RUN as one HTML page that works offline, with its figures as PNG files beside it.

    RUN is the --out folder of `rfireplay run`. A beam, interval or event gets a page of its own.
    """
    from rfireplay.report import write_report

    click.echo(f"page: {write_report(run, progress=True, **options)}")
