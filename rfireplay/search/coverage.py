"""How much data, and how much noise, lies along each sweep.

Masks change slowly beside a sample and little between neighbouring trials, so they are dedispersed
coarsely: by runs of trials, subbands and runs of NOISE_BINS bins.
"""

import math

import numpy as np

from rfireplay.array_types import Doubles, Floats
from rfireplay.kernels import LANES
from rfireplay.kernels.search.coverage import MaskSubbands, sum_along_sweeps
from rfireplay.kernels.search.measuring import MaskHistory
from rfireplay.kernels.search.pulse_filters import DEPTHS, HALO, NOISE_BINS
from rfireplay.kernels.search.triggers import NOISE_MARGIN
from rfireplay.search.filters import Spectra
from rfireplay.search.plan import SearchPlan
from rfireplay.search.trees import Tree, round_up
from rfireplay.search.weighting import BlockNoise

_FILLED_TRIALS = 64  # that share a variance when masked samples are filled, as it then changes slowly
_FILTER_REACH = 12  # bins from its centre, for the widest narrow filter


class Coverage:
    """The recent noise of one tree."""

    def __init__(self, plan: SearchPlan, tree: Tree) -> None:
        layout, network, filled = plan.layout, plan.network(tree), bool(plan.search.running_variance)
        self._tree, self._channels = tree, plan.axes.nfreq
        self.trials = max(tree.dm_coarse_graining, _FILLED_TRIALS if filled and tree.listed else DEPTHS)
        self._sweeps = tree.middle_sweeps(self.trials) / tree.bin_samples / NOISE_BINS
        apart = self.trials / 2 * tree.sweep_step / tree.bin_samples
        self.radius = min(
            math.ceil((apart + tree.time_coarse_graining / 2 + _FILTER_REACH) / NOISE_BINS), NOISE_MARGIN
        )
        nearest = int(np.abs(self._sweeps).argmin())
        self.undispersed = nearest if abs(self._sweeps[nearest]) * NOISE_BINS <= apart + NOISE_BINS else -1

        self._width = round_up(
            round_up((network.nt + HALO) / NOISE_BINS, LANES) + 2 * NOISE_MARGIN, 2 * LANES
        )
        held, block = network.reach + network.nt, tree.bins(plan.block)
        self.length = length = round_up(held + block + NOISE_BINS * self._width, block)
        kept = np.zeros((len(layout.mask), length // NOISE_BINS + self._width), np.float32)
        totals = np.zeros((0 if filled or tree.listed else len(layout.mask), length + LANES), np.uint32)
        self._firsts = layout.widest.firsts_in(layout.mask)
        self.history = MaskHistory(
            layout.mask.delays,
            layout.mask.spans,
            layout.mask.firsts_in(layout.rings),
            layout.events.holding(layout.mask.bounds[:-1]),
            totals,
            kept,
            np.zeros_like(kept) if filled else kept,
            length // NOISE_BINS,
            held,
        )
        self._block, self._total = block, np.zeros((len(layout.mask), 1), np.uint32)

    def record(self, index: int, noise: BlockNoise | None) -> None:
        """Note a block, which is missing if there is no `noise`."""
        history, tree, columns = self.history, self._tree, self._block // NOISE_BINS
        place = index * columns % history.columns
        kept = variance = np.zeros((1, 1), np.float32)
        if noise:
            samples = tree.samples(NOISE_BINS)
            kept = np.diff(noise.totals[:, ::samples]) * np.float32(tree.binning / samples)
            variance = variance if noise.power is None else noise.power[:, None] * tree.binning
        _store(history.kept, place, columns, kept, self._width)
        if history.variance is not history.kept:
            _store(history.variance, place, columns, variance, self._width)
        if len(history.totals):
            totals = noise.totals[:, : -1 : tree.binning] if noise else self._total
            _store(history.totals, place * NOISE_BINS, self._block, totals, LANES)
            self._total = noise.totals[:, -1:].copy() if noise else self._total

    def variances(self, first: int, spectra: Spectra) -> tuple[Floats, Floats]:
        """`variance` and `white` of the NoiseModel for the series that begin at bin `first`."""
        history, still = self.history, np.zeros(len(self._firsts) - 1)
        variance, means = self._along_sweeps(history.variance, first, spectra.variance_weights, still)
        for chosen, aheads in spectra.scattered:  # a tail also gathers the noise that comes later
            later = self._along_sweeps(
                history.variance, first, spectra.variance_weights[chosen], aheads / NOISE_BINS
            )
            variance[chosen] = np.maximum(variance[chosen], later[0])
        if history.variance is not history.kept:
            kept = self._along_sweeps(history.kept, first, np.ones((1, len(still)), np.float32), still)[0]
            variance *= kept > spectra.least_coverage * self._channels * self._tree.binning
        return variance, spectra.white_scales(means)

    def _along_sweeps(
        self, plane: Floats, first: int, weights: Floats, aheads: Doubles
    ) -> tuple[Floats, Floats]:
        sums = np.zeros((len(weights), len(self._sweeps), self._width), np.float32)
        means = np.empty((len(self._sweeps), len(aheads)), np.float32)
        place = (first // NOISE_BINS - NOISE_MARGIN) % self.history.columns
        subbands = MaskSubbands(self.history.delays, self._firsts, aheads)
        sum_along_sweeps(plane, place, self._sweeps, subbands, weights, sums, means)
        return sums, means


def _store(ring: np.ndarray, place: int, count: int, values: np.ndarray, repeated: int) -> None:
    """Write to a ring whose first `repeated` columns follow it again."""
    ring[:, place : place + count] = values
    if place < repeated:
        ring[:, -repeated:] = ring[:, :repeated]
