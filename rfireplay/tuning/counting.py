"""Which events count against a chain, and for how much."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.array_types import Doubles
from rfireplay.bursts import LIMITS, associate
from rfireplay.samples import Axes
from rfireplay.sky import BURST, PULSAR

PULSE_COLUMNS = ["time_s", "dm", "width_s", "snr"]
# An event counts fully from this far below the threshold, and e times less for each FADE lower. Other data
# will hold other events, and these faint ones show how many of those to expect.
MARGIN, FADE = 0.5, 0.8


def severities(snr: Doubles, min_snr: float) -> Doubles:
    """About 1 for each event that counts. It grows slowly, so that dimming a storm shows as progress."""
    below = np.minimum(snr - min_snr + MARGIN, 0)
    return np.exp(below / FADE) + np.log(np.maximum(snr / min_snr, 1))


def _no_pulses() -> pd.DataFrame:
    return pd.DataFrame(columns=PULSE_COLUMNS, dtype=float)


@dataclass(frozen=True)
class KnownSky:
    """The bursts and pulsars that have been labelled in an interval, under any chain so far.

    Screening trials are not labelled, so their events are matched with these.
    """

    axes: Axes
    bursts: pd.DataFrame = field(default_factory=_no_pulses)
    pulsar_dms: tuple[float, ...] = ()

    def with_labelled(self, events: pd.DataFrame) -> "KnownSky":
        new = events[~self.explains(events)]
        dms = list(self.pulsar_dms)
        for dm in new["dm"][new["label"] == PULSAR]:
            dms += [dm] * all(abs(dm - known) > 0.01 * known for known in dms)
        found = as_pulses(new[new["label"] == BURST])
        bursts = pd.concat([self.bursts, found], ignore_index=True) if len(self.bursts) else found
        return KnownSky(self.axes, bursts, tuple(dms))

    def explains(self, events: pd.DataFrame) -> NDArray[np.bool_]:
        dm, width = events["dm"].to_numpy(float), events["width_s"].to_numpy(float)
        # A filter cannot tell apart DMs whose sweeps differ by less than a few of its widths.
        blur = 0.02 * dm + 3 * (width + self.axes.dt_s) / self.axes.sweep_s(1)
        known = np.any(np.abs(dm - np.array(self.pulsar_dms)[:, None]) < blur, axis=0)
        if len(self.bursts) and len(events):
            known |= associate(events, self.bursts, self.axes)[0] >= 0
        return known

    def false(self, events: pd.DataFrame) -> pd.DataFrame:
        events = events[~self.explains(events)]
        return events[~events["label"].isin([BURST, PULSAR])] if "label" in events else events


def as_pulses(events: pd.DataFrame) -> pd.DataFrame:
    """Events as a table of bursts."""
    return pd.DataFrame({name: events[name].astype(float).clip(*LIMITS[name]) for name in PULSE_COLUMNS})


def recovered_snr(events: pd.DataFrame, bursts: pd.DataFrame, axes: Axes) -> Doubles:
    """The S/N of each burst's detection, or 0."""
    snr = np.zeros(len(bursts))
    if len(events) and len(bursts):
        owner, detection = associate(events, bursts, axes)
        snr[owner[detection]] = events["snr"].to_numpy(float)[detection]
    return snr
