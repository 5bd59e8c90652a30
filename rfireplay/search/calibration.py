"""Corrects S/N for noise that is not white, by measuring it on a sample of the trials.

Detrending in time leaves less noise in wide filters, and detrending in frequency leaves less at low DM.
Drifts leave more. So the variance is measured for each filter, in zones of an octave of sweep, over the
last few steps.
"""

import numpy as np

from rfireplay.kernels.triggers import GROUP
from rfireplay.samples import Floats

from .filters import Shapes
from .plan import Doubles, Tree

_PROBES_PER_ZONE = 40
_LEAST_VARIANCE = 0.25  # where the chain has removed more of the noise, what is left is not raised further
_OUTLIER_SIGMA = 4.0
_SIGNIFICANT_SIGMA = 2.0


class Zones:
    """Runs of a tree's trials in which the noise is alike, and the trials that sample each."""

    def __init__(self, tree: Tree, shapes: Shapes) -> None:
        octaves = np.floor(
            np.log2(np.maximum(tree.last_sweep / np.maximum(tree.sweeps(), tree.sweep_step), 1))
        )
        bounds = np.flatnonzero(np.diff(octaves, prepend=-1, append=-1))
        if tree.first_sweep > 0:
            bounds = bounds[[0, -1]]
        sizes = np.diff(bounds)
        counts = np.minimum(sizes, _PROBES_PER_ZONE)
        self.count = len(sizes)
        self.probes = np.concatenate(
            [a + np.arange(n) * size // n for a, size, n in zip(bounds, sizes, counts, strict=False)]
        )
        self.zone_of_probe = np.repeat(np.arange(self.count), counts)
        # Zone z is measured at position z, and trials between two zones are interpolated.
        centres = np.log1p(bounds[:-1] + (sizes - 1) / 2)
        self.positions = np.interp(np.log1p(np.arange(tree.trials)), centres, np.arange(self.count)).astype(
            np.float32
        )
        # Sweeps shorter than a cell are too poorly described by Coverage to be raised.
        self.floors = np.where((bounds[:-1] < GROUP) & (tree.first_sweep == 0), 1, _LEAST_VARIANCE)[
            :, None, None
        ]
        # Values that are less than a filter's width apart, in time or in sweep, are not independent.
        spans = (sizes * tree.sweep_step * tree.phases / tree.binning)[:, None, None]
        distinct = np.minimum(1, (1 + spans / (2 * shapes.widths)) / counts[:, None, None])
        self.independence = distinct * (1 << np.arange(tree.levels))[:, None] / shapes.widths


class Calibration:
    """The measured variance of one kind of trial, relative to white noise, over a finite history."""

    def __init__(self, zones: Zones, history: int) -> None:
        self.zones, self.history = zones, history
        self.steps: dict[int, tuple[Doubles, Doubles]] = {}

    def add(self, step: int, squares: Doubles, counts: Doubles) -> None:
        """Note the sums of squared S/N by (zone, level, filter), and their numbers by (zone, level)."""
        self.steps = {kept: value for kept, value in self.steps.items() if kept > step - self.history}
        counts = counts[..., None]
        self.steps[step] = squares / np.maximum(counts, 1), counts * self.zones.independence

    def corrections(self) -> Floats:
        """What to multiply S/N by, by (zone, level, filter)."""
        variances, counts = (np.array(each) for each in zip(*self.steps.values(), strict=True))
        # A bright pulse raises a step or two. Believe in a rise only when most steps show it,
        # counting two white steps before the first.
        ranked = np.sort(
            np.concatenate([np.where(counts > 0, variances, np.inf), np.ones((2, *counts.shape[1:]))]), axis=0
        )
        usual = np.take_along_axis(ranked, ((counts > 0).sum(axis=0, keepdims=True) + 1) // 2, axis=0)
        counts = counts * (variances <= usual * (1 + _OUTLIER_SIGMA * np.sqrt(2 / np.maximum(counts, 1))))
        total = counts.sum(axis=0)
        logarithm = np.log(np.maximum((variances * counts).sum(axis=0) / np.maximum(total, 1e-9), 1e-9))
        # Shrink toward white noise, so that a few samples add no scatter to the S/N.
        significance = np.maximum(logarithm**2 * total / 2, 1e-9)
        logarithm *= np.maximum(1 - _SIGNIFICANT_SIGMA**2 / significance, 0) * (total > 2)
        return (np.maximum(np.exp(logarithm), self.zones.floors) ** -0.5).astype(np.float32)
