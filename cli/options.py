"""The flags that several commands share."""

import functools
import math
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from types import FrameType
from typing import TYPE_CHECKING, Any

import click

from rfireplay.errors import InputError
from rfireplay.options import Options, as_beam_numbers
from rfireplay.remap import as_moves

if TYPE_CHECKING:
    from rfireplay.products import Run

Command = Callable[..., Any]
START_HELP = "Begin here: seconds from the beam's first sample, or UTC, as in 2021-03-01T10:04:02."


class BeamNumbers(click.ParamType):
    name = "beams"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return list(as_beam_numbers(value))


def _checked_snr(context: click.Context, parameter: click.Parameter, snr: float) -> float:
    if not 0 < snr < math.inf:
        raise InputError(f"--min-snr {snr:g}: give an S/N above 0")
    return snr


min_snr_option = click.option(
    "--min-snr",
    callback=_checked_snr,
    default=10.0,
    show_default=True,
    metavar="SNR",
    help="Count the events from this S/N up.",
)
remap_option = click.option(
    "--remap",
    multiple=True,
    metavar="OLD=NEW",
    callback=lambda context, parameter, values: tuple(as_moves(value)[0] for value in values),
    help="Read from under NEW what a stream file, a run-list or a run places under OLD. Can be repeated.",
)
ifs_option = click.option(
    "--ifs",
    type=click.Choice(["auto", "stokes", "coherence"], case_sensitive=False),
    default="auto",
    show_default=True,
    help="What a filterbank of four IFs holds: I, Q, U, V (stokes) or AA, BB and cross terms (coherence).",
)
mask_option = click.option(
    "--mask",
    multiple=True,
    metavar="RANGE",
    help="Also mask this range in MHz, as in 600.5-606. Can be repeated.",
)
_CHAIN_FLAGS = [
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change a value of the chain, as in rounds=8 or std_dev_clipper.sigma=2.5. Can be repeated.",
    ),
    click.option(
        "--mask-file",
        metavar="FILE",
        help="The static mask's file: ranges in MHz, or channel numbers as in PRESTO's 100:150,300:320.",
    ),
]
_REPLAY_FLAGS = {
    "--search": click.option(
        "--search",
        default=Options.search,
        show_default=True,
        metavar="PRESET|FILE|none",
        help="The search: `default` is the most sensitive, and `chime-l1` models the telescope's, storms "
        "included. `none` makes only masks and waterfalls.",
    ),
    "--threshold": click.option(
        "--threshold",
        type=float,
        metavar="SNR",
        help="The search writes events from this S/N up.  [default: 7]",
    ),
    "--dm-min": click.option(
        "--dm-min", type=float, metavar="DM", help="The lowest DM to search, in pc cm^-3."
    ),
    "--dm-max": click.option(
        "--dm-max", type=float, metavar="DM", help="The highest DM to search, in pc cm^-3."
    ),
    "--max-width": click.option(
        "--max-width", "max_width_ms", type=float, metavar="MS", help="The widest pulse to search for, in ms."
    ),
    "--triggers": click.option(
        "--triggers", is_flag=True, help="Save the coarse trigger array of each tree."
    ),
    "--waterfall": click.option(
        "--waterfall",
        default=Options.waterfall,
        show_default=True,
        metavar="FxT|none",
        help="Channels by samples in a cell of the saved waterfall.",
    ),
    "--inject": click.option(
        "--inject",
        metavar="FILE|POPULATION",
        help="Add bursts before the chain: a CSV, `chime` for bursts like those of CHIME/FRB's catalog, or a "
        "population such as n=20,dm=100:2000,snr=8:100,seed=1.",
    ),
    "--phase": click.option(
        "--phase",
        default="0",
        metavar="l1|SAMPLES",
        help="Where the chain's windows begin: `l1` is where the live telescope had them, and a number is "
        "that many samples before the first.  [default: 0]",
    ),
    "--beams": click.option(
        "--beams",
        multiple=True,
        metavar="LIST",
        help="Only these beams, as in 72,1072-1075.",
    ),
    "--start": click.option("--start", metavar="TIME", help=START_HELP),
    "--stop": click.option(
        "--stop", metavar="TIME", help="End here. Both ends move outward to whole windows."
    ),
    "--ifs": ifs_option,
    "--strict": click.option(
        "--strict", is_flag=True, help="Stop at a bad file. Otherwise it is left as a gap."
    ),
    "--workers": click.option(
        "--workers", type=int, metavar="N", help="Local workers.  [default: as cores and memory allow]"
    ),
    "--scheduler": click.option(
        "--scheduler", metavar="ADDRESS|FILE", help="Use a running dask.distributed cluster."
    ),
    "--cluster": click.option(
        "--cluster", metavar="FILE", help="Submit workers to Slurm or PBS, as this file says."
    ),
    "--shard": click.option(
        "--shard", metavar="I/N", help="Do one part of N, as a task of a job array. Then `merge`."
    ),
    "--segment": click.option(
        "--segment",
        "segment_s",
        type=float,
        metavar="SECONDS",
        help="The most data in a unit of work.  [default: to suit the search and the workers]",
    ),
    "--overwrite": click.option(
        "--overwrite", is_flag=True, help="Replace the run in --out. Otherwise it is resumed."
    ),
    "--dry-run": click.option(
        "--dry-run", is_flag=True, help="Only print the plan, with the memory and disk it needs."
    ),
    "--quiet": click.option("--quiet", "-q", is_flag=True, help="Show no progress."),
}


def _with_flags(command: Command, flags: Sequence[Callable[[Command], Command]]) -> Command:
    return functools.reduce(lambda inner, flag: flag(inner), reversed(flags), command)


def input_options(command: Command) -> Command:
    """Adds the arguments `inputs`, and `remap` as (old, new) pairs."""
    return click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")(remap_option(command))


def chain_options(command: Command) -> Command:
    """Adds the arguments `settings` and `mask_file`."""
    return _with_flags(command, _CHAIN_FLAGS)


def replay_options(command: Command) -> Command:
    """Adds the arguments `options` and `dry_run`. The command's --remap goes into `options`."""
    return replay_flags(*_REPLAY_FLAGS)(command)


def replay_flags(*flags: str, resumes: bool = True) -> Callable[[Command], Command]:
    """Like `replay_options`, with only the named flags. `resumes` says what to tell a user who stops it."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_options(*, quiet: bool = False, **given: Any) -> Any:
            chosen = {field.name: given.pop(field.name) for field in fields(Options) if field.name in given}
            options = Options(**chosen, progress=not quiet)
            signal.signal(signal.SIGTERM, _interrupt)
            try:
                return command(options=options, **given)
            except KeyboardInterrupt as stop:
                again = "without --overwrite " if options.overwrite else ""
                hint = f"; finished work is kept: repeat the command {again}to resume" if resumes else ""
                click.echo(f"stopped{hint}", err=True)
                sys.exit(128 + (stop.args[0] if stop.args else signal.SIGINT))

        return _with_flags(with_options, [_REPLAY_FLAGS[flag] for flag in flags])

    return decorate


def exit_if_failed(runs: Sequence["Run"]) -> None:
    for run in runs:
        for label, cause in run.failures.items():
            others = f" (and {len(run.failures) - 1} more beams)" if len(run.failures) > 1 else ""
            raise InputError(f"{run.path}: beam {label} failed{others}: {cause}")


def _interrupt(number: int, _: FrameType | None) -> None:
    raise KeyboardInterrupt(number)
