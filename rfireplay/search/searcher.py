"""Streams a segment of one beam through every tree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfireplay.kernels.triggers import CELL, GROUP
from rfireplay.samples import CleanBlock, Floats

from .coverage import coverage_bands, useful_trials
from .dedisperser import Dedisperser
from .mask_filler import MaskFiller
from .network import wire
from .plan import IMAGE_ROWS, SearchPlan, Tree
from .results import CANDIDATE, DmTime, Records, SearchResult, Triggers
from .scanner import Scanner
from .weighting import Noise, NoiseBlock, Reblocker, Weigher


@dataclass(frozen=True)
class _Schedule:
    """When a tree has work to do."""

    cells: range  # of arrival time, that the segment owns
    searched: range  # steps that hold those cells, or calibrate them
    summed: range  # steps on which those depend


def _schedule(tree: Tree, own: tuple[int, int], extent: tuple[int, int]) -> _Schedule:
    """A cell belongs to the segment in which it starts, and the very first one to the first segment."""
    cell = tree.binning * CELL
    cells = range(own[0] // cell if own[0] <= extent[0] else -(-own[0] // cell), -(-own[1] // cell))
    first, last = ((c * CELL + tree.shift) // tree.nt for c in (cells.start, cells.stop - 1))
    first -= tree.history - 1
    return _Schedule(cells, range(first, last + 1), range(first + -tree.reach // tree.nt, last + 1))


class Searcher:
    """Finds the pulses that arrive at the lower band edge in samples `own`.

    Feed it, in order, what exists from `plan.lead_in` before that interval to `plan.lead_out` after it.
    `extent` is the interval that the whole run reads, and `seed` seeds any noise fill.
    """

    def __init__(
        self,
        plan: SearchPlan,
        *,
        seed: int,
        own: tuple[int, int],
        extent: tuple[int, int],
        on_triggers: Callable[[Triggers], None] | None = None,
        filler: MaskFiller | None = None,
    ) -> None:
        if not filler and plan.search.running_variance:
            filler = MaskFiller(plan.search.running_variance, plan.axes, seed=seed)
        self.filler, self.own = filler, own
        self.plan, self.extent, self.on_triggers = plan, extent, on_triggers
        self.schedules = [_schedule(tree, own, extent) for tree in plan.trees]
        self.stop_block = max(
            schedule.summed.stop * tree.nt * tree.binning // plan.block
            for tree, schedule in zip(plan.trees, self.schedules, strict=True)
        )
        # No sweep holds data from before the run, so the first minutes need only the shorter delays.
        span = (self.stop_block - extent[0] // plan.block) * plan.block
        trials = {index: useful_trials(plan, tree, span) for index, tree in enumerate(plan.trees)}
        networks = {
            index: wire(plan, plan.trees[index], count, span // plan.trees[index].binning)
            for index, count in trials.items()
            if count
        }
        self.dedisperser = Dedisperser(plan, networks)
        self.scanners = [Scanner(plan, index, trials[index], self.dedisperser) for index in networks]
        self.reblocker = Reblocker(plan)
        self.weigher = Weigher(plan, self.dedisperser, coverage_bands(plan), filler)
        self.data_stop: int | None = None  # the block after the last one that held data
        self.candidates: list[Records] = [np.empty(0, CANDIDATE)]
        cells = [(s.cells, CELL * tree.binning) for tree, s in zip(plan.trees, self.schedules, strict=True)]
        first = min(owned.start * size for owned, size in cells) // plan.image_dt
        stop = -(-max(owned.stop * size for owned, size in cells) // plan.image_dt)
        stop = max(min(stop, -(-extent[1] // plan.image_dt)), first)
        snr = np.full((IMAGE_ROWS, stop - first), np.nan, np.float32)
        self.image = DmTime(first, plan.image_dt, plan.dm_edges, snr)

    def feed(self, block: CleanBlock) -> None:
        for whole in self.reblocker.add(block):
            self._take(whole)

    def finish(self) -> SearchResult:
        for whole in self.reblocker.flush():
            self._take(whole)
        self._fill_gap(self.stop_block)
        self._drain(self.stop_block)
        candidates = np.concatenate(self.candidates)
        candidates["time_s"] = np.maximum(candidates["time_s"], self.extent[0] * self.plan.axes.dt_s)
        return SearchResult(candidates, self.image)

    def _take(self, block: NoiseBlock) -> None:
        if self.filler and block.index * self.plan.block < (self.filler.position or 0):
            return
        if block.index < self.stop_block and block.mask.any():
            self._fill_gap(block.index)
            self._write(block)

    def _write(self, block: NoiseBlock) -> None:
        self._drain(block.index)
        self.data_stop = block.index + 1
        self._run_trees(block.index, self.weigher.write(block))

    def _fill_gap(self, stop: int) -> None:
        """Production fills a gap with noise, until the weights have fallen to 0."""
        filler, nt = self.filler, self.plan.block
        if not filler or filler.position is None:
            return
        shape = self.plan.axes.nfreq, nt
        while filler.position < min(stop * nt, self.extent[1]) and not filler.silent:
            nothing = np.zeros(shape, np.float32), np.zeros((shape[0], nt // 8), np.uint8)
            self._write(NoiseBlock(filler.position // nt, *nothing))
        filler.skip_to(stop * nt)

    def _drain(self, stop: int) -> None:
        """Run through a gap, up to block `stop`, but only until the last sweep has left every ring."""
        if self.data_stop is None:
            return
        trees = [scanner.tree for scanner in self.scanners]
        emptied = max(tree.binning * (tree.reach + 4 * tree.nt) for tree in trees) // self.plan.block + 1
        for index in range(self.data_stop, min(stop, self.data_stop + emptied)):
            self.weigher.write_gap(index, index - self.data_stop)
            self._run_trees(index, None)

    def _run_trees(self, index: int, noise: Noise | None) -> None:
        assert self.data_stop is not None
        block = self.plan.block
        for scanner in self.scanners:
            tree, schedule = scanner.tree, self.schedules[scanner.index]
            scanner.coverage.record(index * block, block, noise)
            steps, partial = divmod((index + 1) * block, tree.nt * tree.binning)
            step = steps - 1
            idle = step * tree.nt - self.data_stop * block // tree.binning
            if partial or step not in schedule.summed or idle > tree.reach + 2 * tree.nt:
                continue
            self.dedisperser.advance(scanner.index, step, idle)
            if step in schedule.searched and (result := scanner.search(step, schedule.cells)):
                self._keep(scanner, max(scanner.first_cell(step), schedule.cells.start), *result)

    def _keep(self, scanner: Scanner, first: int, snr: Floats, candidates: Records) -> None:
        if len(candidates):
            self.candidates.append(candidates)
        self._draw(scanner.tree, first, np.fmax.reduce(snr, axis=(1, 2)))
        if self.on_triggers:
            whole = np.full((scanner.tree.trials // GROUP, *snr.shape[1:]), np.nan, np.float32)
            whole[: len(snr)] = snr
            self.on_triggers(Triggers(scanner.index, first, whole))

    def _draw(self, tree: Tree, first: int, snr: Floats) -> None:
        """Reduce triggers by (group, cell from `first`) into the image."""
        image, cell = self.image, CELL * tree.binning
        groups = (image.dm_edges / self.plan.dm_per_sample - tree.first_sweep) / (GROUP * tree.sweep_step)
        rows = np.flatnonzero((groups[1:] > 0) & (groups[:-1] < len(snr)))
        stop = min(-(-(first + snr.shape[1]) * cell // image.dt), image.first + image.snr.shape[1])
        columns = np.arange(first * cell // image.dt, stop)
        if len(rows) and len(columns):
            snr = np.fmax.reduceat(snr, np.maximum(columns * image.dt // cell - first, 0), axis=1)
            snr = np.fmax.reduceat(snr, np.maximum(groups[rows], 0).astype(np.int64), axis=0)
            place = np.ix_(rows, columns - image.first)
            image.snr[place] = np.fmax(image.snr[place], snr)
