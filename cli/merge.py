"""`rfireplay merge`."""

from pathlib import Path

import click

from rfireplay.cli.hints import after_run
from rfireplay.cli.options import exit_if_failed, replay_flags
from rfireplay.options import Options


@click.command("merge")
@click.argument("run", type=Path)
@replay_flags("--workers", "--scheduler", resumes=False)
def command(run: Path, options: Options) -> None:
    """Finish a run that a job array made in shards, or name the shards that are missing.

    RUN is the --out folder of `rfireplay run --shard`.
    """
    from rfireplay.replay import merge, summarise

    merged = merge(run, workers=options.workers, scheduler=options.scheduler)
    click.echo(summarise(merged))
    exit_if_failed([merged])
    after_run(merged)
