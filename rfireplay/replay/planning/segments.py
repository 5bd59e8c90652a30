"""Cutting beams into segments, so that lead-ins cost little and all workers stay busy."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.products import Segment
from rfireplay.replay.stream import WindowGrid
from rfireplay.samples import Axes
from rfireplay.spans import Span

# A segment holds at least this much data, or eight lead-ins. But it is what a kill can lose, so it
# grows past the longest length only to stay at three lead-ins.
_USUAL_S = 600.0
_LONGEST_S = 2400.0
_WORTH_A_CUT = 0.95  # more segments must shorten the job by 5%
_MOST_TRIALS = 48


@dataclass(frozen=True)
class Scan:
    """Windows of a beam with no long gap among them. Nothing outside a scan is replayed or stored."""

    grid: WindowGrid
    windows: range
    occupied: NDArray[np.int64]  # those that hold data, with the ones that only a lead-in reads
    lead_in: int  # in windows
    lead_out: int
    axes: Axes

    def cut(self, seconds: float) -> list[Segment]:
        """Segments that hold equal amounts of data, and at most `seconds` unless a window is longer."""
        own = self._own()
        count = -(-len(own) // max(1, int(seconds / self.window_s + 1e-6)))
        inner = own[np.arange(1, count) * len(own) // max(count, 1)]
        cuts = np.concatenate([[self.windows.start], inner, [self.windows.stop]])
        replayed = np.searchsorted(self.occupied, cuts[1:] + self.lead_out)
        replayed -= np.searchsorted(self.occupied, cuts[:-1] - self.lead_in)
        size = self.grid.window * self.axes.nfreq
        # Starting a task costs about as much as one more window.
        return [
            Segment(self.grid.start(a), self.grid.start(b), (int(n) + 1) * size)
            for a, b, n in zip(cuts[:-1], cuts[1:], replayed, strict=True)
        ]

    @property
    def seconds(self) -> float:
        return max(1, len(self._own())) * self.window_s

    @property
    def lead_s(self) -> float:
        return (self.lead_in + self.lead_out) * self.window_s

    @property
    def window_s(self) -> float:
        return self.grid.window * self.axes.dt_s

    def _own(self) -> NDArray[np.int64]:
        first, stop = np.searchsorted(self.occupied, [self.windows.start, self.windows.stop])
        return self.occupied[first:stop]


def find_scans(
    spans: Sequence[Span], interval: Span, grid: WindowGrid, leads: tuple[int, int], axes: Axes
) -> list[Scan]:
    """Split `interval` at the gaps that are too long for any pulse or variance to reach across.

    A scan goes on for a lead-in after its data, since a pulse can reach the lower band edge there.
    """
    lead_in, lead_out = (-(-samples // grid.window) for samples in leads)
    chosen = grid.touching(*interval)
    reach = grid.start(chosen.start - lead_in), grid.start(chosen.stop + lead_out)
    occupied = np.array(grid.occupied(spans, *reach), np.int64)
    # Without a search there are no lead-ins, and a few lost files should not end a segment.
    longest_gap = max(lead_in + lead_out, round(60 / (grid.window * axes.dt_s)))
    scans = []
    for part in np.split(occupied, np.flatnonzero(np.diff(occupied) > longest_gap + 1) + 1):
        if len(part):
            windows = range(max(part[0] - lead_out, chosen.start), min(part[-1] + 1 + lead_in, chosen.stop))
            if windows:
                scans.append(Scan(grid, windows, part, lead_in, lead_out, axes))
    return scans


def choose_length(scans: Sequence[Scan], slots: int) -> float:
    """The seconds of data per segment with which `slots` workers finish soonest."""
    lead = max(scan.lead_s for scan in scans)
    usual = min(max(_USUAL_S, 8 * lead), max(_LONGEST_S, 3 * lead))
    longest = max(scans, key=lambda scan: scan.seconds)
    windows = round(longest.seconds / longest.window_s)
    fewest = int(np.ceil(longest.seconds / usual))
    counts = {fewest + round(slots * trial / (_MOST_TRIALS - 1)) for trial in range(_MOST_TRIALS)}
    counts |= {max(fewest, slots // len(scans)), -(-fewest // slots) * slots}
    best = usual
    soonest = np.inf
    for seconds in np.ceil(windows / np.array(sorted(counts))) * longest.window_s:
        time = _makespan([segment.work for each in scans for segment in each.cut(seconds)], slots)
        if time < soonest * _WORTH_A_CUT:
            best = float(seconds)
            soonest = time
    return best


def _makespan(work: list[int], slots: int) -> int:
    busy_until = [0] * min(slots, len(work))
    for each in sorted(work, reverse=True):
        heapq.heapreplace(busy_until, busy_until[0] + each)
    return max(busy_until)
