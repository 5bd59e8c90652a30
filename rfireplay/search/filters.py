"""The pulse shapes that a tree tries, and what each makes of white noise."""

from dataclasses import dataclass

import numpy as np

from rfireplay.kernels.rings import Ints
from rfireplay.kernels.simd import LANES
from rfireplay.kernels.triggers import TAPS
from rfireplay.samples import Floats

from .plan import Doubles, SearchPlan, Tree, scattering_samples, tail_bins

# Taps of the filters in use. Neighbouring widths differ by a quarter at most, wherever they can.
_NARROW, _WIDE, _PRODUCTION = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14), (8, 9, 10, 12, 14), (1, 2, 3, 4)


class Shapes:
    """Filter k of a level has k + 1 taps of 2^level fine bins.

    Sampling, smearing and rounded delays soften a narrow pulse, so our narrow filters have outer taps
    of half height. That gains about 4% over boxcars.
    """

    def __init__(self, tree: Tree) -> None:
        self.edges = np.ones(tree.levels, np.float32)
        self.edges[0] = 0.5
        narrow = _PRODUCTION if tree.production else _NARROW
        # Each filter's height by fine bin.
        self.taps = {
            (level, count - 1): self._taps(level, count)
            for level in range(tree.levels)
            for count in (_WIDE if level else narrow)
        }
        self.most_taps = max(k for _, k in self.taps) + 1
        self.widths = np.ones((tree.levels, LANES))  # in fine bins: of a boxcar with the same area and height
        for place, taps in self.taps.items():
            self.widths[place] = taps.sum() / taps.max()

    def _taps(self, level: int, count: int) -> Floats:
        taps = np.ones(count, np.float32)
        if count > 1:
            taps[[0, -1]] = self.edges[level]
        return np.repeat(taps, 1 << level)


def after_levelling(width: Doubles, plan: SearchPlan, tree: Tree) -> Doubles:
    """The fraction of its variance that a filter of `width` fine bins keeps without each block's mean."""
    part = np.minimum(width * tree.binning / (tree.phases * plan.block), 1)
    return 1 - part * (1 - part / 3)


@dataclass(frozen=True)
class Scattering:
    """One scattering trial of a tree. Each subband is matched with `(1 - decay) decay^j` for `tails` bins."""

    ms: float
    decays: Doubles
    tails: Ints
    aheads: Doubles  # (place, subband): bins after the pulse, between which most of a filter's noise lies
    widths: Doubles  # (level, filter): in fine bins, with the tail
    noise: Doubles  # (level, filter, subband): the variance of a filter on white noise of variance 1 a bin


def scattering_trial(plan: SearchPlan, tree: Tree, shapes: Shapes, scattering_ms: float) -> Scattering:
    tau = scattering_samples(scattering_ms, plan.centres_mhz(plan.subbands), plan.axes) / tree.binning
    decays, tails = np.exp(-1 / np.maximum(tau, 1e-3)), tail_bins(tau, tree.tail)
    size = 1 << int(2 * (tails.max() * tree.phases + (TAPS << tree.levels))).bit_length()
    # A tree of two phases sees each sample in two fine bins.
    responses = np.zeros((len(tau), size))
    for response, decay, tail in zip(responses, decays, tails, strict=True):
        response[: tail * tree.phases] = np.repeat((1 - decay) * decay ** np.arange(tail), tree.phases)
    spectra = np.abs(np.fft.fft(responses)) ** 2 / (tree.phases * size)
    noise = np.zeros((tree.levels, LANES, len(tau)))
    widths = shapes.widths.copy()
    for (level, k), taps in shapes.taps.items():
        white = (spectra * np.abs(np.fft.fft(taps, size)) ** 2).sum(axis=1)
        width = (taps.sum() * responses.sum(axis=1)) ** 2 / (tree.phases * white)
        noise[level, k] = white * after_levelling(width, plan, tree)
        widths[level, k] = width.mean()
    aheads = np.outer((0, 0.5, 1) if scattering_ms else 0, np.minimum(1.5 * tau, tails))
    return Scattering(scattering_ms, decays, tails, aheads, widths, noise)


@dataclass(frozen=True)
class Spectrum:
    """One spectral-index trial within a scattering trial."""

    index: float
    weights: Floats  # of the subbands
    variance_weights: Doubles  # (1 or level, subband)
    scales: Floats  # (level, filter): gives white noise a variance of 1, beside Coverage's gain; 0 if unused


def spectral_trial(plan: SearchPlan, scattering: Scattering, index: float) -> Spectrum:
    centres, channels = plan.centres_mhz(plan.subbands), np.diff(plan.subbands)
    weights = centres**index / (centres**index).max()
    # Under a scattering trial, a subband's share of the noise depends on the width. Take a middling one.
    shares = scattering.noise.sum(axis=1)[: None if scattering.ms else 1] * weights**2
    shares /= shares.max(axis=1, keepdims=True)
    variance = (scattering.noise * weights**2 * channels).sum(axis=2) / (shares * channels).sum(axis=1)[
        :, None
    ]
    scales = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
    return Spectrum(index, weights.astype(np.float32), shares, scales.astype(np.float32))
