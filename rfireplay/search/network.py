"""Lays out a tree: the sums of each subband, the rings that they need, and how far a step looks.

Everything here is in the tree's bins. A step is the run of arrival times that is searched at once.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.kernels.search.fitting import REACH
from rfireplay.kernels.search.partial_sums import ROW_PADDING
from rfireplay.kernels.search.pulse_filters import HALO
from rfireplay.kernels.search.rings import NODE, PAIRS, STRIDE, Table
from rfireplay.samples import Axes
from rfireplay.search.subbands import BandLayout, Division, band_layout, centres_mhz, smearing_at
from rfireplay.search.trees import Tree, round_up

_STEP_SAMPLES = 4096
_SHORTEST_STEP = 256  # bins. A coarse tree has shorter steps, so that lead-ins stay short
_CACHED_VALUES = 2**21  # of the rings that one trial reads, about a second-level cache of them
_ROWS_AT_ONCE = 4
_LONGEST_ROW_MARGIN = 256  # a subband of one channel would otherwise need a row as long as the whole sweep
_SHARPEST_BINS = 1.0  # the width that a bin gives to any pulse
# Over the step at mid-band, so that a pulse in the lowest subbands alone is still placed well.
_COARSEST_STEP = 2.0
_TAIL_LENGTH = 4  # scattering times that a trial follows
_LONGEST_TAIL = 512  # bins


@dataclass(frozen=True)
class Network:
    nodes: Table  # stage by stage. The rings of the first, and the rows of the others, count from 0
    narrow: int  # how many nodes have rings
    widest: int  # the first of the nodes that make up a trial
    held: Ints  # by ring: the bins that it must hold
    row_values: int
    nt: int  # bins in a step
    tail: int  # bins that the longest scattering trial looks ahead
    delay: int  # step k searches arrivals from bin `k * nt - delay`
    reach: int  # bins before bin `k * nt` on which step k may depend

    @property
    def longest_read(self) -> int:
        """The most bins that are read from a ring at once."""
        return round_up(max(self.nodes["length"].max(), 2 * REACH + self.tail) + STRIDE, PAIRS)

    @property
    def channel_lags(self) -> Ints:
        """By subband with rings: how far its sums look back."""
        return np.asarray(2 * self.nodes["margin"][: self.narrow], np.int64)

    def ring_lengths(self, block: int, data: int) -> Ints:
        """For blocks of so many bins, and so many written in all. Short data needs no long delays."""
        longest = data + self.longest_read
        lengths = np.minimum(self.held + max(block - self.nt, 0), longest)
        return np.asarray(-(-np.maximum(lengths, self.longest_read) // PAIRS) * PAIRS, np.int64)


def scattering_samples(scattering_ms: float, freq_mhz: Doubles, axes: Axes) -> Doubles:
    """The scattering time at each frequency. It is `scattering_ms` at 1 GHz, and goes as f^-4."""
    return scattering_ms * 1e-3 * (freq_mhz / 1000) ** -4.0 / axes.dt_s


@functools.lru_cache(maxsize=64)
def lay_out_tree(axes: Axes, tree: Tree, scattering_ms: tuple[float, ...]) -> Network:
    layout = band_layout(axes)
    nt = max(_STEP_SAMPLES // tree.binning, _SHORTEST_STEP)
    nt = min(nt, 2048, 1 << int(math.log2(_CACHED_VALUES / len(layout.rings))))
    tau = float(scattering_samples(max(scattering_ms), np.array(axes.freq_lo_mhz), axes)) / tree.bin_samples
    tail = min(round_up(_TAIL_LENGTH * tau, PAIRS), _LONGEST_TAIL)
    first = tree.first_sweep / tree.bin_samples
    last = tree.last_sweep / tree.bin_samples

    stages, slack = _stages(layout, [_steps(axes, tree, division) for division in layout.stages])
    rings = stages[0]
    rows = np.concatenate(stages[1:])
    rings["lowest"] = np.rint(first * rings["per_unit"])
    rings["highest"] = np.rint(last * rings["per_unit"])
    steepest = np.maximum(np.abs(rings["lowest"]), np.abs(rings["highest"])) * rings["unit"]
    rings["margin"] = np.ceil(steepest * layout.rings.spans / 2)
    counts = rings["highest"] - rings["lowest"] + 1
    rings["at"] = np.cumsum(counts) - counts
    rows["length"] = -(-(nt + HALO + tail + 2 * rows["margin"]) // STRIDE) * STRIDE
    rows["rows"] = np.where(np.arange(len(rows)) < len(rows) - len(layout.widest), _ROWS_AT_ONCE, 1)
    copies = rows["rows"].copy()
    copies[-len(layout.widest) :] += sum(ms > 0 for ms in scattering_ms)
    sizes = copies * (rows["length"] + ROW_PADDING)
    rows["at"] = np.cumsum(sizes) - sizes

    # Beyond its own arrivals, a step reads the margins of the widest rows, and around each candidate.
    beyond = REACH + 2 * int(stages[-1]["margin"].max())
    delay = round_up(max((rings["margin"] - first * rings["delay"]).max(), 0) + beyond + tail, HALO // 2)
    node = np.repeat(np.arange(len(rings)), counts)
    slopes = np.arange(len(node)) - rings["at"][node] + rings["lowest"][node]
    longest = np.minimum((slopes + 0.5) * rings["unit"][node] + slack[node], last)
    longest[rings["at"] + counts - 1] = last
    held = np.ceil(nt + delay + beyond + longest * rings["delay"][node] - rings["margin"][node])
    reach = round_up(delay + beyond + max(last, 0) + 2 * rings["margin"].max(), HALO)
    nodes = np.concatenate([rings, rows])
    widest = len(nodes) - len(layout.widest)
    return Network(nodes, len(rings), widest, held.astype(np.int64), int(sizes.sum()), nt, tail, delay, reach)


def _steps(axes: Axes, tree: Tree, division: Division) -> Doubles:
    """The sweep across each subband between its sums. It is coarser where the channels smear more."""
    freqs = np.append(centres_mhz(axes, division.bounds), (axes.freq_lo_mhz + axes.freq_hi_mhz) / 2)
    widths = np.hypot(_SHARPEST_BINS, smearing_at(axes, freqs) * tree.smeared_sweep / tree.bin_samples)
    coarser = np.minimum(np.sqrt(widths[:-1] / widths[-1]), _COARSEST_STEP)
    return tree.partial_step / tree.bin_samples * coarser


def _stages(layout: BandLayout, steps: list[Doubles]) -> tuple[list[Table], Doubles]:
    """The nodes of each stage; and by subband with rings, how far from its trial's a sweep may be rounded."""
    stages = [np.zeros(len(division), NODE) for division in layout.stages]
    firsts = np.cumsum([0, *map(len, stages)])
    margins = np.zeros(len(layout.widest), np.int64)
    slack = np.zeros(len(layout.widest))
    for depth in reversed(range(len(stages))):
        nodes = stages[depth]
        division = layout.stages[depth]
        nodes["delay"] = division.delays
        nodes["per_unit"] = division.spans / steps[depth]
        bounds = division.bounds
        if depth:
            nodes["per_unit"] = np.maximum(nodes["per_unit"], division.delays / (2 * _LONGEST_ROW_MARGIN))
            bounds = division.firsts_in(layout.stages[depth - 1]) + firsts[depth - 1]
        np.divide(1, nodes["per_unit"], out=nodes["unit"], where=nodes["per_unit"] > 0)
        nodes["first"] = bounds[:-1]
        nodes["stop"] = bounds[1:]
        if depth:
            nodes["margin"] = margins + np.ceil(nodes["unit"] / 2 * division.delays) + 2
            margins = np.repeat(nodes["margin"], np.diff(bounds))
            slack = np.repeat(slack + nodes["unit"] / 2, np.diff(bounds))
    return stages, slack
