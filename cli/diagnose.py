"""`rfireplay diagnose`."""

import textwrap
from pathlib import Path
from typing import Any

import click

from rfireplay.cli.hints import after_hotfix, suggest_next
from rfireplay.cli.options import Flag, min_snr_option, remap_option
from rfireplay.errors import InputError


@click.command()
@click.argument("run", type=Path)
@Flag("--out FILE", "Where to write the hotfix.  [default: RUN/hotfix.yaml]", type=Path)
@min_snr_option
@remap_option
@Flag("--overwrite", "Replace a different hotfix in that file.")
def command(run: Path, out: Path | None, min_snr: float, remap: Any, overwrite: bool) -> None:
    """Take a quick look at the culprit behind the storms of RUN, and write a simple hotfix if one works.

    RUN is the --out folder of `rfireplay run`. Its input is read again, under a sample of the storms' events.
    """
    from rfireplay.products import open_run
    from rfireplay.studies import THRESHOLD, diagnose

    opened = open_run(run, remap=remap)
    out = out or run / "hotfix.yaml"
    if str(out.resolve()) == opened.chain.source:
        raise InputError(
            f"{out}: this is the run's own chain, which the hotfix will extend; name another file"
        )
    diagnosis = diagnose(opened, min_snr=min_snr, progress=True)
    click.echo(diagnosis.summary())
    if diagnosis.hotfix is not None:
        _write(diagnosis.hotfix, out, overwrite)
        after_hotfix(opened, out)
    if diagnosis.verdict != "none":
        moved = [word for old, new in opened.remap for word in ("--remap", f"{old}={new}")]
        counting = [] if min_snr == THRESHOLD else ["--min-snr", f"{min_snr:g}"]
        tuned = f"{run.resolve().name}-tuning"
        suggest_next("search for the best hotfix", "tune", run, *moved, *counting, "--out", tuned)


def _write(hotfix: str, out: Path, overwrite: bool) -> None:
    from rfireplay.products import write_bytes

    click.echo(f"\n{textwrap.indent(hotfix, '    ')}")
    content = hotfix.encode()
    if out.exists() and out.read_bytes() != content and not overwrite:
        raise InputError(f"{out}: it holds something else; add --overwrite, or name another file with --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(out, content)
    click.echo(f"wrote {out}")
