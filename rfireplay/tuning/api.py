"""`rfireplay.tune`: find the storm, search for a hotfix, test it on held-out data, and write it."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from rfireplay import arguments
from rfireplay.acquisition import RUN_MARKER
from rfireplay.bursts import load_injections
from rfireplay.chain import Chain, chain_json, chain_yaml, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.options import Inputs, Options, SearchChoice, options_among
from rfireplay.phrases import counted
from rfireplay.products import Run, as_min_snr
from rfireplay.progress import Progress
from rfireplay.remap import RemapLike
from rfireplay.replay import PROCESS_BYTES, Needs, choose_workers
from rfireplay.studies import THRESHOLD
from rfireplay.tuning import thresholds
from rfireplay.tuning.choosing import IntervalChooser, SearchedInterval, usual_length
from rfireplay.tuning.held_out import HeldOut, check_held_out
from rfireplay.tuning.hotfix import HotfixBuilder, TrialChain
from rfireplay.tuning.inputs import TuningInput, tuning_input
from rfireplay.tuning.journal import FOR_L1, HOTFIX, TRIALS, Journal, TuningFolder, layout_of
from rfireplay.tuning.limits import as_limits, as_seconds
from rfireplay.tuning.page import write_tuning_page
from rfireplay.tuning.result import Tuning, limit_notes, trial_table, verdict_of
from rfireplay.tuning.strategy import GuidedSearch, excesses
from rfireplay.tuning.streams import TrialInterval
from rfireplay.tuning.trials import Trial, TrialRunner, TuningSetup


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
        intervals: the most intervals of about a minute to use, however much data there is.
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
    options = options_among(locals(), phase=phase or 0, inject=None)  # a tuning places its own bursts
    out = arguments.path("out", out)
    limits = as_limits(max_loss, max_masked, max_cost)
    min_snr = as_min_snr(min_snr)
    count = arguments.whole("intervals", intervals, least=1)
    budget_s = None if budget is None else as_seconds(budget)
    if arguments.plain(offline) not in (True, False):
        raise InputError(f"offline={offline!r:.80}: give True or False")
    if (population := load_injections(inject).population) is None:
        raise InputError(
            "--inject: a tuning places its own bursts; give a population, such as chime,snr=15:60"
        )

    changes = {"settings": settings, "mask": mask, "mask_file": mask_file}
    given = tuning_input(source, chain, changes, options, None if phase is None else options.phase, min_snr)
    if given.chain.source == str((out / HOTFIX).resolve()):
        raise InputError(f"{out / HOTFIX}: this is the chain to be tuned, which must stay; use another --out")
    folders = {Path(file.path).parent for part in given.parts for file in part.beam.files}
    if (out / RUN_MARKER).exists() or any(each.resolve().is_relative_to(out.resolve()) for each in folders):
        raise InputError(f"{out}: holds input data or a run; give --out a folder of its own")
    builder = HotfixBuilder(given.chain, given.parts[0].beam, bool(offline))
    if limits.cost and builder.refusals:
        raise InputError(
            f"--max-cost: this chain cannot go to L1 ({builder.refusals[0]}); leave the limit out"
        )
    setup = TuningSetup(builder, given.search.plan(builder.axes), min_snr, population, limits, options.strict)
    budget_s = budget_s or thresholds.BUDGET_S * max(builder.axes.nfreq / thresholds.BUDGET_CHANNELS, 1)
    return _tune(given, setup, out, options, count, budget_s)


def _tune(
    given: TuningInput, setup: TuningSetup, out: Path, options: Options, count: int, budget_s: float
) -> Tuning:
    """`count` is the most intervals to tune on."""
    began = time.time()
    builder = setup.builder
    wholes = [part.interval(builder.window, builder.margin) for part in given.parts]
    catalog = [part.events for part in given.parts if part.events is not None]
    request = {
        "data": list(map(layout_of, wholes)),
        "chain": given.chain.to_dict()["steps"],
        "search": given.search.to_dict(),
        "limits": asdict(setup.limits) | {"for_l1": builder.for_l1},
        "--min-snr": setup.min_snr,
        "--inject": setup.population.to_dict(),
        "--intervals": count,
    }
    folder = TuningFolder(out, request)
    workers = choose_workers(options)
    slots = min(workers.capacity(_task_bytes(setup, wholes[0])).slots, thresholds.MOST_SLOTS)
    needs = Needs({folder for whole in wholes for folder in whole.beam.outline.folders})
    with folder.claimed(options.overwrite) as path:
        with (
            workers.session(slots, needs) as pool,
            Progress("tuning", "trials", show=options.progress) as progress,
        ):
            journal = Journal(path, pool, slots, progress, began + budget_s)
            journal.expect(thresholds.EXPECTED_TRIALS)
            chooser = IntervalChooser(journal, setup, wholes, catalog)
            storms = chooser.choose(count)
            data = {"Searched": [each.describe(setup) for each in chooser.searched]}
            notes = chooser.caveats(chosen=bool(storms))
            tuning = Tuning(out, "unfinished", given.chain, given.search.name, setup.min_snr, data, notes)
            best = builder.unchanged
            if storms:
                tuning, best = _find_hotfix(
                    tuning, journal, setup, storms, began + thresholds.SEARCHING * budget_s
                )
            elif not chooser.has_storm():
                tuning = replace(tuning, verdict="calm")
            journal.expect(0)
        notes += [*given.notes, *setup.search.omissions()]
        if journal.faults:
            notes.append(f"{counted(len(journal.faults), 'file')} could not be read, and became gaps.")
        return _write(folder, tuning, builder, best)


def _task_bytes(setup: TuningSetup, whole: TrialInterval) -> int:
    nt = min(whole.nt, usual_length(whole))
    held = min(nt * whole.bytes_per_sample, thresholds.MOST_HELD_BYTES)
    masks = min(2 * nt * setup.axes.nfreq, thresholds.MOST_MASK_BYTES)
    chain = setup.builder.unchanged.plan(whole.beam).memory_bytes
    return PROCESS_BYTES + chain + held + max(setup.search.memory_for(nt), masks)


def _find_hotfix(
    tuning: Tuning, journal: Journal, setup: TuningSetup, storms: list[SearchedInterval], deadline: float
) -> tuple[Tuning, TrialChain]:
    """Search on the first part of each storm, and test on the rest. This adds to the notes and data."""
    limits = setup.limits
    notes = tuning.notes
    parts, later = zip(*(storm.split(setup.min_snr) for storm in storms), strict=True)
    journal.expect(thresholds.EXPECTED_TRIALS * len(parts))
    trials = TrialRunner(journal, setup, parts, deadline)
    if limits.masked is not None and trials.masked > limits.masked:
        present = f"the unchanged chain already leaves {trials.masked:.1%} masked or missing"
        raise InputError(f"--max-masked {limits.masked:g}: {present}; give a larger share")
    tuning.data["Tuned on"] = list(map(str, parts))
    tuning = replace(tuning, culprits=trials.culprits)
    if setup.count(trials.false_events) < thresholds.FEWEST_EVENTS / 2:
        notes.append("The storm is too brief to tune on one part and test on another; give more of it.")
        return tuning, setup.builder.unchanged

    search = GuidedSearch(trials)
    good = [
        trial for trial in search.run() if trial.leak <= thresholds.REDUCED and not excesses(trial, limits)
    ]
    if search.out_of_time:
        notes.append("The time ran out before the search had settled. Repeat the command to go on with it.")
    best, held_out = _chosen(good, lambda trial: check_held_out(trials, storms, later, trial.tried), notes)
    every = list(trials.latest.values())
    notes += limit_notes(every, best, held_out, setup)
    tuning = replace(tuning, trials=trial_table(every, best, setup))
    if best is None or held_out is None:
        return replace(
            tuning, verdict="unfinished" if search.out_of_time else "failed"
        ), setup.builder.unchanged

    notes += held_out.caveats
    tuning.data["Held out"] = list(map(str, later))
    changes = [move.describe(setup.axes) for move in best.tried.hotfix.moves]
    tuning = replace(tuning, chain=best.tried.chain, changes=changes, cost=best.tried.cost)
    return replace(tuning, verdict=verdict_of(held_out), details=held_out), best.tried


def _chosen(
    good: list[Trial], check: Callable[[Trial], HeldOut], notes: list[str]
) -> tuple[Trial | None, HeldOut | None]:
    """The best finalist, unless it has static ranges that the culprit left, and another one cures."""
    if not good:
        return None, None
    first = check(good[0])
    other = next(
        (trial for trial in good if not trial.tried.hotfix.has_ranges and trial.leak <= thresholds.CURED),
        good[0],
    )
    if other is good[0] or verdict_of(first) == "cured" or verdict_of(second := check(other)) != "cured":
        return good[0], first
    notes.append(
        "The first choice had static ranges, and failed on the held-out data. This is the second, so "
        "that data had a part in choosing it."
    )
    return other, second


def _write(folder: TuningFolder, tuning: Tuning, builder: HotfixBuilder, best: TrialChain) -> Tuning:
    texts = {TRIALS: tuning.trials.to_csv(index_label="trial", float_format="%.4g")}
    if builder.refusals:
        tuning.notes.append(f"The chain cannot go to L1, so there is no {FOR_L1}: {builder.refusals[0]}.")
    elif best.cost is None:
        tuning.notes.append(f"This hotfix cannot go to L1, so there is no {FOR_L1}.")
    else:
        texts[FOR_L1] = chain_json(best.chain)
    if (body := _as_extension(builder, best)) is None:
        tuning.notes.append(f"The chain's own file has changed or gone, so {HOTFIX} holds the whole chain.")
    texts[HOTFIX] = tuning.comments() + (body or chain_yaml(best.chain))
    measures = None if tuning.held_out is None else json.loads(tuning.held_out.to_json(orient="index"))
    result = {"verdict": tuning.verdict, "changes": tuning.changes, "data": tuning.data, "held_out": measures}
    folder.finish(texts, result | {"culprits": list(map(str, tuning.culprits)), "notes": tuning.notes})
    write_tuning_page(tuning)
    return replace(tuning, chain=load_chain(tuning.path / HOTFIX))


def _as_extension(builder: HotfixBuilder, best: TrialChain) -> str | None:
    """A few lines that extend the chain's file, unless that no longer gives this chain."""
    try:
        text = hotfix_text(builder.chain, **best.hotfix.keys(builder.shape))
        return text if load_chain(text).steps == best.chain.steps else None
    except InputError:
        return None
