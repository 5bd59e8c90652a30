"""Corrects S/N for the noise that a chain removes, by measuring it on a sample of the trials.

Detrending in time leaves less noise in wide filters, and detrending in frequency leaves less at low DM. So
the variance is measured for each filter, in zones of an octave of sweep, over the last few steps.

Variance above that of white noise is never corrected for. It comes from pulses, which would then hide
themselves, or from interference, which the search is there to show.
"""

import numpy as np

from rfireplay.kernels.triggers import GROUP
from rfireplay.samples import Floats

from .filters import after_levelling
from .plan import Doubles, SearchPlan, Tree

_PROBES_PER_ZONE = 24
# S/N is raised by at most 10% over what white noise would give. A chain takes as much of a wide pulse as of
# its noise, so a full correction would put S/N far above that of direct dedispersion, which others quote.
_LEAST_VARIANCE = 1 / 1.1**2
_OUTLIER_SIGMA = 4.0  # a step this far above white noise holds a pulse, and is left out
_SIGNIFICANT_SIGMA = 2.0


class Zones:
    """Runs of a tree's trials in which the noise is alike, and the trials that sample each."""

    def __init__(self, tree: Tree) -> None:
        octaves = np.floor(np.log2(tree.trials / np.arange(1, tree.trials + 1))) * (tree.first_sweep == 0)
        bounds = np.flatnonzero(np.diff(octaves, prepend=-1, append=-1))
        self.firsts, self.sizes = bounds[:-1], np.diff(bounds)
        self.count, self.probed = len(self.sizes), np.minimum(self.sizes, _PROBES_PER_ZONE)
        runs = zip(self.firsts, self.sizes, self.probed, strict=True)
        self.probes = np.concatenate(
            [first + np.arange(count) * size // count for first, size, count in runs]
        )
        self.zone_of_probe = np.repeat(np.arange(self.count), self.probed)
        # Zone z is measured at position z, and trials between two zones are interpolated.
        centres, trials = np.log1p(self.firsts + (self.sizes - 1) / 2), np.log1p(np.arange(tree.trials))
        self.positions = np.interp(trials, centres, np.arange(self.count)).astype(np.float32)


class Calibration:
    """The measured variance of one kind of trial, relative to white noise, over a finite history."""

    def __init__(self, plan: SearchPlan, tree: Tree, zones: Zones, widths: Doubles) -> None:
        """`widths` has the filters' widths in fine bins, by (level, filter)."""
        self.history, self.production = tree.history, bool(plan.search.running_variance)
        self.steps: dict[int, tuple[Doubles, Doubles]] = {}
        floor = np.minimum(_LEAST_VARIANCE / after_levelling(widths, plan, tree), 1)
        # Sweeps shorter than a cell are too poorly described by Coverage to be raised.
        self.floors = np.where((zones.firsts[:, None, None] < GROUP) & (tree.first_sweep == 0), 1, floor)
        # Values that are less than a filter's width apart, in time or in sweep, are not independent.
        spans = zones.sizes[:, None, None] * tree.sweep_step * tree.phases / tree.binning
        distinct = np.minimum(1, (1 + spans / (2 * widths)) / zones.probed[:, None, None])
        self.independence = distinct * (1 << np.arange(tree.levels))[:, None] / widths

    def add(self, step: int, squares: Doubles, counts: Doubles) -> None:
        """Note the sums of squared S/N by (zone, level, filter), and their numbers by (zone, level)."""
        self.steps = {kept: value for kept, value in self.steps.items() if kept > step - self.history}
        counts = counts[..., None]
        self.steps[step] = squares / np.maximum(counts, 1), counts * self.independence

    def corrections(self) -> Floats:
        """What to multiply S/N by, by (zone, level, filter)."""
        variances, counts = (np.array(each) for each in zip(*self.steps.values(), strict=True))
        if self.production:  # steps with no data count as white noise
            excess = ((variances - 1) * (counts > 0))[:-1].sum(axis=0) / (self.history - 1)
            return np.asarray(np.maximum(1 + excess, 0.25) ** -0.5, np.float32)
        counts = counts * (variances <= 1 + _OUTLIER_SIGMA * np.sqrt(2 / np.maximum(counts, 1)))
        total = counts.sum(axis=0)
        logarithm = np.log(np.maximum((variances * counts).sum(axis=0) / np.maximum(total, 1e-9), 1e-9))
        # Shrink toward white noise, so that a few samples add no scatter to the S/N.
        significance = np.maximum(logarithm**2 * total / 2, 1e-9)
        logarithm *= np.maximum(1 - _SIGNIFICANT_SIGMA**2 / significance, 0)
        return (np.clip(np.exp(logarithm), self.floors, 1) ** -0.5).astype(np.float32)
