"""`rfireplay simulate`."""

import re
from pathlib import Path
from typing import Any

import click

from rfireplay.errors import InputError, suggest
from rfireplay.simulate.presets import INGREDIENTS, PRESETS

EPILOG = "\b\nIngredients:\n" + "\n".join(f"  {name:11} {text}" for name, text in INGREDIENTS.items())


@click.command(epilog=EPILOG)
@click.argument("out", type=click.Path(path_type=Path))
@click.option(
    "--scene",
    type=click.Choice(list(PRESETS), case_sensitive=False),
    default="day",
    show_default=True,
    help="noise: nothing else. quiet: the instrument too. day: RFI, pulsar, bursts. storm: RFI that leaks.",
)
@click.option("--with", "added", metavar="NAME,...", multiple=True, help="Add ingredients to the scene.")
@click.option("--without", "removed", metavar="NAME,...", multiple=True, help="Leave ingredients out.")
@click.option("--bursts", metavar="CSV|SPEC|none", help="A table, or a population like 'n=5,snr=10:50'.")
@click.option("--seconds", type=float, help="Length, rounded up to whole chunks.  [default: 16; storm: 24]")
@click.option("--channels", type=int, help="A multiple of 1024, up to 16384.  [default: 1024; storm: 2048]")
@click.option("--beams", metavar="N,...", help="Beam numbers.  [default: 72]")
@click.option("--format", type=click.Choice(["msgpack", "hdf5"], case_sensitive=False), default="msgpack")
@click.option("--seed", type=int, help="The same seed gives the same bytes.  [default: 0]")
@click.option("--storm-mhz", type=(float, float), metavar="LOW HIGH", help="The band.  [default: 424 432]")
@click.option("--pulsar-period-s", type=float, help="[default: 0.7145]")
@click.option("--pulsar-dm", type=float, help="[default: 26.8]")
@click.option("--pulsar-snr", type=float, help="Of a typical pulse.  [default: 15]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier simulation in OUT.")
def command(
    out: Path, scene: str, added: tuple[str, ...], removed: tuple[str, ...], overwrite: bool, **options: Any
) -> None:
    """Write a synthetic CHIME acquisition into the folder OUT, with a truth file."""
    from rfireplay.simulate.acquisition import simulate_acquisition, size_in_bytes
    from rfireplay.simulate.truth import FILE_NAME

    changes = {name: value for name, value in options.items() if value is not None}
    if "beams" in changes:
        changes["beams"] = _words(changes["beams"])
    if changes.get("bursts", "").lower() == "none":
        changes["bursts"] = None
    wanted = {*PRESETS[scene].get("ingredients", ()), *_ingredients(added)}
    wanted |= {"storm" for name in changes if name.startswith("storm") and "roaming" not in wanted}
    wanted |= {"pulsar" for name in changes if name.startswith("pulsar")}
    changes["ingredients"] = sorted(wanted - _ingredients(removed))

    truth = simulate_acquisition(out, scene, overwrite=overwrite, progress=True, **changes)
    made = truth.scene
    size = f"{made.duration_s:.1f} s of {made.channels} channels, {size_in_bytes(made) / 1e6:.0f} MB"
    click.echo(f"Simulated  {size}")
    click.echo(f"Beams      {', '.join(map(str, made.beams))}")
    click.echo(f"Scene      {', '.join(['noise', *made.ingredients])}")
    click.echo(f"Bursts     {len(truth.bursts)}, listed in {out / FILE_NAME}")


def _words(text: str) -> list[str]:
    return re.findall(r"[^,;\s]+", text.lower())


def _ingredients(lists: tuple[str, ...]) -> set[str]:
    names = _words(",".join(lists))
    for name in names:
        if name not in INGREDIENTS:
            raise InputError(f"there is no ingredient {name!r}; {suggest(name, INGREDIENTS)}")
    return set(names)
