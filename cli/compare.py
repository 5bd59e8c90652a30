"""`rfireplay compare`."""

from pathlib import Path
from typing import Any

import click

from rfireplay.cli.hints import suggest_next
from rfireplay.cli.options import (
    Flag,
    chain_options,
    exit_if_failed,
    input_options,
    min_snr_option,
    replay_flags,
)
from rfireplay.errors import InputError
from rfireplay.options import Options


@click.command("compare")
@input_options
@Flag("--out DIR", "The folder for the tables, the page and the runs.", default="comparison", type=Path)
@Flag(
    "--chain PRESET|FILE",
    "Give one for each variant. The first is the baseline.  [default: chime-2021-03]",
    "chains",
    multiple=True,
)
@Flag("--vary KEY=A,B,...", "Try each chain with each of these values, as in rounds=4,6,8.", multiple=True)
@min_snr_option
@chain_options
@replay_flags()
def command(
    inputs: tuple[str, ...], out: Path, min_snr: float, options: Options, dry_run: bool, **variation: Any
) -> None:
    """Replay several chains on the same data, or compare finished runs.

    INPUT is data, as for `run`, or else two or more run directories. --set and --mask apply to every
    variant; given with one chain alone, that chain is compared with and without them.
    """
    from rfireplay.acquisition import RUN_MARKER
    from rfireplay.replay import plan_in_words, replay
    from rfireplay.report import write_comparison_page
    from rfireplay.studies import check_min_snr, compare_runs, compare_variants, make_variants, variant_chains

    if any((Path(name) / RUN_MARKER).exists() for name in inputs):
        asks_for_a_replay = dry_run or any(variation.values())
        if asks_for_a_replay or options != Options(progress=options.progress):
            raise InputError(f"{inputs[0]}: finished runs take only --out and --min-snr; give data to replay")
        comparison = compare_runs(inputs, min_snr=min_snr)
    else:
        variants = make_variants(out, variant_chains(**variation), options)
        check_min_snr(options, min_snr)
        if dry_run:
            click.echo(plan_in_words(inputs, variants, options))
            return
        runs = replay(inputs, variants, options)
        exit_if_failed(runs)
        if options.shard:
            click.echo(f"shard {options.shard} is done; once all are, repeat the command without --shard")
            return
        comparison = compare_variants(runs, min_snr)
    click.echo(comparison.summary())
    comparison.write_tables(out)
    click.echo(f"tables: {out / 'comparison.csv'}\npage:   {write_comparison_page(comparison, out)}")
    suggest_next("write your choice for L1", "config", "export", "CHAIN", "--out", "chain.json")
