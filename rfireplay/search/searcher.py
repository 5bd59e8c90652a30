"""Streams a segment of one beam through every tree.

A `Searcher` takes cleaned blocks, and feeds them to the dedisperser. Whenever a tree has the data for another
step, its `Scanner` makes the triggers and candidates of that step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.search import pulse_filters
from rfireplay.kernels.search.partial_sums import SERIES_PADDING, StepPosition
from rfireplay.kernels.search.pulse_filters import ScanScratch, Trials
from rfireplay.kernels.search.triggers import NO_TRIGGER, NoiseModel, ScanOutput, scan
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search.candidates import CandidateFitter
from rfireplay.search.config import Search
from rfireplay.search.dedisperser import Dedisperser
from rfireplay.search.events import group_events
from rfireplay.search.filters import spectra_of
from rfireplay.search.mask_filler import MaskFiller, starting_filler
from rfireplay.search.noise import Calibration, Coverage
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import CANDIDATE, DmTimeDrawer, Records, SearchResult, Triggers, with_nans
from rfireplay.search.trees import Tree, round_up
from rfireplay.search.weighting import BlockNoise, ChannelWeighting, Reblocker, SearchBlock


class Scanner:
    """Searches one tree, a step at a time: the sums of its rings, the triggers, and their candidates."""

    def __init__(self, plan: SearchPlan, index: int, dedisperser: Dedisperser) -> None:
        self.index = index
        self._dedisperser = dedisperser
        self.tree = tree = plan.trees[index]
        self.network = network = plan.network(tree)
        self._spectra = spectra = spectra_of(plan, tree)
        self.coverage = Coverage(plan, tree)
        self.calibration = calibration = Calibration(plan, tree, spectra)
        self._net = dedisperser.ring_stage(index, spectra.decays)
        self.fitter = CandidateFitter(plan, index, self._net, self.coverage.history, calibration.positions)
        self._trials = Trials(
            tree.first_sweep / tree.bin_samples,
            tree.sweep_step / tree.bin_samples,
            network.nt,
            tree.dm_coarse_graining,
            tree.time_coarse_graining.bit_length() - 1,
            spectra.middles,
            spectra.table,
            calibration.probe_zones,
            calibration.positions,
            calibration.probe_limit,
        )
        count = len(spectra.table)
        pairs = (network.nt + pulse_filters.HALO) // 2
        columns = round_up((network.nt + pulse_filters.HALO) / pulse_filters.NOISE_BINS, LANES)
        self._scratch = ScanScratch(
            aligned_zeros((2, 3, pairs + SERIES_PADDING)),
            aligned_zeros((count, pulse_filters.NARROW_LEVELS + 1, pairs + LANES)),
            aligned_zeros((count, columns)),
            aligned_zeros((count, columns)),
            aligned_zeros((count, pulse_filters.FILTERS)),
            aligned_zeros(count),
        )
        planes = spectra.table["plane"].max() + 1
        self._groups = np.arange(len(calibration.positions))
        shape = planes, len(self._groups), network.nt // tree.time_coarse_graining
        self._snr = np.empty(shape, np.float32)
        self._found = np.empty(shape, np.int64)

    def first_column(self, step: int) -> int:
        """The coarse bin with which a step begins."""
        return (step * self.network.nt - self.network.delay) // self.tree.time_coarse_graining

    def search(self, step: int, columns: range) -> tuple[Floats, Records] | None:
        """The triggers by (plane, DM, time), and the candidates, of those coarse bins that are in `columns`.

        Steps before the first of `columns` must be searched too, as they calibrate those that follow.
        """
        position = self._dedisperser.prepare(self.index, step)
        noise = self._noise(position, step)
        if not (noise.variance.max(axis=(1, 2)) > self._spectra.table["floor"]).any():
            return None
        first = self.first_column(step)
        own = range(max(columns.start - first, 0), min(columns.stop - first, self._snr.shape[2]))
        out = self._scan(position, noise, self._groups if own else self.calibration.probed_groups)
        self.calibration.add(step, out.squares, out.weights)
        if not own:
            return None
        candidates = self.fitter.candidates(position, out, noise.corrections, own)
        return self._snr[..., own.start : own.stop], candidates

    def compile(self) -> None:
        position = self._dedisperser.prepare(self.index, 0)
        self._scan(position, self._noise(position, 0), self._groups[:0])

    def _noise(self, position: StepPosition, step: int) -> NoiseModel:
        coverage = self.coverage
        factors = self.calibration.corrections(step)
        variance, white = coverage.variances(position.first, self._spectra)
        return NoiseModel(variance, coverage.trials, coverage.radius, coverage.undispersed, white, factors)

    def _scan(self, position: StepPosition, noise: NoiseModel, groups: Ints) -> ScanOutput:
        shape = self.calibration.shape
        measured = np.zeros(shape, np.float32), np.zeros(shape[:2], np.float32)
        self._snr.fill(NO_TRIGGER)
        out = ScanOutput(self._snr, self._found, self.fitter.least_trigger, *measured)
        scan(self._net, position, self._trials, noise, self._scratch, out, groups)
        return out


@dataclass(frozen=True)
class _TreeSchedule:
    """When a tree has work to do."""

    drawn: range  # coarse bins of arrival time, that the segment owns
    columns: range  # the same, and at the end of the data those of the sweeps that leave it
    steps: range  # that hold those, or calibrate them
    blocks: range  # on which the steps depend


def _schedule(plan: SearchPlan, tree: Tree, own: tuple[int, int], extent: tuple[int, int]) -> _TreeSchedule:
    """A coarse bin belongs to the segment in which it starts, and the very first one to the first segment."""
    size = tree.coarse_samples
    network = plan.network(tree)
    columns = drawn = range(own[0] // size if own[0] <= extent[0] else -(-own[0] // size), -(-own[1] // size))
    if own[1] >= extent[1] and not tree.listed:  # L1 never sees the end of its stream
        columns = range(drawn.start, drawn.stop + int(max(tree.last_sweep, 0)) // size)
    first, last = (
        (column * tree.time_coarse_graining + network.delay) // network.nt
        for column in (columns.start, columns.stop - 1)
    )
    first -= plan.history(tree)
    start = tree.samples(first * network.nt - network.reach)
    stop = tree.samples((last + 1) * network.nt)
    blocks = range(start // plan.block, -(-stop // plan.block))
    return _TreeSchedule(drawn, columns, range(first, last + 1), blocks)


class Searcher:
    """Finds the pulses that arrive at the lower band edge in samples `own`.

    Feed it, in order, what exists from `plan.lead_in` before that interval to `plan.lead_out` after it.
    `extent` is the interval that the whole run reads; the segment that ends it also gets the pulses that
    arrive later. A search with a running variance needs a `filler`.
    """

    def __init__(
        self,
        plan: SearchPlan,
        *,
        own: tuple[int, int],
        extent: tuple[int, int],
        on_triggers: Callable[[Triggers], None] | None = None,
        filler: MaskFiller | None = None,
    ) -> None:
        assert filler or not plan.search.running_variance, "this search needs a mask filler"
        self.plan = plan
        self._extent = extent
        self._on_triggers = on_triggers
        self._filler = filler
        self._schedules = [_schedule(plan, tree, own, extent) for tree in plan.trees]
        self._stop_block = max(schedule.blocks.stop for schedule in self._schedules)
        first_block = max(min(each.blocks.start for each in self._schedules), extent[0] // plan.block)
        self._data_blocks = range(first_block, min(self._stop_block, -(-extent[1] // plan.block)))
        self._dedisperser = Dedisperser(plan, len(self._data_blocks) * plan.block)
        self._scanners = [Scanner(plan, index, self._dedisperser) for index in range(len(plan.trees))]
        self._reblocker = Reblocker(plan)
        self._weighting = ChannelWeighting(plan, self._dedisperser, filler)
        self._data_stop: int | None = None  # the block after the last one that held data
        self._candidates: list[Records] = [np.empty(0, CANDIDATE)]
        trees = list(zip(plan.trees, self._schedules, strict=True))
        start = min(schedule.drawn.start * tree.coarse_samples for tree, schedule in trees)
        stop = max(schedule.drawn.stop * tree.coarse_samples for tree, schedule in trees)
        self._drawer = DmTimeDrawer(plan, start, min(stop, extent[1]))

    @property
    def candidates(self) -> list[Records]:
        """Those that have been found so far."""
        return list(self._candidates)

    def feed(self, block: CleanBlock) -> None:
        for whole in self._reblocker.add(block):
            self._take(whole)

    def finish(self) -> SearchResult:
        for whole in self._reblocker.flush():
            self._take(whole)
        self._fill_gap(self._stop_block)
        self._pass_gap(self._stop_block)
        candidates = np.concatenate(self._candidates)
        candidates["time_s"] = np.maximum(candidates["time_s"], self._extent[0] * self.plan.axes.dt_s)
        return SearchResult(candidates, self._drawer.image())

    def _take(self, block: SearchBlock) -> None:
        first = (self._filler and self._filler.position) or self._extent[0]
        if first // self.plan.block <= block.index < self._data_blocks.stop and block.mask.any():
            self._fill_gap(block.index)
            self._write(block)

    def _fill_gap(self, stop: int) -> None:
        """Production fills a gap with noise, until the weights have fallen to 0."""
        filler = self._filler
        nt = self.plan.block
        if not filler:
            return
        shape = self.plan.axes.nfreq, nt
        while filler.position < min(stop, self._data_blocks.stop) * nt and not filler.silent:
            nothing = np.zeros(shape, np.float32), np.zeros((shape[0], nt // 8), np.uint8)
            self._write(SearchBlock(filler.position // nt, *nothing))
        filler.skip_to(stop * nt)

    def _write(self, block: SearchBlock) -> None:
        self._pass_gap(block.index)
        self._data_stop = block.index + 1
        self._begin(block.index)
        self._run_trees(block.index, self._weighting.write(block))

    def _begin(self, index: int) -> None:
        self._dedisperser.begin(index * self.plan.block, [index in each.blocks for each in self._schedules])

    def _pass_gap(self, stop: int) -> None:
        """Run through a gap, up to block `stop`, but only until the last sweep has left every tree."""
        if self._data_stop is None:
            return
        emptied = self._data_stop + max(map(self._memory_blocks, self._scanners))
        for index in range(self._data_stop, min(stop, emptied)):
            if index < self._data_stop + self._dedisperser.flush_blocks:
                self._begin(index)
                self._weighting.write_zeros()
            self._run_trees(index, None)

    def _memory_blocks(self, scanner: Scanner) -> int:
        return scanner.tree.samples(scanner.coverage.length) // self.plan.block + 1

    def _run_trees(self, index: int, noise: BlockNoise | None) -> None:
        assert self._data_stop is not None
        for scanner, schedule in zip(self._scanners, self._schedules, strict=True):
            if index not in schedule.blocks or index >= self._data_stop + self._memory_blocks(scanner):
                continue
            scanner.coverage.record(index, noise)
            first = scanner.tree.bins(index * self.plan.block) // scanner.network.nt
            stop = scanner.tree.bins((index + 1) * self.plan.block) // scanner.network.nt
            for step in range(max(first, schedule.steps.start), min(stop, schedule.steps.stop)):
                if result := scanner.search(step, schedule.columns):
                    column = max(scanner.first_column(step), schedule.columns.start)
                    self._keep(scanner.index, column, *result)

    def _keep(self, tree: int, first: int, snr: Floats, candidates: Records) -> None:
        if len(candidates):
            self._candidates.append(candidates)
        snr = snr[..., : max(self._schedules[tree].drawn.stop - first, 0)]
        if snr.size:
            self._drawer.add(tree, first, snr)
        if snr.size and self._on_triggers:
            by_trial = with_nans(snr).reshape(len(self.plan.search.scattering_ms), -1, *snr.shape[1:])
            self._on_triggers(Triggers(tree, first, by_trial.transpose(2, 0, 1, 3)))


def warm_ups(plan: SearchPlan) -> list[Callable[[], object]]:
    """Calls that run a search like `plan` on a little noise, so that an idle worker compiles its kernels.

    Each compiles other kernels, and the slowest to compile come first.
    """
    axes = Axes(32, 1400.0, 1500.0, 1e-3)
    search = Search.model_validate({"dm_max": 10, "running_variance": plan.search.running_variance})
    small = search.plan(axes)

    def scanner() -> Scanner:
        return Scanner(small, 0, Dedisperser(small, small.block))

    def whole_search() -> None:
        noise = np.random.default_rng(0).standard_normal((axes.nfreq, small.block), np.float32)
        block = CleanBlock(0, np.full((axes.nfreq, small.block // 8), 255, np.uint8), noise)
        filler = starting_filler(search, axes, [block], seed=0)
        searcher = Searcher(small, own=block.span, extent=block.span, filler=filler)
        searcher.feed(block)
        searcher.finish()

    return [
        lambda: scanner().compile(),
        lambda: scanner().fitter.compile(),
        whole_search,
        lambda: group_events([np.ones(1, CANDIDATE)], small),
    ]
