"""The command that a finished one points to."""

import shlex
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from pathlib import Path

    from rfireplay.products.run import Run


def suggest_next(why: str, *words: object) -> None:
    """The command ends the line and is quoted, so that it can be pasted into a shell."""
    command = shlex.join(["rfireplay", *map(str, words)])
    click.echo(f"next    {why}: {click.format_filename(command)}")


def after_run(run: "Run") -> None:
    if not run.finished:
        return
    suggest_next("draw it", "report", run.path)
    if run.search and len(run.events) > 1:
        suggest_next("if it is a storm", "diagnose", run.path)


def after_hotfix(run: "Run", hotfix: "Path") -> None:
    from rfireplay.search import search_presets

    chain, recipe = run.chain, run.recipe
    search = run.search and run.search.name
    # `compare` would apply --set to the hotfix as well, and a run does not record the path of its search.
    if chain.settings or chain.mask_file or search not in search_presets():
        click.echo(f"To test it, replay into a folder NEW with {hotfix} as the chain, and no --set.")
        suggest_next("after that", "compare", run.path, "NEW")
        return
    flags = {
        "--beams": ",".join(map(str, recipe.only_beams)),
        "--start": recipe.start,
        "--stop": recipe.stop,
        "--phase": recipe.phase,
        "--search": search,
    }
    same = [word for flag, value in flags.items() if value for word in (flag, value)]
    variants = ["--chain", chain.source, "--chain", hotfix, "--inject", "every_s=10"]
    out = f"{run.path.resolve().name}-comparison"
    suggest_next("test it", "compare", *run.record.inputs, *same, *variants, "--out", out)
