"""Wires up a tree: which delayed rings are summed into which.

Channels are summed into narrow parts of the band, parts into subbands, and subbands into trials. Each part
is summed only for the few sweeps that it can tell apart, which is what makes the cost that of a tree.
A few wide stages round a channel's delay only a few times, where a binary tree does so at every level.

Lags here are in fine bins until `_link` turns them into a phase and whole bins.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.kernels.rings import LAG, SOURCE, Ints, Links

from .plan import Doubles, SearchPlan, Tree, split

_MOST_TERMS = 32  # in a partial sum. Each further stage is cheaper, but rounds the delays once more


@dataclass(frozen=True)
class SumList:
    """Sum i adds `links[bounds[i]:bounds[i + 1]]`."""

    links: Links
    bounds: Ints


@dataclass(frozen=True)
class Network:
    """A tree's sums. Its own rings are numbered from 0, and channel c is ring `c - nfreq`.

    Partial sum i fills ring i. Those of each subband come together, so that they are still in the cache
    when the next stage reads them. Trial sum `trial * phases + phase` reads only rings of whole subbands.
    """

    partial: SumList
    trials: SumList
    subband_of_ring: Ints
    settling: int  # bins after the last data for which a partial sum can be other than 0


@dataclass(frozen=True)
class _Rows:
    """The sums of one stage. A row follows a pulse that passed lead x `origin + sweep * x` fine bins ago."""

    node: Ints
    sweep: Doubles
    origin: Doubles


@dataclass(frozen=True)
class _Terms:
    row: Ints  # ascending
    source: Ints
    lag: Ints


def wire(plan: SearchPlan, tree: Tree, trials: int, horizon: int) -> Network:
    """The network of a tree's first `trials`, without the terms that are delayed by over `horizon` bins."""
    leads = plan.leads(plan.axes.centres_mhz())
    fine = tree.phases / tree.binning
    step = tree.partial_step * fine
    rows = _Rows(
        np.zeros(trials, np.int64), tree.sweeps()[:trials] * fine, np.full(trials, tree.delay * tree.phases)
    )
    partitions = _partitions(plan, tree)
    stages: list[_Terms] = []
    subbands: list[Ints] = []
    for depth, (parents, children) in enumerate(itertools.pairwise(partitions)):
        margin = (len(partitions) - 2 - depth) * (step / 2 + 1)  # for children whose sweep was rounded up
        terms, rows = _descend(rows, parents, children, leads, step, margin, horizon * tree.phases)
        stages.append(terms)
        subbands.append(np.searchsorted(plan.subbands, children[rows.node], side="right") - 1)
    return _link(stages, subbands[:-1], rows.node - plan.axes.nfreq, trials, tree.phases)


def _partitions(plan: SearchPlan, tree: Tree) -> list[Ints]:
    """The channel bounds of the nodes at each stage, from the whole band down to single channels."""
    nfreq, count = plan.axes.nfreq, len(plan.subbands) - 1
    # Rounding to half a sample costs little, so a tree of two phases can afford one more stage.
    most = _MOST_TERMS / tree.phases
    stages = max(math.ceil(math.log(nfreq / count, most)), 1)
    terms = round((nfreq / count) ** (1 / stages))
    return [
        np.array([0, nfreq]),
        *(split(nfreq, count * terms**k) for k in range(stages)),
        np.arange(nfreq + 1),
    ]


def _descend(
    rows: _Rows, parents: Ints, children: Ints, leads: Doubles, step: float, margin: float, horizon: int
) -> tuple[_Terms, _Rows]:
    """The terms of `rows`, and the rows of the stage below that they need."""
    first_child = np.searchsorted(children, parents)
    counts = np.diff(first_child)[rows.node]
    row = np.repeat(np.arange(len(counts)), counts)
    child = np.arange(len(row)) + np.repeat(first_child[rows.node] - np.cumsum(counts) + counts, counts)

    lowest = leads[children[1:] - 1]
    span, centre = leads[children[:-1]] - lowest, np.add.reduceat(leads, children[:-1]) / np.diff(children)
    unit = np.divide(step, span, out=np.zeros_like(span), where=span > 0)
    sweep = rows.sweep[row]
    slope = np.rint(sweep * (span / step)[child]).astype(np.int64)
    # Line a child up at its centre, so that the error from its rounded sweep falls evenly on both sides.
    behind = margin + slope * (unit * (centre - lowest))[child]
    lag = np.rint(rows.origin[row] + sweep * centre[child] - behind).astype(np.int64)

    near = lag <= horizon
    width = int(slope.max(initial=0)) + 1
    needed, source = np.unique((child * width + slope)[near], return_inverse=True)
    node, slope = np.divmod(needed, width)
    below = _Rows(node, slope * unit[node], margin - slope * (unit * lowest)[node])
    return _Terms(row[near], source, lag[near]), below


def _link(stages: list[_Terms], subbands: list[Ints], channels: Ints, trials: int, phases: int) -> Network:
    """Give every row a ring per phase, in the order in which they are filled."""
    subband = np.concatenate(subbands[::-1])
    rank = np.argsort(np.argsort(subband, kind="stable"))
    places = np.split(rank, np.cumsum([len(each) for each in subbands[::-1]])[:-1])[::-1]
    sums = []
    for depth, terms in enumerate(stages):
        target = places[depth - 1][terms.row] if depth else terms.row
        parts = []
        for phase in range(phases):
            ago, source_phase = np.divmod(phase - terms.lag, phases)
            source = (
                places[depth][terms.source] * phases + source_phase
                if depth < len(places)
                else channels[terms.source]
            )
            parts.append(np.stack([target * phases + phase, source, -ago]).astype(np.int32))
        sums.append(parts)
    partial = [part for parts in sums[1:] for part in parts]
    settling = sum(int(terms.lag.max(initial=0)) // phases + 1 for terms in stages[1:])
    ring_subbands = np.repeat(np.sort(subband), phases)
    return Network(
        _sums(partial, len(ring_subbands)), _sums(sums[0], trials * phases), ring_subbands, settling
    )


def _sums(parts: list[NDArray[np.int32]], count: int) -> SumList:
    target, source, lag = np.concatenate(parts, axis=1)
    order = np.argsort(target, kind="stable")
    links = np.empty((len(order), 2), np.int32)
    links[:, SOURCE], links[:, LAG] = source[order], lag[order]
    return SumList(links, np.concatenate([[0], np.cumsum(np.bincount(target, minlength=count))]))
