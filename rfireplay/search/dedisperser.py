"""The memory of a search: the rings of every channel and tree, and the partial sums that fill them."""

from dataclasses import dataclass

import numpy as np

from rfireplay.kernels.buffers import aligned_zeros
from rfireplay.kernels.rings import (
    BATCH,
    CHUNK,
    HEAD,
    LAG,
    LENGTH,
    SCOUTS,
    SOURCE,
    START,
    SUBBAND,
    Ints,
    Links,
    match_scattering,
    sum_rings,
)

from .network import Network, SumList
from .plan import Doubles, SearchPlan, Tree, round_up


@dataclass(frozen=True)
class _Wiring:
    """A tree's network, with its rings numbered as in the arena."""

    tree: Tree
    partial: SumList
    trials: SumList
    own: slice
    settling: int


class Dedisperser:
    """Channels come first among the rings, once for each of `binnings`. The trees' rings follow."""

    def __init__(self, plan: SearchPlan, networks: dict[int, Network]) -> None:
        self.nfreq = plan.axes.nfreq
        self.binnings = np.array(sorted({plan.trees[index].binning for index in networks}), np.int64)
        self.wirings: dict[int, _Wiring] = {}
        count = len(self.binnings) * self.nfreq
        for index, network in networks.items():
            self.wirings[index] = self._renumber(plan.trees[index], network, count)
            count = self.wirings[index].own.stop

        self.rings = np.zeros((count, 4), np.int64)
        self.rings[:, LENGTH] = self._lengths()
        size = _lay_out(self.rings, 0)
        # Samples of the past that the channels hold.
        self.channel_memory = max(int(self.rings[self.channels(b), LENGTH].max() * b) for b in self.binnings)
        for index, network in networks.items():
            self.rings[self.wirings[index].own, SUBBAND] = network.subband_of_ring

        # Trees take turns, so their filtered copies share one place.
        self.copies = {
            index: self._copies(wiring) for index, wiring in self.wirings.items() if wiring.tree.tail
        }
        ends = [_lay_out(copies, size) for copies in self.copies.values()]
        self.arena = aligned_zeros(max(ends, default=size), np.uint16)
        longest = max(int(np.diff(w.partial.bounds).max(initial=0)) for w in self.wirings.values())
        self.cursors = np.zeros(
            (3, round_up((BATCH + SCOUTS) * max(longest, len(plan.subbands)), 16)), np.int64
        )

    def channels(self, binning: int) -> slice:
        first = int(np.searchsorted(self.binnings, binning)) * self.nfreq
        return slice(first, first + self.nfreq)

    def _renumber(self, tree: Tree, network: Network, first: int) -> _Wiring:
        """Changes the network's links in place."""
        source = network.partial.links[:, SOURCE]
        source += np.where(source < 0, self.channels(tree.binning).stop, first).astype(np.int32)
        network.trials.links[:, SOURCE] += first
        own = slice(first, first + len(network.subband_of_ring))
        return _Wiring(tree, network.partial, network.trials, own, network.settling)

    def _lengths(self) -> Ints:
        """Each ring holds a step, and the past that its readers need."""
        lengths = np.zeros(len(self.rings), np.int64)
        for wiring in self.wirings.values():
            tree, channels = wiring.tree, self.channels(wiring.tree.binning)
            lengths[channels] = np.maximum(lengths[channels], tree.nt)
            for sums, span in (wiring.partial, tree.nt), (wiring.trials, tree.nt + tree.halo):
                np.maximum.at(lengths, sums.links[:, SOURCE], sums.links[:, LAG] + np.int64(span))
        return -(-lengths // CHUNK) * CHUNK

    def _copies(self, wiring: _Wiring) -> Ints:
        """A copy of just the stretch of each ring that a step's trials read."""
        links: Links = wiring.trials.links
        most, least = np.full(len(self.rings), -1), np.full(len(self.rings), np.iinfo(np.int64).max)
        np.maximum.at(most, links[:, SOURCE], links[:, LAG].astype(np.int64))
        np.minimum.at(least, links[:, SOURCE], links[:, LAG].astype(np.int64))
        copies, read = self.rings.copy(), most >= 0
        copies[:, HEAD] = most + wiring.tree.halo
        copies[:, LENGTH] = 0
        copies[read, LENGTH] = (most - least)[read] + wiring.tree.halo + wiring.tree.nt
        return copies

    def seek(self, rings: slice, position: int) -> None:
        """Put the heads of some rings at a bin, counted from the beam's first sample."""
        self.rings[rings, HEAD] = position % self.rings[rings, LENGTH]

    def advance(self, index: int, step: int, idle: int) -> None:
        """Make a step of a tree's partial sums. The channels have been empty for `idle` bins before it."""
        wiring = self.wirings[index]
        tree, partial = wiring.tree, wiring.partial
        self.seek(self.channels(tree.binning), step * tree.nt)
        self.seek(wiring.own, step * tree.nt)
        bounds = np.zeros_like(partial.bounds) if idle >= wiring.settling else partial.bounds
        sum_rings(self.arena, self.rings, partial.links, bounds, wiring.own.start, tree.nt, self.cursors)

    def scattered(self, index: int, decays: Doubles, tails: Ints) -> Ints:
        """Rings that stand in for a tree's in a scattering trial, until the next call."""
        copies = self.copies[index]
        line = np.empty(copies[:, LENGTH].max() + tails.max())
        match_scattering(self.arena, self.rings, copies, decays, tails, line)
        return copies


def _lay_out(rings: Ints, start: int) -> int:
    """Give each ring its place in the arena from `start` on, and return the end."""
    # An odd number of cache lines, so that rings of one length do not compete for the same cache sets.
    sizes = np.where(rings[:, LENGTH] > 0, rings[:, LENGTH] + CHUNK + 32, 0)
    rings[:, START] = start + np.cumsum(sizes) - sizes
    return start + int(sizes.sum())
