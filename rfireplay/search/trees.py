"""Chooses a search's trees: runs of DM trials that share a time resolution.

Trials are laid out by their *sweep*: the samples that a pulse takes to cross the band of the data. It is
negative below the DM at which the data was dedispersed already.

A channel of width B MHz at f MHz smears a pulse over 2 K_DM DM B / f^3 seconds. So pulses at high DM are
wide, and lose little in coarser bins and trials. Each later tree doubles both, and so costs half as much.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Doubles
from rfireplay.kernels.search.pulse_filters import DEPTHS, NOISE_BINS, WIDE_TAPS
from rfireplay.kernels.search.rings import PAIRS
from rfireplay.samples import Axes
from rfireplay.search.settings import FixedTree, SearchSettings
from rfireplay.search.subbands import FEW_CHANNELS, smearing_at
from rfireplay.sweeps import delay_s

WIDEST_FILTER = NOISE_BINS * WIDE_TAPS  # bins
WIDEST_FIT = 1.25 * WIDEST_FILTER
_WIDE_BINNING = 8  # of a tree for the pulses that are too wide for another, over that one's

# Time and DM may be coarser once a channel's own smearing has widened every pulse. Each pair is the smearing
# at mid-band, in samples, up to which a tree serves, and the samples of sweep between its trials. Beyond
# them each tree doubles the smearing, the binning and the step. These keep 0.9 of the narrowest pulse's S/N.
_UNBINNED = ((0.8, 2), (1.6, 3), (3.3, 4))
_LEAST_SMEARING = 0.79 / 16384  # per sample of sweep. This is CHIME's, and finer plans need too much memory
_CHEAP_CHANNELS = 2048  # up to this many, a plan that is twice as fine still costs little
_SMALL_TREE = 2048  # trials; such a tree costs more in bookkeeping than its coarser step saves
_LAST_TREE_EXTENSION = 1.25  # a tree goes this much further, to save one that would be very short

# Data with few channels is often coherently dedispersed, with nothing in its header to say so, and is cheap
# to search. It is planned as if it had half of CHIME's channels, and in bins of a millisecond at most.
_FEW_CHANNELS_SMEARING = 2 * _LEAST_SMEARING
_FEW_CHANNELS_BIN_S = 1e-3
_FEW_CHANNELS_SAMPLE_S = 80e-6  # faster data gets fewer trials, so that a second of it costs no more
_FEW_CHANNELS_REACH = 64  # times the DM at which an incoherent channel would smear a pulse away
_LONGEST_SMEARING_S = 0.25  # chains detrend over a second or two, and so remove what is smeared further


@dataclass(frozen=True)
class Tree:
    """A bin is `binning / upsampling` samples. Sweeps and their steps are in samples."""

    binning: int
    upsampling: int
    first_sweep: float
    sweep_step: float
    trials: int
    partial_step: float  # between the sums of a subband, across that subband
    widest: float  # bins
    smeared_sweep: float = 0  # every pulse is smeared at least as much as one of this sweep
    listed: bool = False  # as production has it: four pulse shapes, and no second measurement
    dm_coarse_graining: int = DEPTHS
    time_coarse_graining: int = NOISE_BINS

    @property
    def bin_samples(self) -> float:
        return self.binning / self.upsampling

    @property
    def last_sweep(self) -> float:
        return self.first_sweep + self.sweep_step * (self.trials - 1)

    @property
    def coarse_samples(self) -> int:
        return self.time_coarse_graining * self.binning // self.upsampling

    def bins(self, samples: int) -> int:
        return samples * self.upsampling // self.binning

    def samples(self, bins: int) -> int:
        return -(-bins * self.binning // self.upsampling)

    def middle_sweeps(self, trials: int) -> Doubles:
        """The sweep in the middle of each run of so many trials."""
        return self.first_sweep + self.sweep_step * (np.arange(0, self.trials, trials) + (trials - 1) / 2)


@dataclass(frozen=True)
class Smearing:
    """How much a channel at mid-band smears a pulse, in samples, as a function of its sweep."""

    per_sweep: float
    unsmeared: float  # the sweep of the DM that was removed inside each channel
    finest: float  # the sweep about which the search is finest
    known: bool  # or else the channels may hold less smearing than this

    @classmethod
    def of(cls, search: SearchSettings, axes: Axes) -> "Smearing":
        coherent = axes.coherent_dm if search.coherent_dm is None else search.coherent_dm
        stated = bool(axes.coherent_dm) or search.coherent_dm is not None
        middle = np.array((axes.freq_lo_mhz + axes.freq_hi_mhz) / 2)
        known = stated or not (axes.ref_dm or axes.nfreq <= FEW_CHANNELS)
        finest = sweep_of(coherent if stated else axes.ref_dm, axes)
        return cls(float(smearing_at(axes, middle)), sweep_of(coherent, axes), finest, known)

    def at(self, sweep: float) -> float:
        return abs(sweep - self.unsmeared) * self.per_sweep


def sweep_of(dm: float, axes: Axes) -> float:
    """In samples."""
    return float(delay_s(axes, dm, axes.freq_hi_mhz)) / axes.dt_s


def round_up(value: float, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple


def longest_smearing(search: SearchSettings, axes: Axes) -> float:
    """In samples."""
    return max(max(_LONGEST_SMEARING_S, 2.5e-3 * search.max_width_ms) / axes.dt_s, 256)


def sweep_range(search: SearchSettings, axes: Axes) -> tuple[float, float]:
    """The sweeps of the DMs that were asked for, without those whose pulses are certainly smeared away."""
    smearing = Smearing.of(search, axes)
    limit = longest_smearing(search, axes) / smearing.per_sweep
    if not smearing.known and axes.nfreq <= FEW_CHANNELS:
        limit *= _FEW_CHANNELS_REACH
    low = sweep_of(search.dm_min, axes)
    high = sweep_of(search.dm_max, axes)
    return max(low, smearing.finest - limit), min(high, smearing.finest + limit)


def choose_trees(search: SearchSettings, axes: Axes, block: int) -> list[Tree]:
    """Those that are listed, or else some that follow one another in DM, then any that add wider pulses."""
    if search.trees:
        return _listed_trees(search, axes, block)
    smearing = Smearing.of(search, axes)
    low, high = sweep_range(search, axes)
    far = max(high - smearing.finest, smearing.finest - low)
    resolutions = list(_resolutions(axes, smearing, far, block // PAIRS))
    edges = smearing.finest + np.array([-r[0] for r in resolutions[::-1]] + [r[0] for r in resolutions])
    runs = zip(
        edges.clip(low, high), edges.clip(low, high)[1:], resolutions[:0:-1] + resolutions, strict=False
    )

    def tree(first: float, stop: float, binning: int, step: float) -> Tree:
        trials = round_up(max((stop - first) / step + (stop == high), 1), DEPTHS)
        smeared = min(max(smearing.at(first), smearing.at(stop)), longest_smearing(search, axes))
        widest = max(math.hypot(search.max_width_ms * 1e-3 / axes.dt_s, smeared), 1.5 * smeared, 4 * binning)
        least = max(first - smearing.unsmeared, smearing.unsmeared - stop, 0) if smearing.known else 0
        sweep_step = (stop - first) / (trials - (stop == high))
        return Tree(binning, 1, first, sweep_step, trials, step, widest / binning, least)

    trees = [tree(float(a), float(b), binning, step) for a, b, (_, binning, step) in runs if b > a]
    lacking = [each for each in trees if each.widest > WIDEST_FIT]
    binning = min((each.binning for each in lacking), default=0)
    while lacking and binning < block // PAIRS:
        binning = min(_WIDE_BINNING * binning, block // PAIRS)
        if finer := [each for each in lacking if each.binning < binning]:
            stop = min(finer[-1].last_sweep + finer[-1].sweep_step, high)
            trees.append(tree(finer[0].first_sweep, stop, binning, 4 * binning))
        lacking = [each for each in lacking if each.widest * each.binning > WIDEST_FIT * binning]
    return trees


def _resolutions(
    axes: Axes, smearing: Smearing, far: float, coarsest: int
) -> Iterator[tuple[float, int, int]]:
    """Outward from the finest sweep: how far each tree reaches, its binning and its step."""
    planned = smearing.per_sweep / (2 if axes.nfreq <= _CHEAP_CHANNELS else 1)
    longest_bin = math.inf
    if not smearing.known and axes.nfreq <= FEW_CHANNELS:
        planned = min(planned, _FEW_CHANNELS_SMEARING * max(_FEW_CHANNELS_SAMPLE_S / axes.dt_s, 1))
        longest_bin = max(_FEW_CHANNELS_BIN_S / axes.dt_s, 4)
    planned = max(planned, _LEAST_SMEARING)
    _, finest_step = _UNBINNED[0]
    unbinned, step = _UNBINNED[-1]
    fine = [(unbinned, finest_step)] if unbinned / planned < finest_step * _SMALL_TREE else _UNBINNED
    binned = ((unbinned * 2**n, 2**n, step * 2**n) for n in itertools.count(1))
    for smeared, binning, each_step in itertools.chain(((until, 1, s) for until, s in fine), binned):
        until = smeared / (planned if 2 * binning <= longest_bin else _LEAST_SMEARING)
        if binning >= coarsest or until * (_LAST_TREE_EXTENSION if binning > 1 else 1) >= far:
            yield 2 * far, binning, each_step
            return
        yield until, binning, each_step


def _listed_trees(search: SearchSettings, axes: Axes, block: int) -> list[Tree]:
    """The listed trees. With few channels they are cut short, and coarser ones reach the same DM."""
    largest = max(4 * axes.nfreq, 4096)
    listed = [tree.model_copy(update={"size": min(tree.size, largest)}) for tree in search.trees]
    wanted = max(tree.size * tree.nds // tree.nups for tree in search.trees)
    nds = max(tree.nds // tree.nups for tree in listed)
    while max(tree.size * tree.nds // tree.nups for tree in listed) < wanted and nds < block // PAIRS:
        nds = max(2 * nds, 1)
        size = max(wanted // nds, DEPTHS)
        size = min(size, largest) if nds < block // PAIRS else size  # the coarsest bins go all the way
        listed.append(listed[-1].model_copy(update={"size": size, "nds": nds, "nups": 1}))
    return [_listed_tree(tree) for tree in listed]


def _listed_tree(tree: FixedTree) -> Tree:
    binning = max(tree.nds // tree.nups, 1)
    upsampling = 2 if tree.nups > tree.nds else 1
    coarse = tree.dm_coarse_graining, tree.time_coarse_graining
    trials = round_up(tree.size, max(tree.dm_coarse_graining, DEPTHS))
    return Tree(binning, upsampling, 0.0, binning / upsampling, trials, 2 * binning, 4, 0, True, *coarse)
