"""The course of a tuning: find the storm, search for a hotfix, test it on held-out data, and write it."""

import json
import time
from dataclasses import asdict, replace
from pathlib import Path

from rfireplay.chain import chain_json, chain_yaml, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted
from rfireplay.replay.engine import choose_workers
from rfireplay.replay.job import PROCESS_BYTES
from rfireplay.replay.options import Options
from rfireplay.replay.progress import Progress

from . import folder as files
from .choosing import StormFinder, usual_length
from .folder import TuningFolder
from .held_out import check_held_out
from .hotfix import Hotfix, Workshop
from .intervals import MOST_HELD_BYTES, TrialInterval
from .journal import Journal, key_of
from .page import write_tuning_page
from .result import REDUCED, Tuning, limit_notes, trial_table, verdict_of
from .strategy import EXPECTED_TRIALS, GuidedSearch, excesses
from .subject import Subject
from .trials import MOST_MASK_BYTES, Goal, TrialRunner

SEARCHING = 0.7  # of the budget. The rest is for the finalists and the held-out data, which are never skipped
MOST_SLOTS = 32  # a round has about 14 trials of each interval, so more workers would stand idle


def run_tuning(
    subject: Subject, workshop: Workshop, goal: Goal, out: Path, options: Options, count: int, budget_s: float
) -> Tuning:
    """`count` is the most intervals to tune on."""
    deadline = time.time() + SEARCHING * budget_s
    wholes = [extent.interval(workshop.window, workshop.margin) for extent in subject.extents]
    request = {
        "data": [key_of(whole) for whole in wholes],
        "chain": subject.chain.to_dict()["steps"],
        "search": subject.search.to_dict(),
        "limits": asdict(goal.limits) | {"for_l1": workshop.for_l1},
        "--min-snr": goal.min_snr,
        "--inject": goal.population.to_dict(),
        "--intervals": count,
    }
    folder, workers = TuningFolder(out, request), choose_workers(options)
    slots = min(workers.capacity(_task_bytes(workshop, goal, wholes[0])).slots, MOST_SLOTS)
    with folder.claimed(options.overwrite) as path:
        with workers.session(slots) as pool, Progress("tuning", "trials", show=options.progress) as progress:
            journal = Journal(path, pool, slots, progress)
            journal.expect(EXPECTED_TRIALS)
            tuning, hotfix = _tune(subject, workshop, goal, journal, wholes, count, deadline, out)
            journal.expect(0)
        tuning.notes.extend(_general_notes(subject, workshop, goal, journal))
        return _write(folder, tuning, workshop, hotfix)


def _task_bytes(workshop: Workshop, goal: Goal, whole: TrialInterval) -> int:
    nt = min(whole.nt, usual_length(whole))
    held = min(nt * whole.bytes_per_sample, MOST_HELD_BYTES)
    masks = min(2 * nt * workshop.axes.nfreq, MOST_MASK_BYTES)
    chain = workshop.plan(workshop.chain, whole.beam).memory_bytes
    return PROCESS_BYTES + chain + held + max(goal.search.memory_for(nt), masks)


def _tune(
    subject: Subject,
    workshop: Workshop,
    goal: Goal,
    journal: Journal,
    wholes: list[TrialInterval],
    count: int,
    deadline: float,
    out: Path,
) -> tuple[Tuning, Hotfix]:
    finder = StormFinder(journal, workshop, goal, wholes)
    storms = finder.storms(count, subject.catalog)
    notes = [*filter(None, [finder.coverage(subject.catalog is not None)])]
    looked = [
        f"{each.interval}: {counted(each.count(goal.min_snr), 'false event')}" for each in finder.searched
    ]
    tuning = Tuning(
        out, "calm", subject.chain, subject.search.name, goal.min_snr, {"Searched": looked}, notes
    )
    if not storms:
        return tuning, Hotfix()

    parts, later = zip(*(storm.split(goal.min_snr) for storm in storms), strict=True)
    journal.expect(EXPECTED_TRIALS * len(parts))
    trials = TrialRunner(journal, workshop, goal, parts, deadline)
    finalists = GuidedSearch(trials).run()
    good = [trial for trial in finalists.trials if trial.leak <= REDUCED and not excesses(trial, goal.limits)]
    best = good[0] if good else None
    held_out = check_held_out(trials, storms, later, best.built) if best else None

    tried = list(trials.latest.values())
    if finalists.out_of_time:
        notes.append("The time ran out before the search had settled. Repeat the command to go on with it.")
    notes += limit_notes(tried, best, held_out, goal.limits, workshop.axes)
    data = {"Tuned on": list(map(str, parts))} | ({"Held out": list(map(str, later))} if best else {})
    table = trial_table(tried, best, goal.limits, workshop.axes)
    tuning = replace(tuning, verdict="failed", data=data, culprits=trials.culprits, trials=table)
    if best is None or held_out is None:
        return tuning, Hotfix()
    changes = [move.describe(workshop.axes) for move in best.hotfix.moves]
    found = {"chain": best.built.chain, "changes": changes, "cost": best.built.cost, "details": held_out}
    return replace(tuning, verdict=verdict_of(held_out), **found), best.hotfix  # type: ignore[arg-type]


def _general_notes(subject: Subject, workshop: Workshop, goal: Goal, journal: Journal) -> list[str]:
    notes = [*subject.notes, *goal.search.omissions()]
    if journal.faults:
        notes.append(f"{counted(len(journal.faults), 'file')} could not be read, and became gaps.")
    if workshop.refusals:
        notes.append(f"The chain cannot go to L1, so there is no {files.FOR_L1}: {workshop.refusals[0]}.")
    return notes


def _write(folder: TuningFolder, tuning: Tuning, workshop: Workshop, hotfix: Hotfix) -> Tuning:
    texts = {files.HOTFIX: tuning.comments() + _hotfix_text(tuning, workshop, hotfix)}
    texts[files.TRIALS] = tuning.trials.to_csv(index_label="trial", float_format="%.4g")
    if next(workshop.fitting([hotfix])).cost is not None:
        texts[files.FOR_L1] = chain_json(tuning.chain)
    elif not workshop.refusals:
        tuning.notes.append(f"This hotfix cannot go to L1, so there is no {files.FOR_L1}.")
    measures = None if tuning.held_out is None else json.loads(tuning.held_out.to_json(orient="index"))
    result = {"verdict": tuning.verdict, "changes": tuning.changes, "data": tuning.data, "held_out": measures}
    folder.finish(texts, result | {"culprits": list(map(str, tuning.culprits)), "notes": tuning.notes})
    write_tuning_page(tuning)
    return replace(tuning, chain=load_chain(tuning.path / files.HOTFIX))


def _hotfix_text(tuning: Tuning, workshop: Workshop, hotfix: Hotfix) -> str:
    """A few lines that extend the chain's file or, if that no longer gives this chain, the whole chain."""
    try:
        text = hotfix_text(workshop.chain, **hotfix.keys(workshop.shape))
        if load_chain(text).steps == tuning.chain.steps:
            return text
    except InputError:
        pass
    tuning.notes.append(f"The chain's own file has changed or gone, so {files.HOTFIX} holds the whole chain.")
    return chain_yaml(tuning.chain)
