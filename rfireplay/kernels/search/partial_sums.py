"""The second half of dedispersion: sums the rings into ever wider subbands, and those into trials.

Trials are taken in order of sweep. A wide subband then needs only a few rows in the cache: its sums at the
next multiples of its `unit`, which are made again whenever the trials have moved past them.

The first nodes of a tree are those with rings, and the last are the widest. In all but the first, `first`
and `stop` are the nodes that they add. They have `rows` rows of `length` values, from `at` on. A row starts
`margin` bins early, so that it serves every trial for which its sweep is the nearest.
"""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints, Words
from rfireplay.kernels.jit import lean_inline
from rfireplay.kernels.search.rings import (
    PAIRS,
    STRIDE,
    StrideSums,
    Table,
    add_stride,
    add_weighted_stride,
    from_float,
    no_sums,
    packed,
    ring_of,
    to_float,
    wrapped,
)
from rfireplay.kernels.simd import LANES, f32, prefetch, store, store_pairs

SLOPE, FILLED = range(2)  # the columns of `held`: the first row's slope, and a bit for each row with data
NO_SLOPE = -(2**62)
_START, _PLACE, _LENGTH, _BOUNDS = range(4)  # the rows of `cursors`
_ENDLESS = 2**40
_AHEAD = 3 * STRIDE  # how far ahead a ring is fetched from memory
SERIES_PADDING = 5 * LANES
ROW_PADDING = 2 * STRIDE + PAIRS  # a row's reader rounds its own length up; and an odd number of cache lines


class RingStage(NamedTuple):
    arena: Words
    rings: Table
    nodes: Table
    narrow: int  # how many nodes have rings
    widest: int  # the first of the nodes that make up a trial
    decays: Doubles  # (scattering trial, widest node): each has a filtered copy of the row, after the row
    unrounded: int  # the bins of a row that matter, without its margins
    held: Ints  # scratch: what each node's rows hold
    cursors: Ints  # scratch


class StepPosition(NamedTuple):
    """Where a step stands, in bins from the beam's first sample."""

    first: int  # the arrival at the lower band edge with which each trial's series begins
    written: int  # no later bin may be used
    data_start: int  # the rings are 0 outside this interval, though they may hold something else
    data_stop: int


@lean_inline
def _origin(position: StepPosition, node: np.void, slope: int) -> int:
    """The time at the subband's centre with which a row begins."""
    return int(position.first - int(np.rint(slope * node["unit"] * node["delay"])) - node["margin"])


@lean_inline
def _row_at(node: np.void, row: int) -> int:
    return int(node["at"] + row * (node["length"] + ROW_PADDING))


@lean_inline
def _aim(net: RingStage, position: StepPosition, node: np.void, slope: int, count: int) -> int:
    """From `count` on, set a cursor for each term of a row that may hold data. Returns the next place."""
    sweep, cursors, origin = slope * node["unit"], net.cursors, _origin(position, node, slope)
    for index in range(np.uint64(node["first"]), np.uint64(node["stop"])):
        child = net.nodes[index]
        time = origin - int(np.rint(sweep * (child["delay"] - node["delay"])))
        if node["first"] < net.narrow:
            ring, time = net.rings[np.uint64(ring_of(child, sweep))], time + child["margin"]
            start, length = ring["start"], int(ring["length"])
            place, used = time % length, position.data_start - node["length"] < time < position.data_stop
        else:
            nearest = int(np.rint(sweep * child["per_unit"]))
            row = nearest - net.held[index, SLOPE]
            start, length = _row_at(child, row), _ENDLESS
            place, used = time - _origin(position, child, nearest), net.held[index, FILLED] >> row & 1 > 0
        j = np.uint64(count)
        cursors[_START, j], cursors[_PLACE, j], cursors[_LENGTH, j] = start, place, length
        count += used
    return count


@lean_inline
def _cursor(cursors: Ints, term: int, t: int) -> int:
    j = np.uint64(term)
    return int(cursors[_START, j] + wrapped(cursors[_PLACE, j] + t, cursors[_LENGTH, j]))


@lean_inline
def _make_rows(net: RingStage, position: StepPosition, index: int, slope: int) -> None:
    """Neighbouring rows share most of their terms, so they go through each stride together."""
    arena, cursors, node, filled = net.arena, net.cursors, net.nodes[index], 0
    for row in range(node["rows"]):
        cursors[_BOUNDS, row + 1] = _aim(net, position, node, slope + row, cursors[_BOUNDS, row])
        filled |= (cursors[_BOUNDS, row + 1] > cursors[_BOUNDS, row]) << row
    net.held[index, SLOPE], net.held[index, FILLED] = slope, filled
    for t in range(0, node["length"] if filled else 0, STRIDE):
        for row in range(node["rows"]):
            sums, outer = no_sums(), row == 0 or row + 1 == node["rows"]
            fetching = outer and node["first"] < net.narrow and t + _AHEAD < node["length"]
            for term in range(cursors[_BOUNDS, row], cursors[_BOUNDS, row + 1]):
                at = _cursor(cursors, term, t)
                sums = add_stride(sums, arena, at)
                for line in range(0, STRIDE if fetching else 0, PAIRS):
                    prefetch(arena, at + _AHEAD + line)
            at = _row_at(node, row) + t
            for k in range(STRIDE // PAIRS):
                store_pairs(arena, at + k * PAIRS, packed(sums[2 * k], sums[2 * k + 1]))


@lean_inline
def _match_scattering(net: RingStage, index: int) -> None:
    """Correlate a row with the tail `(1 - decay) decay^j` of each scattering trial."""
    node = net.nodes[index]
    for trial in range(len(net.decays)):
        decay, at, total = net.decays[trial, index - net.widest], _row_at(node, trial + 1), 0.0
        for t in range(net.unrounded + 2 * node["margin"] - 1, -1, -1):
            total = decay * total + to_float(net.arena[np.uint64(node["at"] + t)])
            net.arena[np.uint64(at + t)] = from_float((1 - decay) * total)


@lean_inline
def move_to_trial(net: RingStage, position: StepPosition, sweep: float) -> None:
    """Give each of the widest subbands, which have one row each, the row that a trial needs."""
    for top in range(net.widest, len(net.nodes)):
        node = net.nodes[np.uint64(top)]
        slope = int(np.rint(sweep * node["per_unit"]))
        if net.held[np.uint64(top), SLOPE] == slope:
            continue
        # Its children first, unless they have rings, and then the node itself.
        for child in range(node["first"] if node["first"] >= net.narrow else node["stop"], node["stop"] + 1):
            index = child if child < node["stop"] else top
            wanted = int(np.rint(slope * node["unit"] * net.nodes[index]["per_unit"]))
            if wanted >= net.held[index, SLOPE] + net.nodes[index]["rows"]:
                _make_rows(net, position, index, wanted)
        if net.held[top, FILLED]:
            _match_scattering(net, top)


@lean_inline
def _store_stride(series: Floats, t: int, sums: StrideSums) -> None:
    for k in range(STRIDE // PAIRS):
        store(series, (0, (t >> 1) + (k + 1) * LANES), sums[2 * k])
        store(series, (1, (t >> 1) + (k + 1) * LANES), sums[2 * k + 1])


@lean_inline
def sum_trial(net: RingStage, position: StepPosition, sweep: float, spectra: Table, series: Floats) -> None:
    """Make a trial's series for one spectrum, or for two that differ only in their weights.

    The even and the odd bins of each go in rows 0 and 1 of its `series`, after one vector of padding.
    """
    cursors, terms, spectrum = net.cursors, 0, spectra[0]
    for top in range(spectrum["first"], spectrum["stop"]):
        index, j = np.uint64(net.widest + top), np.uint64(terms)
        node = net.nodes[index]
        time = position.first - int(np.rint(sweep * node["delay"]))
        place = time - _origin(position, node, net.held[index, SLOPE])
        cursors[_START, j], cursors[_PLACE, j] = _row_at(node, spectrum["scattering"] + 1) + place, top
        terms += net.held[index, FILLED]
    ours, theirs = spectrum["weights"], spectra[len(spectra) - 1]["weights"]
    for t in range(0, 2 * (series.shape[2] - SERIES_PADDING), STRIDE):
        sums = others = no_sums()
        if len(spectra) == 1:
            for term in range(np.uint64(terms)):
                at, node_of_term = cursors[_START, term] + t, np.uint64(cursors[_PLACE, term])
                sums = add_weighted_stride(sums, net.arena, at, f32(ours[node_of_term]))
        else:
            for term in range(np.uint64(terms)):
                at, node_of_term = cursors[_START, term] + t, np.uint64(cursors[_PLACE, term])
                sums = add_weighted_stride(sums, net.arena, at, f32(ours[node_of_term]))
                others = add_weighted_stride(others, net.arena, at, f32(theirs[node_of_term]))
            _store_stride(series[1], t, others)
        _store_stride(series[0], t, sums)
