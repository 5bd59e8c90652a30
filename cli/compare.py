"""`rfireplay compare`."""

from pathlib import Path

import click

from rfireplay.cli.hints import suggest_next
from rfireplay.cli.options import (
    chain_options,
    exit_if_failed,
    input_options,
    mask_option,
    min_snr_option,
    replay_options,
)
from rfireplay.errors import InputError
from rfireplay.options import Options


@click.command("compare")
@input_options
@click.option(
    "--out",
    default="comparison",
    show_default=True,
    type=Path,
    metavar="DIR",
    help="The folder for the tables, the page and the runs.",
)
@click.option(
    "--chain",
    "chains",
    multiple=True,
    metavar="PRESET|FILE",
    help="Give one for each variant. The first is the baseline.  [default: chime-2021-03]",
)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=A,B,...",
    help="Try each chain with each of these values, as in rounds=4,6,8.",
)
@min_snr_option
@chain_options
@mask_option
@replay_options
def command(
    inputs: tuple[str, ...],
    out: Path,
    chains: tuple[str, ...],
    vary: tuple[str, ...],
    min_snr: float,
    settings: tuple[str, ...],
    mask_file: str | None,
    mask: tuple[str, ...],
    options: Options,
    dry_run: bool,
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
        asks_for_a_replay = chains or vary or settings or mask or mask_file or dry_run
        if asks_for_a_replay or options != Options(progress=options.progress):
            raise InputError(f"{inputs[0]}: finished runs take only --out and --min-snr; give data to replay")
        comparison = compare_runs(inputs, min_snr=min_snr)
    else:
        variants = make_variants(out, variant_chains(chains, settings, vary, mask_file, mask), options)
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
