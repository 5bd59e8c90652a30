"""`rfireplay export`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.cli.options import START_HELP, remap_option
from rfireplay.errors import InputError

_SPARED = "the pulse was hidden from the chain, to keep it whole"


@click.command("export")
@click.argument("run", type=Path)
@click.option("--filterbank", type=Path, metavar="FILE", help="Write the cleaned samples here.")
@click.option(
    "--singlepulse", type=Path, metavar="FILE", help="Write the events here for PRESTO, with an .inf."
)
@click.option(
    "--rfifind",
    type=Path,
    metavar="FILE",
    help="Write the mask here as rfifind's .mask, with .stats and .inf.",
)
@click.option("--channel-list", type=Path, metavar="FILE", help="Write the mostly masked channels here.")
@click.option("--fitburst", type=Path, metavar="DIR", help="Write cutouts for fitburst into this folder.")
@click.option("--fetch", type=Path, metavar="DIR", help="Write cutouts for FETCH into this folder.")
@click.option("--label", help="Cut out all that has this label, such as burst: one file for each group.")
@click.option(
    "--beam", "beam_name", metavar="BEAM", help="Which beam, as in 72, or 72-1 for its next acquisition."
)
@click.option("--start", metavar="TIME", help=START_HELP)
@click.option("--stop", metavar="TIME", help="End here.")
@click.option(
    "--event", type=int, metavar="ID", help="Export this id of events.csv, with its pulse kept whole."
)
@click.option("--channels", type=click.IntRange(1), metavar="N", help="Average the band to N channels.")
@click.option("--bits", type=click.Choice([8, 32]), help="Bits in a sample of the filterbank.  [default: 8]")
@click.option(
    "--style",
    type=click.Choice(["presto", "heimdall"], case_sensitive=False),
    help="Of the channel list. Channel 0 is the lowest frequency for presto, the default, and the highest "
    "for heimdall.",
)
@click.option(
    "--interval",
    "interval_s",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="The length of the rfifind mask's intervals.  [default: 2]",
)
@click.option(
    "--masked-above",
    type=click.FloatRange(0, 1, max_open=True),
    metavar="SHARE",
    help="Zap what was masked for more than this share of its samples.  [default: 0.5]",
)
@remap_option
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(
    run: Path,
    filterbank: Path | None,
    singlepulse: Path | None,
    rfifind: Path | None,
    channel_list: Path | None,
    fitburst: Path | None,
    fetch: Path | None,
    label: str | None,
    beam_name: str | None,
    start: str | float | None,
    stop: str | float | None,
    event: int | None,
    channels: int | None,
    bits: int | None,
    style: str | None,
    interval_s: float | None,
    masked_above: float | None,
    remap: tuple[tuple[str, str], ...],
    overwrite: bool,
) -> None:
    """Write a run's cleaned data, events or mask for PRESTO and Heimdall, or cutouts for fitburst and FETCH.

    RUN is the --out folder of `rfireplay run`. Filterbanks and cutouts are cleaned again from its input.
    """
    of_beam = filterbank or singlepulse or rfifind or channel_list
    if not (of_beam or fitburst or fetch):
        raise InputError(
            "say what to write: --filterbank, --singlepulse, --rfifind or --channel-list FILE, "
            "or --fitburst or --fetch DIR"
        )
    if (event is not None or label) and (beam_name or start or stop):
        flag = "--label" if label else "--event"
        raise InputError(f"{flag} chooses the beam and the interval; leave out --beam, --start and --stop")
    if (fitburst or fetch) and (event is None) == (label is None):
        raise InputError("say which cutouts to write: give either --event ID or --label LABEL")
    if label is not None and of_beam:
        raise InputError("--label is for --fitburst and --fetch alone; for other files, give --event ID")
    for flag, value, used, outputs in (
        ("--channels", channels, of_beam or fitburst, "another output, as FETCH takes 256"),
        ("--bits", bits, filterbank or rfifind, "--filterbank or --rfifind"),
        ("--style", style, channel_list, "--channel-list"),
        ("--interval", interval_s, rfifind, "--rfifind"),
        ("--masked-above", masked_above, rfifind or channel_list, "--rfifind or --channel-list"),
    ):
        if value is not None and not used:
            raise InputError(f"{flag} has no effect without {outputs}; leave it out")
    from rfireplay import export
    from rfireplay.export import (
        EVENT_MARGIN_S,
        check_destination,
        check_events,
        choose_excerpt,
        fits_input,
        rfifind_files,
        singlepulse_files,
    )
    from rfireplay.phrases import counted
    from rfireplay.products import choose_beam, choose_event, open_run

    opened = open_run(run, remap=remap)

    def write_cutouts() -> None:
        chosen: dict[str, Any] = {"event": event, "label": label, "overwrite": overwrite, "progress": True}
        for name, folder, rows in ("fitburst", fitburst, channels), ("fetch", fetch, None):
            if folder and (
                paths := export.export_cutouts(opened, folder, style=name, channels=rows, **chosen)
            ):
                where = paths[0] if len(paths) == 1 else folder
                click.echo(f"{where}: {counted(len(paths), 'cutout')} for {name}; {_SPARED}")

    if not of_beam:
        write_cutouts()
        return
    if event is None:
        beam = choose_beam(opened, beam_name)
    else:
        chosen = choose_event(opened, event)
        beam = chosen.beam
        (start, stop) = chosen.extent_s(EVENT_MARGIN_S)

    # Write nothing if a later file would be refused.
    excerpt = choose_excerpt(beam, start, stop, channels)
    files = [path for path in (filterbank, channel_list) if path]
    if singlepulse:
        check_events(excerpt)
        files += singlepulse_files(singlepulse)
    if rfifind or channel_list:
        excerpt.require_finished("a part of its mask")
        files += rfifind_files(rfifind) if rfifind else ()
    _check_distinct(files)
    for path in files:
        check_destination(beam, path, overwrite)

    write_cutouts()
    shared: dict[str, Any] = {"start": start, "stop": stop, "channels": channels, "overwrite": overwrite}
    if filterbank:
        bits = bits or 8
        samples = export.export_filterbank(beam, filterbank, event=event, bits=bits, **shared)
        size = f"{samples} samples of {excerpt.axes.nfreq} channels of beam {beam.label}"
        click.echo(f"{filterbank}: {size}" + ("" if event is None else f"; {_SPARED}"))
    if rfifind:
        own = _given(interval_s=interval_s, masked_above=masked_above)
        share = export.export_rfifind(beam, rfifind, bits=bits, **own, **shared)
        target = "the run's input" if bits is None and fits_input(excerpt) else "the exported filterbank"
        click.echo(f"{rfifind}: {share:.1%} zapped, for {target}")
    if channel_list:
        own = _given(style=style, masked_above=masked_above)
        count = export.export_channel_list(beam, channel_list, **own, **shared)
        order = f"channel 0 is the {'highest' if style == 'heimdall' else 'lowest'} frequency"
        click.echo(f"{channel_list}: {count} of {excerpt.axes.nfreq} channels; {order}")
    if event is not None and (rfifind or channel_list):
        click.echo("The mask is the run's own, so it may zap channels in which the chain clipped the pulse.")
    if singlepulse:
        events = export.export_singlepulse(beam, singlepulse, **shared)
        click.echo(f"{singlepulse}: {counted(events, 'event')} of beam {beam.label}")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _check_distinct(files: list[Path]) -> None:
    """The events and the mask may share their .inf."""
    places = [path.resolve() for path in files]
    for path, place in zip(files, places, strict=True):
        if places.count(place) > 1 and path.suffix != ".inf":
            raise InputError(f"{path}: two of the outputs have this name; give each its own")
