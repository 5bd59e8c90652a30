"""Measures the noise of each filter on a sample of the trials, and corrects S/N for it.

Detrending in time leaves less noise in wide filters, and detrending in frequency leaves less at low DM. So
the variance is measured in zones of sweep, over the last few steps.

The default search never corrects for variance above that of white noise. That comes from pulses, which would
then hide themselves, or from interference, which the search is there to show. Production's does.
"""

import numpy as np

from rfireplay.array_types import Doubles, Floats
from rfireplay.kernels.search.pulse_filters import DEPTHS
from rfireplay.search.filters import Spectra
from rfireplay.search.plan import SearchPlan
from rfireplay.search.trees import Tree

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


class Calibration:
    """The measured variance of a tree's filters, relative to white noise, over a finite history."""

    def __init__(self, plan: SearchPlan, tree: Tree, spectra: Spectra) -> None:
        self._production, self._history = bool(plan.search.running_variance), plan.history(tree)
        self.probe_limit = np.inf if self._production else _CLIP_SIGMA**2
        per_octave, probes = _ZONES_AND_PROBES[self._production]
        size = tree.dm_coarse_graining
        distances = tree.middle_sweeps(size) / (size * max(tree.sweep_step, 1e-9))
        octaves = np.sign(distances) * np.log2(1 + np.abs(distances))
        bounds = np.flatnonzero(np.diff(np.floor(per_octave * octaves), prepend=np.inf, append=np.inf))
        firsts, sizes = bounds[:-1], np.diff(bounds)
        # Zone z is measured at position z, and trials between two zones are interpolated.
        self.positions = np.interp(octaves, octaves[firsts + sizes // 2], range(len(sizes))).astype(
            np.float32
        )
        self.probe_zones = np.full(tree.trials, -1, np.int64)
        for zone, (first, count) in enumerate(zip(firsts * size, sizes * size, strict=True)):
            trials = first + np.arange(probes) * count // probes
            if not tree.listed:  # only these go through every level
                trials += DEPTHS // 2 - trials % DEPTHS
            self.probe_zones[trials] = zone if self._history else -1
        self.probed_groups = np.unique(np.flatnonzero(self.probe_zones >= 0) // size)

        # Values that are less than a filter's width apart, in time or in sweep, are not independent.
        widths, probed = (
            np.maximum(spectra.widths, 2),
            np.bincount(self.probe_zones + 1, minlength=len(sizes) + 1),
        )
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
            slot, weights = step % self._history, weights[..., None]
            self._variances[slot], self._steps[slot] = squares / np.maximum(weights, 1e-9), step
            self._counts[slot] = weights * self._independent * (squares > 0)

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
        variances, counts = self._variances, self._counts
        counts = counts * (variances <= 1 + _OUTLIER_SIGMA * np.sqrt(2 / np.maximum(counts, 1)))
        total = counts.sum(axis=0, dtype=np.float64)
        logarithm = np.log(np.maximum((variances * counts).sum(axis=0) / np.maximum(total, 1e-9), 1e-9))
        # Shrink toward white noise, so that a few samples add no scatter to the S/N.
        significance = np.maximum(logarithm**2 * total / 2, 1e-9)
        logarithm *= np.maximum(1 - _SIGNIFICANT_SIGMA**2 / significance, 0)
        return np.asarray(np.clip(np.exp(logarithm), self._floors, 1))
