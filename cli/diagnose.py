"""`rfireplay diagnose`."""

import shlex
import textwrap
from pathlib import Path

import click

from rfireplay.errors import InputError


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), help="The hotfix.  [default: RUN/hotfix.yaml]")
@click.option(
    "--threshold",
    type=click.FloatRange(0, min_open=True),
    default=10.0,
    show_default=True,
    help="The S/N from which an event counts.",
)
@click.option("--overwrite", is_flag=True, help="Replace a different hotfix in that file.")
def command(run: Path, out: Path | None, threshold: float, overwrite: bool) -> None:
    """Find the frequencies behind the storms of RUN, and write the smallest hotfix that should work.

    The run's input is read again, under a sample of the storms' events.
    """
    from rfireplay.products.files import write_bytes
    from rfireplay.products.run import open_run
    from rfireplay.studies.diagnose import diagnose

    opened, out = open_run(run), out or run / "hotfix.yaml"
    if str(out.resolve()) == opened.chain.source:
        raise InputError(
            f"{out}: this is the run's own chain, which the hotfix will extend; name another file"
        )
    diagnosis = diagnose(opened, threshold=threshold, progress=True)
    click.echo(diagnosis.summary())
    if diagnosis.hotfix is None:
        return
    click.echo(f"\n{textwrap.indent(diagnosis.hotfix, '    ')}")
    content = diagnosis.hotfix.encode()
    if out.exists() and out.read_bytes() != content and not overwrite:
        raise InputError(f"{out}: it holds something else; add --overwrite, or name another file with --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(out, content)
    click.echo(f"Written to {out}. Test it with `rfireplay compare`, giving --chain {shlex.quote(str(out))}.")
