"""The four labels, and what a catalog's labels mean for its counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

BURST, PULSAR, RFI, UNSURE = LABELS = "burst", "pulsar", "rfi", "unsure"


def is_sky(events: pd.DataFrame) -> NDArray[np.bool_]:
    """Which events are labelled `burst` or `pulsar`."""
    if "label" not in events:
        return np.zeros(len(events), bool)
    return events["label"].isin([BURST, PULSAR]).to_numpy(bool)


def is_injected(events: pd.DataFrame) -> NDArray[np.bool_]:
    """Which events an injected burst caused."""
    return (
        events["injection"].notna().to_numpy(bool) if "injection" in events else np.zeros(len(events), bool)
    )


def is_false_positive(events: pd.DataFrame) -> NDArray[np.bool_]:
    """Which events are neither from the sky nor injected. Those that are `unsure` or have no label count."""
    return ~is_sky(events) & ~is_injected(events)
