"""`rfireplay config`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rfireplay.cli.options import Flag, chain_options
from rfireplay.errors import InputError


@click.group("config")
def command() -> None:
    """List, show, check, diff, import and export chains.

    A CHAIN is a preset, a YAML file, or a JSON file of rf_pipelines.
    """


def _output_options(function: Callable[..., Any]) -> Callable[..., Any]:
    out = Flag("--out FILE", "Write here, and not to the terminal.", type=Path)
    return out(Flag("--overwrite", "Replace that file if it exists.")(function))


def _emit(text: str, out: Path | None, overwrite: bool, source: str) -> None:
    from rfireplay.products import write_bytes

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
@Flag("--source", "Print a preset's own file, with its comments and named values.")
@chain_options
def show(chain: str, source: bool, **changes: Any) -> None:
    """Print a chain with all that it extends and sets worked in."""
    from rfireplay.chain import chain_yaml, load_chain, presets

    loaded = load_chain(chain, read_masks=False, **changes)
    if source and loaded.source not in presets():
        raise InputError(f"{chain}: --source is for presets; open the file itself")
    if source and any(changes.values()):
        raise InputError("--source prints the preset unchanged; leave it out to see what the other flags do")
    click.echo(presets()[loaded.source].read_text() if source else chain_yaml(loaded), nl=False)


@command.command()
@click.argument("chains", nargs=-1, required=True, metavar="CHAIN...")
@Flag("--input INPUT", "Also check that they fit this data.", "inputs", multiple=True)
@chain_options
def check(chains: tuple[str, ...], inputs: tuple[str, ...], **changes: Any) -> None:
    """Check chains without running them, and say whether they can go to L1."""
    from rfireplay.acquisition import find_beams
    from rfireplay.chain import flatten, l1_verdict, load_chain
    from rfireplay.phrases import counted

    loaded = [load_chain(name, **changes) for name in chains]
    beams = find_beams(inputs).beams if inputs else []
    for name, chain in zip(chains, loaded, strict=True):
        plans = [chain.plan(beam.axes, beam.prelude) for beam in beams]
        fit = f"; fits the data, in windows of {max(plan.window for plan in plans)} samples" if plans else ""
        click.echo(f"{name}: ok, {counted(len(flatten(chain.steps)), 'step')}{fit}")
        click.echo(f"  {l1_verdict(chain)}")


@command.command()
@click.argument("first", metavar="CHAIN")
@click.argument("second", metavar="CHAIN")
def diff(first: str, second: str) -> None:
    """Print how the steps of the second chain differ from those of the first."""
    from rfireplay.chain import diff_chains

    click.echo(diff_chains(first, second) or "the two chains have the same steps\n", nl=False)


@command.command("import")
@click.argument("file")
@chain_options
@_output_options
def import_chain(file: str, out: Path | None, overwrite: bool, **changes: Any) -> None:
    """Turn a JSON chain of rf_pipelines into YAML."""
    from rfireplay.chain import chain_yaml, load_chain

    _emit(chain_yaml(load_chain(file, read_masks=False, **changes)), out, overwrite, file)


@command.command()
@click.argument("chain")
@chain_options
@_output_options
def export(chain: str, out: Path | None, overwrite: bool, **changes: Any) -> None:
    """Write a chain as JSON for L1 or rf_pipelines, and warn if L1 would refuse it."""
    from rfireplay.chain import chain_json, load_chain

    _emit(chain_json(load_chain(chain, read_masks=False, **changes)), out, overwrite, chain)
