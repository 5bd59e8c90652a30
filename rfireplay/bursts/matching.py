"""Which events come from which bursts, judged by how much of a sweep they share."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Ints
from rfireplay.bursts.model import bursts_of
from rfireplay.samples import Axes
from rfireplay.sweeps import Tracks, could_explain

if TYPE_CHECKING:
    import pandas as pd

FOLLOWS = 0.5  # an event is a detection of a burst if it stays on this share of the burst's sweep


def match_events(events: "pd.DataFrame", bursts: "pd.DataFrame", axes: Axes) -> Ints:
    """For each event of a beam, the position of the burst that causes it, or -1. See `associate`."""
    return associate(events, bursts, axes)[0]


def associate(events: "pd.DataFrame", bursts: "pd.DataFrame", axes: Axes) -> tuple[Ints, NDArray[np.bool_]]:
    """For each event of a beam, the position of its burst or -1, and whether it is that burst's detection.

    A burst has at most one detection: the strongest event that follows its sweep. Its other events are
    side events, as are those that only cross its sweep but could have taken their S/N from it.
    """
    tracks = Tracks(events, axes)
    owner, best = np.full(len(events), -1), np.zeros(len(events))
    follows = np.zeros(len(events), bool)
    for position, burst in enumerate(bursts_of(bursts)):
        near, shared, lent = tracks.crossing(burst)
        on_sweep = shared >= FOLLOWS
        # To follow a burst counts for more than to borrow from any other.
        score = np.where(on_sweep, 1 + shared, lent / (1 + lent) * could_explain(lent, tracks.snr[near]))
        better = score > best[near]
        taken = near[better]
        owner[taken], best[taken], follows[taken] = position, score[better], on_sweep[better]
    strongest_first = np.flatnonzero(follows)[np.argsort(-tracks.snr[follows], kind="stable")]
    detection = np.zeros(len(events), bool)
    detection[strongest_first[np.unique(owner[strongest_first], return_index=True)[1]]] = True
    return owner, detection
