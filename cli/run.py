"""`rfireplay run`."""

import gc
import time
from pathlib import Path
from typing import Any

import click

from rfireplay.cli.hints import after_run
from rfireplay.cli.options import Flag, chain_options, exit_if_failed, input_options, replay_flags
from rfireplay.options import Inputs, Options, Variant


@click.command("run")
@input_options
@Flag("--out DIR", "The folder for the products.", required=True, type=Path)
@Flag(
    "--chain PRESET|FILE",
    "The RFI chain; see `rfireplay config list`. Use `generic` for other telescopes.  "
    "[default: chime-2021-03]",
)
@chain_options
@replay_flags()
def command(
    inputs: Inputs, out: Path, chain: str | None, options: Options, dry_run: bool, **changes: Any
) -> None:
    """Replay data through an RFI chain and a search.

    INPUT is a file, a folder, a glob, a stream file or a run-list. Repeating the command resumes a run
    that was interrupted, and takes in files that are new or repaired.
    """
    began = time.monotonic()
    gc.disable()  # these imports make no garbage, and scanning them is a fifth of the start-up
    # Reached from deep inside other imports, numba's took 0.25 s longer under Python 3.11.
    import numba  # noqa: F401

    from rfireplay.chain import DEFAULT_CHAIN, load_chain
    from rfireplay.replay import plan_in_words, replay, summarise

    gc.freeze()
    gc.enable()
    variants = [Variant(load_chain(chain or DEFAULT_CHAIN, **changes), out)]
    if dry_run:
        click.echo(plan_in_words(inputs, variants, options))
        return
    runs = replay(inputs, variants, options)
    click.echo(summarise(runs[0], time.monotonic() - began))
    exit_if_failed(runs)
    after_run(runs[0])
