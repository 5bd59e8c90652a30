"""`rfireplay simulate`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.cli.hints import suggest_next
from rfireplay.cli.options import Flag
from rfireplay.options import as_beam_numbers
from rfireplay.simulate import INGREDIENTS, PRESETS, STORMS, ingredient_names

EPILOG = "\b\nIngredients:\n" + "\n".join(f"  {name:11} {text}" for name, text in INGREDIENTS.items())


@click.command(epilog=EPILOG)
@click.argument("out", type=Path)
@Flag(
    "--scene NAME",
    "noise: nothing else. quiet: the instrument too. day: RFI, pulsar, bursts. "
    "The others: RFI, bursts, and the storm of that name.",
    type=click.Choice(list(PRESETS), case_sensitive=False),
    default="day",
)
@Flag("--with NAME,...", "Add ingredients to the scene.", "added", multiple=True)
@Flag("--without NAME,...", "Leave ingredients out.", "removed", multiple=True)
@Flag("--bursts FILE|POPULATION|none", "A CSV, or a population such as n=5,snr=10:50.")
@Flag(
    "--seconds SECONDS",
    "Length, rounded up to whole chunks.  [default: 16; storm: 24; other storms: 48]",
    type=float,
)
@Flag("--channels N", "A multiple of 1024, up to 16384.  [default: 1024; storms: 2048]", type=int)
@Flag("--beams LIST", "As in 72,1072-1075.  [default: 72]", type=as_beam_numbers)
@Flag(
    "--format [msgpack|hdf5]",
    "Of the chunk files.",
    type=click.Choice(["msgpack", "hdf5"], case_sensitive=False),
    default="msgpack",
)
@Flag("--seed N", "The same seed gives the same bytes.  [default: 0]", type=int)
@Flag("--storm-mhz LOW HIGH", "The storm's band.  [default: 424 432]", type=(float, float))
@Flag("--storm-level FACTOR", "Make the storm stronger.  [default: 1]", type=float)
@Flag("--pulsar-period-s SECONDS", "The pulsar's period.  [default: 0.7145]", type=float)
@Flag("--pulsar-dm DM", "The pulsar's DM.  [default: 26.8]", type=float)
@Flag("--pulsar-snr SNR", "The S/N of its typical pulse.  [default: 15]", type=float)
@Flag("--overwrite", "Replace an earlier simulation in OUT.")
def command(
    out: Path, scene: str, added: tuple[str, ...], removed: tuple[str, ...], overwrite: bool, **options: Any
) -> None:
    """Write a synthetic CHIME acquisition into the folder OUT, with a truth file."""
    from dask.utils import format_bytes

    from rfireplay.simulate import FILE_NAME, simulate_acquisition, size_in_bytes

    changes = {name: value for name, value in options.items() if value is not None}
    wanted = {*PRESETS[scene].get("ingredients", ()), *ingredient_names(added)}
    # An option for an ingredient asks for that ingredient.
    if "storm_mhz" in changes and "roaming" not in wanted:
        wanted.add("storm")
    if "storm_level" in changes and not wanted & STORMS.keys():
        wanted.add("storm")
    if changes.keys() & {"pulsar_period_s", "pulsar_dm", "pulsar_snr"}:
        wanted.add("pulsar")
    changes["ingredients"] = sorted(wanted - set(ingredient_names(removed)))

    truth = simulate_acquisition(out, scene, overwrite=overwrite, progress=True, **changes)
    made = truth.scene
    size = f"{made.duration_s:.1f} s of {made.channels} channels, {format_bytes(size_in_bytes(made))}"
    click.echo(f"Simulated  {size}")
    click.echo(f"Beams      {', '.join(map(str, made.beams))}")
    click.echo(f"Scene      {', '.join(['noise', *made.ingredients])}")
    click.echo(f"Bursts     {len(truth.bursts)}, listed in {out / FILE_NAME}")
    search = ["--search", "chime-l1"] if STORMS.keys() & made.ingredients else []
    suggest_next("replay it", "run", out, "--out", f"{out.resolve().name}-run", *search)
