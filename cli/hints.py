"""The command that a finished one points to."""

import shlex
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from pathlib import Path

    from rfireplay.products import Run


def suggest_next(why: str, *words: object) -> None:
    """The command ends the line and is quoted, so that it can be pasted into a shell."""
    command = shlex.join(["rfireplay", *map(str, words)])
    click.echo(f"next    {why}: {click.format_filename(command)}")


def _false_positives(run: "Run") -> int:
    from rfireplay.replay import STRONG_SNR
    from rfireplay.sky import is_false_positive

    return int((is_false_positive(run.events) & (run.events["snr"] >= STRONG_SNR)).sum())


def after_run(run: "Run") -> None:
    if not run.finished:
        return
    suggest_next("draw it", "report", run.path)
    if run.search and _false_positives(run) > 1:
        suggest_next("if it is a storm", "diagnose", run.path)
        suggest_next("or find its hotfix", "tune", run.path, "--out", f"{run.path.resolve().name}-tuning")


def after_hotfix(run: "Run", hotfix: "Path") -> None:
    from rfireplay.options import SEARCH_FLAGS
    from rfireplay.search import load_search, search_presets

    chain = run.chain
    recipe = run.recipe
    search = run.search and run.search.name
    # `compare` would apply --set to the hotfix as well, and a run does not record the path of its search.
    if chain.settings or chain.mask or chain.mask_file or not chain.source or search not in search_presets():
        click.echo(f"To test it, replay into a folder NEW with {hotfix} as the chain, and no --set.")
        suggest_next("after that", "compare", run.path, "NEW")
        return
    flags = {
        "--beams": ",".join(map(str, recipe.only_beams)),
        "--start": recipe.start,
        "--stop": recipe.stop,
        "--phase": recipe.phase,
        "--ifs": recipe.ifs != "auto" and recipe.ifs,
        "--search": search,
    }
    same = [word for flag, value in flags.items() if value for word in (flag, value)]
    preset = load_search(str(search))
    for key, flag in SEARCH_FLAGS.items():
        if getattr(run.search, key) != getattr(preset, key):
            same += [flag, getattr(run.search, key)]
    variants = ["--chain", chain.source, "--chain", hotfix, "--inject", "every_s=10"]
    out = f"{run.path.resolve().name}-comparison"
    suggest_next("test it", "compare", *run.record.inputs, *same, *variants, "--out", out)
