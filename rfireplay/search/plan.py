"""Fits a search to data: its trees, how far it looks back and ahead, and the memory that it needs.

Trials are laid out by their *sweep*: the samples that a pulse takes to cross the band.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rfireplay.errors import InputError
from rfireplay.kernels.rings import CHUNK
from rfireplay.kernels.triggers import CELL, GROUP, TAPS
from rfireplay.samples import Axes

from .settings import FixedTree, SearchSettings

Doubles = NDArray[np.float64]

SUBBANDS = 24  # where the spectral-index and scattering trials branch
IMAGE_ROWS = 128
MAX_MEMORY_BYTES = 64 * 2**30
MAX_TRIALS = 2**21
MAX_SWEEP = 2**28  # samples
_MAX_WINDOW_VALUES = 2**26
_MAX_WINDOW = 2**15
_STEP_SAMPLES = 2048  # at least: a step's halo and bookkeeping then cost little, and it still fits the cache
_CALIBRATION_BLOCKS = 16
_MIN_CALIBRATION_STEPS = 6
_TAIL_LENGTH = 4  # scattering times that a trial follows

# Time and DM may be coarser once a channel's own smearing has widened every pulse. Each rung is the
# smearing at mid-band up to which it serves, its phases per sample, and the samples of sweep between its
# trials. Beyond them, each tree doubles the smearing, the binning and the step.
_FINE_RUNGS = ((0.8, 2, 2), (1.6, 1, 2), (2.6, 1, 3), (4.0, 1, 5))
_LEAST_SMEARING = 0.79 / 16384  # per sample of sweep. This is CHIME's, and finer plans need too much memory


@dataclass(frozen=True)
class Tree:
    """Trials that share a time resolution. A bin is `binning` samples, and holds `phases` fine bins."""

    binning: int
    phases: int
    first_sweep: float
    sweep_step: float
    trials: int  # a multiple of GROUP
    levels: int  # of filters, each twice as wide as the one before
    production: bool  # boxcars of 1 to 4 fine bins, in place of our filters
    nt: int  # bins in a step
    tail: int  # bins that the longest scattering trial looks ahead
    history: int  # steps, the present one included, on which S/N is calibrated

    def sweeps(self) -> Doubles:
        return self.first_sweep + self.sweep_step * np.arange(self.trials)

    def group_sweeps(self) -> Doubles:
        return self.sweeps()[::GROUP] + self.sweep_step * (GROUP - 1) / 2

    @property
    def last_sweep(self) -> float:
        return self.first_sweep + self.sweep_step * (self.trials - 1)

    @property
    def partial_step(self) -> float:
        """Samples of sweep between the partial sums of a part of the band."""
        return max(self.sweep_step, 2 * self.binning)

    @property
    def halo(self) -> int:
        """Bins beyond a step that the widest filter needs, half on each side."""
        return max(CHUNK, (16 << self.levels - 1) // self.phases)

    @property
    def delay(self) -> int:
        """Bins by which a trial's series runs behind the data, so that no lag is negative."""
        return round_up(3 * self.partial_step / self.binning + 4 + self.tail, CELL)

    @property
    def shift(self) -> int:
        """Step k searches arrivals from bin `k * nt - shift`."""
        return self.delay + self.halo // 2

    @property
    def reach(self) -> int:
        """Bins before a step on which it may depend."""
        return round_up(self.last_sweep / self.binning + 2 * self.delay + self.halo + 2 * CELL, CELL)


@dataclass(frozen=True)
class TriggerAxes:
    """The axes of a tree's coarse-grained triggers. A column is `dt` samples."""

    dm: Doubles
    scattering_ms: Doubles
    spectral_index: Doubles
    dt: int


@dataclass(frozen=True)
class SearchPlan:
    """A search of data with certain axes."""

    search: SearchSettings
    axes: Axes
    window: int  # samples, several times the widest pulse: about a second
    block: int  # samples over which a channel's level and noise are measured
    trees: tuple[Tree, ...]
    align = 1  # all grids count from the beam's first sample, so any cut gives the same result

    @property
    def sweep(self) -> int:
        return math.ceil(max(tree.last_sweep for tree in self.trees))

    @property
    def dm_per_sample(self) -> float:
        return self.axes.dt_s / self.axes.sweep_s(1)

    @property
    def dm_max(self) -> float:
        return max(tree.last_sweep for tree in self.trees) * self.dm_per_sample

    def describe(self) -> str:
        """What is really searched, in one line."""
        return f"DM {self.trees[0].first_sweep * self.dm_per_sample:.5g} to {self.dm_max:.5g}"

    def omissions(self) -> list[str]:
        """What was asked for and is not searched, as one sentence each."""
        if self.search.trees or self.dm_max > 0.999 * self.search.dm_max:
            return []
        return [f"DMs above {self.dm_max:.5g} are not searched, as one channel smears their pulses too far"]

    @property
    def lead_in(self) -> int:
        longest = max(tree.binning * (tree.history * tree.nt + tree.reach) for tree in self.trees)
        return longest + self.block

    @property
    def lead_out(self) -> int:
        return max(tree.binning * (tree.nt + tree.shift + CELL) for tree in self.trees)

    @property
    def image_dt(self) -> int:
        return self.window // 4

    @property
    def dm_edges(self) -> Doubles:
        """The rows of the DM-time image, which are finest at low DM."""
        return self.dm_max * np.linspace(0, 1, IMAGE_ROWS + 1) ** 2

    def trigger_axes(self, tree: int) -> TriggerAxes:
        return TriggerAxes(
            self.trees[tree].group_sweeps() * self.dm_per_sample,
            np.array(self.search.scattering_ms, np.float64),
            np.array(self.search.spectral_indices, np.float64),
            self.trees[tree].binning * CELL,
        )

    def leads(self, freq_mhz: Doubles) -> Doubles:
        """The fraction of its sweep that a pulse has left when it passes each frequency."""
        return self.axes.time_to_edge_s(1, freq_mhz) / self.axes.sweep_s(1)

    @cached_property
    def subbands(self) -> NDArray[np.int64]:
        """The first channel of each subband, and then the number of channels."""
        return split(self.axes.nfreq, SUBBANDS)

    def centres_mhz(self, bounds: NDArray[np.int64]) -> Doubles:
        """The middle of each run of channels."""
        return self.axes.freq_hi_mhz - self.axes.channel_mhz * (bounds[1:] + bounds[:-1]) / 2

    @property
    def memory_bytes(self) -> int:
        return self.memory_for(MAX_SWEEP)

    def memory_for(self, nt: int) -> int:
        """About how many bytes it takes to search `nt` samples. Short data needs no long delays."""
        channel_bins = sum({tree.binning: tree.nt + 4 * CHUNK for tree in self.trees}.values())
        per_channel = 2 * channel_bins + 6 * self.block
        return int(self.axes.nfreq * per_channel + sum(self._tree_bytes(tree, nt) for tree in self.trees))

    def _tree_bytes(self, tree: Tree, nt: int) -> float:
        leads = self.leads(self.axes.edges_mhz()[self.subbands])
        spans, sweeps = -np.diff(leads), np.linspace(tree.first_sweep, tree.last_sweep, 32)[:, None]
        lags = sweeps * (leads[1:] + spans / 2)
        reached = np.maximum(lags, sweeps * leads[-2]) < nt + self.lead_out
        rings = tree.phases * (spans * tree.trials * tree.sweep_step / tree.partial_step + 1)
        # Behind each subband's ring there is about one more per stage, each with a step, margins and links.
        copies = 1 + tree.phases + bool(tree.tail)
        values = (lags + sweeps * spans / 2) / tree.binning + copies * (tree.nt + 6 * CHUNK)
        coverage = 2**20 + 4096 * tree.reach / CELL
        return float(2 * (rings * values * reached).mean(axis=0).sum() + coverage)


def round_up(value: float, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple


def split(count: int, parts: int) -> NDArray[np.int64]:
    """The bounds of at most `parts` runs of nearly equal length."""
    parts = min(parts, count)
    return np.arange(parts + 1) * count // parts


def scattering_samples(scattering_ms: float, freq_mhz: Doubles, axes: Axes) -> Doubles:
    return scattering_ms * 1e-3 * (freq_mhz / 1000) ** -4.0 / axes.dt_s


def tail_bins(tau: Doubles, limit: float) -> NDArray[np.int64]:
    """How far a trial follows tails whose scattering times are `tau` bins."""
    return np.clip(np.ceil(_TAIL_LENGTH * tau), 1, max(limit, 1)).astype(np.int64)


def plan_search(search: SearchSettings, axes: Axes) -> SearchPlan:
    if not (0 < axes.freq_lo_mhz < axes.freq_hi_mhz and 0 < axes.sweep_s(1) / axes.dt_s < math.inf):
        band = f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g} MHz"
        raise InputError(f"search {search.name}: a band of {band} cannot be dedispersed; use --search none")
    window = block = _window(search, axes)
    if search.trees:
        trees = _fixed_trees(search, axes, block)
    else:
        # What is smeared over a good part of a block is lost with the channels' levels.
        longest = min(search.dm_max * axes.sweep_s(1) / axes.dt_s, window / 4 / _smearing(axes))
        block *= 2 if longest * _smearing(axes) > window / 8 else 1
        trees = _adaptive_trees(search, axes, block, longest)
    plan = SearchPlan(search, axes, window, block, tuple(trees))
    trials = sum(tree.trials for tree in plan.trees)
    for what, amount, limit in (
        ("DM trials", trials, MAX_TRIALS),
        ("samples of sweep", plan.sweep, MAX_SWEEP),
        ("GiB of memory", math.ceil(plan.memory_bytes / 2**30), MAX_MEMORY_BYTES // 2**30),
    ):
        if amount > limit:
            remedy = "use smaller trees" if search.trees else "lower dm_max in a search file"
            raise InputError(
                f"search {search.name}: needs {amount} {what}, above the limit of {limit}; {remedy}"
            )
    return plan


def _window(search: SearchSettings, axes: Axes) -> int:
    wanted = min(8 * search.max_width_ms * 1e-3 / axes.dt_s, _MAX_WINDOW, _MAX_WINDOW_VALUES / axes.nfreq)
    wanted = max(wanted, 1024, *(CELL * tree.nds for tree in search.trees))
    return 1 << math.ceil(math.log2(wanted))


def _smearing(axes: Axes) -> float:
    """The part of a sweep that lies within one channel at the middle of the band."""
    middle = (axes.freq_lo_mhz + axes.freq_hi_mhz) / 2
    channel = np.array([middle - axes.channel_mhz / 2, middle + axes.channel_mhz / 2])
    return float(np.ptp(axes.time_to_edge_s(1, channel))) / axes.sweep_s(1)


def _adaptive_trees(search: SearchSettings, axes: Axes, block: int, last: float) -> Iterator[Tree]:
    """Trees that follow one another up to a sweep of `last` samples."""
    smearing = _smearing(axes)
    # Data with few channels is cheap to search, so it gets a plan that is twice as fine.
    planned = max(smearing / 2, _LEAST_SMEARING)
    fine = ((until, 1, phases, step) for until, phases, step in _FINE_RUNGS)
    first = min(search.dm_min * axes.sweep_s(1) / axes.dt_s, last / 2)
    for until, binning, phases, step in itertools.chain(fine, _coarse_rungs(block)):
        if until / planned <= first:
            continue
        trials = round_up(max(min(until / planned, last) - first, 1) / step, GROUP)
        final = first + step * trials >= last
        sweep_step = (last - first) / (trials - 1) if final else step
        smeared = smearing * (first + sweep_step * trials)
        widest = max(math.hypot(search.max_width_ms * 1e-3 / axes.dt_s, smeared), 2 * smeared, 32)
        levels = 1 + math.ceil(math.log2(max(widest * phases / binning / TAPS, 1)))
        levels = min(levels, max(block * phases // binning // 64, 1).bit_length())
        yield _tree(search, axes, block, binning, phases, first, sweep_step, trials, levels)
        if final:
            return
        first += step * trials


def _coarse_rungs(block: int) -> Iterator[tuple[float, int, int, int]]:
    for doublings in itertools.count(1):
        yield 4.0 * 2**doublings, min(2**doublings, block // CELL), 1, 4 * 2**doublings


def _fixed_trees(search: SearchSettings, axes: Axes, block: int) -> Iterator[Tree]:
    """The listed trees. With few channels they are cut short, and coarser ones reach the same DM."""
    largest = max(4 * axes.nfreq, 4096)
    listed = [tree.model_copy(update={"size": min(tree.size, largest)}) for tree in search.trees]
    wanted = max(tree.size * tree.nds // tree.nups for tree in search.trees)
    nds = max(tree.nds // tree.nups for tree in listed)
    while max(tree.size * tree.nds // tree.nups for tree in listed) < wanted and nds < block // CELL:
        nds = max(2 * nds, 1)
        listed.append(FixedTree(size=min(largest, max(wanted // nds, GROUP)), nds=nds, nups=1))
    for tree in listed:
        binning, phases = max(tree.nds // tree.nups, 1), 2 if tree.nups > tree.nds else 1
        yield _tree(
            search, axes, block, binning, phases, 0.0, binning / phases, round_up(tree.size, GROUP), 1
        )


def _tree(
    search: SearchSettings,
    axes: Axes,
    block: int,
    binning: int,
    phases: int,
    first: float,
    step: float,
    trials: int,
    levels: int,
) -> Tree:
    nt = max(CHUNK, max(block, _STEP_SAMPLES) // binning)
    tau = scattering_samples(max(search.scattering_ms), np.array(axes.freq_lo_mhz), axes) / binning
    tail = int(tail_bins(tau, block / binning)) if tau else 0
    history = max(_CALIBRATION_BLOCKS * block // (nt * binning), _MIN_CALIBRATION_STEPS)
    if running := search.running_variance:
        remembered = math.ceil(running.variance_s / axes.dt_s / (nt * binning))
        history = 1 + remembered * (running.normalisation == "measured")
    return Tree(binning, phases, first, step, trials, levels, bool(search.trees), nt, tail, history)
