"""The memory of a search, and the sums that fill every tree's rings from the channels.

Dedispersion adds the weighted channels x_f along the sweep of each trial DM:

    D(DM, t) = sum over f of x_f(t - K_DM (DM - ref_dm) (f_lo^-2 - f^-2))

with f in MHz, DM in pc cm^-3, and t the arrival in seconds at the lower band edge f_lo. Done directly, that
costs channels times trials for each sample. But across a narrow subband many trials have the same slope, to
within a bin. So each subband is summed once for each distinct slope, wider subbands are sums of those, and a
trial is a sum of the few widest. This sharing is the idea of tree dedispersion (Taylor 1974) and of the FDMT
(Zackay & Ofek 2017), though here a stage joins many subbands and not two.

The first stage is kept in ring buffers, since the top of a sweep comes minutes before its bottom.
"""

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.search import rings as kernels
from rfireplay.kernels.search.partial_sums import RingStage, StepPosition
from rfireplay.kernels.search.pulse_filters import HALO, WIDEST_SUBBANDS
from rfireplay.kernels.search.rings import ChannelStage, Table
from rfireplay.search.plan import SearchPlan
from rfireplay.search.trees import round_up


class Dedisperser:
    """Takes blocks in order. `data_samples` is the most that lie between the first and the last."""

    def __init__(self, plan: SearchPlan, data_samples: int) -> None:
        self.plan = plan
        self._size = 0
        self.networks = [plan.network(tree) for tree in plan.trees]
        subbands = plan.layout.rings
        bin_samples = [tree.bin_samples for tree in plan.trees]
        octaves, resolutions = np.unique(np.log2(bin_samples), return_inverse=True)
        self._trees = np.zeros(len(plan.trees), kernels.TREE)
        self._trees["resolution"] = resolutions
        self._octaves, pasts = self._lay_out_channels(octaves.astype(np.int64))
        # So many empty blocks carry the last data out of the channels' pasts, and into the rings.
        self.flush_blocks = int(np.ceil((pasts["length"].max(axis=1) * 2**octaves).max() / plan.block))

        tables: list[Table] = []
        self._nodes = []
        written = data_samples + self.flush_blocks * plan.block
        for tree, network in zip(plan.trees, self.networks, strict=True):
            nodes = network.nodes.copy()
            rings = np.zeros(len(network.held), kernels.RING)
            rings["held"] = network.held
            rings["length"] = network.ring_lengths(tree.bins(plan.block), tree.bins(written))
            rings["start"] = self._reserve(rings["length"].astype(np.int64) + kernels.STRIDE)
            nodes["at"][: network.narrow] += sum(map(len, tables))
            nodes["at"][network.narrow :] += self._reserve(np.array([network.row_values]))[0]
            self._nodes.append(nodes)
            tables.append(rings)
        self._rings = np.concatenate(tables)
        self._own_rings = np.split(self._rings, np.cumsum([len(table) for table in tables])[:-1])
        self._arena = aligned_zeros(self._size, np.uint16)

        holding = subbands.holding(np.arange(plan.axes.nfreq))
        offsets = np.pad(plan.layout.channel_delays - subbands.delays[holding], (0, LANES))
        narrow = np.stack([nodes[: len(subbands)] for nodes in self._nodes])
        cursors = np.zeros(round_up(np.diff(subbands.bounds).max(), LANES), np.int32)
        self._front = ChannelStage(
            self._arena, self._rings, self._trees, narrow, self._octaves, pasts, holding, offsets, cursors
        )
        # By tree, in its bins: where its data began and ended, and up to where its rings are right.
        self._starts, self._stops, self._cleared = np.full((3, len(plan.trees)), -1, np.int64)

    def _reserve(self, sizes: Ints) -> Ints:
        starts = self._size + np.cumsum(sizes) - sizes
        self._size += int(sizes.sum())
        return np.asarray(starts)

    def _lay_out_channels(self, exponents: Ints) -> tuple[Table, Table]:
        channels = np.diff(self.plan.layout.rings.bounds)
        octaves = np.zeros(len(exponents), kernels.OCTAVE)
        pasts = np.zeros((len(exponents), len(channels)), kernels.PAST)
        octaves["octave"] = exponents
        for resolution, network in zip(self._trees["resolution"], self.networks, strict=True):
            lengths = pasts["length"][resolution]
            np.maximum(lengths, -(-network.channel_lags // kernels.PAIRS) * kernels.PAIRS, out=lengths)
        for index, exponent in enumerate(exponents):
            longest = pasts["length"][index].max()
            # An odd number of cache lines, so that the lines do not compete for the same cache sets.
            spacing = int(longest + self.plan.block / 2.0**exponent + kernels.STRIDE) | kernels.PAIRS
            octaves["spacing"][index] = spacing
            octaves["lines"][index] = self._reserve(np.array([spacing * channels.max()]))[0] + longest
            pasts["at"][index] = self._reserve(pasts["length"][index] * channels)
        return octaves, pasts

    def begin(self, start: int, in_use: list[bool]) -> None:
        """Open the block at sample `start`, for the trees that need it."""
        self._start = start
        self._trees["in_use"] = in_use
        self._octaves["in_use"] = np.bincount(self._trees["resolution"], in_use)
        for index in np.flatnonzero(in_use).tolist():
            tree = self.plan.trees[index]
            if self._starts[index] < 0:
                self._starts[index] = self._cleared[index] = tree.bins(start)
            self._clear(index, tree.bins(start))
            self._stops[index] = self._cleared[index] = tree.bins(start + self.plan.block)

    def add(self, rows: Floats, first: int) -> None:
        """Take the next channels of the open block. `rows` is overwritten."""
        kernels.add_channels(self._front, rows, first, self._start)

    def _clear(self, index: int, stop: int) -> None:
        if 0 <= self._cleared[index] < stop:
            kernels.clear_rings(self._arena, self._own_rings[index], int(self._cleared[index]), int(stop))
            self._cleared[index] = stop

    def prepare(self, index: int, step: int) -> StepPosition:
        """Make ready a step of a tree. Of a gap, only the start is written, as nothing reads further."""
        network = self.networks[index]
        start = int(self._starts[index])
        stop = int(self._stops[index])
        written = (step + 1) * network.nt
        self._clear(index, min(written, stop + network.longest_read))
        return StepPosition(step * network.nt - network.delay - HALO // 2, written, start, stop)

    def ring_stage(self, index: int, decays: Doubles) -> RingStage:
        network = self.networks[index]
        nodes = self._nodes[index]
        terms = int(((nodes["stop"] - nodes["first"]) * nodes["rows"])[network.narrow :].max())
        scratch = np.zeros((len(nodes), 2), np.int64), np.zeros((4, terms + WIDEST_SUBBANDS), np.int64)
        length = network.nt + HALO + network.tail
        return RingStage(
            self._arena, self._rings, nodes, network.narrow, network.widest, decays, length, *scratch
        )
