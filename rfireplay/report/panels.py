"""Three panels on one time axis: raw intensity, detrended intensity with the mask, and the DM-time plane."""

import logging
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rfireplay.products.beam import BeamRun
from rfireplay.products.images import Image
from rfireplay.products.manifest import Span
from rfireplay.report import style
from rfireplay.report.marks import kinds_of
from rfireplay.report.planes import Band, Planes, channels_of, read_planes
from rfireplay.samples import Floats
from rfireplay.studies.completeness import THRESHOLD
from rfireplay.studies.selection import choose_interval
from rfireplay.times import Time

log = logging.getLogger(__name__)

# In pixels, so that a panel at full resolution can have exactly one for each sample.
_PANEL_WIDTH, _PANEL_HEIGHT = 1140, 290
_LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN, _BAR = 105, 130, 70, 65, 48, 16
_SATURATION = 5  # standard deviations of the detrended image
_RAW, _CLEAN = style.ramp("viridis", 0.2, 1), style.ramp("RdBu_r", 0.1, 0.9)
_TRIGGERS = style.ramp("YlOrBr", 0, 0.7).with_extremes(bad=style.PALE)


def plot_beam(
    beam: BeamRun,
    start: Time | None = None,
    stop: Time | None = None,
    *,
    band: Band | None = None,
    full_resolution: bool = False,
    threshold: float = THRESHOLD,
) -> Figure:
    """Raw intensity, detrended intensity with the mask in black, and the DM-time plane with its events.

    Args:
        start, stop: seconds from the beam's first sample, or UTC.
        band: show only these frequencies, in MHz.
        full_resolution: clean the input again, and enlarge the figure to a pixel for each sample.
        threshold: the S/N that sets strong events apart.
    """
    span = choose_interval(beam, start, stop)
    planes = read_planes(beam, span, band, full_resolution)
    if planes.note:
        log.warning("beam %s: %s", beam.label, planes.note)
    return draw_panels(beam, span, planes, band, full_resolution, threshold)


def draw_panels(
    beam: BeamRun, span: Span, planes: Planes, band: Band | None, full_resolution: bool, threshold: float
) -> Figure:
    width, height = _PANEL_WIDTH, _PANEL_HEIGHT
    if full_resolution:  # a whole number of pixels for each cell
        rows, columns = planes.masked.values.shape
        width, height = columns * -(-width // columns), rows * -(-height // rows)
    heights = [height] * (2 if planes.raw else 1) + [_PANEL_HEIGHT] * (beam.run.search is not None)
    figure, panels = _stack(width, heights)
    channels, edges = channels_of(beam.axes, band), beam.axes.edges_mhz()
    band = edges[channels.stop], edges[channels.start]
    for ax, _ in panels:
        ax.set_xlim(planes.masked.time_edges_s[0], planes.masked.time_edges_s[-1])
        ax.tick_params(labelbottom=ax is panels[-1][0])
        ax.set_frame_on(not full_resolution)  # it would hide the outermost samples
    if planes.raw:
        _raw(*panels[0], beam, _within(planes.raw, band))
    planes = replace(
        planes, clean=planes.clean and _within(planes.clean, band), masked=_within(planes.masked, band)
    )
    _clean(*panels[bool(planes.raw)], beam, planes)
    if beam.run.search is not None:
        _dm_time(*panels[-1], beam, span, threshold)
    panels[-1][0].set_xlabel(style.time_label(beam.clock, f"the first sample of beam {beam.label}"))
    style.utc_axis(panels[0][0], beam.clock)
    return figure


def _stack(width: int, heights: list[int]) -> tuple[Figure, list[tuple[Axes, Axes]]]:
    """Panels from the top down, each with the axes of its colour bar."""
    size = np.array([_LEFT + width + _RIGHT, _TOP + sum(heights) + _BETWEEN * (len(heights) - 1) + _BOTTOM])
    figure = style.new_figure(size[1] / style.DPI, size[0] / style.DPI, fitted=False)
    panels, top = [], size[1] - _TOP
    for height in heights:
        boxes = (
            (_LEFT, top - height, width, height),
            (_LEFT + width + _BAR, top - _PANEL_HEIGHT, _BAR, _PANEL_HEIGHT),
        )
        ax, bar = (figure.add_axes(tuple(box / np.tile(size, 2))) for box in boxes)
        if panels:
            ax.sharex(figure.axes[0])
        panels.append((ax, bar))
        top -= height + _BETWEEN
    return figure, panels


def _within(image: Image, band: Band) -> Image:
    rows = np.flatnonzero((image.row_edges[1:] < band[1]) & (image.row_edges[:-1] > band[0]))
    return replace(
        image, values=image.values[rows[0] : rows[-1] + 1], row_edges=image.row_edges[rows[0] : rows[-1] + 2]
    )


def _raw(ax: Axes, bar: Axes, beam: BeamRun, image: Image) -> None:
    low, high = np.percentile(_sample(image.values), [2, 92])
    scale = ScalarMappable(Normalize(low, high + 0.25 * (high - low) or 1), _RAW)
    _show(ax, image, scale.to_rgba(image.values, bytes=True))
    style.tidy(
        ax, style.FREQ_LABEL, title=f"Raw intensity, missing data in black{_cell(beam, image)}", grid=False
    )
    _colour_bar(bar, scale, "Intensity (input units)")


def _clean(ax: Axes, bar: Axes, beam: BeamRun, planes: Planes) -> None:
    """A cell that is partly masked is darker, as it would look from afar at full resolution."""
    image = planes.clean or planes.masked
    kept = 1 - np.nan_to_num(_resampled(planes.masked, image), nan=1)
    if planes.clean is None:
        scale = ScalarMappable(Normalize(0, 100), "gray_r")
        colours, title, unit = scale.to_rgba(100 * (1 - kept), bytes=True), "The mask, in black", "Masked (%)"
    else:
        values = image.values * np.sqrt(kept)  # so that cells with few samples are no noisier than the rest
        low, middle, high = np.percentile(sample := _sample(values), [15.87, 50, 84.13])
        sigma = (high - low) / 2 or sample.std() or 1
        scale = ScalarMappable(Normalize(-_SATURATION, _SATURATION), _CLEAN)
        colours = scale.to_rgba((values - middle) / sigma, bytes=True)
        colours[..., :3] = colours[..., :3] * np.sqrt(kept)[..., None]
        title, unit = "Detrended intensity, mask in black", "Intensity (standard deviations)"
    _show(ax, image, colours)
    style.tidy(ax, style.FREQ_LABEL, title=title + _cell(beam, image), grid=False)
    _colour_bar(bar, scale, unit)


def _dm_time(ax: Axes, bar: Axes, beam: BeamRun, span: Span, threshold: float) -> None:
    image, events = beam.dm_time(*span, columns=_PANEL_WIDTH // 3), beam.events
    floor = min(float(np.floor(np.median(_sample(image.values)))), threshold - 1)
    scale = ScalarMappable(Normalize(floor, 1.4 * threshold), _TRIGGERS)
    style.tidy(ax, style.DM_LABEL, title=f"Search, by arrival at {beam.axes.freq_lo_mhz:.5g} MHz", grid=False)
    ax.pcolormesh(image.time_edges_s, image.row_edges, image.values, norm=scale.norm, cmap=scale.cmap)
    style.dm_axis(ax, image.row_edges[-1])
    kinds = kinds_of(beam.run, events[events["time_s"].between(*ax.get_xlim())], threshold)
    for kind in kinds:
        kind.draw(ax, kind.events["time_s"], kind.events["dm"], clip_on=False, zorder=3)
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "ncols": len(kinds)}
    style.legend(ax, [kind.handle() for kind in kinds], **place)
    _colour_bar(bar, scale, "Highest S/N (grey: no trial)")


def _sample(values: Floats) -> Floats:
    """Enough of the finite values to set a colour scale."""
    finite = values[np.isfinite(values)]
    return finite[:: 1 + len(finite) // 100_003] if len(finite) else np.zeros(1, np.float32)


def _resampled(image: Image, like: Image) -> Floats:
    """The values of `image` at the middles of the cells of `like`."""
    rows, columns = (
        np.searchsorted(own[1:-1], (other[:-1] + other[1:]) / 2)
        for own, other in ((-image.row_edges, -like.row_edges), (image.time_edges_s, like.time_edges_s))
    )
    return image.values[np.ix_(rows, columns)]


def _show(ax: Axes, image: Image, colours: NDArray[np.uint8]) -> None:
    limits = ax.get_xlim()
    ax.pcolorfast(image.time_edges_s, image.row_edges[::-1], colours[::-1])
    ax.set(xlim=limits, ylim=(image.row_edges[-1], image.row_edges[0]))


def _cell(beam: BeamRun, image: Image) -> str:
    channels = round((image.row_edges[0] - image.row_edges[1]) / beam.axes.channel_mhz)
    samples = round((image.time_edges_s[1] - image.time_edges_s[0]) / beam.axes.dt_s)
    return " (every sample)" if channels == samples == 1 else f" (means of {channels} x {samples} samples)"


def _colour_bar(ax: Axes, scale: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(scale, cax=ax).set_label(label, fontsize=9)
    ax.tick_params(labelsize=8.5)
