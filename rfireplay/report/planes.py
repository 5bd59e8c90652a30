"""Raw and detrended intensity and the mask, as images: from a run's products, or from its input."""

from dataclasses import dataclass

import numpy as np

from rfireplay.errors import InputError
from rfireplay.products.beam import BeamRun
from rfireplay.products.cells import touched
from rfireplay.products.images import Image
from rfireplay.products.manifest import Span
from rfireplay.products.segment import clipped, raw_cell
from rfireplay.replay.interval import stream_interval
from rfireplay.samples import Axes

Band = tuple[float, float]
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


def read_planes(beam: BeamRun, span: Span, band: Band | None = None, full_resolution: bool = False) -> Planes:
    """The stored images if they are fine enough or the input is too long, and else new ones."""
    channels = channels_of(beam.axes, band)
    if full_resolution:
        return _from_input(beam, span, channels, _finest_shape(len(channels), span[1] - span[0]))
    values = beam.axes.nfreq * sum(stop - start for start, stop in clipped(beam.spans, *span))
    if not values or not _too_coarse(beam, span, channels):
        return _stored(beam, span, channels)
    if values > CHEAP_VALUES:
        return _stored(beam, span, channels, "--full-resolution draws this from the input.")
    try:
        return _from_input(beam, span, channels, SHAPE)
    except InputError as error:
        return _stored(beam, span, channels, f"Drawn from what the run stored. {unreadable(error)}")


def unreadable(error: InputError) -> str:
    return f"The input cannot be read again: {str(error).partition('; ')[0]}."


def channels_of(axes: Axes, band: Band | None) -> range:
    """The channels that overlap a band, which may be given either way round."""
    if band is None:
        return range(axes.nfreq)
    edges = axes.edges_mhz()
    inside = np.flatnonzero((edges[1:] < np.max(band)) & (edges[:-1] > np.min(band)))
    if not len(inside):
        whole = f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g} MHz"
        raise InputError(f"--band {band[0]:g} {band[1]:g}: it holds no channel; choose one within {whole}")
    return range(inside[0], inside[-1] + 1)


def _finest_shape(channels: int, samples: int) -> tuple[int, int]:
    """One cell per sample, halving the longer side until a picture can hold them."""
    rows, columns = channels, samples
    while rows * columns > MOST_PIXELS or max(rows, columns) > LONGEST_SIDE:
        rows, columns = (-(-rows // 2), columns) if rows > columns else (rows, -(-columns // 2))
    return rows, columns


def _too_coarse(beam: BeamRun, span: Span, channels: range) -> bool:
    if beam.cell is None:
        return True
    df, dt = np.maximum(beam.cell, raw_cell(beam.axes))
    return bool((df > 1 and len(channels) < df * SHAPE[0] / 2) or span[1] - span[0] < dt * SHAPE[1] / 2)


def _stored(beam: BeamRun, span: Span, channels: range, note: str = "") -> Planes:
    shape = SHAPE[0] * beam.axes.nfreq // len(channels), SHAPE[1]
    masked = beam.overview("masked", *span, shape)
    if beam.cell is None:
        return Planes(None, None, masked, f"The run stored no waterfall. {note}".strip())
    return Planes(beam.overview("raw", *span, shape), beam.overview("waterfall", *span, shape), masked, note)


def _from_input(beam: BeamRun, span: Span, channels: range, shape: tuple[int, int]) -> Planes:
    axes, (start, stop) = beam.axes, span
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
