"""Raw and detrended intensity and the mask, as images: from a run's products, or from its input."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rfireplay.errors import InputError
from rfireplay.products import Image, raw_cell, touched
from rfireplay.replay import stream_interval
from rfireplay.report.views import View, overlapping
from rfireplay.spans import clipped

SHAPE = 256, 570  # of a panel: cells two pixels wide show a sweep better than cells of one
MOST_PIXELS, LONGEST_SIDE = 2**23, 2**14  # of a panel at full resolution
CHEAP_VALUES = 2**31  # reading this many samples again takes seconds: two minutes of 16384 channels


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
        return _stored(view, f"This is only as fine as what the run stored. {unreadable(error)}")


def unreadable(error: InputError) -> str:
    return f"The input cannot be read again: {str(error).rsplit('; ', 1)[0]}."


def _finest_shape(channels: int, samples: int) -> tuple[int, int]:
    """One cell per sample, halving the longer side until a picture can hold them."""
    rows, columns = channels, samples
    while rows * columns > MOST_PIXELS or max(rows, columns) > LONGEST_SIDE:
        rows, columns = (-(-rows // 2), columns) if rows > columns else (rows, -(-columns // 2))
    return rows, columns


def _too_coarse(view: View) -> bool:
    if view.beam.cell is None:
        return True
    df, dt = np.maximum(view.beam.cell, raw_cell(view.beam.axes))
    few_rows = df > 1 and len(view.channels) < df * SHAPE[0] / 2
    return bool(few_rows or view.span[1] - view.span[0] < dt * SHAPE[1] / 2)


def _stored(view: View, note: str = "") -> Planes:
    beam, channels = view.beam, view.channels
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
    beam, axes, channels, (start, stop) = view.beam, view.beam.axes, view.channels, view.span
    df, dt = -(-len(channels) // shape[0]), -(-(stop - start) // shape[1])
    rows, columns = touched(channels.start, channels.stop, df), touched(start, stop, dt)
    sums, counts = np.zeros((2, 2, len(rows), len(columns)), np.float32)
    for piece in stream_interval(beam, columns.start * dt, columns.stop * dt, cell=(df, dt)):
        for plane, binned in enumerate((piece.clean.raw, piece.clean.waterfall)):
            assert binned is not None
            first, last = (
                max(binned.first, columns.start),
                min(binned.first + binned.sums.shape[1], columns.stop),
            )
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
