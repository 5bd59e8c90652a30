"""The pulse shapes and spectra that a tree tries, and what each makes of white noise.

A filter with taps h, on a dedispersed series D of variance v, has

    S/N = sum(h D) / sqrt(v sum(h^2))

which is highest where h has the shape of the pulse. A boxcar whose width is wrong by a factor r keeps
1 / sqrt(r) of that, so a few widths to an octave are enough. Listed trees use the four shapes of bonsai,
CHIME's dedisperser. A spectral index a weights each subband by f^a, and a scattering trial adds a tail
exp(-t / tau) to the filter.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels.search.pulse_filters import DEPTHS, FILTERS, NARROW_LEVELS, SPECTRUM, WIDE_TAPS
from rfireplay.kernels.search.rings import Table
from rfireplay.search.network import scattering_samples
from rfireplay.search.plan import MIN_COVERAGE, SearchPlan
from rfireplay.search.trees import Tree

_MIN_SUBBAND_COVERAGE = 0.25  # or else a subband trial could rest on a handful of channels
_WIDTH_MARGIN = 1.3  # filters go this far beyond the widest pulse, so that one of them is about as wide
_BONSAI_SHAPES = [1], [1, 1], [1, 3, 1], [1, 2, 2, 1]
_SOFT_SHAPES = [1], [1, 1], [1, 2, 1]  # sampling and rounded delays soften the narrowest pulses


def filter_taps(tree: Tree) -> dict[int, Doubles]:
    """The height of each filter by bin, under its place in the kernel's tables."""
    if tree.listed:
        return {k: np.array(taps, np.float64) for k, taps in enumerate(_BONSAI_SHAPES)}
    filters = {k: np.array(taps, np.float64) for k, taps in enumerate(_SOFT_SHAPES)}
    for level in range(1, NARROW_LEVELS + 1):
        counts = range(2, (WIDE_TAPS if level == NARROW_LEVELS else 3) + 1)
        filters |= {4 * level + count - 1: np.ones(count << level) for count in counts}
    return {k: taps for k, taps in filters.items() if len(taps) <= _WIDTH_MARGIN * tree.widest}


@dataclass(frozen=True)
class Spectra:
    """Every weighting of the subbands that a tree tries, with and without scattering, by spectrum."""

    table: Table
    indices: Doubles
    scattering_ms: Doubles
    spacings: Ints  # trials between those that a spectrum uses
    middles: Floats  # the middle tap of each level's filter of three
    widths: Doubles  # by filter, in bins
    decays: Doubles  # (scattering trial, widest subband)
    noise: Doubles  # (spectrum, filter, widest subband): the variance that a unit variance there adds
    variance_weights: Floats  # (spectrum, widest subband): the same for a middling filter
    scattered: list[tuple[Ints, Doubles]]  # spectra with one tail, and how far it looks ahead in each subband

    def white_scales(self, variances: Floats) -> Floats:
        """By (spectrum, 1 or row, filter), given the variance by (row, widest subband).

        Under scattering a subband's share of the noise depends on the filter, so the mask matters.
        """
        if not self.scattered:
            return self._unscattered_scales
        return self._scales(variances + np.float32(1e-30))

    @functools.cached_property
    def _unscattered_scales(self) -> Floats:
        return self._scales(np.ones((1, self.noise.shape[2]), np.float32))

    def _scales(self, variances: Floats) -> Floats:
        filtered = np.einsum("sfb,rb->srf", self.noise, variances)
        plain = np.einsum("sb,rb->sr", self.variance_weights.astype(np.float64), variances)[..., None]
        squares = np.divide(plain, filtered, out=np.zeros(filtered.shape), where=filtered > 0)
        return np.ascontiguousarray(np.sqrt(squares), np.float32)


@functools.lru_cache(maxsize=64)
def spectra_of(plan: SearchPlan, tree: Tree) -> Spectra:
    search = plan.search
    widest = plan.layout.widest
    filters = filter_taps(tree)
    count = len(widest)
    channels = np.diff(widest.bounds)
    freqs = plan.axes.centres_mhz()
    tails = [ms for ms in search.scattering_ms if ms]
    centres = plan.centres_mhz(widest.bounds)
    taus = {ms: scattering_samples(ms, centres, plan.axes) / tree.bin_samples for ms in search.scattering_ms}
    longest_tail = plan.network(tree).tail
    decays = {ms: decays_of(tau, longest_tail) for ms, tau in taus.items()}
    filter_noise = {ms: _filter_noise(filters, each, tree) for ms, each in decays.items()}

    pairs = list(itertools.product(search.scattering_ms, search.spectral_indices))
    kinds = [(plane, 0, count) for plane in range(len(pairs))]
    if plan.subband_trials:
        plainest = min(range(len(pairs)), key=lambda plane: (pairs[plane][0], abs(pairs[plane][1])))
        kinds += [(plainest, first, stop) for first, stop in _parts(count)]
    table = np.zeros(len(kinds), SPECTRUM)
    spacings = np.ones(len(kinds), np.int64)
    noise = np.zeros((len(kinds), 4 if tree.listed else FILTERS, count))
    for s, (plane, first, stop) in enumerate(kinds):
        ms, index = pairs[plane]
        row = table[s]
        weights = np.add.reduceat((freqs / freqs.mean()) ** index, widest.bounds[:-1]) / channels
        row["weights"][first:stop] = weights[first:stop] / weights[first:stop].max()
        row["first"] = first
        row["stop"] = stop
        row["plane"] = plane
        row["scattering"] = tails.index(ms) if ms else -1
        if stop - first < count:  # a sweep takes less time to cross a part of the band
            crossed = np.ptp(plan.layout.channel_delays[widest.bounds[first] : widest.bounds[stop]])
            spacings[s] = min(2 ** round(-math.log2(max(crossed, 1 / DEPTHS))), DEPTHS)
        row["depths"] = _depths(tree, max(filters) // 4, int(spacings[s]))
        noise[s] = filter_noise[ms][: noise.shape[1]] * row["weights"][:count].astype(np.float64) ** 2

    table["together"] = 1
    for s in range(len(pairs) - 1):  # two spectral indices share the work of reading their terms
        if table["together"][s] and pairs[s][0] == pairs[s + 1][0]:
            table["together"][s : s + 2] = 2, 0

    middling = noise[:, sorted(filters)[len(filters) // 2]]
    variance_weights = middling / middling.max(axis=1, keepdims=True)
    if not search.running_variance:  # a filled variance has no scale to compare with
        least = np.where(table["stop"] - table["first"] < count, _MIN_SUBBAND_COVERAGE, MIN_COVERAGE)
        table["floor"] = least * (variance_weights @ channels) * tree.binning
    widths = np.ones(noise.shape[1])
    widths[list(filters)] = [taps.sum() ** 2 / (taps**2).sum() for taps in filters.values()]
    scattering_ms, indices = np.array(pairs, np.float64)[table["plane"]].T
    return Spectra(
        table,
        indices,
        scattering_ms,
        spacings,
        np.array([filters[2][1]] + [1] * (NARROW_LEVELS - 1), np.float32),
        widths,
        np.array([decays[ms] for ms in tails]).reshape(len(tails), count),
        noise,
        variance_weights.astype(np.float32),
        [(np.flatnonzero(scattering_ms == ms), np.minimum(taus[ms], longest_tail / 2)) for ms in tails],
    )


def decays_of(tau: Doubles, longest_tail: int) -> Doubles:
    """What is left of a tail after one bin. A tail that outlasts the bins that are read is cut short."""
    return np.where(tau > 0, np.exp(-1 / np.clip(tau, 1e-2, max(longest_tail / 3, 1e-2))), 0)


def _filter_noise(filters: dict[int, Doubles], decays: Doubles, tree: Tree) -> Doubles:
    """The variance of each filter, after each tail, on white noise with a variance of 1 a bin.

    By Parseval's theorem it is the mean over frequency of the product of their power spectra.
    """
    size = 4096
    noise = np.zeros((FILTERS, len(decays)))
    turns = np.exp(-2j * np.pi * np.arange(size) / size)
    power = np.abs((1 - decays[:, None]) / (1 - decays[:, None] * turns)) ** 2
    if tree.upsampling > 1:  # each sample is then in two bins
        power *= np.abs(1 + turns) ** 2 / 2
    for k, taps in filters.items():
        noise[k] = (power * np.abs(np.fft.fft(taps, size)) ** 2).mean(axis=1)
    return noise


def _parts(count: int) -> list[tuple[int, int]]:
    """Halves, quarters and so on. One of them keeps at least 0.7 of the S/N of any run of subbands."""
    sizes = [1 << k for k in range(count.bit_length()) if 1 << k < count]
    return sorted({(first, min(first + size, count)) for size in sizes for first in range(0, count, size)})


def _depths(tree: Tree, top_level: int, spacing: int) -> Ints:
    """How many levels each trial goes through. A level's trials are about its narrowest filter apart."""
    step = tree.sweep_step / tree.bin_samples
    depths = np.zeros(DEPTHS, np.int64)
    for level in range(min(top_level, NARROW_LEVELS) + 1):
        doublings = max(round(math.log2(2 ** (level + 1) / max(step, 1e-9))), 0)
        apart = spacing << doublings if level else spacing
        depths += (np.arange(DEPTHS) - DEPTHS // 2) % min(apart, DEPTHS) == 0
    return depths
