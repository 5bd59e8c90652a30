"""Which hotfixes to try: first those that the culprit's measured size suggests, then their neighbours."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rfireplay.chain import flatten
from rfireplay.search import SUBBANDS
from rfireplay.studies import Culprit, inside
from rfireplay.tuning.hotfix import Hotfix, Workshop
from rfireplay.tuning.moves import (
    POLYNOMIALS,
    Clip,
    Grow,
    MaskRanges,
    MoreRounds,
    Move,
    Polynomial,
    SplineBins,
    Threshold,
)

MOST_MOVES = 4  # in a hotfix, which must stay short enough to review
NARROWBAND = 0.5  # an event with this much of its S/N in a twelfth of the band says where its cause is
_THRESHOLDS = {"std_dev_clipper": "std_sigma", "intensity_clipper": "intensity_sigma"}


def first_moves(workshop: Workshop, culprits: Sequence[Culprit], events: pd.DataFrame) -> list[Move]:
    """Single moves of every kind, the likeliest first. `events` are the false ones."""
    nfreq, moves = workshop.axes.nfreq, list[Move]()
    for rank, culprit in enumerate(culprits[:3]):
        moves += [MaskRanges(ranges, culprit.range_sets) for ranges in culprit.range_sets]
        moves += _clippers(math.gcd(culprit.df, nfreq), culprit.dt)[: 4 if rank else None]
    if not culprits:  # it is too rare to show in the variance, so its events must give its size and place
        dt = 2 ** max(round(math.log2(events["width_s"].median() / workshop.axes.dt_s)), 0)
        for rows in 1024, 128, 16:
            moves += _clippers(math.gcd(2 ** max(round(math.log2(nfreq / rows)), 0), nfreq), dt)[:4]
        moves += _ranges_of_events(workshop, events)
    moves += [SplineBins(12), SplineBins(32), Polynomial(*POLYNOMIALS[1]), MoreRounds(3)]
    moves += _thresholds(workshop)
    if not workshop.for_l1:
        moves.append(Grow(max(culprits[0].dt // 4, 1) if culprits else 4))
    return list(dict.fromkeys(moves))


def _clippers(df: int, dt: int) -> list[Move]:
    """A patch stands out most in a cell of its own size, but a smaller cell can cut it out more closely."""
    smaller = max(df // 2, 1), max(dt // 2, 1)
    return [
        Clip("intensity", "freq", df, dt),
        Clip("std_dev", "time", df, dt, repeat=3),
        Clip("intensity", "all", *smaller),
        Clip("intensity", "time", df, dt),
        Clip("intensity", "all", df, dt, repeat=2, refit=True),
        Clip("intensity", "all", df, dt, sigma=5.0),
        Clip("std_dev", "time", *smaller, repeat=5),
        Clip("std_dev", "freq", df, dt, repeat=2),
    ]


def _thresholds(workshop: Workshop) -> Iterator[Move]:
    """By the chain's own name for each, if it has one."""
    for kind, name in _THRESHOLDS.items():
        sigmas = [getattr(step, "sigma", 0.0) for step in flatten(workshop.chain.steps) if step.kind == kind]
        usual = max(sigmas, default=0.0)
        moves = [Threshold(key, round(usual * 5 / 6, 2), usual) for key in (name, f"{kind}.sigma") if usual]
        yield from itertools.islice((move for move in moves if workshop.build(Hotfix((move,)))), 1)


def _ranges_of_events(workshop: Workshop, events: pd.DataFrame) -> list[Move]:
    axes, peaks = workshop.axes, events["peak_freq_mhz"][events["concentration"] >= NARROWBAND]
    if len(peaks) < len(events) / 2:
        return []
    half = (axes.freq_hi_mhz - axes.freq_lo_mhz) / SUBBANDS / 2
    low, high = np.quantile(peaks, [0.1, 0.9])
    ends = [(max(low - k * half, axes.freq_lo_mhz), min(high + k * half, axes.freq_hi_mhz)) for k in (1, 2)]
    choices = tuple((inside(*pair, axes.channel_mhz),) for pair in ends)
    return [MaskRanges(ranges, choices) for ranges in choices]


def neighbours(hotfix: Hotfix, additions: Sequence[Move], leaks: bool) -> Iterator[Hotfix]:
    """The hotfixes one step away, the likeliest first: stronger ones if it still `leaks`, or else weaker."""

    def varied(options: list[list[Move]]) -> list[Hotfix]:
        pairs = zip(hotfix.moves, options, strict=True)
        return list(_in_turn([[hotfix.changed(old, new) for new in each] for old, each in pairs]))

    stronger, weaker = (varied([move.shifted(by) for move in hotfix.moves]) for by in (1, -1))
    sideways = varied([move.sideways() for move in hotfix.moves])
    fewer = [hotfix.changed(old=move) for move in hotfix.moves if len(hotfix.moves) > 1]
    more = [hotfix.changed(new=move) for move in additions if len(hotfix.moves) < MOST_MOVES]
    if leaks:
        return itertools.chain(_in_turn([stronger, more, sideways]), fewer, weaker)
    return itertools.chain(fewer, _in_turn([weaker, sideways]), stronger)


def _in_turn(lists: list[list[Hotfix]]) -> Iterator[Hotfix]:
    return (each for turn in itertools.zip_longest(*lists) for each in turn if each)
