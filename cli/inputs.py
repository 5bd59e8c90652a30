"""The INPUT argument and --remap, for every command that reads data."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from rfireplay.errors import InputError


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the arguments `inputs`, and `remap` as (old, new) pairs."""
    inputs = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
    remap = click.option(
        "--remap",
        multiple=True,
        metavar="OLD=NEW",
        callback=lambda context, parameter, values: _prefix_pairs(values),
        help="Read what a stream file or run-list places under OLD from under NEW.",
    )
    return inputs(remap(command))


def _prefix_pairs(values: Sequence[str]) -> tuple[tuple[str, str], ...]:
    pairs = []
    for value in values:
        old, _, new = value.partition("=")
        if not (old and new):
            raise InputError(f"--remap {value}: give two folders, as in /frb-archiver-1=/data/chime")
        pairs.append((old, new))
    return tuple(pairs)
