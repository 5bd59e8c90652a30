"""The INPUT argument with --remap and --ifs, for every command that reads data."""

from collections.abc import Callable, Sequence
from typing import Any

import click


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the arguments `inputs`, and `remap` as (old, new) pairs."""
    inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
    remap = click.option(
        "--remap",
        multiple=True,
        metavar="OLD=NEW",
        callback=lambda context, parameter, values: _moves(values),
        help="Read from under NEW what a stream file, a run-list or an earlier run places under OLD.",
    )
    return inputs(remap(command))


ifs_option = click.option(
    "--ifs",
    type=click.Choice(["auto", "stokes", "coherence"], case_sensitive=False),
    default="auto",
    show_default=True,
    help="What a filterbank of four IFs holds: I, Q, U, V (stokes) or AA, BB and cross terms (coherence).",
)


def _moves(values: Sequence[str]) -> tuple[tuple[str, str], ...]:
    from rfireplay.remap import as_moves  # it brings in NumPy, which --help does without

    return tuple(as_moves(value)[0] for value in values)
