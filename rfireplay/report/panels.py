"""The figures of one beam.

`plot_beam` has three panels on one time axis: raw intensity, detrended intensity with the mask, and the
DM-time plane. `plot_mask` shows what the chain masked: by channel, by time and by step.
"""

import logging
import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.products import (
    BeamRun,
    Event,
    Image,
    Run,
    as_band,
    as_beam,
    as_min_snr,
    choose_interval,
    edges_of,
)
from rfireplay.report import style
from rfireplay.report.marks import kinds_of, shade_unread
from rfireplay.report.views import MegahertzRange, Planes, View, read_planes
from rfireplay.spans import Span
from rfireplay.statistics import centre_and_spread
from rfireplay.studies import THRESHOLD
from rfireplay.times import Time

log = logging.getLogger(__name__)

# In pixels, so that a panel at full resolution can have exactly one for each sample.
_PANEL_WIDTH = 1140
_PANEL_HEIGHT = 290
_LEFT = 105  # the four margins of the figure
_RIGHT = 130
_TOP = 70
_BOTTOM = 65
_BETWEEN = 56  # two panels
_BAR = 16  # the width of a colour bar, and of the space before it
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
_SATURATION = 5  # standard deviations of the detrended image
_RAW = style.ramp("viridis", 0.2, 1)
_CLEAN = style.ramp("RdBu_r", 0.1, 0.9)
_TRIGGERS = style.ramp("YlOrBr", 0, 0.7).with_extremes(bad=style.PALE)
MOST_CHANNELS = 1024
MOST_KINDS = 12
_DECADES = 5  # of the masked fraction, that the plot of single steps spans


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
    beam = as_beam(beam)
    min_snr = as_min_snr(min_snr)
    view = View(beam, choose_interval(beam, start, stop), as_band(band), bool(full_resolution))
    planes = read_planes(view)
    if planes.note:
        log.warning("beam %s: %s", beam.label, planes.note)
    return draw_panels(view, planes, min_snr)


def draw_panels(view: View, planes: Planes, min_snr: float | None) -> Figure:
    """With no `min_snr`, the search is left out."""
    beam = view.beam
    width = _PANEL_WIDTH
    height = _PANEL_HEIGHT
    if view.full_resolution:  # a whole number of pixels for each cell
        rows, columns = planes.masked.values.shape
        width = columns * math.ceil(width / columns)
        height = rows * math.ceil(height / rows)
    heights = [height, height] if planes.raw else [height]
    images = len(heights)
    if beam.run.search and min_snr:
        heights.append(_PANEL_HEIGHT)
    figure, panels = _stack(width, heights)
    for ax, _ in panels:
        ax.set_xlim(planes.masked.time_edges_s[0], planes.masked.time_edges_s[-1])
        ax.tick_params(labelbottom=ax is panels[-1][0])
    if planes.raw:
        _raw(*panels[0], beam, planes.raw)
    clean = panels[images - 1]
    _clean(*clean, beam, planes)
    for ax, _ in panels[:images]:
        shade_unread(ax, beam, view.span)
    if view.event:
        _point_out(clean[0], view.event)
    if beam.run.search and min_snr:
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
        image_box = _LEFT, top - height, width, height
        bar_box = _LEFT + width + _BAR, top - _PANEL_HEIGHT, _BAR, _PANEL_HEIGHT
        ax, bar = (figure.add_axes(tuple(box / np.tile(size, 2))) for box in (image_box, bar_box))
        if panels:
            ax.sharex(figure.axes[0])
        panels.append((ax, bar))
        top -= height + _BETWEEN
    return figure, panels


def _raw(ax: Axes, bar: Axes, beam: BeamRun, image: Image) -> None:
    """The bandpass is each row's median. Data whose level has been subtracted has none to divide by."""
    values = image.values
    bandpass, scatter = centre_and_spread(values)
    title = "Raw intensity"
    unit = "Intensity (input units)"
    if (bandpass > scatter).sum() > (scatter > 0).sum() / 2:
        values = values / np.where(bandpass > 0, bandpass, np.inf).astype(np.float32)[:, None]
        title += " over the bandpass"
        unit = "Intensity / median of its row"
    middle, sigma = _middle_and_sigma(values[scatter > 0])
    scale = ScalarMappable(Normalize(middle - 3 * sigma, middle + _SATURATION * sigma), _RAW)
    _show(ax, image, scale.to_rgba(values, bytes=True))
    style.tidy(ax, style.FREQ_LABEL, title=f"{title}, missing data in black{_cell(beam, image)}", grid=False)
    _colour_bar(bar, scale, unit)


def _clean(ax: Axes, bar: Axes, beam: BeamRun, planes: Planes) -> None:
    """A cell that is partly masked is darker, as it would look from afar at full resolution."""
    kept = 1 - np.nan_to_num(planes.masked.values, nan=1)
    if planes.clean is None:
        scale = ScalarMappable(Normalize(0, 100), "gray_r")
        colours = scale.to_rgba(100 * (1 - kept), bytes=True)
        title = "The mask, in black"
        unit = "Masked (%)"
    else:
        # Weighted so that cells with few samples are no noisier than the rest.
        values = _resampled(planes.clean, planes.masked) * np.sqrt(np.where(kept > 0, kept, np.nan))
        middle, sigma = _middle_and_sigma(values)
        scale = ScalarMappable(Normalize(-_SATURATION, _SATURATION), _CLEAN)
        colours = scale.to_rgba((values - middle) / sigma, bytes=True)
        colours[..., :3] = colours[..., :3] * np.sqrt(kept)[..., None]
        title = "Detrended intensity, mask in black"
        unit = "Intensity (standard deviations)"
    _show(ax, planes.masked, colours)
    style.tidy(ax, style.FREQ_LABEL, title=title + _cell(beam, planes.clean or planes.masked), grid=False)
    _colour_bar(bar, scale, unit)


def _point_out(ax: Axes, event: Event) -> None:
    """A line on either side of the sweep, which leaves the pulse itself in view."""
    freqs = np.linspace(*ax.get_ylim(), 100)
    times = event.passing_s(freqs)
    aside = 0.03 * np.ptp(ax.get_xlim()) + event.width_s
    both = times[:, None] + [-aside, aside]
    lines = ax.plot(both, freqs, "--", lw=0.9, color=style.GREEN, label=f"event {event.id}")
    style.legend(ax, lines[:1], **_ABOVE)


def _dm_time(ax: Axes, bar: Axes, beam: BeamRun, span: Span, min_snr: float) -> None:
    image = beam.dm_time(*span, columns=_PANEL_WIDTH // 3)
    events = beam.events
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


def _middle_and_sigma(values: Floats) -> tuple[float, float]:
    sample = _sample(values)
    low, middle, high = np.percentile(sample, [15.87, 50, 84.13])
    return middle, (high - low) / 2 or sample.std() or 1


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


def plot_mask(
    beam: BeamRun | Run | str | Path, start: Time | None = None, stop: Time | None = None
) -> Figure:
    """Draw what the chain masked, over the time that the run read.

    Args:
        beam: a beam of a run, such as `run.beams[72]`. A run of one beam, or its folder, will also do.
        start: in seconds (not samples) from the beam's first sample, or UTC. The default is the run's start.
        stop: likewise. The default is the run's end.

    Returns:
        A Matplotlib figure of the masked share by channel, by time, by kind of step and by step.

    Example:
        >>> rfireplay.plot_mask(run.beams[72], 10, 20)
    """
    beam = as_beam(beam)
    return draw_mask(beam, choose_interval(beam, start, stop))


def draw_mask(beam: BeamRun, span: Span) -> Figure:
    figure = style.new_figure(5.2)
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    by_channel, by_time = top.subplots(1, 2, sharey=True)
    edges, fraction = coarse_spectrum(beam.axes.edges_mhz(), beam.masked_by_channel(*span))
    _filled(by_channel, edges, fraction)
    style.tidy(by_channel, "Masked (%)", style.FREQ_LABEL, "By channel")
    _filled(by_time, *beam.masked_by_time(*span, columns=500))
    shade_unread(by_time, beam, span)
    style.tidy(by_time, "", f"Time (s) from the first sample of beam {beam.label}", "By time")
    steps = pd.DataFrame(beam.masked_by_step(*span), columns=["name", "share"]).fillna(0)
    kinds, positions = bottom.subplots(1, 2, width_ratios=[2, 3])
    _steps(kinds, positions, steps.assign(percent=100 * steps["share"]))
    return figure


def coarse_spectrum(edges_mhz: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges and means of no more channels than a figure can show."""
    cuts = edges_of(0, values.shape[-1], MOST_CHANNELS)
    return edges_mhz[cuts], np.add.reduceat(values, cuts[:-1], axis=-1) / np.diff(cuts)


def _filled(ax: Axes, edges: np.ndarray, fraction: np.ndarray) -> None:
    ax.stairs(100 * fraction, edges, fill=True, facecolor=style.SKY, edgecolor=style.BLUE, linewidth=0.6)
    ax.set(xlim=(edges.min(), edges.max()), ylim=(0, 102))
    ax.locator_params(axis="x", nbins=7)


def _steps(by_kind: Axes, by_position: Axes, steps: pd.DataFrame) -> None:
    """The bars are the legend of the points. Row 0 is the missing data, and not a step."""
    totals = steps.groupby("name", sort=False)["percent"].agg(["sum", "size"])
    totals = totals[(totals["sum"] > 0) | (np.arange(len(totals)) == 0)]
    totals = totals[totals["sum"].rank(method="first", ascending=False) <= MOST_KINDS]
    colours = [style.GREY, *(style.SERIES * MOST_KINDS)][: len(totals)]
    names = [style.plain(str(name)) for name in totals.index]
    names = [
        f"{name}, {size} steps" if size > 1 else name
        for name, size in zip(names, totals["size"], strict=True)
    ]
    style.tidy(by_kind, "", "Masked (% of all samples)", "By kind of step")
    bars = by_kind.barh(range(len(totals)), totals["sum"], color=colours, tick_label=names, height=0.25)
    by_kind.scatter(totals["sum"], range(len(totals)), 30, colours, clip_on=False, zorder=3)
    numbers = ["under 0.001" if 0 < total < 1e-3 else f"{total:.3g}" for total in totals["sum"]]
    by_kind.bar_label(bars, numbers, padding=6, fontsize=8.5)
    by_kind.set(xlim=(0, 1.2 * totals["sum"].max() or 1), ylim=(max(len(totals), 4) - 0.4, -0.6))
    by_kind.grid(False, axis="y")

    style.tidy(by_position, "Masked (%)", "Position in the chain", "By step")
    highest = 2 * steps["percent"][1:].to_numpy().max(initial=0)
    if not highest:
        style.say(by_position, "No step masked anything")
        by_position.set(xticks=[], yticks=[])
        return
    lowest = max(steps["percent"][steps["percent"] > 0].min() / 3, highest / 10**_DECADES)
    for name, colour in zip(totals.index, colours, strict=True):
        own = steps["percent"][1:][(steps["name"] == name) & (steps["percent"] > lowest)]
        by_position.vlines(own.index, lowest, own, color=colour, linewidth=1.2)
        by_position.plot(own.index, own, "o", color=colour, markersize=3.5)
    style.log_axis(by_position, "y", lowest, highest)
    by_position.set_xlim(0, len(steps))
    by_position.locator_params(axis="x", integer=True)
