"""All the tests that need only one beam, on stored data or on data in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rfireplay.samples import CleanBlock
from rfireplay.search import Records, SearchPlan
from rfireplay.sky.coarse import CoarseBlock, CoarseReader, coarsen, column_samples
from rfireplay.sky.evidence import measure
from rfireplay.sky.neighbours import mark_chirp_trains, mark_storm_tails, spare_lone_sweeps, storm_noise
from rfireplay.sky.repetition import mark_sources
from rfireplay.sky.rules import RFI, Verdicts, judge

if TYPE_CHECKING:
    import pandas as pd


def label_beam(events: Records, plan: SearchPlan, read: CoarseReader) -> tuple[Verdicts, Records]:
    """The verdicts on a beam's events, as `group_events` returns them, and the evidence for those."""
    evidence = measure(events, plan, read)
    verdicts = judge(events, evidence, plan.axes)
    # What has passed is measured again, now that the rest has shown which subbands are stormy.
    passed = np.flatnonzero(verdicts.passed())
    if len(passed) and len(rfi := events[verdicts.label == RFI]):
        noise = storm_noise(events[passed], rfi, plan)
        stormy = (noise > 1).any(axis=1)
        again = passed[stormy]
        evidence[again] = measure(events[again], plan, read, noise[stormy])
        for old, new in zip(verdicts, judge(events[again], evidence[again], plan.axes), strict=True):
            old[again] = new
    mark_sources(events, evidence, verdicts, plan.axes)
    mark_chirp_trains(events, evidence, verdicts, plan.axes)
    mark_storm_tails(events, evidence, verdicts)
    spare_lone_sweeps(events, evidence, verdicts, plan)
    return verdicts, evidence


def event_table(events: Records, verdicts: Verdicts) -> pd.DataFrame:
    """The fields of the events that are single numbers, and then `label` and `reason`."""
    import pandas as pd

    columns = {name: events[name] for name in events.dtype.names or () if events[name].ndim == 1}
    words = {"label": pd.array(verdicts.label, "string"), "reason": pd.array(verdicts.reason, "string")}
    return pd.DataFrame(columns | words)


class Labeller:
    """Labels events without a run directory. Feed it the blocks that the `Searcher` is fed, in order."""

    def __init__(self, plan: SearchPlan) -> None:
        self._plan = plan
        self._blocks: list[CoarseBlock] = []

    def feed(self, block: CleanBlock) -> None:
        self._blocks.append(coarsen(block, self._plan.axes))

    def table(self, events: Records) -> pd.DataFrame:
        """The events that `group_events` returned, with their `label` and `reason`."""
        return event_table(events, label_beam(events, self._plan, self._read)[0])

    def _read(self, start: int, stop: int) -> list[CoarseBlock]:
        dt = column_samples(self._plan.axes)
        return [each for each in self._blocks if start - dt * np.size(each.snr, 1) < each.start < stop]
