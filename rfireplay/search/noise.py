"""The noise by which a filter's sum is divided, so that S/N has a variance of 1 under any mask.

`Coverage` gives the variance that white noise would have: the kept samples along the sweep or, after the mask
filler, their summed variance. `Calibration` measures how far the real noise departs from that.
"""

import math

import numpy as np

from rfireplay.array_types import Doubles, Floats
from rfireplay.kernels import LANES
from rfireplay.kernels.search.fitting import MaskHistory
from rfireplay.kernels.search.pulse_filters import DEPTHS, HALO, NOISE_BINS
from rfireplay.kernels.search.triggers import NOISE_MARGIN
from rfireplay.kernels.search.weighting import MaskSubbands, sum_along_sweeps
from rfireplay.search.filters import Spectra
from rfireplay.search.plan import MIN_COVERAGE, SearchPlan
from rfireplay.search.trees import Tree, round_up
from rfireplay.search.weighting import BlockNoise

_FILLED_TRIALS = 64  # that share a variance when masked samples are filled, as it then changes slowly
_FILTER_REACH = 12  # bins from its centre, for the widest narrow filter
# S/N is raised by at most 10% over what white noise would give. A chain takes as much of a wide pulse as of
# its noise, so a full correction would put S/N far above that of direct dedispersion, which others quote.
_LEAST_VARIANCE = 1 / 1.1**2
_OUTLIER_SIGMA = 4.0  # a step this far above white noise holds a pulse, and is left out
_SIGNIFICANT_SIGMA = 2.0
_CLIP_SIGMA = 5.0  # so that a faint pulse counts for little
_LEAST_PRODUCTION_VARIANCE = 0.25  # below it the data is not noise, and S/N must stay finite
# Zones in an octave of sweep, and trials measured in each. Production follows a leak at each DM, over a
# long history, while the default search has only a few steps in which to measure a smooth loss.
_ZONES_AND_PROBES = {False: (1, 24), True: (4, 4)}


class Coverage:
    """How much data, and how much noise, lies along each recent sweep of one tree.

    Masks change slowly beside a sample and little between neighbouring trials, so they are dedispersed
    coarsely: by runs of trials, subbands and runs of NOISE_BINS bins.
    """

    def __init__(self, plan: SearchPlan, tree: Tree) -> None:
        layout = plan.layout
        network = plan.network(tree)
        filled = bool(plan.search.running_variance)
        self._tree = tree
        self._channels = plan.axes.nfreq
        self.trials = max(tree.dm_coarse_graining, _FILLED_TRIALS if filled and tree.listed else DEPTHS)
        self._sweeps = tree.middle_sweeps(self.trials) / tree.bin_samples / NOISE_BINS
        apart = self.trials / 2 * tree.sweep_step / tree.bin_samples
        reach = apart + tree.time_coarse_graining / 2 + _FILTER_REACH
        self.radius = min(math.ceil(reach / NOISE_BINS), NOISE_MARGIN)
        nearest = int(np.abs(self._sweeps).argmin())
        self.undispersed = nearest if abs(self._sweeps[nearest]) * NOISE_BINS <= apart + NOISE_BINS else -1

        columns = round_up((network.nt + HALO) / NOISE_BINS, LANES)
        self._width = round_up(columns + 2 * NOISE_MARGIN, 2 * LANES)
        held = network.reach + network.nt
        block = tree.bins(plan.block)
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
        self._block = block
        self._total = np.zeros((len(layout.mask), 1), np.uint32)

    def record(self, index: int, noise: BlockNoise | None) -> None:
        """Note a block, which is missing if there is no `noise`."""
        history = self.history
        tree = self._tree
        columns = self._block // NOISE_BINS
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
        history = self.history
        still = np.zeros(len(self._firsts) - 1)
        variance, means = self._along_sweeps(history.variance, first, spectra.variance_weights, still)
        for chosen, aheads in spectra.scattered:  # a tail also gathers the noise that comes later
            weights = spectra.variance_weights[chosen]
            later, _ = self._along_sweeps(history.variance, first, weights, aheads / NOISE_BINS)
            variance[chosen] = np.maximum(variance[chosen], later)
        if history.variance is not history.kept:
            kept = self._along_sweeps(history.kept, first, np.ones((1, len(still)), np.float32), still)[0]
            variance *= kept > MIN_COVERAGE * self._channels * self._tree.binning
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


class Calibration:
    """The variance of a tree's filters, relative to white noise, measured on a sample of the trials.

    Detrending in time leaves less noise in wide filters, and detrending in frequency leaves less at low DM.
    So the variance is measured in zones of sweep, over the last few steps, and S/N is divided by its root.

    The default search never corrects for variance above that of white noise. That comes from pulses, which
    would then hide themselves, or from interference, which the search is there to show. Production's does.
    """

    def __init__(self, plan: SearchPlan, tree: Tree, spectra: Spectra) -> None:
        self._production = bool(plan.search.running_variance)
        self._history = plan.history(tree)
        self.probe_limit = np.inf if self._production else _CLIP_SIGMA**2
        per_octave, probes = _ZONES_AND_PROBES[self._production]
        size = tree.dm_coarse_graining
        distances = tree.middle_sweeps(size) / (size * max(tree.sweep_step, 1e-9))
        octaves = np.sign(distances) * np.log2(1 + np.abs(distances))
        bounds = np.flatnonzero(np.diff(np.floor(per_octave * octaves), prepend=np.inf, append=np.inf))
        firsts = bounds[:-1]
        sizes = np.diff(bounds)
        # Zone z is measured at position z, and trials between two zones are interpolated.
        positions = np.interp(octaves, octaves[firsts + sizes // 2], range(len(sizes)))
        self.positions = positions.astype(np.float32)
        self.probe_zones = np.full(tree.trials, -1, np.int64)
        for zone, (first, count) in enumerate(zip(firsts * size, sizes * size, strict=True)):
            trials = first + np.arange(probes) * count // probes
            if not tree.listed:  # only these go through every level
                trials += DEPTHS // 2 - trials % DEPTHS
            self.probe_zones[trials] = zone if self._history else -1
        self.probed_groups = np.unique(np.flatnonzero(self.probe_zones >= 0) // size)

        # Values that are less than a filter's width apart, in time or in sweep, are not independent.
        widths = np.maximum(spectra.widths, 2)
        probed = np.bincount(self.probe_zones + 1, minlength=len(sizes) + 1)
        spans = (sizes * size * tree.sweep_step / tree.bin_samples)[:, None] / spectra.spacings[:, None, None]
        distinct = np.minimum(1, (1 + spans / (2 * widths)) / np.maximum(probed[1:, None], 1))
        self._independent = distinct * plan.network(tree).nt / widths
        # The coarse mask describes sweeps of a few bins too poorly for their S/N to be raised.
        self._floors = np.where(np.abs(distances[firsts + sizes // 2]) < 1, 1, _LEAST_VARIANCE)[:, None]
        self.shape = self._independent.shape  # (spectrum, zone, filter)
        self._variances, self._counts = np.zeros((2, self._history, *self.shape), np.float32)
        self._steps = np.full(self._history, np.iinfo(np.int64).min)

    def add(self, step: int, squares: Floats, weights: Floats) -> None:
        """Note a step, as `ScanOutput` describes it."""
        if self._history:
            slot = step % self._history
            weights = weights[..., None]
            self._variances[slot] = squares / np.maximum(weights, 1e-9)
            self._steps[slot] = step
            self._counts[slot] = np.where(squares > 0, weights * self._independent, 0)

    def corrections(self, step: int) -> Floats:
        """What to multiply S/N by, as `NoiseModel` has it."""
        self._counts[self._steps < step - self._history] = 0
        variance = self._running_mean() if self._production else self._noise_removed()
        return np.asarray(np.concatenate([variance, variance[:, -1:]], axis=1) ** -0.5, np.float32)

    def _running_mean(self) -> Doubles:
        """Steps that have no measurement count as white noise."""
        excess = np.where(self._counts > 0, self._variances - 1, 0).sum(axis=0, dtype=np.float64)
        return np.asarray(np.maximum(1 + excess / max(self._history, 1), _LEAST_PRODUCTION_VARIANCE))

    def _noise_removed(self) -> Doubles:
        """A variance from n independent values has the relative error sqrt(2 / n)."""
        variances = self._variances
        highest = 1 + _OUTLIER_SIGMA * np.sqrt(2 / np.maximum(self._counts, 1))
        counts = np.where(variances <= highest, self._counts, 0)
        total = counts.sum(axis=0, dtype=np.float64)
        logarithm = np.log(np.maximum((variances * counts).sum(axis=0) / np.maximum(total, 1e-9), 1e-9))
        # Shrink toward white noise, so that a few samples add no scatter to the S/N.
        significance = np.maximum(logarithm**2 * total / 2, 1e-9)
        logarithm *= np.maximum(1 - _SIGNIFICANT_SIGMA**2 / significance, 0)
        return np.asarray(np.clip(np.exp(logarithm), self._floors, 1))
