"""`rfireplay diagnose`."""

import textwrap
from pathlib import Path

import click

from rfireplay.errors import InputError

from .hints import after_hotfix
from .options import min_snr_option


@click.command()
@click.argument("run", type=Path)
@click.option(
    "--out", type=Path, metavar="FILE", help="Where to write the hotfix.  [default: RUN/hotfix.yaml]"
)
@min_snr_option
@click.option("--overwrite", is_flag=True, help="Replace a different hotfix in that file.")
def command(run: Path, out: Path | None, min_snr: float, overwrite: bool) -> None:
    """Find the frequencies behind the storms of RUN, and write the smallest hotfix that should work.

    RUN is the --out folder of `rfireplay run`. Its input is read again, under a sample of the storms' events.
    """
    from rfireplay.products.files import write_bytes
    from rfireplay.products.run import open_run
    from rfireplay.studies.diagnose import diagnose

    opened, out = open_run(run), out or run / "hotfix.yaml"
    if str(out.resolve()) == opened.chain.source:
        raise InputError(
            f"{out}: this is the run's own chain, which the hotfix will extend; name another file"
        )
    diagnosis = diagnose(opened, min_snr=min_snr, progress=True)
    click.echo(diagnosis.summary())
    if diagnosis.hotfix is None:
        return
    click.echo(f"\n{textwrap.indent(diagnosis.hotfix, '    ')}")
    content = diagnosis.hotfix.encode()
    if out.exists() and out.read_bytes() != content and not overwrite:
        raise InputError(f"{out}: it holds something else; add --overwrite, or name another file with --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(out, content)
    click.echo(f"wrote {out}")
    after_hotfix(opened, out)
