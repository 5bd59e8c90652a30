"""The second half of dedispersion: sums the rings into ever wider subbands, and those into trials.

Trials are taken in order of sweep. A wide subband then needs only one row in the cache: its sum at the
nearest multiple of its `unit`, which is made again whenever the trials have moved on to the next.

The first nodes of a tree are those with rings, and the last are the widest. In the others, `first`
and `stop` are the nodes that they add. Their row has `length` values from `at`, and starts `margin` bins
early, so that it serves every trial for which its sweep is the nearest.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints, Words

from .bfloat import PAIRS, STRIDE, add_stride, add_weighted_stride, from_float, no_sums, packed, to_float
from .lean import lean_inline
from .rings import Table, ring_of, wrapped
from .simd import LANES, f32, prefetch, store, store_pairs

SLOPE, ORIGIN, FILLED = range(3)  # the columns of `held`
NO_SLOPE = -(2**62)
_START, _PLACE, _LENGTH = range(3)  # the rows of `cursors`; the same three follow for the next slope
_ENDLESS = 2**40
ROW_PADDING = 2 * STRIDE + PAIRS  # a row's reader rounds its own length up; and an odd number of cache lines


class RingStage(NamedTuple):
    arena: Words
    rings: Table
    nodes: Table
    narrow: int  # how many nodes have rings
    widest: int  # the first of the nodes that make up a trial
    decays: Doubles  # (scattering trial, widest node): each has a filtered copy of the row, after the row
    unrounded: int  # the bins of a row that matter, without its margins
    held: Ints  # scratch: what each node's row holds
    cursors: Ints  # scratch


class StepPosition(NamedTuple):
    """Where a step stands, in bins from the beam's first sample."""

    first: int  # the arrival at the lower band edge with which each trial's series begins
    written: int  # no later bin may be used
    data_start: int  # the rings are 0 outside this interval, though they may hold something else
    data_stop: int


@lean_inline
def _origin(position: StepPosition, node: np.void, sweep: float) -> int:
    return int(position.first - int(np.rint(sweep * node["delay"])) - node["margin"])


@lean_inline
def _aim(net: RingStage, position: StepPosition, node: np.void, slope: int, row: int) -> int:
    """Set a cursor for each term of a row that may hold data, and return their number."""
    sweep, cursors, count = slope * node["unit"], net.cursors, np.uint64(0)
    origin = _origin(position, node, sweep)
    for index in range(np.uint64(node["first"]), np.uint64(node["stop"])):
        child = net.nodes[index]
        time = origin - int(np.rint(sweep * (child["delay"] - node["delay"])))
        if node["first"] < net.narrow:
            ring, time = net.rings[np.uint64(ring_of(child, sweep))], time + child["margin"]
            start, length = ring["start"], np.int64(ring["length"])
            place, used = time % length, position.data_start - node["length"] < time < position.data_stop
        else:
            start, length = child["at"], _ENDLESS
            place, used = time - net.held[index, ORIGIN], net.held[index, FILLED] > 0
        cursors[row + _START, count], cursors[row + _PLACE, count] = start, place
        cursors[row + _LENGTH, count] = length
        count += np.uint64(used)
    return int(count)


@lean_inline
def _cursor(cursors: Ints, row: int, term: int, t: int) -> int:
    j = np.uint64(term)
    return int(cursors[row + _START, j] + wrapped(cursors[row + _PLACE, j] + t, cursors[row + _LENGTH, j]))


@lean_inline
def _make_row(net: RingStage, position: StepPosition, index: int, slope: int) -> None:
    arena, cursors, node = net.arena, net.cursors, net.nodes[index]
    terms = _aim(net, position, node, slope, 0)
    # Rings come from memory, so those of the node's next row are fetched meanwhile.
    fetched = _aim(net, position, node, slope + 1, 3) if node["first"] < net.narrow else 0
    net.held[index, SLOPE], net.held[index, FILLED] = slope, terms
    net.held[index, ORIGIN] = _origin(position, node, slope * node["unit"])
    for t in range(0, node["length"] if terms else 0, STRIDE):
        sums = no_sums()
        for term in range(terms):
            sums = add_stride(sums, arena, _cursor(cursors, 0, term, t))
            if term < fetched:
                at = _cursor(cursors, 3, term, t)
                for line in range(0, STRIDE, PAIRS):
                    prefetch(arena, at + line)
        for k in range(STRIDE // PAIRS):
            store_pairs(arena, node["at"] + t + k * PAIRS, packed(sums[2 * k], sums[2 * k + 1]))


@lean_inline
def _copy_at(node: np.void, scattering: int) -> int:
    """Where a node's row is for a scattering trial, or for -1 the row itself."""
    return int(node["at"] + (scattering + 1) * (node["length"] + ROW_PADDING))


@lean_inline
def _match_scattering(net: RingStage, index: int) -> None:
    """Correlate a row with the tail `(1 - decay) decay^j` of each scattering trial."""
    node = net.nodes[index]
    for trial in range(len(net.decays)):
        decay, at, total = np.float32(net.decays[trial, index - net.widest]), _copy_at(node, trial), 0.0
        for t in range(net.unrounded + 2 * node["margin"] - 1, -1, -1):
            total = decay * total + to_float(net.arena[np.uint64(node["at"] + t)])
            net.arena[np.uint64(at + t)] = from_float((1 - decay) * total)


@lean_inline
def move_to_trial(net: RingStage, position: StepPosition, sweep: float) -> None:
    """Give each of the widest subbands the row that a trial needs."""
    for top in range(net.widest, len(net.nodes)):
        node = net.nodes[np.uint64(top)]
        slope = int(np.rint(sweep * node["per_unit"]))
        if net.held[np.uint64(top), SLOPE] == slope:
            continue
        # Its children first, unless they have rings, and then the node itself.
        for child in range(node["first"] if node["first"] >= net.narrow else node["stop"], node["stop"] + 1):
            index = child if child < node["stop"] else top
            wanted = int(np.rint(slope * node["unit"] * net.nodes[index]["per_unit"]))
            if net.held[index, SLOPE] != wanted:
                _make_row(net, position, index, wanted)
        if net.held[top, FILLED]:
            _match_scattering(net, top)


@lean_inline
def sum_trial(
    net: RingStage, position: StepPosition, sweep: float, spectrum: np.void, length: int, series: Floats
) -> None:
    """Put the even and the odd bins of a trial's series in rows 0 and 1, after one vector of padding."""
    cursors, terms = net.cursors, np.uint64(0)
    for top in range(np.uint64(spectrum["first"]), np.uint64(spectrum["stop"])):
        index = np.uint64(net.widest) + top
        node = net.nodes[index]
        time = position.first - int(np.rint(sweep * node["delay"]))
        cursors[_START, terms] = _copy_at(node, spectrum["scattering"]) + time - net.held[index, ORIGIN]
        cursors[_PLACE, terms] = top
        terms += np.uint64(net.held[index, FILLED] > 0)
    weights = spectrum["weights"]
    for t in range(0, length, STRIDE):
        sums = no_sums()
        for term in range(terms):
            weight = f32(weights[np.uint64(cursors[_PLACE, term])])
            sums = add_weighted_stride(sums, net.arena, cursors[_START, term] + t, weight)
        for k in range(STRIDE // PAIRS):
            store(series, (0, (t >> 1) + (k + 1) * LANES), sums[2 * k])
            store(series, (1, (t >> 1) + (k + 1) * LANES), sums[2 * k + 1])
