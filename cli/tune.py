"""`rfireplay tune`."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rfireplay.cli.hints import suggest_next
from rfireplay.cli.options import Flag, chain_options, input_options, min_snr_option, replay_flags
from rfireplay.options import Inputs, Options

_SHARED = "beams", "start", "stop", "remap", "ifs", "strict", "workers", "scheduler", "cluster", "progress"


@click.command("tune")
@input_options
@Flag("--out DIR", "The folder for the hotfix and its page.", required=True, type=Path)
@Flag("--chain PRESET|FILE", "The chain to start from.  [default: the run's, or chime-2021-03]")
@chain_options
@Flag(
    "--search PRESET|FILE",
    "The search whose triggers count.  [default: the run's, or chime-l1 in CHIME's band]",
    "named_search",
)
@Flag(
    "--max-loss [CLASS=]SHARE",
    "The S/N that bursts may lose, as in 0.1 or wide=20%. Can be repeated. The classes are wide, "
    "narrow, low-dm, high-dm, band-limited, high-frequency and bright.  [default: 0.2]",
    multiple=True,
)
@Flag("--max-masked SHARE", "The samples that may be masked or missing in all.")
@Flag("--max-cost FACTOR", "The time in L1, over the chain's present time.  [default: 1.5]", type=float)
@Flag("--offline", "Try also transforms that L1 does not have.")
@Flag(
    "--inject POPULATION",
    "The bursts to keep, as in chime,width_s=0.005:0.03.",
    "population",
    default="chime",
)
@min_snr_option
@Flag(
    "--budget TIME", "About how long to take, as in 90s or 1h.  [default: 5m, and more above 4096 channels]"
)
@Flag("--intervals N", "The most intervals of about a minute to use.", default=2)
@Flag("--overwrite", "Replace the tuning in --out. Otherwise it is resumed.", "afresh")
@replay_flags(
    "--phase", "--beams", "--start", "--stop", "--strict", "--workers", "--scheduler", "--cluster", "--quiet"
)
def command(
    inputs: Inputs, named_search: str | None, population: str, afresh: bool, options: Options, **keywords: Any
) -> None:
    """Search for the hotfix with the fewest false triggers that keeps the bursts.

    INPUT is data, as for `run`, or the --out folder of a run. The hotfix is tuned on one part of a storm and
    tested on another. Repeating the command resumes it.
    """
    from rfireplay.tuning import FOR_L1, HOTFIX, PAGE, TRIALS, tune

    keywords |= {name: getattr(options, name) for name in _SHARED}
    if click.get_current_context().get_parameter_source("phase") != ParameterSource.DEFAULT:
        keywords["phase"] = options.phase
    tuning = tune(inputs, search=named_search, inject=population, overwrite=afresh, **keywords)
    click.echo(f"{tuning.summary()}\n")
    names = {"hotfix:": HOTFIX, "for L1:": FOR_L1, "trials:": TRIALS, "page:": PAGE}
    for title, name in names.items():
        if (tuning.path / name).exists():
            click.echo(f"{title:8}{click.format_filename(tuning.path / name)}")
    if tuning.changes:
        suggest_next("see the whole chain", "config", "show", tuning.path / HOTFIX)
