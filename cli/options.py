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
from rfireplay.options import Options
from rfireplay.remap import as_moves

if TYPE_CHECKING:
    from rfireplay.products import Run

Command = Callable[..., Any]
START_HELP = "Begin here: seconds from the beam's first sample, UTC (2021-03-01T10:04:02), or an MJD."


class Flag:
    """Adds a flag to a command. `usage` is as --help shows it: `--dm-min DM`, or `--strict` for a switch.

    `names` are its short form, or the name of its argument. The keywords are those of `click.option`.
    """

    def __init__(self, usage: str, text: str, *names: str, **keywords: Any) -> None:
        self.name, _, metavar = usage.partition(" ")
        keywords |= {"metavar": metavar, "show_default": True} if metavar else {"is_flag": True}
        self._add = click.option(self.name, *names, help=text, **keywords)

    def __call__(self, command: Command) -> Command:
        return self._add(command)


def _checked_snr(context: click.Context, parameter: click.Parameter, snr: float) -> float:
    if not 0 < snr < math.inf:
        raise InputError(f"--min-snr {snr:g}: give an S/N above 0")
    return snr


min_snr_option = Flag(
    "--min-snr SNR", "Count the events from this S/N up.", callback=_checked_snr, default=10.0
)
remap_option = Flag(
    "--remap OLD=NEW",
    "Read from under NEW what a stream file, a run-list or a run places under OLD. Can be repeated.",
    multiple=True,
    callback=lambda context, parameter, values: tuple(as_moves(value)[0] for value in values),
)
ifs_option = Flag(
    "--ifs [auto|stokes|coherence]",
    "What a filterbank of four IFs holds: I, Q, U, V (stokes) or AA, BB and cross terms (coherence).",
    type=click.Choice(["auto", "stokes", "coherence"], case_sensitive=False),
    default="auto",
)
_CHAIN_FLAGS = [
    Flag(
        "--set KEY=VALUE",
        "Change a value of the chain, as in rounds=8 or std_dev_clipper.sigma=2.5. Can be repeated.",
        "settings",
        multiple=True,
    ),
    Flag(
        "--mask-file FILE",
        "The static mask's file: ranges in MHz, or channel numbers as in PRESTO's 100:150,300:320.",
    ),
    Flag("--mask RANGE", "Also mask this range in MHz, as in 600.5-606. Can be repeated.", multiple=True),
]
_REPLAY_FLAGS = [
    Flag(
        "--search PRESET|FILE|none",
        "The search: `default` is the most sensitive, and `chime-l1` models the telescope's, storms "
        "included. `none` makes only masks and waterfalls.",
        default=Options.search,
    ),
    Flag("--threshold SNR", "The search writes events from this S/N up.  [default: 7]", type=float),
    Flag("--dm-min DM", "The lowest DM to search, in pc cm^-3.", type=float),
    Flag("--dm-max DM", "The highest DM to search, in pc cm^-3.", type=float),
    Flag("--max-width MS", "The widest pulse to search for, in ms.", "max_width_ms", type=float),
    Flag("--triggers", "Save the coarse trigger array of each tree."),
    Flag(
        "--waterfall FxT|none",
        "Channels by samples in a cell of the saved waterfall.",
        default=Options.waterfall,
    ),
    Flag(
        "--inject FILE|POPULATION",
        "Add bursts before the chain: a CSV, `chime` for bursts like those of CHIME/FRB's catalog, or a "
        "population such as n=20,dm=100:2000,snr=8:100,seed=1.",
    ),
    Flag(
        "--phase l1|SAMPLES",
        "Where the chain's windows begin: `l1` is where the live telescope had them, and a number is "
        "that many samples before the first.",
        default="0",
    ),
    Flag("--beams LIST", "Only these beams, as in 72,1072-1075.", multiple=True),
    Flag("--start TIME", START_HELP),
    Flag("--stop TIME", "End here. Both ends move outward to whole windows."),
    ifs_option,
    Flag("--strict", "Stop at a bad file. Otherwise it is left as a gap."),
    Flag("--workers N", "Local workers.  [default: as cores and memory allow]", type=int),
    Flag("--scheduler ADDRESS|FILE", "Use a running dask.distributed cluster."),
    Flag("--cluster FILE", "Submit workers to Slurm or PBS, as this file says."),
    Flag("--shard I/N", "Do one part of N, as a task of a job array. Then `merge`."),
    Flag(
        "--segment SECONDS",
        "The most data in a unit of work.  [default: to suit the search and the workers]",
        "segment_s",
        type=float,
    ),
    Flag("--overwrite", "Replace the run in --out. Otherwise it is resumed."),
    Flag("--dry-run", "Only print the plan, with the memory and disk it needs."),
    Flag("--quiet", "Show no progress.", "-q"),
]


def input_options(command: Command) -> Command:
    """Adds the arguments `inputs`, and `remap` as (old, new) pairs."""
    return click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")(remap_option(command))


def chain_options(command: Command) -> Command:
    """Adds the arguments `settings`, `mask_file` and `mask`."""
    return _with_flags(command, _CHAIN_FLAGS)


def replay_flags(*names: str, resumes: bool = True) -> Callable[[Command], Command]:
    """Adds the named flags of `run`, or all of them. They and the command's --remap become its `options`.

    `resumes` says what to tell a user who stops it.
    """
    flags = [flag for flag in _REPLAY_FLAGS if flag.name in names or not names]
    assert len(flags) >= len(names), "run has no such flag"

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

        return _with_flags(with_options, flags)

    return decorate


def _with_flags(command: Command, flags: Sequence[Flag]) -> Command:
    return functools.reduce(lambda inner, flag: flag(inner), reversed(flags), command)


def exit_if_failed(runs: Sequence["Run"]) -> None:
    for run in runs:
        for label, cause in run.failures.items():
            others = f" (and {len(run.failures) - 1} more beams)" if len(run.failures) > 1 else ""
            raise InputError(f"{run.path}: beam {label} failed{others}: {cause}")


def _interrupt(number: int, _: FrameType | None) -> None:
    raise KeyboardInterrupt(number)
