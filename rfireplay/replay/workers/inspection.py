"""Whether a worker on another machine is fit for our tasks.

One that lacks a disk would take sound files for lost ones, and turn its share of the data into gaps. One
that has its own folder of the same name as the output would write where nobody looks.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from rfireplay import __version__
from rfireplay.products import RunDirectory
from rfireplay.replay.workers.graph import Needs

Inspection = Callable[[], str]  # to be called on a worker: says what is wrong with it, if anything
SEES_NO_INPUT = "cannot read {}; every worker must see the input at the same path, so mount it there"
_SAMPLES_PER_DISK = 8


@contextlib.contextmanager
def inspection_for(needs: Needs) -> Iterator[Inspection]:
    samples = _sample_files(needs.input_folders)
    tokens = {str(out): str(RunDirectory(out).new_token()) for out in needs.outputs}
    ours = __version__
    no_input = SEES_NO_INPUT

    # A nested function travels whole, so it also runs where rfireplay is of another release, or absent.
    def inspect() -> str:
        try:
            theirs = __import__("rfireplay").__version__
        except ImportError:
            return f"has no rfireplay; install release {ours} there"
        if theirs != ours:
            return f"has rfireplay {theirs}, and this command has {ours}; install the same release there"
        for path in samples:
            if not os.access(path, os.R_OK):
                return no_input.format(path)
        for folder, token in tokens.items():
            if not (os.access(token, os.F_OK) and os.access(folder, os.W_OK)):
                return f"cannot write into {folder}; give --out a folder that all the nodes share"
        return ""

    try:
        for token in tokens.values():
            Path(token).touch()
        yield inspect
    finally:
        for token in tokens.values():
            Path(token).unlink(missing_ok=True)


def _sample_files(folders: Collection[str]) -> list[str]:
    """A few files that can be read from here, on each of the disks that hold these folders."""
    by_disk = defaultdict(list)
    for folder in sorted(folders):
        with contextlib.suppress(OSError):
            by_disk[Path(folder).stat().st_dev].append(folder)
    samples = []
    for own in by_disk.values():
        for folder in own[:: -(-len(own) // _SAMPLES_PER_DISK)]:
            with contextlib.suppress(OSError, StopIteration), os.scandir(folder) as entries:
                files = (each.path for each in entries if each.is_file() and not each.name.startswith("."))
                samples.append(next(path for path in files if os.access(path, os.R_OK)))
    return samples
