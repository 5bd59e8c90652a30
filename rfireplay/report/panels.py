"""Three panels on one time axis: raw intensity, detrended intensity with the mask, and the DM-time plane."""

import logging
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.products import BeamRun, Event, Image, Run, as_band, as_beam, as_min_snr, choose_interval
from rfireplay.report import style
from rfireplay.report.marks import kinds_of
from rfireplay.report.planes import Planes, read_planes
from rfireplay.report.unread import shade_unread
from rfireplay.report.views import MegahertzRange, View
from rfireplay.spans import Span
from rfireplay.studies import THRESHOLD
from rfireplay.times import Time

log = logging.getLogger(__name__)

# In pixels, so that a panel at full resolution can have exactly one for each sample.
_PANEL_WIDTH, _PANEL_HEIGHT = 1140, 290
_LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN, _BAR = 105, 130, 70, 65, 56, 16
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
_SATURATION = 5  # standard deviations of the detrended image
_RAW, _CLEAN = style.ramp("viridis", 0.2, 1), style.ramp("RdBu_r", 0.1, 0.9)
_TRIGGERS = style.ramp("YlOrBr", 0, 0.7).with_extremes(bad=style.PALE)


def plot_beam(
    beam: BeamRun | Run | str | Path,
    start: Time | None = None,
    stop: Time | None = None,
    *,
    band: MegahertzRange | str | None = None,
    full_resolution: bool = False,
    min_snr: float = THRESHOLD,
) -> Figure:
    """Draw a beam's raw intensity, its detrended intensity with the mask, and its DM-time plane.

    Args:
        beam: a beam of a run, such as `run.beams[72]`. A run of one beam, or its folder, will also do.
        start: in seconds (not samples) from the beam's first sample, or UTC. The default is the run's start.
        stop: likewise. The default is the run's end.
        band: show only the frequencies between these two, in MHz.
        full_resolution: clean the input again, and enlarge the figure to a pixel for each sample.
        min_snr: the S/N from which an event counts. Fainter ones are small and grey.

    Returns:
        A Matplotlib figure. Masked samples are black, and time that the run did not read is hatched.

    Example:
        >>> rfireplay.plot_beam(run.beams[72], 2, 4, band=(420, 440)).savefig("zoom.pdf")
    """
    beam, min_snr = as_beam(beam), as_min_snr(min_snr)
    view = View(beam, choose_interval(beam, start, stop), as_band(band), bool(full_resolution))
    planes = read_planes(view)
    if planes.note:
        log.warning("beam %s: %s", beam.label, planes.note)
    return draw_panels(view, planes, min_snr)


def draw_panels(view: View, planes: Planes, min_snr: float | None) -> Figure:
    """With no `min_snr`, the search is left out."""
    beam, width, height = view.beam, _PANEL_WIDTH, _PANEL_HEIGHT
    if view.full_resolution:  # a whole number of pixels for each cell
        rows, columns = planes.masked.values.shape
        width, height = columns * -(-width // columns), rows * -(-height // rows)
    min_snr = min_snr if beam.run.search else None
    figure, panels = _stack(width, [height] * (2 if planes.raw else 1) + [_PANEL_HEIGHT] * bool(min_snr))
    for ax, _ in panels:
        ax.set_xlim(planes.masked.time_edges_s[0], planes.masked.time_edges_s[-1])
        ax.tick_params(labelbottom=ax is panels[-1][0])
    if planes.raw:
        _raw(*panels[0], beam, planes.raw)
    clean = panels[bool(planes.raw)]
    _clean(*clean, beam, planes)
    for ax, _ in panels[: 1 + bool(planes.raw)]:
        shade_unread(ax, beam, view.span)
    if view.event:
        _point_out(clean[0], view.event)
    if min_snr:
        _dm_time(*panels[-1], beam, view.span, min_snr)
    panels[-1][0].set_xlabel(style.time_label(beam.clock, f"the first sample of beam {beam.label}"))
    style.utc_axis(panels[0][0], beam.clock)
    if view.full_resolution:
        _for_scrolling([ax for ax, _ in panels[:2]], width, height)
    return figure


def _for_scrolling(images: list[Axes], width: int, height: int) -> None:
    """Labels wherever the reader is, and no frame to hide the outermost samples."""
    for ax in images:
        ax.set_frame_on(False)
        ax.tick_params(labelbottom=True)
        ax.locator_params(axis="x", nbins=width // 120)
        ax.locator_params(axis="y", nbins=max(8, height // 100))
        ax.set_ylabel(ax.get_ylabel(), loc="top")


def _stack(width: int, heights: list[int]) -> tuple[Figure, list[tuple[Axes, Axes]]]:
    """Panels from the top down, each with the axes of its colour bar."""
    size = np.array([_LEFT + width + _RIGHT, _TOP + sum(heights) + _BETWEEN * (len(heights) - 1) + _BOTTOM])
    figure = style.new_figure(size[1] / style.DPI, size[0] / style.DPI, fitted=False)
    panels: list[tuple[Axes, Axes]] = []
    top = size[1] - _TOP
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


def _raw(ax: Axes, bar: Axes, beam: BeamRun, image: Image) -> None:
    low, high = np.percentile(_sample(image.values), [2, 92])
    scale = ScalarMappable(Normalize(low, high + (0.25 * (high - low) or 1)), _RAW)
    _show(ax, image, scale.to_rgba(image.values, bytes=True))
    title = f"Raw intensity, missing data in black{_cell(beam, image)}"
    style.tidy(ax, style.FREQ_LABEL, title=title, grid=False)
    _colour_bar(bar, scale, "Intensity (input units)")


def _clean(ax: Axes, bar: Axes, beam: BeamRun, planes: Planes) -> None:
    """A cell that is partly masked is darker, as it would look from afar at full resolution."""
    kept = 1 - np.nan_to_num(planes.masked.values, nan=1)
    if planes.clean is None:
        scale = ScalarMappable(Normalize(0, 100), "gray_r")
        colours, title, unit = scale.to_rgba(100 * (1 - kept), bytes=True), "The mask, in black", "Masked (%)"
    else:
        # Weighted so that cells with few samples are no noisier than the rest.
        values = _resampled(planes.clean, planes.masked) * np.sqrt(np.where(kept > 0, kept, np.nan))
        low, middle, high = np.percentile(sample := _sample(values), [15.87, 50, 84.13])
        sigma = (high - low) / 2 or sample.std() or 1
        scale = ScalarMappable(Normalize(-_SATURATION, _SATURATION), _CLEAN)
        colours = scale.to_rgba((values - middle) / sigma, bytes=True)
        colours[..., :3] = colours[..., :3] * np.sqrt(kept)[..., None]
        title, unit = "Detrended intensity, mask in black", "Intensity (standard deviations)"
    _show(ax, planes.masked, colours)
    style.tidy(ax, style.FREQ_LABEL, title=title + _cell(beam, planes.clean or planes.masked), grid=False)
    _colour_bar(bar, scale, unit)


def _point_out(ax: Axes, event: Event) -> None:
    """A line on either side of the sweep, which leaves the pulse itself in view."""
    freqs = np.linspace(*ax.get_ylim(), 100)
    times = event.passing_s(freqs)
    aside = 0.03 * np.ptp(ax.get_xlim()) + event.width_s
    lines = ax.plot(
        times[:, None] + [-aside, aside], freqs, "--", lw=0.9, color=style.GREEN, label=f"event {event.id}"
    )
    style.legend(ax, lines[:1], **_ABOVE)


def _dm_time(ax: Axes, bar: Axes, beam: BeamRun, span: Span, min_snr: float) -> None:
    image, events = beam.dm_time(*span, columns=_PANEL_WIDTH // 3), beam.events
    floor = min(float(np.floor(np.median(_sample(image.values)))), min_snr - 1)
    style.tidy(ax, style.DM_LABEL, title=f"Search, by arrival at {beam.axes.freq_lo_mhz:.5g} MHz", grid=False)
    norm = Normalize(floor, 1.4 * min_snr)
    scale = ax.pcolormesh(image.time_edges_s, image.row_edges, image.values, norm=norm, cmap=_TRIGGERS)
    style.dm_axis(ax, image.row_edges[-1])
    kinds = kinds_of(beam.run, events[events["time_s"].between(*ax.get_xlim())], min_snr)
    for kind in kinds:
        kind.draw(ax, kind.events["time_s"], kind.events["dm"], clip_on=False, zorder=3)
    style.legend(ax, [kind.handle() for kind in kinds], ncols=len(kinds), **_ABOVE)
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
