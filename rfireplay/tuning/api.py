"""`rfireplay.tune`: the command of that name, for Python."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from rfireplay import arguments
from rfireplay.acquisition import RUN_MARKER
from rfireplay.bursts import load_injections
from rfireplay.chain import Chain
from rfireplay.errors import InputError
from rfireplay.options import Inputs, Options, SearchChoice
from rfireplay.products import Run
from rfireplay.remap import RemapLike
from rfireplay.studies import THRESHOLD
from rfireplay.tuning.course import run_tuning
from rfireplay.tuning.folder import HOTFIX
from rfireplay.tuning.hotfix import Workshop
from rfireplay.tuning.limits import as_limits, as_seconds
from rfireplay.tuning.result import Tuning
from rfireplay.tuning.subject import subject_of
from rfireplay.tuning.trials import Goal

BUDGET_S, BUDGET_CHANNELS = 300.0, 4096  # with more channels, the default budget grows as the trials do


def tune(
    source: Inputs | Run,
    out: str | Path,
    *,
    chain: str | Path | Chain | None = None,
    settings: str | Sequence[str] | Mapping[str, Any] = (),
    mask: str | Sequence[Any] = (),
    mask_file: str | Path | None = None,
    search: SearchChoice = None,
    max_loss: float | str | Sequence[float | str] | Mapping[str, float] | None = None,
    max_masked: float | str | None = None,
    max_cost: float | None = None,
    offline: bool = False,
    inject: str | Path | Mapping[str, Any] = "chime",
    min_snr: float = THRESHOLD,
    budget: float | str | timedelta | None = None,
    intervals: int = 2,
    phase: int | str | None = None,
    beams: int | str | Sequence[int] | None = (),
    start: float | str | datetime | None = None,
    stop: float | str | datetime | None = None,
    remap: RemapLike = (),
    ifs: str = "auto",
    strict: bool = False,
    workers: int | None = None,
    scheduler: str | Path | None = None,
    cluster: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Tuning:
    """Search for the hotfix with the fewest false triggers that keeps the bursts, as `rfireplay tune` does.

    It tunes on one part of the data and reports on another. Calling it again resumes it.

    Args:
        source: data, as for `run`, or a run or its folder. A run's catalog says where the storms are.
        out: the folder for `best.yaml`, its JSON for L1, the table of trials and the page.
        chain: the chain to start from. The default is the run's, or else `chime-2021-03`.
        settings: changes to that chain, as `--set` takes them.
        mask: more ranges for it to mask, in MHz.
        mask_file: a file of ranges that replaces its static mask.
        search: the search whose triggers count. The default is the run's, or else `chime-l1` for data in
            CHIME's band and `default` for any other.
        max_loss: the share of their S/N that bursts may lose: one number for all of them (0.2 by default),
            or limits by class, as in `{"all": 0.1, "wide": 0.2}` or `"low-dm=15%"`. The classes are `wide`,
            `narrow`, `low-dm`, `high-dm`, `band-limited`, `high-frequency` and `bright`.
        max_masked: the share of the samples that may be masked or missing in all. The default is no limit.
        max_cost: the time that the chain may take in L1, as a multiple of its present time. Default: 1.5.
        offline: whether to try also transforms that L1 does not have.
        inject: the population of the bursts that must be kept, as for `run`.
        min_snr: the S/N from which a false event counts.
        budget: about how long to take, in seconds or as text such as `"20m"`. The default is 5 minutes up to
            4096 channels, and in proportion above that.
        intervals: the most stretches of about a minute to use, however much data there is.
        phase: the offset of the chain's windows in samples, or `"l1"`. The default is the run's, or else 0.
        beams: use only these.
        start: use only data from here on, in seconds (not samples) from each beam's first sample, or in UTC.
        stop: use only data up to here, given like `start`.
        remap: where the input files are now: `"OLD=NEW"` or `{old: new}`.
        ifs: what a filterbank of four IFs holds, as for `run`.
        strict: whether a bad file is an error. Otherwise it becomes a gap, with a warning.
        workers: how many local processes to use. The default is as many as cores and memory allow.
        scheduler: the address or the scheduler file of a running dask.distributed cluster.
        cluster: a file that says how to submit workers to Slurm or PBS.
        overwrite: whether to start afresh, and replace the tuning that is in `out`.
        progress: whether to show a progress bar.

    Returns:
        The tuning. Read its `verdict` before you use its `chain`: it also says when nothing works.

    Example:
        >>> tuning = rfireplay.tune("storm", "tuned", phase="l1", max_loss={"all": 0.1, "wide": 0.2})
        >>> print(tuning.summary())
    """
    options = Options(
        search=search,
        phase=phase or 0,
        beams=beams,
        start=start,
        stop=stop,
        remap=remap,
        ifs=ifs,
        strict=strict,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        overwrite=overwrite,
        progress=progress,
    )
    out, limits = arguments.path("out", out), as_limits(max_loss, max_masked, max_cost)
    min_snr, count = (
        arguments.real("min_snr", min_snr, above=0),
        arguments.whole("intervals", intervals, least=1),
    )
    seconds = None if budget is None else as_seconds(budget)
    if arguments.plain(offline) not in (True, False):
        raise InputError(f"offline={offline!r:.80}: give True or False")
    if (population := load_injections(inject).population) is None:
        raise InputError(
            "--inject: a tuning places its own bursts; give a population, such as chime,snr=15:60"
        )

    changes = {"settings": settings, "mask": mask, "mask_file": mask_file}
    subject = subject_of(source, chain, changes, options, None if phase is None else options.phase, min_snr)
    if subject.chain.source == str((out / HOTFIX).resolve()):
        raise InputError(f"{out / HOTFIX}: this is the chain to be tuned, which must stay; use another --out")
    folders = {Path(file.path).parent for each in subject.extents for file in each.beam.files}
    if (out / RUN_MARKER).exists() or any(
        folder.resolve().is_relative_to(out.resolve()) for folder in folders
    ):
        raise InputError(f"{out}: holds input data or a run; give --out a folder of its own")
    workshop = Workshop(subject.chain, subject.extents[0].beam, bool(offline))
    if limits.cost and workshop.refusals:
        raise InputError(
            f"--max-cost: this chain cannot go to L1 ({workshop.refusals[0]}); leave the limit out"
        )
    goal = Goal(subject.search.plan(workshop.axes), min_snr, population, limits, options.strict)
    seconds = seconds or BUDGET_S * max(workshop.axes.nfreq / BUDGET_CHANNELS, 1)
    return run_tuning(subject, workshop, goal, out, options, count, seconds)
