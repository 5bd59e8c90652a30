"""Fits a search to data: its trees, how far it looks back and ahead, and the memory that it needs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.errors import InputError
from rfireplay.kernels.search.pulse_filters import NOISE_BINS
from rfireplay.kernels.search.rings import PAIRS, STRIDE
from rfireplay.phrases import counted, duration
from rfireplay.samples import Axes
from rfireplay.search.network import Network, lay_out_tree
from rfireplay.search.settings import SearchSettings
from rfireplay.search.subbands import BandLayout, band_layout, centres_mhz
from rfireplay.search.trees import WIDEST_FIT, Smearing, Tree, choose_trees, longest_smearing, sweep_range
from rfireplay.sweeps import share_of_sweep

IMAGE_ROWS = 128
MIN_COVERAGE = 0.05  # the share of a sweep that must hold usable samples for it to give a trigger
LEVEL_BLOCKS = 16  # over which a channel's level is measured, so that a wide pulse is a small part of it
RISING_BLOCKS = 3  # in a row, in which the levels must rise for that to be a drift and not a pulse
MAX_MEMORY_BYTES = 64 * 2**30
MAX_TRIALS = 2**21
MAX_SWEEP = 2**28  # samples
_SHORTEST_BLOCK = 2**10
_LONGEST_BLOCK = 2**18
_MOST_BLOCK_VALUES = 2**26
_WIDTHS_PER_BLOCK = 8
_CALIBRATION_BLOCKS = 32
_FEWEST_CALIBRATION_STEPS = 4
_MOST_CALIBRATION_STEPS = 32
_COHERENT_SAMPLE_S = 5e-4  # slower data is hardly ever coherently dedispersed
_WIDE_BAND = 2.01  # a ratio of frequencies just above CHIME's


@dataclass(frozen=True)
class TriggerAxes:
    """The axes of a tree's coarse-grained triggers. A column is `dt` samples."""

    dm: Doubles
    scattering_ms: Doubles
    spectral_index: Doubles
    dt: int


@dataclass(frozen=True, repr=False)
class SearchPlan:
    """A search of data with certain axes. All its grids count from the beam's first sample."""

    search: SearchSettings
    axes: Axes
    block: int  # samples over which a channel's noise is measured: about a second
    trees: tuple[Tree, ...]

    def __repr__(self) -> str:
        return f"<SearchPlan {self.search.name}: {self.describe()}>"

    @property
    def layout(self) -> BandLayout:
        return band_layout(self.axes)

    @property
    def subbands(self) -> Ints:
        """The first channel of each of the events' subbands, and then the number of channels."""
        return self.layout.events.bounds

    def centres_mhz(self, bounds: Ints) -> Doubles:
        """The middle of each run of channels."""
        return centres_mhz(self.axes, bounds)

    @cached_property
    def smearing(self) -> Smearing:
        return Smearing.of(self.search, self.axes)

    @property
    def subband_trials(self) -> bool:
        if self.search.subband_trials is None:
            return not self.search.trees and self.axes.freq_hi_mhz > _WIDE_BAND * self.axes.freq_lo_mhz
        return self.search.subband_trials

    def network(self, tree: Tree) -> Network:
        return lay_out_tree(self.axes, tree, self.search.scattering_ms)

    def history(self, tree: Tree) -> int:
        """How many earlier steps of a tree measure the noise for the present one."""
        step = tree.samples(self.network(tree).nt)
        if running := self.search.running_variance:
            measured = running.normalisation == "measured"
            return math.ceil(running.variance_s / self.axes.dt_s / step) if measured else 0
        steps = _CALIBRATION_BLOCKS * self.block // step
        return min(max(steps, _FEWEST_CALIBRATION_STEPS), _MOST_CALIBRATION_STEPS)

    @property
    def dm_per_sample(self) -> float:
        return self.axes.dt_s / self.axes.sweep_s(1)

    def dm_of(self, sweep: Doubles | float) -> Doubles:
        """The DM, in pc cm^-3, of a sweep of so many samples. This is the inverse of `sweep_of`."""
        return np.maximum(self.axes.ref_dm + np.asarray(sweep) * self.dm_per_sample, 0)

    @property
    def sweep_limits(self) -> tuple[float, float]:
        """The lowest and the highest sweep that is searched, in samples."""
        return min(tree.first_sweep for tree in self.trees), max(tree.last_sweep for tree in self.trees)

    @property
    def dm_min(self) -> float:
        return round(float(self.dm_of(self.sweep_limits[0])), 6)

    @property
    def dm_max(self) -> float:
        return round(float(self.dm_of(self.sweep_limits[1])), 6)

    @property
    def max_width_ms(self) -> float:
        """The widest pulse that is searched for at the lowest DM."""
        trees = [tree for tree in self.trees if tree.first_sweep == self.sweep_limits[0]]
        widest = max(min(tree.widest, WIDEST_FIT) * tree.bin_samples for tree in trees) * self.axes.dt_s * 1e3
        return widest if self.search.trees else min(widest, self.search.max_width_ms)

    def dm_max_in(self, nt: int) -> float:
        """The highest DM of which `nt` samples can hold enough of a sweep to give a trigger."""
        axes = self.axes
        # A sweep is fastest at the top of the band, so that is where the most channels fit. But with listed
        # trees it has to reach the bottom before the data ends.
        part = MIN_COVERAGE * (axes.freq_hi_mhz - axes.freq_lo_mhz)
        low = axes.freq_lo_mhz if self.search.trees else axes.freq_hi_mhz - part
        share = float(np.ptp(share_of_sweep(axes, np.array([low, low + part]))))
        return max(min(self.dm_max, float(self.dm_of(nt / share))), self.dm_min)

    def describe(self, nt: int = MAX_SWEEP) -> str:
        """What is really searched in `nt` samples, in one line."""
        search = self.search
        dt_ms = self.axes.dt_s * 1e3
        narrowest = min(tree.binning for tree in self.trees)
        widths = f"widths {narrowest * dt_ms:.2g} to {max(self.max_width_ms, narrowest * dt_ms):.4g} ms"
        dm_max = self.dm_max_in(nt)
        dms = f"{dm_max:.5g}" if dm_max == self.dm_max else f"{dm_max:.0f} (the data is too short for more)"
        parts = [f"DM {self.dm_min:.5g} to {dms}", widths + self._binning_note(narrowest)]
        if self.axes.ref_dm:
            parts.append(f"in data dedispersed at DM {self.axes.ref_dm:g} (refdm)")
        if not search.trees and (coherent := float(self.dm_of(self.smearing.unsmeared))) > 1e-6:
            parts.append(f"with no smearing at DM {coherent:g}")
        for trials, kind in (search.spectral_indices, "spectral-index"), (search.scattering_ms, "scattering"):
            if trials != (0,):
                parts.append(counted(len(trials), f"{kind} trial"))
        if self.subband_trials:
            parts.append("subband trials")
        return ", ".join(parts)

    def _binning_note(self, narrowest: int) -> str:
        """Time is binned where channels smear a pulse, which matters if the data's channels do not."""
        finest = [tree for tree in self.trees if tree.binning == narrowest]
        if self.search.trees or finest[-1].last_sweep >= self.sweep_limits[1] - 1:
            return ""
        dm = float(self.dm_of(finest[-1].last_sweep))
        assumed = self.smearing.known and not self.smearing.unsmeared and self.search.coherent_dm is None
        doubtful = assumed and self.axes.dt_s < _COHERENT_SAMPLE_S
        hint = "; set coherent_dm if channels do not smear" if doubtful else ""
        return f" (binned in time above DM {dm:.0f}{hint})" if dm >= 1 else f" (binned in time{hint})"

    def omissions(self, nt: int = MAX_SWEEP) -> list[str]:
        """What was asked for and is not searched in `nt` samples, as one sentence each."""
        search = self.search
        lines: list[str] = []
        if (dm_max := self.dm_max_in(nt)) < self.dm_max:
            lines.append(
                f"DMs above {dm_max:.0f} are not searched, as {duration(nt * self.axes.dt_s)} of data holds "
                f"under {MIN_COVERAGE:.0%} of their sweep; give more data to go further"
            )
        if search.trees:
            return lines
        smeared = longest_smearing(search, self.axes) * self.axes.dt_s
        why = f"as one channel smears a pulse there by over {smeared:.2g} s; raise --max-width to go further"
        if self.dm_max < 0.999 * search.dm_max:
            lines.append(f"DMs from {round(self.dm_max, 1):g} to {search.dm_max:g} are not searched, {why}")
        if self.dm_min > search.dm_min + self.dm_per_sample:
            lines.append(f"DMs from {search.dm_min:g} to {self.dm_min:.5g} are not searched, {why}")
        if self.max_width_ms < search.max_width_ms:
            lines.append(
                f"pulses wider than {self.max_width_ms:.4g} ms are not searched for, as the samples are too "
                "many to hold; bin the data in time to go further"
            )
        return lines

    @cached_property
    def lead_in(self) -> int:
        """The samples before an arrival on which its S/N depends: its sweep, and the history of the noise."""
        nets = [(tree, self.network(tree)) for tree in self.trees]
        longest = max(tree.samples((self.history(tree) + 1) * net.nt + net.reach) for tree, net in nets)
        weighting_blocks = 2 if self.search.running_variance else LEVEL_BLOCKS + RISING_BLOCKS + 2
        return longest + self.block * weighting_blocks

    @cached_property
    def lead_out(self) -> int:
        """The samples after an arrival that are read before its step is searched."""
        nets = [(tree, self.network(tree)) for tree in self.trees]
        return self.block + max(tree.samples(net.nt + net.delay) + tree.coarse_samples for tree, net in nets)

    @property
    def image_dt(self) -> int:
        return self.block // 4

    @property
    def dm_edges(self) -> Doubles:
        """The rows of the DM-time image, which are finest at low DM."""
        return self.dm_min + (self.dm_max - self.dm_min) * np.linspace(0, 1, IMAGE_ROWS + 1) ** 2

    def trigger_axes(self, tree: int) -> TriggerAxes:
        return TriggerAxes(
            self.dm_of(self.trees[tree].middle_sweeps(self.trees[tree].dm_coarse_graining)),
            np.array(self.search.scattering_ms, np.float64),
            np.array(self.search.spectral_indices, np.float64),
            self.trees[tree].coarse_samples,
        )

    @property
    def memory_bytes(self) -> int:
        return self.memory_for(MAX_SWEEP)

    def memory_for(self, nt: int) -> int:
        """About how many bytes it takes to search `nt` samples. Short data needs no long delays."""
        total = (5 * self.block + 16 * LEVEL_BLOCKS) * self.axes.nfreq + 2**22
        total += 16 * len(self.layout.mask) * self.block
        for tree in self.trees:
            net = self.network(tree)
            rings = net.ring_lengths(tree.bins(self.block), tree.bins(nt + 2 * self.block)) + STRIDE
            pasts = (net.channel_lags + PAIRS) @ np.diff(self.layout.rings.bounds)
            masks = len(self.layout.mask) * (net.reach + net.nt + tree.bins(self.block))
            planes = len(self.search.spectral_indices) * len(self.search.scattering_ms)
            triggers = planes * tree.trials * net.nt / (tree.dm_coarse_graining * tree.time_coarse_graining)
            total += 2 * (rings.sum() + pasts) + 40 * len(rings) + 24 * triggers
            total += 4 * masks * (2 / NOISE_BINS + (not tree.listed))
        return int(total)


def plan_search(search: SearchSettings, axes: Axes) -> SearchPlan:
    if not (0 < axes.freq_lo_mhz < axes.freq_hi_mhz and 0 < axes.sweep_s(1) / axes.dt_s < math.inf):
        band = f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g} MHz"
        raise InputError(f"search {search.name}: a band of {band} cannot be dedispersed; use --search none")
    low, high = sweep_range(search, axes)
    if not search.trees and low >= high:
        raise InputError(
            f"search {search.name}: one channel smears a pulse away at every DM from {search.dm_min:g} to "
            f"{search.dm_max:g}; choose other DMs, raise --max-width, or set coherent_dm in a search file"
        )
    if search.max_width_ms < min(axes.dt_s * 1e3, SearchSettings.model_fields["max_width_ms"].default):
        raise InputError(
            f"search {search.name}: the widest pulse, {search.max_width_ms:g} ms, is shorter than one "
            f"sample of {axes.dt_s * 1e3:.3g} ms; give --max-width or max_width_ms in milliseconds"
        )
    block = _block(search, axes)
    plan = SearchPlan(search, axes, block, tuple(choose_trees(search, axes, block)))
    _check(search, "DM trials", sum(tree.trials for tree in plan.trees), MAX_TRIALS)
    _check(search, "samples of sweep", math.ceil(max(map(abs, plan.sweep_limits))), MAX_SWEEP)
    _check(search, "GiB of memory", math.ceil(plan.memory_bytes / 2**30), MAX_MEMORY_BYTES // 2**30)
    return plan


def _check(search: SearchSettings, what: str, amount: int, limit: int) -> None:
    if amount > limit:
        remedy = "use smaller trees" if search.trees else "lower --dm-max"
        raise InputError(f"search {search.name}: needs {amount} {what}, above the limit of {limit}; {remedy}")


def _block(search: SearchSettings, axes: Axes) -> int:
    wanted = _WIDTHS_PER_BLOCK * search.max_width_ms * 1e-3 / axes.dt_s
    if not search.trees:  # the coarsest tree's bins must fit too
        smearing = max(map(Smearing.of(search, axes).at, sweep_range(search, axes)))
        wanted = max(wanted, 4 * min(smearing, longest_smearing(search, axes)))
    wanted = min(wanted, _LONGEST_BLOCK, _MOST_BLOCK_VALUES / axes.nfreq)
    wanted = max(wanted, _SHORTEST_BLOCK, *(PAIRS * tree.nds for tree in search.trees))
    return 1 << math.ceil(math.log2(wanted))
