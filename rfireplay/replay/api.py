"""`rfireplay.run`: the command of that name, for Python."""

import logging
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from rfireplay import arguments
from rfireplay.chain import DEFAULT_CHAIN, ChainLike, Settings, load_chain
from rfireplay.options import InjectChoice, Inputs, SearchChoice, Variant, options_among
from rfireplay.products import Run
from rfireplay.remap import RemapLike
from rfireplay.replay.engine import replay

log = logging.getLogger(__name__)


def run(
    inputs: Inputs,
    out: str | Path,
    *,
    chain: ChainLike = DEFAULT_CHAIN,
    settings: Settings = (),
    mask: str | Sequence[Any] = (),
    mask_file: str | Path | None = None,
    search: SearchChoice = "default",
    threshold: float | None = None,
    dm_min: float | None = None,
    dm_max: float | None = None,
    max_width_ms: float | None = None,
    waterfall: str | Sequence[int] | None = "16x16",
    triggers: bool = False,
    inject: InjectChoice = None,
    phase: int | str = 0,
    beams: int | str | Sequence[int] | None = (),
    start: float | str | datetime | None = None,
    stop: float | str | datetime | None = None,
    remap: RemapLike = (),
    ifs: str = "auto",
    strict: bool = False,
    segment_s: float | None = None,
    workers: int | None = None,
    scheduler: str | Path | None = None,
    cluster: str | Path | None = None,
    shard: str | Sequence[int] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Run:
    """Replay data through an RFI chain and a search, as `rfireplay run` does.

    Calling it again with the same arguments resumes the run, and takes in files that are new or repaired.
    Every argument is checked before anything is written or deleted.

    Args:
        inputs: a file, a folder, a glob, a stream file or a run-list, or a list of them.
        out: the folder for the products.
        chain: the RFI chain: a preset's name, a file, or anything else that `load_chain` takes or gives.
        settings: changes to the chain, as `--set` takes them: `"rounds=8"`, a list of such, or a dict.
        mask: more ranges to mask, in MHz: `"600.5-606"` or `[(600.5, 606)]`.
        mask_file: a file of ranges in MHz, or of channel numbers, for the chain's static mask.
        search: `"default"`, `"chime-l1"` or a file. `"none"` or None makes only masks and waterfalls.
        threshold: the lowest S/N of an event that is written. The default is the search's own, usually 7.
        dm_min: the lowest DM to search, in pc cm^-3. The default is the search's own.
        dm_max: the highest DM to search, likewise.
        max_width_ms: the widest pulse to search for, in milliseconds.
        waterfall: the channels and samples in a cell of the saved waterfall: `"16x16"`, `(16, 16)` or None.
        triggers: whether to save the search's coarse trigger arrays.
        inject: bursts to add before the chain: a CSV file, a DataFrame with `time_s`, `dm` and `snr`, a
            `Burst` or a list of them, or a population such as `"chime"` or `"n=20,dm=100:2000,seed=1"`.
        phase: how many samples before the first one the chain's windows begin. `"l1"` puts them where
            CHIME's live system had them, which is worked out for each beam from its headers.
        beams: replay only these: `72`, `[72, 73]` or `"72,1072-1075"`. The default is all.
        start: where to begin, in seconds (not samples) from each beam's first sample, or in UTC as a
            datetime or as ISO text. It moves back to the start of a window.
        stop: where to end, given like `start`. It moves on to the end of a window.
        remap: where files are now, if a stream file or run-list places them elsewhere: `"OLD=NEW"`,
            `{old: new}` or a list of (old, new) folders.
        ifs: what a filterbank of four IFs holds: "stokes", "coherence", or "auto" to tell from the data.
        strict: whether a bad file is an error. Otherwise it becomes a gap, with a warning.
        segment_s: the most data, in seconds, in one unit of work. The default suits the search and workers.
        workers: how many local processes to use. The default is as many as cores and memory allow.
        scheduler: the address or the scheduler file of a running dask.distributed cluster.
        cluster: a file that says how to submit workers to Slurm or PBS.
        shard: `"3/8"` does the third of eight parts. `merge` finishes the run once all parts are done.
        overwrite: whether to delete the run that is in `out` and start afresh.
        progress: whether to show a progress bar.

    Returns:
        The run. If a beam could not be replayed, its `state` is "failed" and `failures` says why.

    Example:
        >>> run = rfireplay.run("storm", "storm-run", search="chime-l1", phase="l1", beams=72, stop=60)
        >>> run.events.nlargest(3, "snr")
    """
    options = options_among(locals())
    loaded = load_chain(chain, settings=settings, mask=mask, mask_file=mask_file)
    (made,) = replay(inputs, [Variant(loaded, arguments.path("out", out))], options)
    for label, cause in made.failures.items():
        log.warning("%s: beam %s failed: %s", made.path, label, cause)
    return made
