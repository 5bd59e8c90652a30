"""`rfireplay config`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rfireplay.errors import InputError

from .options import chain_options


@click.group("config")
def command() -> None:
    """List, show, check, diff, import and export chains.

    A CHAIN is a preset, a YAML file, or a JSON file of rf_pipelines.
    """


def _output_options(function: Callable[..., Any]) -> Callable[..., Any]:
    out = click.option("--out", type=Path, metavar="FILE", help="Write here, and not to the terminal.")
    return out(click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")(function))


def _emit(text: str, out: Path | None, overwrite: bool, source: str) -> None:
    from rfireplay.products.files import write_bytes

    if out is None:
        click.echo(text, nl=False)
    elif out.resolve() == Path(source).resolve():
        raise InputError(f"{out}: this is the input; give another --out")
    elif out.exists() and not overwrite:
        raise InputError(f"{out}: it exists; give another --out, or --overwrite")
    else:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(out, text.encode())
        click.echo(f"wrote {out}")


@command.command("list")
def list_presets() -> None:
    """List the presets."""
    from rfireplay.chain import load_chain, presets
    from rfireplay.search import search_presets

    click.echo("chains (--chain)")
    for name in presets():
        click.echo(f"  {name:19}{load_chain(name).description}")
    click.echo(f"searches (--search)\n  {', '.join([*search_presets(), 'none'])}")


@command.command()
@click.argument("chain")
@click.option("--source", is_flag=True, help="Print a preset's own file, with its comments and named values.")
@chain_options
def show(chain: str, source: bool, settings: tuple[str, ...], mask_file: str | None) -> None:
    """Print a chain with all that it extends and sets worked in."""
    from rfireplay.chain import chain_yaml, load_chain, presets

    loaded = load_chain(chain, mask_file=mask_file, settings=settings, read_masks=False)
    if source and loaded.source not in presets():
        raise InputError(f"{chain}: --source is for presets; open the file itself")
    click.echo(presets()[loaded.source].read_text() if source else chain_yaml(loaded), nl=False)


@command.command()
@click.argument("chains", nargs=-1, required=True, metavar="CHAIN...")
@click.option("--input", "inputs", multiple=True, metavar="INPUT", help="Also check that they fit this data.")
@chain_options
def check(
    chains: tuple[str, ...], inputs: tuple[str, ...], settings: tuple[str, ...], mask_file: str | None
) -> None:
    """Check chains without running them."""
    from rfireplay.acquisition import find_beams
    from rfireplay.chain import load_chain
    from rfireplay.chain.edits import flatten
    from rfireplay.phrases import counted

    loaded = [load_chain(name, mask_file=mask_file, settings=settings) for name in chains]
    beams = find_beams(inputs).beams if inputs else []
    for name, chain in zip(chains, loaded, strict=True):
        plans = [chain.plan(beam.axes, beam.prelude) for beam in beams]
        fit = f"; fits the data, in windows of {max(plan.window for plan in plans)} samples" if plans else ""
        click.echo(f"{name}: ok, {counted(len(flatten(chain.steps)), 'step')}{fit}")


@command.command()
@click.argument("first", metavar="CHAIN")
@click.argument("second", metavar="CHAIN")
def diff(first: str, second: str) -> None:
    """Print how the steps of the second chain differ from those of the first."""
    from rfireplay.chain import diff_chains, load_chain

    text = diff_chains(load_chain(first, read_masks=False), load_chain(second, read_masks=False))
    click.echo(text or "the two chains have the same steps\n", nl=False)


@command.command("import")
@click.argument("file")
@chain_options
@_output_options
def import_chain(
    file: str, settings: tuple[str, ...], mask_file: str | None, out: Path | None, overwrite: bool
) -> None:
    """Turn a JSON chain of rf_pipelines into YAML."""
    from rfireplay.chain import chain_yaml, load_chain

    _emit(
        chain_yaml(load_chain(file, mask_file=mask_file, settings=settings, read_masks=False)),
        out,
        overwrite,
        file,
    )


@command.command()
@click.argument("chain")
@chain_options
@_output_options
def export(
    chain: str, settings: tuple[str, ...], mask_file: str | None, out: Path | None, overwrite: bool
) -> None:
    """Write a chain as JSON that L1 can load."""
    from rfireplay.chain import chain_json, load_chain

    _emit(
        chain_json(load_chain(chain, mask_file=mask_file, settings=settings, read_masks=False)),
        out,
        overwrite,
        chain,
    )
