"""Judges the events of several beams together: the sky is in neighbouring beams, and interference in any."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Ints
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky.evidence import same_range
from rfireplay.sky.names import BURST, RFI, UNSURE
from rfireplay.sky.rules import Verdicts
from rfireplay.sweeps import Coincidences

_COLUMNS, _ROWS = 4, 256  # of CHIME's beams, whose number is 1000 * column + row
_NEIGHBOUR_ROWS = 2  # a beam moves north by more than a row from the top of the band to the bottom
_SIDELOBE = 0.3  # a far beam that has less than this share of the S/N may see a bright burst in a sidelobe


def are_chime_beams(numbers: Ints, axes: Axes) -> bool:
    """Only CHIME's beam numbers are known to say where a beam points."""
    in_band = abs(axes.freq_lo_mhz - 400) < 1 and abs(axes.freq_hi_mhz - 800) < 1
    return in_band and bool(((numbers // 1000 < _COLUMNS) & (numbers % 1000 < _ROWS)).all())


def joined_beams(beam: int, others: Iterable[int]) -> set[int]:
    """The beams that can be reached from `beam` by steps between neighbours."""
    joined, left, fresh = {beam}, set(others) - {beam}, [beam]
    while fresh:
        column, row = divmod(fresh.pop(), 1000)
        near = {n for n in left if abs(n // 1000 - column) <= 1 and abs(n % 1000 - row) <= _NEIGHBOUR_ROWS}
        joined, left, fresh = joined | near, left - near, fresh + sorted(near)
    return joined


def mark_far_beams(
    beams: Ints, events: Records, evidence: Records, verdicts: Verdicts, exempt: NDArray[np.bool_], axes: Axes
) -> None:
    """Label `rfi` what is about as strong, with the same spectrum, in a beam that points elsewhere.

    The events' times are on one clock. Those that are `exempt` are not judged.
    """
    if len(np.unique(beams)) < 2 or not are_chime_beams(beams, axes):
        return
    coincidences = Coincidences(events["time_s"], events["dm"], events["width_s"], axes)
    for index in np.flatnonzero(np.isin(verdicts.label, [BURST, UNSURE]) & ~exempt):
        near = coincidences.of(index)
        near = near[beams[near] != beams[index]]
        if not len(near):
            continue
        joined = joined_beams(int(beams[index]), beams[near].tolist())
        # In a storm some event coincides by chance, but seldom one with the same spectrum.
        far = near[~np.isin(beams[near], list(joined)) & same_range(evidence[index], evidence[near])]
        if not len(far):
            continue
        other = far[events["snr"][far].argmax()]
        share = events["snr"][other] / events["snr"][index]
        if share * _SIDELOBE > 1:
            verdicts.give(index, UNSURE, f"may be a sidelobe of a far brighter event in beam {beams[other]}")
        elif share >= _SIDELOBE:
            verdicts.give(index, RFI, f"also in beam {beams[other]} which is not a neighbour")
