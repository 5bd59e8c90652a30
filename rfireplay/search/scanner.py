"""Searches one tree, a step at a time: the sums of its rings, the triggers, and their candidates."""

import numpy as np

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.search.partial_sums import SERIES_PADDING, StepPosition
from rfireplay.kernels.search.pulse_filters import (
    FILTERS,
    HALO,
    NARROW_LEVELS,
    NOISE_BINS,
    ScanScratch,
    Trials,
)
from rfireplay.kernels.search.triggers import NO_TRIGGER, NoiseModel, ScanOutput, scan
from rfireplay.search.calibration import Calibration
from rfireplay.search.candidates import Measurer
from rfireplay.search.coverage import Coverage
from rfireplay.search.dedisperser import Dedisperser
from rfireplay.search.filters import spectra_of
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import Records
from rfireplay.search.trees import round_up


class Scanner:
    def __init__(self, plan: SearchPlan, index: int, dedisperser: Dedisperser) -> None:
        self.index, self._dedisperser = index, dedisperser
        self.tree = tree = plan.trees[index]
        self.network = network = plan.network(tree)
        self._spectra = spectra = spectra_of(plan, tree)
        self.coverage = Coverage(plan, tree)
        self.calibration = calibration = Calibration(plan, tree, spectra)
        self._net = dedisperser.ring_stage(index, spectra.decays)
        self.measurer = Measurer(plan, index, self._net, self.coverage.history, calibration.positions)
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
        count, pairs = len(spectra.table), (network.nt + HALO) // 2
        columns = round_up((network.nt + HALO) / NOISE_BINS, LANES)
        self._scratch = ScanScratch(
            aligned_zeros((2, 3, pairs + SERIES_PADDING)),
            aligned_zeros((count, NARROW_LEVELS + 1, pairs + LANES)),
            aligned_zeros((count, columns)),
            aligned_zeros((count, columns)),
            aligned_zeros((count, FILTERS)),
            aligned_zeros(count),
        )
        planes, self._groups = spectra.table["plane"].max() + 1, np.arange(len(calibration.positions))
        shape = planes, len(self._groups), network.nt // tree.time_coarse_graining
        self._snr, self._found = np.empty(shape, np.float32), np.empty(shape, np.int64)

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
        candidates = self.measurer.candidates(position, out, noise.corrections, own)
        return self._snr[..., own.start : own.stop], candidates

    def compile(self) -> None:
        position = self._dedisperser.prepare(self.index, 0)
        self._scan(position, self._noise(position, 0), self._groups[:0])

    def _noise(self, position: StepPosition, step: int) -> NoiseModel:
        coverage, corrections = self.coverage, self.calibration.corrections(step)
        variance, white = coverage.variances(position.first, self._spectra)
        return NoiseModel(
            variance, coverage.trials, coverage.radius, coverage.undispersed, white, corrections
        )

    def _scan(self, position: StepPosition, noise: NoiseModel, groups: Ints) -> ScanOutput:
        shape = self.calibration.shape
        measured = np.zeros(shape, np.float32), np.zeros(shape[:2], np.float32)
        self._snr.fill(NO_TRIGGER)
        out = ScanOutput(self._snr, self._found, self.measurer.least_trigger, *measured)
        scan(self._net, position, self._trials, noise, self._scratch, out, groups)
        return out
