"""The `rfireplay` program: finds the command, and turns faults into one line."""

import atexit
import gc
import io
import logging
import os
import sys
from importlib import import_module
from typing import Any, TextIO

import click

from rfireplay import __version__
from rfireplay.errors import InputError, suggest
from rfireplay.phrases import without_control_codes

# Each is the function `command` in the module of its name, imported only when it is run.
COMMANDS = {
    "demo": "Simulate a storm, replay it, and find and test a hotfix.",
    "info": "Show the beams, span and gaps of some data, or how far a run has come.",
    "run": "Replay data through an RFI chain and a search.",
    "merge": "Finish a run that a job array made in shards.",
    "report": "Draw a run as one HTML page, or one beam, interval or event of it.",
    "diagnose": "Take a quick look at a storm's culprit, and write a simple hotfix.",
    "tune": "Search for the hotfix that ends a storm and keeps the bursts.",
    "explain": "Show where in the chain and the search a burst lost its S/N.",
    "compare": "Replay several chains on the same data, or compare finished runs.",
    "verify": "Compare a replay with the mask that L1 computed live.",
    "config": "List, show, check, diff, import and export chains.",
    "export": "Write cleaned data as a filterbank, or events as .singlepulse.",
    "simulate": "Write a synthetic CHIME acquisition with RFI and bursts.",
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f".{cmd_name}", __package__).command if cmd_name in COMMANDS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}; {suggest(args[0], COMMANDS)}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="The usual order is info, run, report, diagnose, tune, config export. "
    "`rfireplay COMMAND --help` explains a command's flags.",
)
@click.version_option(__version__, prog_name="rfireplay")
def program() -> None:
    """Replay saved radio-telescope intensity through CHIME/FRB's RFI chain and a dedispersion search."""


class _SafeStream:
    """Keeps control codes in the names and headers of files from the terminal, whatever prints them."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        if isinstance(stream, io.TextIOWrapper):  # a path may be in no encoding at all
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        start = 1 if text[:1] == "\r" else 0  # which is how a progress bar draws itself again
        return self._stream.write(text[:start] + without_control_codes(text[start:]))


def main() -> None:
    # We parallelise over segments, so idle BLAS threads would only cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage. Scanning them costs half a second, most of it at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    sys.stdout = _SafeStream(sys.stdout)
    sys.stderr = _SafeStream(sys.stderr)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logging.getLogger("rfireplay").addHandler(handler)
    try:
        program(prog_name="rfireplay")
    except InputError as error:
        sys.exit(f"error: {' '.join(str(error).splitlines())}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {place}{error.strerror or error}; check the path, its permissions and free space")
