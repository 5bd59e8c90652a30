"""The parts of a run that are worth a picture."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rfireplay.errors import InputError
from rfireplay.products import BeamRun, Event, choose_interval
from rfireplay.report.overview import Timeline
from rfireplay.sky import BURST, PULSAR, is_injected
from rfireplay.spans import Span
from rfireplay.studies import BROADBAND
from rfireplay.sweeps import duration_s

MegahertzRange = tuple[float, float]
CLOSE_UP = 2**15  # samples
CULPRIT_SAMPLES, CULPRIT_SHARE = 2048, 1 / 12  # of the band: an event's peak frequency is no more exact
STORM_EXAMPLES = 3


@dataclass(frozen=True)
class View:
    """Some samples of a beam. `band` is in MHz, either way round, and `event` is one to point out."""

    beam: BeamRun
    span: Span
    band: MegahertzRange | None = None
    full_resolution: bool = False
    event: Event | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.band and not self.channels:
            whole = f"{self.beam.axes.freq_lo_mhz:g} to {self.beam.axes.freq_hi_mhz:g} MHz"
            raise InputError(
                f"--band {self.band[0]:g} {self.band[1]:g}: holds no channel; keep within {whole}"
            )

    @property
    def channels(self) -> range:
        return overlapping(self.beam.axes.edges_mhz(), self.band or (0, np.inf))

    @property
    def seconds(self) -> tuple[float, float]:
        return self.span[0] * self.beam.axes.dt_s, self.span[1] * self.beam.axes.dt_s


def overlapping(edges_mhz: np.ndarray, band: MegahertzRange) -> range:
    """The rows that hold any of a band."""
    rows = np.flatnonzero((edges_mhz[1:] < np.max(band)) & (edges_mhz[:-1] > np.min(band)))
    return range(rows[0], rows[-1] + 1) if len(rows) else range(0)


def whole_beam(beam: BeamRun) -> View:
    return View(beam, (beam.spans[0][0], beam.spans[-1][1]))


def sweep_of(event: Event) -> Span:
    margin_s = max(0.1 * float(duration_s(event.beam.axes, event.dm)), 50 * event.width_s)
    return choose_interval(event.beam, *event.extent_s(margin_s))


def busiest_part(beam: BeamRun, min_snr: float) -> View | None:
    """For a beam too long to show detail: where it has most events, or else its start."""
    (first, last), events = whole_beam(beam).span, beam.events
    if last - first <= 4 * CLOSE_UP:
        return None
    scores = pd.Series(np.where(events["snr"] >= min_snr, 1, 1e-3), events.index)
    parts = scores.groupby(events["time_s"] // (CLOSE_UP * beam.axes.dt_s)).sum()
    start = int(
        np.clip(parts.index[int(parts.argmax())] * CLOSE_UP if len(parts) else 0, first, last - CLOSE_UP)
    )
    return View(beam, (start, start + CLOSE_UP))


def culprit(timeline: Timeline) -> View | None:
    """Around the frequency that supplies most narrowband events of storms, as the brightest crosses it."""
    events = timeline.run.events
    narrow = events[events["id"].isin(timeline.storm_ids) & (events["concentration"] >= BROADBAND)]
    if not len(narrow):
        return None
    mhz = narrow["peak_freq_mhz"].mode()[0]
    event = Event.of(
        timeline.run, narrow[narrow["peak_freq_mhz"] == mhz].nlargest(1, "snr").to_dict("records")[0]
    )
    beam, axes = event.beam, event.beam.axes
    crossing = round(float(event.passing_s(mhz)) / axes.dt_s)
    start = max(min(crossing - CULPRIT_SAMPLES // 2, beam.stop - CULPRIT_SAMPLES), beam.start)
    half = CULPRIT_SHARE * (axes.freq_hi_mhz - axes.freq_lo_mhz) / 2
    return View(beam, (start, min(start + CULPRIT_SAMPLES, beam.stop)), (mhz - half, mhz + half))


def top_events(timeline: Timeline, events: pd.DataFrame, top: int) -> pd.DataFrame:
    """The brightest: bursts first, and injections behind the other strong events. Then a few from storms."""
    pulses = events[events["label"] == PULSAR].sort_values("snr", ascending=False)
    ranked = events.drop(pulses.index[pulses.duplicated(["beam", "reason"])])  # one pulse shows a pulsar
    found = ~is_injected(ranked) & (ranked["snr"] >= timeline.min_snr)
    ranked = ranked.assign(first=found * (1 + ranked["label"].isin([BURST, PULSAR]).to_numpy(int)))
    stormy = events[events["id"].isin(timeline.storm_ids)]
    stormy = stormy.assign(first=stormy["concentration"] >= BROADBAND)
    counts = (ranked, top), (stormy, min(top, STORM_EXAMPLES))
    return pd.concat([each.nlargest(count, ["first", "snr"]) for each, count in counts]).drop_duplicates("id")
