"""`rfireplay run`."""

import gc
import time
from pathlib import Path

import click

from rfireplay.cli.hints import after_run
from rfireplay.cli.options import chain_options, exit_if_failed, input_options, mask_option, replay_options
from rfireplay.options import Options, Variant


@click.command("run")
@input_options
@click.option("--out", required=True, type=Path, metavar="DIR", help="The folder for the products.")
@click.option(
    "--chain",
    metavar="PRESET|FILE",
    help="The RFI chain; see `rfireplay config list`. Use `generic` for other telescopes.  "
    "[default: chime-2021-03]",
)
@chain_options
@mask_option
@replay_options
def command(
    inputs: tuple[str, ...],
    out: Path,
    chain: str | None,
    settings: tuple[str, ...],
    mask_file: str | None,
    mask: tuple[str, ...],
    options: Options,
    dry_run: bool,
) -> None:
    """Replay data through an RFI chain and a search.

    INPUT is a file, a folder, a glob, a stream file or a run-list. Repeating the command resumes a run
    that was interrupted, and takes in files that are new or repaired.
    """
    began = time.monotonic()
    gc.disable()  # these imports make no garbage, and scanning them is a fifth of the start-up
    from rfireplay.chain import DEFAULT_CHAIN, load_chain
    from rfireplay.replay import plan_in_words, replay, summarise

    gc.freeze()
    gc.enable()
    loaded = load_chain(chain or DEFAULT_CHAIN, settings=settings, mask=mask, mask_file=mask_file)
    variants = [Variant(loaded, out)]
    if dry_run:
        click.echo(plan_in_words(inputs, variants, options))
        return
    runs = replay(inputs, variants, options)
    click.echo(summarise(runs[0], time.monotonic() - began))
    exit_if_failed(runs)
    after_run(runs[0])
