"""`rfireplay verify`."""

import click

from rfireplay.cli.options import BeamNumbers, chain_options, input_options, mask_option


@click.command("verify")
@input_options
@click.option(
    "--chain",
    "chains",
    multiple=True,
    metavar="PRESET|FILE",
    help="A chain to try. Can be repeated.  [default: CHIME's presets]",
)
@chain_options
@mask_option
@click.option("--beams", type=BeamNumbers(), metavar="LIST", help="Only these beams, as in 72,1072-1075.")
@click.option(
    "--windows",
    type=click.IntRange(0),
    default=100,
    show_default=True,
    metavar="N",
    help="Compare this many whole windows of a beam, spread over it; 0 for all.",
)
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
def command(
    inputs: tuple[str, ...],
    remap: tuple[tuple[str, str], ...],
    chains: tuple[str, ...],
    settings: tuple[str, ...],
    mask_file: str | None,
    mask: tuple[str, ...],
    beams: list[int] | None,
    windows: int,
    quiet: bool,
) -> None:
    """Compare a replay with the mask that L1 computed live.

    Finds where L1's windows began, and says which of the chains was running. INPUT is as for `run`, and
    must hold version 2 chunks that L1 saved.
    """
    from rfireplay.chain import load_chain
    from rfireplay.studies import CHIME_PRESETS, verify

    loaded = [
        load_chain(name, mask_file=mask_file, settings=settings, mask=mask)
        for name in chains or CHIME_PRESETS
    ]
    found = verify(inputs, chains=loaded, beams=beams or (), windows=windows, remap=remap, progress=not quiet)
    click.echo(found.summary())
