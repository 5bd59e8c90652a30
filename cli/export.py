"""`rfireplay export`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.errors import InputError

from .options import START_HELP

_MARGIN_S = 1.0


@click.command("export")
@click.argument("run", type=Path)
@click.option("--filterbank", type=Path, metavar="FILE", help="Write the cleaned samples here.")
@click.option("--singlepulse", type=Path, metavar="FILE", help="Write the events here, in PRESTO's format.")
@click.option(
    "--beam", "label", metavar="BEAM", help="Which beam, as in 72, or 72-1 for its next acquisition."
)
@click.option("--start", metavar="TIME", help=START_HELP)
@click.option("--stop", metavar="TIME", help="End here.")
@click.option(
    "--event", type=int, metavar="ID", help="Take the beam and the interval from this id of events.csv."
)
@click.option("--channels", type=click.IntRange(1), metavar="N", help="Average the band to N channels.")
@click.option(
    "--bits",
    type=click.Choice([8, 32]),
    default=8,
    show_default=True,
    help="Bits in a sample of the filterbank.",
)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(
    run: Path,
    filterbank: Path | None,
    singlepulse: Path | None,
    label: str | None,
    start: str | None,
    stop: str | None,
    event: int | None,
    channels: int | None,
    bits: int,
    overwrite: bool,
) -> None:
    """Write cleaned data as a SIGPROC filterbank, events as PRESTO's .singlepulse, or both.

    RUN is the --out folder of `rfireplay run`. A filterbank is cleaned again from the run's input.
    """
    if filterbank == singlepulse:
        raise InputError("say what to write: --filterbank FILE, --singlepulse FILE, or one of each")
    if event is not None and (label or start or stop):
        raise InputError("--event chooses the beam and the interval; leave out --beam, --start and --stop")
    from rfireplay.phrases import counted
    from rfireplay.products.run import open_run
    from rfireplay.studies.export import check_destination, export_filterbank, export_singlepulse
    from rfireplay.studies.selection import choose_beam, choose_event

    opened = open_run(run)
    options: dict[str, Any] = {"start": start, "stop": stop, "channels": channels, "overwrite": overwrite}
    if event is None:
        beam = choose_beam(opened, label)
    else:
        chosen = choose_event(opened, event)
        beam = chosen.beam
        options["start"], options["stop"] = chosen.extent_s(_MARGIN_S)
    if filterbank and singlepulse:  # write neither if the second would be refused
        check_destination(beam, filterbank, overwrite)
    if singlepulse:
        events = export_singlepulse(beam, singlepulse, **options)
        click.echo(f"{singlepulse}: {counted(events, 'event')} of beam {beam.label}")
    if filterbank:
        samples = export_filterbank(beam, filterbank, bits=bits, **options)
        shape = f"{samples} samples of {channels or beam.axes.nfreq} channels"
        click.echo(f"{filterbank}: {shape} of beam {beam.label}")
