"""The course of a tuning: find the storm, search for a hotfix, test it on held-out data, and write it."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from rfireplay.chain import chain_json, chain_yaml, hotfix_text, load_chain
from rfireplay.errors import InputError
from rfireplay.options import Options
from rfireplay.phrases import counted
from rfireplay.progress import Progress
from rfireplay.replay import PROCESS_BYTES, choose_workers
from rfireplay.tuning import folder as files
from rfireplay.tuning.choosing import FEWEST_EVENTS, StormFinder, usual_length
from rfireplay.tuning.folder import TuningFolder
from rfireplay.tuning.held_out import HeldOut, check_held_out
from rfireplay.tuning.hotfix import Hotfix, Workshop
from rfireplay.tuning.intervals import MOST_HELD_BYTES, TrialInterval
from rfireplay.tuning.journal import Journal, layout_of
from rfireplay.tuning.page import write_tuning_page
from rfireplay.tuning.result import CURED, REDUCED, Tuning, limit_notes, trial_table, verdict_of
from rfireplay.tuning.strategy import EXPECTED_TRIALS, GuidedSearch, excesses
from rfireplay.tuning.subject import Subject
from rfireplay.tuning.trials import MOST_MASK_BYTES, Goal, Trial, TrialRunner

SEARCHING = 0.7  # of the budget. The rest is for the finalists and the held-out data, which are never skipped
MOST_SLOTS = 32  # a round has about 14 trials of each interval, so more workers would stand idle


def run_tuning(
    subject: Subject, workshop: Workshop, goal: Goal, out: Path, options: Options, count: int, budget_s: float
) -> Tuning:
    """`count` is the most intervals to tune on."""
    deadline, ends = (time.time() + share * budget_s for share in (SEARCHING, 1))
    wholes = [extent.interval(workshop.window, workshop.margin) for extent in subject.extents]
    request = {
        "data": [layout_of(whole) for whole in wholes],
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
            journal = Journal(path, pool, slots, progress, ends)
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
    notes = finder.caveats(subject.catalog, stormy=bool(storms))
    searched = {"Searched": [each.describe(goal.min_snr) for each in finder.searched]}
    tuning = Tuning(out, "calm", subject.chain, subject.search.name, goal.min_snr, searched, notes)
    if not storms:
        return tuning, Hotfix()

    parts, later = zip(*(storm.split(goal.min_snr) for storm in storms), strict=True)
    journal.expect(EXPECTED_TRIALS * len(parts))
    trials = TrialRunner(journal, workshop, goal, parts, deadline)
    data = searched | {"Tuned on": list(map(str, parts))}
    if goal.limits.masked is not None and trials.masked > goal.limits.masked:
        present = f"the unchanged chain already leaves {trials.masked:.1%} masked or missing"
        raise InputError(f"--max-masked {goal.limits.masked:g}: {present}; give a larger share")
    tuning = replace(tuning, verdict="unfinished", data=data, culprits=trials.culprits)
    if (trials.false_events["snr"] >= goal.min_snr).sum() < FEWEST_EVENTS / 2:
        notes.append("The storm is too brief to tune on one part and test on another; give more of it.")
        return tuning, Hotfix()

    finalists = GuidedSearch(trials).run()
    if finalists.out_of_time:
        notes.append("The time ran out before the search had settled. Repeat the command to go on with it.")
    good = [trial for trial in finalists.trials if trial.leak <= REDUCED and not excesses(trial, goal.limits)]
    best, held_out = _chosen(good, lambda trial: check_held_out(trials, storms, later, trial.built), notes)
    tried = list(trials.latest.values())
    notes += limit_notes(tried, best, held_out, goal.limits, workshop.axes)
    tuning = replace(tuning, trials=trial_table(tried, best, goal.limits, workshop.axes))
    if best is None or held_out is None:
        return tuning if finalists.out_of_time else replace(tuning, verdict="failed"), Hotfix()
    notes += held_out.caveats
    return replace(
        tuning,
        verdict=verdict_of(held_out),
        data=data | {"Held out": list(map(str, later))},
        chain=best.built.chain,
        changes=[move.describe(workshop.axes) for move in best.hotfix.moves],
        cost=best.built.cost,
        details=held_out,
    ), best.hotfix


def _chosen(
    good: list[Trial], check: Callable[[Trial], HeldOut], notes: list[str]
) -> tuple[Trial | None, HeldOut | None]:
    """The best finalist, unless it has static ranges that the culprit left, and another one cures."""
    if not good:
        return None, None
    first = check(good[0])
    other = next((trial for trial in good if not trial.hotfix.has_ranges and trial.leak <= CURED), good[0])
    if (
        other is not good[0]
        and verdict_of(first) != "cured"
        and verdict_of(second := check(other)) == "cured"
    ):
        notes.append(
            "The first choice had static ranges, and failed on the held-out data. This is the second, so "
            "that data had a part in choosing it."
        )
        return other, second
    return good[0], first


def _general_notes(subject: Subject, workshop: Workshop, goal: Goal, journal: Journal) -> list[str]:
    notes = [*subject.notes, *goal.search.omissions()]
    if journal.faults:
        notes.append(f"{counted(len(journal.faults), 'file')} could not be read, and became gaps.")
    if workshop.refusals:
        notes.append(f"The chain cannot go to L1, so there is no {files.FOR_L1}: {workshop.refusals[0]}.")
    return notes


def _write(folder: TuningFolder, tuning: Tuning, workshop: Workshop, hotfix: Hotfix) -> Tuning:
    body = _hotfix_text(tuning, workshop, hotfix)
    texts = {files.TRIALS: tuning.trials.to_csv(index_label="trial", float_format="%.4g")}
    if next(workshop.fitting([hotfix])).cost is not None:
        texts[files.FOR_L1] = chain_json(tuning.chain)
    elif not workshop.refusals:
        tuning.notes.append(f"This hotfix cannot go to L1, so there is no {files.FOR_L1}.")
    texts[files.HOTFIX] = tuning.comments() + body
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
