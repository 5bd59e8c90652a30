"""`rfireplay verify`."""

from typing import Any

import click

from rfireplay.cli.options import Flag, chain_options, input_options


@click.command("verify")
@input_options
@Flag(
    "--chain PRESET|FILE",
    "A chain to try. Can be repeated.  [default: CHIME's presets]",
    "chains",
    multiple=True,
)
@chain_options
@Flag("--beams LIST", "Only these beams, as in 72,1072-1075.")
@Flag(
    "--windows N",
    "Compare this many whole windows of a beam, spread over it; 0 for all.",
    type=click.IntRange(0),
    default=100,
)
@Flag("--quiet", "Show no progress.", "-q")
def command(chains: tuple[str, ...], quiet: bool, **keywords: Any) -> None:
    """Compare a replay with the mask that L1 computed live.

    Finds where L1's windows began, and says which of the chains was running. INPUT is as for `run`, and
    must hold version 2 chunks that L1 saved.
    """
    from rfireplay.chain import load_chain
    from rfireplay.studies import CHIME_PRESETS, verify

    changes = {name: keywords.pop(name) for name in ("settings", "mask_file", "mask")}
    loaded = [load_chain(name, **changes) for name in chains or CHIME_PRESETS]
    click.echo(verify(chains=loaded, progress=not quiet, **keywords).summary())
