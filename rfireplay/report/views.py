"""The parts of a run that are worth a picture, and their images.

A `View` says which samples. `read_planes` gives their raw and detrended intensity and their mask, from the
run's products if those are fine enough, and else from its input.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from rfireplay.errors import InputError
from rfireplay.products import BeamRun, Event, Image, choose_interval, raw_cell, touched
from rfireplay.replay import stream_interval
from rfireplay.report.overview import Timeline
from rfireplay.spans import Span, clipped
from rfireplay.studies import BROADBAND
from rfireplay.sweeps import duration_s

MegahertzRange = tuple[float, float]
CLOSE_UP = 2**15  # samples
CULPRIT_SAMPLES = 2048
CULPRIT_SHARE = 1 / 12  # of the band: an event's peak frequency is no more exact
SHAPE = 256, 570  # of a panel: cells two pixels wide show a sweep better than cells of one
MOST_PIXELS = 2**23  # of a panel at full resolution
LONGEST_SIDE = 2**14
CHEAP_VALUES = 2**31  # reading this many samples again takes seconds: two minutes of 16384 channels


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
    (first, last) = whole_beam(beam).span
    events = beam.events
    if last - first <= 4 * CLOSE_UP:
        return None
    scores = pd.Series(np.where(events["snr"] >= min_snr, 1, 1e-3), events.index)
    parts = scores.groupby(events["time_s"] // (CLOSE_UP * beam.axes.dt_s)).sum()
    busiest = int(parts.index[int(parts.argmax())]) if len(parts) else 0
    start = min(max(busiest * CLOSE_UP, first), last - CLOSE_UP)
    return View(beam, (start, start + CLOSE_UP))


def culprit(timeline: Timeline) -> View | None:
    """Around the frequency that supplies most narrowband events of storms, as the brightest crosses it."""
    events = timeline.run.events
    narrow = events[events["id"].isin(timeline.storm_ids) & (events["concentration"] >= BROADBAND)]
    if not len(narrow):
        return None
    mhz = narrow["peak_freq_mhz"].mode()[0]
    brightest = narrow[narrow["peak_freq_mhz"] == mhz].nlargest(1, "snr")
    event = Event.of(timeline.run, brightest.to_dict("records")[0])
    beam = event.beam
    axes = event.beam.axes
    crossing = round(float(event.passing_s(mhz)) / axes.dt_s)
    start = max(min(crossing - CULPRIT_SAMPLES // 2, beam.stop - CULPRIT_SAMPLES), beam.start)
    half = CULPRIT_SHARE * (axes.freq_hi_mhz - axes.freq_lo_mhz) / 2
    return View(beam, (start, min(start + CULPRIT_SAMPLES, beam.stop)), (mhz - half, mhz + half))


@dataclass(frozen=True)
class Planes:
    """The images of an interval. `masked` is a fraction, and NaN in gaps. `note` says what is lacking."""

    raw: Image | None
    clean: Image | None
    masked: Image
    note: str = ""


def read_planes(view: View) -> Planes:
    """The stored images if they are fine enough or the input is too long, and else new ones."""
    if view.full_resolution:
        return _from_input(view, _finest_shape(len(view.channels), view.span[1] - view.span[0]))
    samples = sum(stop - start for start, stop in clipped(view.beam.spans, *view.span))
    if not samples or not _too_coarse(view):
        return _stored(view)
    if samples * view.beam.axes.nfreq > CHEAP_VALUES:
        return _stored(view, "Add --full-resolution to draw this from the input.")
    try:
        return _from_input(view, SHAPE)
    except InputError as error:
        cause = f"The input cannot be read again: {error}."
        return _stored(view, f"This is only as fine as what the run stored. {cause}")


def _finest_shape(channels: int, samples: int) -> tuple[int, int]:
    """One cell per sample, halving the longer side until a picture can hold them."""
    rows = channels
    columns = samples
    while rows * columns > MOST_PIXELS or max(rows, columns) > LONGEST_SIDE:
        if rows > columns:
            rows = math.ceil(rows / 2)
        else:
            columns = math.ceil(columns / 2)
    return rows, columns


def _too_coarse(view: View) -> bool:
    if view.beam.cell is None:
        return True
    df, dt = np.maximum(view.beam.cell, raw_cell(view.beam.axes))
    few_rows = df > 1 and len(view.channels) < df * SHAPE[0] / 2
    return bool(few_rows or view.span[1] - view.span[0] < dt * SHAPE[1] / 2)


def _stored(view: View, note: str = "") -> Planes:
    beam = view.beam
    channels = view.channels
    band = beam.axes.edges_mhz()[channels.start], beam.axes.edges_mhz()[channels.stop]
    shape = SHAPE[0] * beam.axes.nfreq // len(channels), SHAPE[1]

    def image(kind: Literal["raw", "waterfall", "masked"]) -> Image:
        whole = beam.overview(kind, *view.span, shape)
        rows = overlapping(whole.row_edges, band)
        return Image(whole.values[rows], whole.row_edges[rows.start : rows.stop + 1], whole.time_edges_s)

    if beam.cell is None:
        return Planes(None, None, image("masked"), f"The run stored no waterfall. {note}".strip())
    return Planes(image("raw"), image("waterfall"), image("masked"), note)


def _from_input(view: View, shape: tuple[int, int]) -> Planes:
    beam = view.beam
    axes = view.beam.axes
    channels = view.channels
    (start, stop) = view.span
    df = math.ceil(len(channels) / shape[0])
    dt = math.ceil((stop - start) / shape[1])
    rows = touched(channels.start, channels.stop, df)
    columns = touched(start, stop, dt)
    sums, counts = np.zeros((2, 2, len(rows), len(columns)), np.float32)
    for piece in stream_interval(beam, columns.start * dt, columns.stop * dt, cell=(df, dt)):
        for plane, binned in enumerate((piece.clean.raw, piece.clean.waterfall)):
            assert binned is not None
            first = max(binned.first, columns.start)
            last = min(binned.first + binned.sums.shape[1], columns.stop)
            there = np.s_[rows.start : rows.stop, first - binned.first : last - binned.first]
            here = np.s_[plane, :, first - columns.start : last - columns.start]
            sums[here] += binned.sums[there]
            counts[here] += binned.counts[there]
    row_edges = np.minimum(np.arange(rows.start, rows.stop + 1) * df, axes.nfreq)
    column_edges = np.minimum(np.arange(columns.start, columns.stop + 1) * dt, beam.nt)
    edges = axes.edges_mhz()[row_edges], column_edges * axes.dt_s
    masked = 1 - counts[1] / np.outer(np.diff(row_edges), np.diff(column_edges)).astype(np.float32)
    with np.errstate(invalid="ignore"):
        raw, clean = sums / counts
    return Planes(Image(raw, *edges), Image(clean, *edges), Image(masked, *edges))
